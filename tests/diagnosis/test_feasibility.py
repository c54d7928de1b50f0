import numpy as np
import pytest

import gpu_rfd as rfd
from tests.support import assert_mean


def test_mass_action_cannot_turn_negative_through_a_fixed_species():
    model = rfd.Model({"F": 0.5, "X": 0}, {}, [rfd.Reaction("2 F -> X", rate=1)], fixed=["F"])
    with pytest.raises(rfd.SimulationError, match="is -0.125 at time 0"):
        rfd.simulate(model, [1])


def test_an_explosion_is_refused_at_once():
    model = rfd.Model({"X": 1, "Y": 0}, {}, [rfd.Reaction("X -> 2 X", rate=1), rfd.Reaction("Y -> 2 Y", rate=50)])
    with pytest.raises(rfd.SimulationError, match="'X' grows exponentially and would overflow"):
        rfd.simulate(model, [100])
    assert_mean(rfd.simulate(model, [3], observables="X", seed=1), np.exp(3))
