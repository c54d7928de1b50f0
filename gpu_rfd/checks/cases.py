"""Short questions that between them take every kernel through every way in which it can be laid out.

On a GPU, the number of variants decides whether a run gets one thread, part of a warp, a whole warp, or a warp that
takes several chunks of variants in turn. The runs have about 100 trials. Those in single precision have about 16, as
rounding soon parts the paths of two back ends.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from gpu_rfd.examples.bundled import birth_death, bursting_gene, gene_expression, pulsed_enzyme, rho_gtpase, ring
from gpu_rfd.model import Event, Model, Reaction
from gpu_rfd.questions.datasets import distribution, log_likelihood, sensitivity, sweep

if TYPE_CHECKING:
    import xarray

RUNS = 35  # more than a warp, and not a whole number of vectors


class Case(NamedTuple):
    """This is a question about a model, whose `options` are any further arguments."""

    model: Callable[[], Model]
    t_end: float
    options: dict[str, Any]
    question: Callable[..., "xarray.Dataset"] = sensitivity

    @property
    def is_single(self) -> bool:
        return self.options.get("precision") == "single"

    def answer(self, backend: str) -> "xarray.Dataset":
        defaults = {"runs": RUNS, "seed": 1, "step": 0.1, "paths": True, "variance_reduction": False}
        times = [share * self.t_end for share in (1 / 3, 2 / 3, 1)]
        return self.question(self.model(), times, backend=backend, **defaults | self.options)


def _dividing_cells() -> Model:
    """Return a model whose runs differ in their start and in a rate, and in which an event draws a number."""
    return Model(
        species={"X": "poisson(20)"},
        parameters={"mu": 2, "k": "lognormal(mu, 0.5)", "g": 1},
        reactions=[Reaction("-> poisson(3) X", rate="k"), Reaction("X ->", rate="g")],
        events=[Event("time >= 1", {"X": "binomial(X, 0.5)"})],
    )


def _fed_culture() -> Model:
    """Return a model for leaps, with a large count, a small one, a burst, a continuous variable and an event."""
    return Model(
        species={"X": 100_000, "Y": 3},
        parameters={"food": 3, "g": 1},
        reactions=[
            Reaction("X -> 2 X", rate="food"),
            Reaction("X ->", rate="g"),
            Reaction("Y -> Y + geometric(4) X", rate=2),
            Reaction("Y ->", rate=0.5),
        ],
        rate_rules={"food": "1 - food*X/1e5"},
        events=[Event("time >= 1", {"food": "food + 0.5"})],
    )


def _infected_cells() -> Model:
    """Return a model with a continuous variable, in which completions lose molecules that they wait for."""
    return Model(
        species={"X": 6, "Y": 0},
        parameters={"load": 9, "g": 1},
        reactions=[
            Reaction("-> 2 X", rate="load", delay="uniform(0, 2)", then="2 X -> 2 Y", initial_delay=1),
            Reaction("X ->", rate="g"),
        ],
        rate_rules={"load": "Y - load"},
    )


def _fast_enzyme() -> Model:
    """Return a stiff model, in which a slow reaction stays exact."""
    return Model(
        species={"S": 300, "E": 2, "C": 0, "P": 0},
        parameters={"kon": 100, "kcat": 1},
        reactions=[
            Reaction("S + E -> C", rate="kon"),
            Reaction("C -> S + E", rate=3e4),
            Reaction("C -> E + P", propensity="kcat*C/(1 + P/10)"),
        ],
    )


def _filtered(model: Model, times: list[float], backend: str, seed: int, **_: Any) -> "xarray.Dataset":
    """Filter a series with one count that is exact and one that is not."""
    data = {"time": times, "M": [1, None, 2], "P": [2, 5, 9]}
    seen = {"M": "M", "P": "negative_binomial(P + 1, 5)"}
    return log_likelihood(model, data, observables=seen, kind="series", runs=128, seed=seed, backend=backend)


def _ring() -> Model:
    return ring(40)


_TIGHT, _LAZY, _SINGLE = {"fluctuation": 0}, {"fluctuation": 0.001}, {"precision": "single"}
_CONTROLS = {"variance_reduction": True}
_ONE_RATE = {"parameters": ["c2"], "difference": "forward"}
_31_VARIANTS = {"parameters": [f"c{j}" for j in range(1, 16)]}
_41_VARIANTS = {"parameters": [f"X{i}" for i in range(40)], "difference": "forward", "step": None, "absolute_step": 1}
_OF_THE_PATH = {"observables": ["S", "P", "average(S)", "highest(P)"]}
_FEW_OF_MANY = {"parameters": ["hop", "bind"], "observables": ["X0", "X1"]}
_THREE_POINTS = {"points": {"g": [0.5, 1, 2]}, "parameters": ["mu"], "runs": 12}

CASES = {
    "Tight bounds, 2 variants": Case(birth_death, 0.5, _ONE_RATE | _TIGHT),
    "Lazy bounds, 2 variants": Case(birth_death, 0.5, _ONE_RATE | _LAZY),
    "Tight bounds, 31 variants": Case(rho_gtpase, 3e-4, _31_VARIANTS | _TIGHT),
    "Lazy bounds, 31 variants": Case(rho_gtpase, 3e-4, _31_VARIANTS | _LAZY),
    "Tight bounds on a large network, 41 variants": Case(_ring, 0.3, _41_VARIANTS | _TIGHT),
    "Lazy bounds on a large network, 41 variants": Case(_ring, 0.3, _41_VARIANTS | _LAZY),
    "Tight bounds with rate laws, time and events": Case(pulsed_enzyme, 2, _OF_THE_PATH | _TIGHT),
    "Lazy bounds with rate laws, time and events": Case(pulsed_enzyme, 2, _OF_THE_PATH | _LAZY),
    "Tight bounds with bursts and delays": Case(bursting_gene, 3, _TIGHT),
    "Lazy bounds with bursts and delays": Case(bursting_gene, 3, _LAZY),
    "Cancelled completions, and a rate rule": Case(_infected_cells, 1.5, {"parameters": ["g"], "observables": "Y"}),
    "Tight bounds in single precision": Case(rho_gtpase, 4e-5, _TIGHT | _SINGLE),
    "Lazy bounds in single precision": Case(rho_gtpase, 4e-5, _LAZY | _SINGLE),
    "Leaps": Case(_fed_culture, 1.2, {"method": "leap", "observables": ["X", "Y", "food", "highest(X)"]}),
    "Stiff leaps": Case(_fast_enzyme, 3, {"method": "leap", "parameters": ["kon"], "paths": False, "runs": 9}),
    "Control variates, carried forward": Case(gene_expression, 10, _CONTROLS),
    "Control variates, solved backward": Case(_ring, 0.3, _FEW_OF_MANY | _CONTROLS),
    "A sweep with random values": Case(_dividing_cells, 2, _THREE_POINTS, sweep),
    "A distribution": Case(birth_death, 0.5, _ONE_RATE | _TIGHT | {"observable": "S"}, distribution),
    "A particle filter": Case(gene_expression, 4, {}, _filtered),
}
