"""More cases that are drawn from a seed, in which something abrupt lies within a step, a leap or the noise."""

import dataclasses

import numpy as np
import scipy.special

import gpu_rfd as rfd
from tests.exact_cases import Case
from tests.lattice import Lattice


def _between_resets(times, decay, first, period, level, amplitude, rate):
    """The integral of v(s)·exp(-decay·(t - s)), where v is level + amplitude·exp(rate·age) and restarts periodically.

    `first` is its age at time 0.
    """
    means = []
    for t in times:
        starts = np.arange(-first, t, period)
        begins, ends = np.maximum(starts, 0), np.minimum(starts + period, t)

        def primitive(s, t=t, starts=starts):
            return np.exp(decay * (s - t)) * (level / decay + amplitude * np.exp(rate * (s - starts)) / (rate + decay))

        means.append((primitive(ends) - primitive(begins)).sum())
    return np.array(means)


def _with_resets(dice, rule, values, course):
    """X is made at the rate k·v. `course` gives the last five arguments of `_between_resets` from the values."""
    values |= {"k": dice.between(5, 100), "d": dice.between(0.02, 1)}
    text = "; ".join([rule, "=> X; k*v; X =>; d*X; X = 0", *(f"{name} = {value}" for name, value in values.items())])
    names = dice.rng.permutation(list(values)[:-2])[: dice.whole(1, 2)].tolist()

    def mean(times, *moved):
        named = values | dict(zip(names, moved, strict=True))
        return named.pop("k") * _between_resets(times, named.pop("d"), *course(**named))

    t_end = round(course(**{name: values[name] for name in list(values)[:-2]})[1] * dice.between(2, 25), 2)
    return Case(text, mean, " ".join(names), ("X",), t_end, method=dice.one_of("leap", "rfd"))


def _neuron(dice):
    def course(drive, leak, top):
        return 0, -np.log(1 - leak * top / drive) / leak, drive / leak, -drive / leak, -leak

    values = {"leak": (leak := dice.between(0.3, 3)), "top": (top := dice.between(0.5, 3))}
    values["drive"] = round(leak * top * dice.between(1.2, 4), 3)
    return _with_resets(dice, "v' = drive - leak*v; v = 0; at (v >= top): v = 0", values, course)


def _dividing_cell(dice):
    def course(growth, size):
        return np.log(2 / size) / growth, np.log(2) / growth, 0, size / 2, growth

    values = {"growth": dice.between(0.2, 2), "size": dice.between(1.1, 1.9)}
    return _with_resets(dice, "v' = growth*v; v = 1; at (v >= size): v = v/2", values, course)


def _dosing_to_a_threshold(dice):
    def course(clearance, low, dose):
        return np.log(low + dose) / clearance, np.log(1 + dose / low) / clearance, 0, low + dose, -clearance

    values = {"clearance": dice.between(0.2, 2), "low": dice.between(0.2, 0.8), "dose": dice.between(1, 4)}
    return _with_resets(dice, "v' = -clearance*v; v = 1; at (v <= low): v = v + dose", values, course)


def mean_extreme(times, start, births, deaths, side):
    """The mean of the highest (1) or lowest (-1) count of a birth and death process, whose rates are by count.

    The Laplace transform of the time to a level is a product of continued fractions. Abate and Whitt's Euler sum
    inverts it.
    """
    forward, backward = (births, deaths) if side > 0 else (deaths[::-1], births[::-1])
    first, terms, smoothed = start if side > 0 else len(births) - 1 - start, np.arange(120), 20
    weights = np.append(np.ones(len(terms) - smoothed), scipy.special.bdtrc(np.arange(smoothed), smoothed, 0.5))
    weights[0] = 1 / 2
    times = np.asarray(times, float)
    s = (11 + 1j * np.pi * terms) / np.where(times > 0, times, 1)[:, None]
    one_further, reached, total = np.ones_like(s), np.ones_like(s), np.zeros_like(s)
    for level, (on, back) in enumerate(zip(forward, backward, strict=True)):
        one_further = on / (on + back + s - back * one_further)
        if level >= first:
            reached = reached * one_further
            total += reached
    distance = np.exp(11) / np.where(times > 0, times, np.inf) * ((total / s).real @ (weights * (-1.0) ** terms))
    return start + side * distance


