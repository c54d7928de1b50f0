"""Cases that are drawn from a seed, so that the step rule can be judged on some that it was not made for."""

import numpy as np

from tests.exact_cases import Case
from tests.hard_cases import clock, outbreak, ring, self_activating, telegraph
from tests.lattice import BoxTooSmallError, Lattice


class Dice:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def between(self, low, high):
        """Evenly in the logarithm, to three digits."""
        return float(f"{np.exp(self.rng.uniform(np.log(low), np.log(high))):.3g}")

    def whole(self, low, high):
        return int(self.rng.integers(low, high + 1))

    def one_of(self, *choices):
        return choices[self.whole(0, len(choices) - 1)]

    def case(self, lattice, observables, t_end, among=None):
        """For one or two of the parameters, and one or two of the observables."""
        names = self.rng.permutation(among or list(lattice.values))[: self.whole(1, 2)]
        return Case.on(lattice, " ".join(names), self.rng.permutation(observables)[: self.whole(1, 2)].tolist(), t_end)


def _random_network(dice):
    values = {"a": dice.between(1, 12), "d": dice.between(0.5, 2), "K": dice.between(1, 8)}
    reactions = [("=> A", "a"), ("A =>", "d*A"), ("B =>", "B")]
    for index in range(dice.whole(2, 4)):
        (x, y), k = dice.one_of("AB", "BA"), f"k{index}"
        equation, law, typical = dice.one_of(
            (f"{x} => {y}", f"{k}*{x}", 1),
            (f"2 {x} => {y}", f"{k}*{x}*({x} - 1)/2", 0.2),
            (f"{x} + {y} =>", f"{k}*{x}*{y}", 0.2),
            (f"{x} + {y} => 2 {y}", f"{k}*{x}*{y}", 0.2),
            (f"=> 3 {y}", f"{k}*{x}/(K + {x})", 1.5),
            (f"=> {y}", f"{k}/(1 + ({x}/K)^2)", 6),
            (f"=> {y}", f"{k}*{x}^3/(K^3 + {x}^3)", 6),
            (f"{x} => {y}", f"{k}*{x}/(K + {x})", 4),
        )
        reactions.append((equation, law))
        values[k] = dice.between(typical / 3, 3 * typical)
    lattice = Lattice({"A": dice.whole(0, 20), "B": dice.whole(0, 10)}, {"A": 60, "B": 60}, reactions, values)
    used = [name for name in values if name != "K" or any("K" in law for _, law in reactions)]
    return dice.case(lattice, ["A", "B", "A*B", f"A > {dice.whole(1, 6)}"], dice.between(0.5, 8), used)


def _ring(dice):
    strength = dice.between(5, 11)
    lattice = ring(strength, dice.between(0.8, 2), dice.whole(2, 5), most=round(strength + 7.5 * np.sqrt(strength)) + 2)
    return dice.case(lattice, ["A", "B"], dice.between(5, 25))


def _clock(dice):
    states, rate = dice.whole(8, 60), dice.between(0.5, 20)
    return clock(states, rate, dice.between(0.03, 0.3) * states**2 / rate)


def _predators_and_prey(dice):
    reactions = [("X => 2 X", "a*X"), ("X + Y => 2 Y", "b*X*Y"), ("Y =>", "c*Y"), ("=> X", "1"), ("=> Y", "1")]
    reactions.append(("2 X => X", "0.02*X*(X - 1)"))
    values = {"a": dice.between(0.7, 1.3), "b": dice.between(0.08, 0.15), "c": dice.between(0.7, 1.3)}
    lattice = Lattice({"X": dice.whole(10, 30), "Y": dice.whole(2, 8)}, {"X": 120, "Y": 110}, reactions, values)
    return dice.case(lattice, ["X", "Y"], dice.between(3, 12))


def _switch(dice):
    strength = dice.between(20, 60)
    lattice = self_activating(dice.between(2, 6), strength, strength * dice.between(0.3, 0.55), dice.whole(2, 5))
    return dice.case(lattice, ["X", f"X > {round(strength / 2)}"], dice.between(5, 40))


