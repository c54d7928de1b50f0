"""Oscillators, epidemics, rare switches and pulses, on which a step rule can look sure and be wrong."""

import numpy as np

from tests.exact_cases import Case, dosed
from tests.lattice import Lattice


def ring(strength, threshold, hill, most):
    """Three genes, each of which represses the next."""
    reactions = [(f"=> {gene}", f"a/(1 + ({by}/K)^{hill})") for gene, by in ("AC", "BA", "CB")]
    reactions += [(f"{gene} =>", f"d*{gene}") for gene in "ABC"]
    start = {"A": round(strength), "B": 0, "C": 0}
    return Lattice(start, dict.fromkeys("ABC", most), reactions, {"a": strength, "K": threshold, "d": 1.0})


def clock(states, rate, t_end):
    """The hand of a clock that ticks at random."""
    turn = np.exp(2j * np.pi / states)

    def mean(times, k):
        return np.real(np.exp(k * times * (turn - 1)))

    return Case(f"=> C; k; k = {rate}", mean, "k", (f"cos(2*pi*C/{states})",), t_end)


def outbreak(size, cases, beta, gamma):
    """The final size of an SIR epidemic, which only the order of infections and recoveries decides."""

    @np.errstate(invalid="ignore")  # it is undefined without recoveries
    def mean(times, beta, gamma):
        infections, going_on, total = np.arange(size - cases + 1), np.eye(1, size - cases + 1)[0], 0
        pressure = beta * (size - cases - infections) / size
        for firings in range(2 * size):
            is_over = cases + 2 * infections - firings == 0
            total += going_on[is_over] @ (cases + infections[is_over])
            infects = going_on * ~is_over * pressure / (pressure + gamma)
            going_on = going_on * ~is_over - infects + np.roll(infects, 1)
        return np.array([total])

    text = f"S + I => 2 I; beta*S*I/{size}; I => R; gamma*I; S = {size - cases}; I = {cases}"
    return Case(f"{text}; beta = {beta}; gamma = {gamma}", mean, "beta gamma", ("R",), 80 / gamma)


def self_activating(basal, strength, threshold, hill):
    reactions = [("=> X", f"b + v*X^{hill}/(K^{hill} + X^{hill})"), ("X =>", "X")]
    values = {"b": basal, "v": strength, "K": threshold}
    return Lattice({"X": round(basal)}, {"X": round(3 * (basal + strength)) + 30}, reactions, values)


def telegraph(on, off, rate):
    reactions = [("Off => On", "kon*Off"), ("On => Off", "koff*On"), ("On => On + M", "k*On"), ("M =>", "M")]
    most = {"Off": 1, "On": 1, "M": round(3 * rate) + 30}
    return Lattice({"Off": 1, "On": 0, "M": 0}, most, reactions, {"kon": on, "koff": off, "k": rate})


def information(lattice, species, time, parameter):
    """The Fisher information on a parameter in one count."""
    value = lattice.values[parameter]

    def probabilities(factor):
        counts, by_state = lattice.distributions([time], {parameter: factor * value})
        return np.bincount(counts[species].astype(int), by_state[0])

    nominal, slope = probabilities(1), (probabilities(1.0001) - probabilities(0.9999)) / (0.0002 * value)
    return np.sum(slope[nominal > 1e-14] ** 2 / nominal[nominal > 1e-14])


def _pulse_mean(times, centre):
    """Well after a Gaussian pulse of area 10 and sd 0.01."""
    return 10 * np.exp(-0.1 * (times - centre) + (0.1 * 0.01) ** 2 / 2) * (times > centre)


_PULSE = "=> X; 10/(0.01*sqrt(2*pi))*exp(-(time - c)^2/(2*0.01^2)); X =>; 0.1*X; c = 50"
HARD = {
    "Ring": Case.on(ring(15.0, 1.5, 3, most=44), "d", ["A"], 24),
    "Clock": clock(20, 1, 83),
    "SIR from 5 cases": outbreak(1000, 5, 0.5, 0.2),
    "SIR from 7 cases": outbreak(1000, 7, 0.5, 0.2),
    "Rare switch": Case.on(self_activating(4.0, 50.0, 25.0, 4), "b v", ["X"], 20),
    "Narrow pulse": Case(_PULSE, _pulse_mean, "c", ("X",), 60),
}
TELEGRAPH = telegraph(0.5, 1.0, 30.0)  # whose Fisher information for k is asked for at time 8
SELF_REPRESSING = Lattice({"X": 0}, {"X": 90}, [("=> X", "40/(1 + (X/10)^3)"), ("X =>", "g*X")], {"g": 1.0})
# A dose at a negative time is given at the start, so the derivative is 0 from the left.
KINK = Case(
    "X =>; 0.5*X; X = 0; td = 0; at time >= td, t0=false: X = X + 10",
    lambda times, td: dosed(times, max(td, 0), 10),
    "td",
    ("X",),
    2,
)
