import numpy as np
import pytest

import gpu_rfd as rfd
from tests.support import assert_within


def test_steps_in_counts_are_whole_molecules():
    model = rfd.from_antimony("X =>; X; Y =>; Y; X = n; n = 28; Y = 3")
    result = rfd.sensitivity(model, [0], ["n", "X", "Y"], runs=2)
    np.testing.assert_array_equal(result["step"], [1, 1, 1])
    np.testing.assert_array_equal(result.sensitivity[0], [[1, 1, 0], [0, 0, 1]])


def test_a_parameter_of_zero_needs_an_absolute_step():
    model = rfd.load("birth-death").replace(parameters={"c1": 0})
    with pytest.raises(rfd.RequestError, match="absolute_step"):
        rfd.sensitivity(model, [1], ["c1"])
    with pytest.warns(rfd.RfdWarning, match="Left out 'c1'") as caught:
        assert list(rfd.sensitivity(model, [1], runs=2).parameter) == ["c2"]
    assert len(caught) == 1
    result = rfd.sensitivity(model, [1], ["c1"], absolute_step=2, difference="forward", seed=1)
    assert_within(result.sensitivity, 1 - np.exp(-1), result.stderr)