def _toggle(dice):
    hill = dice.whole(2, 3)
    reactions = [("=> U", f"a/(1 + (V/K)^{hill})"), ("=> V", f"b/(1 + (U/K)^{hill})"), ("U =>", "d*U"), ("V =>", "V")]
    values = {"a": dice.between(8, 25), "b": dice.between(8, 25), "K": dice.between(2, 7), "d": 1.0}
    lattice = Lattice({"U": dice.one_of(0, 15), "V": 0}, {"U": 70, "V": 70}, reactions, values)
    return dice.case(lattice, ["U", "V", "U > V"], dice.between(3, 30))


def _bursting_gene(dice):
    rate = dice.between(10, 60)
    lattice = telegraph(dice.between(0.02, 1), dice.between(0.1, 5), rate)
    return dice.case(lattice, ["M", "M == 0", f"M > {round(rate / 3)}"], dice.between(2, 20))


def _outbreak(dice):
    gamma = dice.between(0.1, 1)
    return outbreak(dice.whole(100, 1500), dice.whole(1, 12), round(gamma * dice.between(1.3, 4), 3), gamma)


def _epidemic_under_way(dice):
    size, cases = dice.whole(40, 130), dice.whole(1, 6)
    reactions = [("S + I => 2 I", f"beta*S*I/{size}"), ("I =>", "gamma*I")]
    values = {"beta": dice.between(1.1, 4), "gamma": 1.0}
    lattice = Lattice({"S": size - cases, "I": cases}, {"S": size, "I": size}, reactions, values)
    return dice.case(lattice, ["S", "I", "I == 0"], dice.between(1, 10))


def _endemic(dice):
    size, cases = dice.whole(30, 300), dice.whole(1, 10)
    reactions = [("I => 2 I", f"beta*I*({size} - I)/{size}"), ("I =>", "gamma*I")]
    lattice = Lattice({"I": cases}, {"I": size}, reactions, {"beta": dice.between(0.9, 3), "gamma": 1.0})
    return dice.case(lattice, ["I", "I == 0"], dice.between(2, 25))


def _driven(dice, law, values, t_end, sudden=lambda values: ()):
    """One species, made by a law of time. It decays singly or in pairs."""
    decay = dice.one_of(("X =>", "d*X"), ("2 X =>", "d*X*(X - 1)/20"))
    lattice = Lattice({"X": 0}, {"X": 130}, [("=> X", law), decay], {"d": dice.between(0.2, 1.5), **values}, sudden)
    return dice.case(lattice, ["X", "X^2"], t_end)


def _periodic(dice):
    period = dice.between(1, 12)
    values = {"period": period, "phase": dice.between(0.1, 6), "depth": dice.between(0.1, 0.9)}
    law = f"{dice.between(3, 15)}*(1 + depth*sin(2*pi*time/period + phase))"
    return _driven(dice, law, values, round(dice.between(8, 30), 1))


def _pulse(dice):
    centre = dice.between(1, 20)
    values = {"centre": centre, "spread": dice.between(0.005, 0.5), "amount": dice.between(3, 30)}
    law = "amount/(spread*sqrt(2*pi))*exp(-((time - centre)/spread)^2/2)"
    t_end = round(centre + dice.between(1, 4), 2)
    return _driven(dice, law, values, t_end, lambda v: v["centre"] + v["spread"] * np.array([-8, 0, 8]))


def _stimulus(dice):
    onset = dice.between(1, 20)
    values = {"onset": onset, "level": dice.between(3, 15), "fading": dice.between(0.1, 1)}
    law = "level*(1 - exp(-3*max(time - onset, 0)))*exp(-fading*max(time - onset, 0))"
    return _driven(dice, law, values, round(onset + dice.between(0.5, 5), 2), lambda v: [v["onset"]])


FAMILIES = {
    "Random networks": [_random_network],
    "Oscillators": [_ring, _clock, _predators_and_prey, _clock],
    "Switches": [_switch, _toggle, _switch, _bursting_gene],
    "Epidemics": [_outbreak, _epidemic_under_way, _endemic],
    "Forced systems": [_periodic, _pulse, _periodic, _stimulus],
}


def fresh_case(seed, index, families=FAMILIES):
    """A family's name, a case, and its number of output times. The families take turns."""
    dice, family = Dice([seed, index]), list(families)[index % len(families)]
    draw = families[family][index // len(families) % len(families[family])]
    while True:
        case, points = draw(dice), 1 if draw is _outbreak else dice.one_of(1, 1, 6)
        try:
            case.exact(points)
        except BoxTooSmallError:
            continue
        return family, case, points
