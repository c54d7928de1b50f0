import numpy as np
import pytest

import gpu_rfd as rfd
from gpu_rfd.cli import points


def test_a_grid_has_all_combinations():
    grid = points.grid(["c1=0:1:3", "c2 = 0.1:10:3:log", "S=5"])
    np.testing.assert_array_equal([*grid.values()], [np.repeat([0, 0.5, 1], 3), [0.1, 1, 10] * 3, [5] * 9])


@pytest.mark.parametrize("flag", ["c1", "c1=1:2", "c1=0:1:3:log", "c1=1:2:0", "c1=1:2:3:ln", "c1=a", "c1=1:2:1e15"])
def test_bad_grids(flag):
    with pytest.raises(rfd.RequestError, match="grid"):
        points.grid([flag])
