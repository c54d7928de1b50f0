"""Equal paths on every back end."""

import numpy as np
import pytest

import gpu_rfd as rfd
from gpu_rfd import Event, Model, Reaction
from gpu_rfd.backends import rings
from tests.delay_cases import CASES
from tests.support import assert_same_paths

_SIZES = ["geometric(b)", "poisson(b + {0}/9)", "binomial({0}, 0.3)", "n", "(bernoulli(0.5) + geometric(b/2))"]
_DELAYS = ["tau", "tau/(1 + {0})", "uniform(0, tau)", "gamma(1.5, tau/2)", "0*tau", "tau*(time < 0.5)"]


def random_model(seed, has_delays):
    """Any reaction may take what a completion awaits, and so may the events."""
    random, names = np.random.default_rng(seed), list("ABCD")

    def some(choices):
        return str(random.choice(choices)).format(random.choice(names))

    reactions = [Reaction(f"{name} ->", rate=f"g*{random.uniform(0.3, 2):.1f}") for name in names[: 2 + seed % 3]]
    for _ in range(2):
        a, b = random.choice(names, 2, replace=False)
        reactions.append(Reaction(f"{a} -> {some(_SIZES)} {b}", propensity=f"k*{a}/(3 + {a} + {b})"))
    for _ in range(3 * has_delays):
        a, b = random.choice(names, 2, replace=False)
        first, then = [(a, f"{a} -> {b}"), (f"2 {a}", f"2 {a} ->"), ("", f"{a} -> {some(_SIZES)} {b}")][
            random.integers(3)
        ]
        reactions.append(Reaction(f"-> {first}", rate="k", delay=some(_DELAYS), then=then))
    events = [
        Event(
            some(["{0} > 6", "time % 0.4 > 0.2"]),
            {some(names): some(["binomial({0}, 0.5)", "2"]), "y": "y + gamma(2, 1)"},
            delay=some(_DELAYS) if has_delays else None,
            persistent=random.random() < 0.5,
            values_from_trigger_time=random.random() < 0.5,
        )
        for _ in range(seed % 2)
    ]
    parameters = {"k": 8, "g": 1, "b": 1.5, "n": 2, "tau": 0.6, "y": 0}
    return Model(dict.fromkeys(names, 4), parameters, reactions, events=events)


def skip_on_jax(backend, model):
    if backend == "jax" and model.delays:
        pytest.skip("JAX refuses delays")


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("fluctuation", [0, 0.001])
@pytest.mark.longest_in("(jax|emulated cupy)-0.001|cpu-0-a (gamma|delay that)")
def test_the_cases_with_closed_forms(fast_backend, fluctuation, name):
    case = CASES[name]
    skip_on_jax(fast_backend, case.model)
    options = {"parameters": case.parameter, "step": 0.2, "fluctuation": fluctuation}
    assert_same_paths(case.model, [case.time / 2, case.time], fast_backend, **options)


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=[pytest.mark.slow, pytest.mark.longest]) for seed in range(2, 12))]
)
@pytest.mark.filterwarnings("ignore::gpu_rfd.RfdWarning")
@pytest.mark.slow_in("-1$|fixed")
@pytest.mark.longest_in("jax.*-1$|jax|-1$")
def test_random_networks(fast_backend, fluctuation, seed, monkeypatch):
    monkeypatch.setattr(rings, "FIRST_CAPACITY", 16)  # so that the stores must grow
    model = random_model(seed, has_delays=fast_backend != "jax")
    options = {"step": 0.3, "difference": "forward", "runs": 5, "fluctuation": fluctuation}
    observables = [*"ABCD", "highest(A + B)"]
    assert_same_paths(
        model, [0.3, 1.5], fast_backend, parameters=["k", "b", "n", "tau"], observables=observables, **options
    )


@pytest.mark.parametrize("arguments", ["0.05, 2", "1, 1", "7, 0.1", "3000, 1", "2, 1, 30, 40", "2, 1, 0, 0.01", "2, 0"])
@pytest.mark.slow_in("0.05|3000|2, ")
@pytest.mark.longest_in("jax-(0.05|3000|2, )|jax")
def test_the_gamma_quantile_is_scipy_s(fast_backend, arguments):
    names = "abcd"[: arguments.count(",") + 1]
    event = Event("time >= 1", {"y": f"gamma({', '.join(names)})"})
    model = Model({"X": 0}, {"y": 0} | dict(zip(names, arguments.split(","), strict=True)), events=[event])
    options = {"observables": "y", "runs": 500, "seed": 1, "paths": True}
    ours, theirs = (rfd.simulate(model, [2], backend=name, **options).paths for name in (fast_backend, "reference"))
    np.testing.assert_allclose(ours, theirs, rtol=1e-10)