def extremes(level, start, loss, parameters, t_end, side=1):
    """X is made at the rate g·level, and lost at g·X, or at g·X²/level if `loss` is 2."""
    text = f"=> X; g*level; X =>; g*X*(X/{level})^{loss - 1}; X = {start}; g = 1; level = {level}"
    margin = 9 * np.sqrt(max(level, start))
    counts = np.arange(max(0, round(min(level, start) - margin)), round(max(level, start) + margin))

    def mean(times, *moved):
        named = {"g": 1, "level": level} | dict(zip(parameters.split(), moved, strict=True))
        births, deaths = (
            np.full(len(counts), named["g"] * named["level"]),
            named["g"] * counts**loss / level ** (loss - 1),
        )
        return counts[0] + mean_extreme(times, start - counts[0], births, deaths, side)

    observable = "highest(X)" if side > 0 else "lowest(X)"
    return Case(text, mean, parameters, (observable,), t_end, nudge=1e-4 / np.sqrt(level) * 30, method="leap")


def _extreme(dice):
    level = round(dice.between(500, 50_000))
    start = level + round(np.sqrt(level) * dice.one_of(0, 0, -3, 2))
    return extremes(
        level, start, dice.whole(1, 2), dice.one_of("g", "g", "g level"), dice.between(0.3, 5), dice.one_of(1, -1)
    )


def capped(rate, cap, law="piecewise(k, X < {}, 0)"):
    reactions = [("=> X", law.format(cap)), ("X =>", "g*X")]
    return Lattice({"X": 0}, {"X": round(3 * rate) + 40}, reactions, {"k": rate, "g": 1.0})


def _cap(dice):
    rate = dice.between(3, 60)
    law = dice.one_of("piecewise(k, X < {}, 0)", "piecewise(k, X < {}, k/3)", "k/(1 + (X/{})^40)")
    return dice.case(capped(rate, round(rate + dice.between(2, 4.5) * np.sqrt(rate)), law), ["X"], dice.between(2, 10))


def _saturated_removal(dice):
    rate = dice.between(3, 40)
    cap = round(rate + dice.between(2, 4.5) * np.sqrt(rate))
    reactions = [("=> X", "k"), ("X =>", f"g*piecewise(X, X < {cap}, {cap})"), ("X => X + Y", "0.2*X"), ("Y =>", "Y")]
    lattice = Lattice({"X": 0, "Y": 0}, {"X": cap + 70, "Y": round(rate) + 25}, reactions, {"k": rate, "g": 1.0})
    return dice.case(lattice, ["X", "Y"], dice.between(2, 8))


def bursting(law, values, parameters, t_end):
    """Geometric bursts of the mean size b, which the master equation takes as one reaction for each size."""
    sizes = range(1, round(22 * (values["b"] + 0.5)))
    reactions = [*((f"=> {n} P", f"{law}*(b/(1 + b))^{n}/(1 + b)") for n in sizes), ("P =>", "P")]
    lattice = Lattice({"P": 0}, {"P": round((values["b"] + 1) * (28 + 4 * values["k"]))}, reactions, values)
    making = rfd.Reaction("-> geometric(b) P", propensity=law)
    model = rfd.Model({"P": 0}, values, [making, rfd.Reaction("P ->", rate=1)])
    return dataclasses.replace(Case.on(lattice, parameters, ["P"], t_end), text=model)


def _bursts(dice):
    values = {"k": dice.between(0.5, 5), "b": dice.between(2, 15)}
    values["K"] = round(values["k"] * values["b"] * dice.between(0.5, 4), 1)
    hill = dice.whole(1, 4)
    law = dice.one_of(f"k/(1 + (P/K)^{hill})", f"k*(1 + 3*(P/K)^{hill})/(3 + 3*(P/K)^{hill})")
    return bursting(law, values, dice.one_of("K", "K", "K k", "b K"), dice.between(0.5, 8))


ABRUPT_FAMILIES = {
    "Resets": [_neuron, _dividing_cell, _dosing_to_a_threshold],
    "Extremes under leaps": [_extreme],
    "Caps": [_cap, _cap, _saturated_removal],
    "Bursts under feedback": [_bursts],
}
