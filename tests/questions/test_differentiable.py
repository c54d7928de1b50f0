import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpu_rfd as rfd
from tests.support import assert_within, birth_death_mean


@pytest.mark.parametrize("backend", ["auto", "jax", "reference"])
def test_values_and_gradients_under_jit(backend):
    model, key, values = rfd.load("birth-death"), jax.random.key(0), jnp.array([50.0, 2.0])
    expectation = rfd.differentiable(model, [0.5, 1], ["c1", "c2"], ["S"], runs=2000, backend=backend)
    value, slope = jax.jit(jax.value_and_grad(lambda p: expectation(p, key)[1, 0]))(values)
    assert value == expectation({"c1": 50, "c2": 2}, key)[1, 0]

    errors = rfd.sensitivity(model.replace(parameters={"c1": 50, "c2": 2}), [1], runs=2000, seed=1).squeeze()
    assert_within(value, birth_death_mean(1, 50, 2), errors.sd / np.sqrt(2000))
    exact = [(1 - np.exp(-2)) / 2, (birth_death_mean(1, 50, 2.1) - birth_death_mean(1, 50, 1.9)) / 0.2]
    assert_within(slope, exact, errors.stderr)


def test_keys_and_vmap():
    expectation = rfd.differentiable(rfd.load("birth-death"), [1], ["c1"], runs=10)
    means = jax.vmap(expectation, in_axes=(None, 0))(jnp.array([100.0]), jax.random.split(jax.random.PRNGKey(1), 4))
    assert means.shape == (4, 1, 1) and len(np.unique(means)) > 1


def test_mistakes_are_reported_before_tracing():
    model = rfd.load("birth-death")
    for arguments, message in [
        ((["c3"],), "not a parameter"),
        ((["S"],), "initial amount"),
        ((None, ["Q"]), "Unknown name"),
    ]:
        with pytest.raises(rfd.RequestError, match=message):
            rfd.differentiable(model, [1], *arguments)
    with pytest.raises(rfd.RequestError, match="one value for each"):
        rfd.differentiable(model, [1])(jnp.ones(3), 0)
