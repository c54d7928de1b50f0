"""The bundled models. `load` knows those in `EXAMPLES` by name."""

from collections.abc import Callable

from gpu_rfd.model import Event, Model, Reaction


def birth_death() -> Model:
    """Return the model of section 4.1 of Thanh, Zunino and Priami (arXiv:1707.09193)."""
    return Model(
        species={"S": 100},
        parameters={"c1": 100, "c2": 1},
        reactions=[Reaction("-> S", rate="c1", name="birth"), Reaction("S ->", rate="c2", name="death")],
        name="birth-death",
    )


def gene_expression() -> Model:
    """Return transcription of mRNA (M), its translation to protein (P), and the decay of both."""
    return Model(
        species={"M": 0, "P": 0},
        parameters={"a": 0.6, "b": 1.7329, "c": 0.3466, "d": 0.0023},
        reactions=[
            Reaction("-> M", rate="a", name="transcription"),
            Reaction("M -> M + P", rate="b", name="translation"),
            Reaction("M ->", rate="c", name="mRNA_decay"),
            Reaction("P ->", rate="d", name="protein_decay"),
        ],
        name="gene-expression",
    )


_RHO_RATES = {
    "A + R -> RA": 1,
    "A + RD -> RDA": 1,
    "A + RT -> RTA": 1,
    "E + R -> RE": 0.43,
    "E + RD -> RDE": 0.0054,
    "E + RT -> RTE": 0.0075,
    "R -> RD": 1.65,
    "R -> RT": 50,
    "RA -> A + R": 500,
    "RD -> R": 0.02,
    "RDA -> A + RD": 500,
    "RDE -> E + RD": 0.136,
    "RDE -> RE": 6.0,
    "RE -> E + R": 1.074,
    "RE -> RDE": 1.65,
    "RE -> RTE": 50,
    "RT -> R": 0.02,
    "RT -> RD": 0.02,
    "RTA -> A + RT": 3,
    "RTA -> RDA": 2104,
    "RTE -> E + RT": 76.8,
    "RTE -> RDE": 0.02,
    "RTE -> RE": 0.02,
}


def rho_gtpase() -> Model:
    """Return the Rho GTP-binding protein cycle: table 2 of the same paper."""
    return Model(
        species={"R": 1000, "E": 776, "A": 10} | dict.fromkeys(["RA", "RD", "RDA", "RDE", "RE", "RT", "RTA", "RTE"], 0),
        parameters={f"c{j}": rate for j, rate in enumerate(_RHO_RATES.values(), start=1)},
        reactions=[Reaction(equation, rate=f"c{j}", name=f"R{j}") for j, equation in enumerate(_RHO_RATES, start=1)],
        name="rho-gtpase",
    )


def pulsed_enzyme() -> Model:
    """Return a model with one of everything that mass action lacks, for checking a back end."""
    return Model(
        species={"S": 5, "P": 0},
        parameters={"v": 30, "K": 8},
        reactions=[
            Reaction("-> S", propensity="10*(1 + sin(3*time))"),
            Reaction("S -> P", propensity="v*S/(K + S + S^2/20)"),
        ],
        events=[Event("time >= 1", {"S": "S + 10"}), Event("P > 6", {"P": 0})],
        name="rate laws, time and events",
    )


def ring(size: int) -> Model:
    """Return a network too large to unroll, with a hub (H), a dimerisation and a law that is not mass action."""
    reactions = [Reaction("2 X0 -> X1", rate="dimer"), Reaction("-> X0", propensity="feed/(1 + X1)")]
    for i in range(size):
        reactions += [
            Reaction(f"X{i} -> X{(i + 1) % size}", rate="hop"),
            Reaction(f"X{i} + H -> X{(i + 7) % size}", rate="bind"),
        ]
    species = {f"X{i}": 40 * (i % 9 == 0) for i in range(size)} | {"H": 30}
    return Model(species, {"hop": 1, "bind": 0.01, "dimer": 0.02, "feed": 30}, reactions, name="a ring")


def bursting_gene() -> Model:
    """Return a switching gene whose transcripts (N) mature after a delay, and are translated in bursts."""
    return Model(
        species={"Off": 0, "On": 1, "N": 0, "M": 5, "P": 0},
        parameters={"k": 10, "tau": 0.5, "b": 4},
        reactions=[
            Reaction("Off -> On", rate=0.5),
            Reaction("On -> Off", rate=0.5),
            Reaction("On -> On + N", rate="k", delay="tau", then="N -> M"),
            Reaction("N ->", rate=0.2),
            Reaction("M ->", rate=0.5),
            Reaction("M -> M + geometric(b) P", rate=0.5),
            Reaction("P ->", rate=0.2),
        ],
        name="bursts and delays",
    )


def epidemic() -> Model:
    """Return an outbreak among five million people, which starts with counts too small to leap."""
    return Model(
        species={"S": 4_999_900, "E": 0, "I": 100, "R": 0},
        parameters={"beta": 0.5, "sigma": 0.25, "gamma": 0.2},
        reactions=[
            Reaction("S + I -> E + I", propensity="beta*S*I/5e6"),
            Reaction("E -> I", rate="sigma"),
            Reaction("I -> R", rate="gamma"),
        ],
        name="an epidemic",
    )


EXAMPLES: dict[str, Callable[[], Model]] = {
    "birth-death": birth_death,
    "gene-expression": gene_expression,
    "rho-gtpase": rho_gtpase,
}
