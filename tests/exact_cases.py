"""Models whose derivatives are known exactly, and most of which a fixed step of 5% gets wrong."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.stats
from scipy.sparse.linalg import expm_multiply

import gpu_rfd as rfd
from gpu_rfd.questions.sensitivity import sensitivity
from tests.support import transition_rates


@dataclass(frozen=True)
class Case:
    text: str | rfd.Model  # in Antimony, if that can say it
    mean: Callable  # from the times and the values of `parameters`, to (time, observable)
    parameters: str
    observables: tuple
    t_end: float
    is_discrete: bool = False
    nudge: float = 1e-6  # the relative step over which `mean` gives the exact derivative
    method: str = "rfd"

    @classmethod
    def on(cls, lattice, parameters, observables, t_end):
        """With its mean from the master equation."""

        def mean(times, *values):
            return lattice.means(times, observables, dict(zip(parameters.split(), values, strict=True)))

        return cls(lattice.text, mean, parameters, tuple(observables), t_end, nudge=1e-4)

    @property
    def values(self):
        return np.array([self.model.parameters[name] for name in self.parameters.split()])

    @functools.cached_property
    def model(self):
        return rfd.from_antimony(self.text) if isinstance(self.text, str) else self.text

    def times(self, points):
        return np.linspace(0, self.t_end, points) if points > 1 else np.array([self.t_end])

    @functools.cache  # noqa: B019 (cases live for ever)
    def exact(self, points=1):
        """(time, observable, parameter)"""
        values = self.values
        steps = (
            np.ones(len(values))
            if self.is_discrete
            else self.nudge * np.where(np.abs(values) < 1e-8, 1, np.abs(values))
        )
        slopes = [
            np.subtract(*(self.mean(self.times(points), *values + sign * move) for sign in (1, -1))) / (2 * move.sum())
            for move in np.diag(steps)
        ]
        return np.stack(slopes, axis=-1).reshape(points, len(self.observables), -1)

    def ask(self, points=1, **options):
        options = {"observables": self.observables, "backend": "cpu", "method": self.method} | options
        return sensitivity(self.model, self.times(points), self.parameters.split(), **options)


def by_master_equation(start, reactions, observe, most=200):
    """`reactions` takes the parameters. The times must be evenly spaced."""

    def mean(times, *values):
        states, generator = transition_rates(start, reactions(*values), most)
        stride, probabilities = np.diff(times, prepend=0)[-1], [np.eye(1, len(states))[0]]
        dense = scipy.linalg.expm(generator.toarray() * stride) if len(states) < 1000 else None
        for _ in range(np.count_nonzero(times)):
            last = probabilities[-1]
            probabilities.append(expm_multiply(generator * stride, last) if dense is None else dense @ last)
        return np.array(probabilities[-len(times) :]) @ np.transpose(observe(*states.T)).astype(float)

    return mean


def born_at(law, values):
    return f"=> X; {law}; X =>; X; X = 0; {values}"


def filled(t):
    return 1 - np.exp(-t)


def forced(t, level, amplitude, period, phase=0):
    """The mean under births at level + amplitude * sin(2 pi t / period + phase)."""
    w = 2 * np.pi / period
    return level * filled(t) + amplitude * np.imag(
        np.exp(1j * phase) * (np.exp(1j * w * t) - np.exp(-t)) / (1 + 1j * w)
    )


def dosed(t, when, dose):
    return dose * np.exp(-0.5 * np.maximum(t - when, 0)) * (t >= when)


_SCHLOGL = (
    "2 X => 3 X; 1e5*c1*X*(X - 1)/2; 3 X => 2 X; c2*X*(X - 1)*(X - 2)/6; => X; 2e5*c3; X =>; c4*X;"
    "X = 250; c1 = 3e-7; c2 = 1e-4; c3 = 1e-3; c4 = 3.5"
)


def _schlogl(c1, c2, c3, c4):
    return [
        ((1,), lambda x: 1e5 * c1 * x * (x - 1) / 2 + 2e5 * c3),
        ((-1,), lambda x: c2 * x * (x - 1) * (x - 2) / 6 + c4 * x),
    ]


def _telegraph(t, on, off, make, decay):
    relax = on + off
    return make * on / relax * (filled(decay * t) / decay - (np.exp(-relax * t) - np.exp(-decay * t)) / (decay - relax))


_PERIOD = born_at("20*(1 + sin(2*pi*time/period))", "period = 24")
CASES = {
    "Schlögl, mean": Case(_SCHLOGL, by_master_equation((250,), _schlogl, lambda x: [x], 800), "c1 c2 c3 c4", ("X",), 5),
    "Schlögl, upper state": Case(
        _SCHLOGL, by_master_equation((250,), _schlogl, lambda x: [x > 300], 800), "c1 c2 c3 c4", ("X > 300",), 5
    ),
    "Period, t = 120": Case(_PERIOD, lambda t, period: forced(t, 20, 20, period), "period", ("X",), 120),
    "Period, t = 360": Case(_PERIOD, lambda t, period: forced(t, 20, 20, period), "period", ("X",), 360),
    "Dosing time": Case(
        "X =>; 0.5*X; X = 0; td = 100; at time >= td: X = X + 10", lambda t, td: dosed(t, td, 10), "td", ("X",), 102
    ),
    "Temperature": Case(
        born_at("100*exp(-80000/8.314*(1/T - 1/310))", "T = 310"),
        lambda t, kelvin: 100 * np.exp(-80000 / 8.314 * (1 / kelvin - 1 / 310)) * filled(t),
        "T",
        ("X",),
        10,
    ),
    "Near a kink": Case(
        born_at("100*max(0, 1 - p)", "p = 0.99"), lambda t, p: 100 * max(0, 1 - p) * filled(t), "p", ("X",), 10
    ),
    "Logarithm of 0.001": Case("=> X; 10*exp(g); g = 0.001", lambda t, g: 10 * np.exp(g) * t, "g", ("X",), 1),
    "Logarithm of 0": Case("=> X; 10*exp(g); g = 0", lambda t, g: 10 * np.exp(g) * t, "g", ("X",), 1),
    "SIR extinction": Case(
        "S + I => 2 I; b/200*S*I; I => R; g*I; S = 199; I = 1; b = 1.1; g = 1",
        by_master_equation(
            (199, 1),
            lambda b, g: [((-1, 1), lambda s, i: b / 200 * s * i), ((0, -1), lambda s, i: g * i)],
            lambda s, i: [i == 0],
        ),
        "b g",
        ("I == 0",),
        10,
    ),
    "Telegraph": Case(
        "Off => On; a*Off; On => Off; b*On; On => On + M; c*On; M =>; d*M; Off = 1; a = 0.1; b = 0.4; c = 40; d = 1",
        _telegraph,
        "a b c d",
        ("M",),
        20,
    ),
    "Enzyme": Case(
        "S + E => C; a*S*E; C => S + E; b*C; C => E + P; c*C; S = 50; E = 5; a = 10; b = 500; c = 1",
        by_master_equation(
            (50, 0),
            lambda a, b, c: [
                ((-1, 1), lambda s, n: a * s * (5 - n)),
                ((1, -1), lambda s, n: b * n),
                ((0, -1), lambda s, n: c * n),
            ],
            lambda s, n: [50 - s - n],
        ),
        "a b c",
        ("P",),
        10,
    ),
    "Near-critical growth": Case(
        "X => 2 X; b*X; X =>; d*X; X = 20; b = 1; d = 0.95",
        lambda t, b, d: 20 * np.exp((b - d) * t),
        "b d",
        ("X",),
        20,
    ),
    "Phase of 0": Case(
        born_at("20*(1 + sin(2*pi*time/6 + phase))", "phase = 0"),
        lambda t, phase: forced(t, 20, 20, 6, phase),
        "phase",
        ("X",),
        11,
    ),
    "Faint forcing": Case(
        born_at("20 + 2*sin(2*pi*time/period)", "period = 3"),
        lambda t, period: forced(t, 20, 2, period),
        "period",
        ("X",),
        60,
    ),
    "Leaks of 0 and 1e-9": Case(
        born_at("5", "=> X; leak; X =>; loss*X; leak = 1e-9; loss = 0"),
        lambda t, leak, loss: (5 + leak) / (1 + loss) * filled((1 + loss) * t),
        "leak loss",
        ("X",),
        5,
    ),
    "Fraction of 1": Case(
        born_at("20*f^2", "=> Y; 20*(1 - f); f = 1"),
        lambda t, f: np.column_stack([20 * f**2 * filled(t), 20 * (1 - f) * t]),
        "f",
        ("X", "Y"),
        3,
    ),
    "Steep switch": Case(
        born_at("50/(1 + (K/100)^40)", "K = 100"), lambda t, k: 50 / (1 + (k / 100) ** 40) * filled(t), "K", ("X",), 4
    ),
    "pH": Case(born_at("1e8*10^-pH", "pH = 7"), lambda t, ph: 1e8 * 10**-ph * filled(t), "pH", ("X",), 5),
    "Onset of a stimulus": Case(
        born_at("piecewise(30, time > T, 0)", "T = 500"),
        lambda t, onset: 30 * filled(np.maximum(t - onset, 0)),
        "T",
        ("X",),
        501,
    ),
    "Lifetime": Case("=> X; 50; X =>; X/tau; tau = 2", lambda t, tau: 50 * tau * filled(t / tau), "tau", ("X",), 12),
    "Poisson tail": Case("=> X; k; k = 10", lambda t, k: scipy.stats.poisson.sf(15, k * t), "k", ("X >= 16",), 1),
    "Dose": Case(
        "X =>; 0.5*X; X = 0; D = 25; at time >= 0.9: X = X + D", lambda t, d: dosed(t, 0.9, d), "D", ("X",), 2, True
    ),
    "Threshold": Case(
        "=> X; 20; th = 22",
        lambda t, th: scipy.stats.poisson.sf(th - 1, 20 * t),
        "th",
        ("X >= th",),
        1,
        True,
    ),
}


def flags_of(result):
    return result["unresolved"] | (result["biased"] if "biased" in result.variables else False)


def scores(case, seeds, points=1, **options):
    """The errors in standard errors and the standard errors, as (seed, entry), of the entries that are not flagged."""
    results = [case.ask(points, seed=seed, **options) for seed in seeds]
    error, stderr = (np.array([result[name].ravel() for result in results]) for name in ("sensitivity", "stderr"))
    flagged = np.array([flags_of(result).ravel() for result in results])
    error -= case.exact(points).ravel()
    return np.where(flagged | (stderr == 0), np.nan, error / np.where(stderr == 0, 1, stderr)), stderr


def coverage(z):
    return np.mean(np.abs(z[~np.isnan(z)]) <= 1.96)
