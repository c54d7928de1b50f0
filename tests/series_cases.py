"""Single series whose likelihood is known, from the forward algorithm on a master equation that is written out here."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy import stats

import gpu_rfd as rfd

# Boys in bed in a boarding school (British Medical Journal, 4 March 1978). The exact values are by the logarithms.
INFLUENZA = {"time": np.arange(1, 15), "I": [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]}
SCHOOL = rfd.from_antimony("J: S + I => 2 I; beta*S*I/763; I =>; gamma*I; S = 762; I = 1; beta = 1.8; gamma = 0.48")
IN_BED = {"observables": {"I": "poisson(I)"}, "kind": "series"}
AT_ITS_VALUES, ITS_GRADIENT = -60.37563, np.array([5.7381, -1.7467])
MAXIMUM, AT_THE_MAXIMUM, STANDARD_ERRORS = np.array([1.845, 0.4793]), -60.3031, np.array([0.067, 0.045])

COUNTS = np.arange(120)
TIMES = np.array([0.3, 1, 1.2, 2.5, 3, 4.5])
SEEN = np.array([4, 7, np.nan, 9, 6, 8])


def forward(births, deaths, start, times, values, density):
    """Return the log-likelihood of one count, given its rates in each state and `density(value)` over the states."""
    generator = np.diag(births[:-1], -1) + np.diag(deaths[1:], 1)
    generator -= np.diag(generator.sum(axis=0))
    belief, total = start, 0
    for wait, value in zip(np.diff(times, prepend=0), values, strict=True):
        belief = scipy.linalg.expm(wait * generator) @ belief * (1 if np.isnan(value) else density(value))
        total, belief = total + np.log(belief.sum()), belief / belief.sum()
    return total


def _chain(density, births=lambda k, **_: k + 0 * COUNTS, start=lambda **_: COUNTS == 3):
    def log_likelihood(times, values, **parameters):
        rates = births(**parameters), parameters["g"] * COUNTS
        return forward(*rates, start(**parameters), times, values, lambda value: density(value, **parameters))

    return log_likelihood


class Case(NamedTuple):
    text: str
    formula: str
    values: dict  # of the parameters
    exact: object  # the log-likelihood, from (times, values, **parameters)
    options: dict = {}  # noqa: RUF012

    def ask(self, data=None, **options):
        options = {"observables": {"y": self.formula}, "kind": "series", "seed": 1} | self.options | options
        return rfd.log_likelihood(
            rfd.from_antimony(self.text), data or {"time": TIMES, "y": SEEN}, self.values, **options
        )

    def gradient(self, times=TIMES, values=SEEN):
        def moved(name, side):
            return self.exact(times, values, **self.values | {name: self.values[name] * (1 + side * 1e-5)})

        return [(moved(name, 1) - moved(name, -1)) / (2e-5 * value) for name, value in self.values.items()]


_TEXT, _RATES = "=> X; k; X =>; g*X; k = 1; g = 1; ", {"k": 10, "g": 1.2}
_POISSON = _chain(lambda y, **_: stats.poisson.pmf(y, COUNTS))
SERIES = {
    "poisson": Case(_TEXT + "X = 3", "poisson(X)", _RATES, _POISSON),
    "exact": Case(_TEXT + "X = 3", "X", _RATES, _chain(lambda y, **_: y == COUNTS)),
    "binomial": Case(
        _TEXT + "X = 3", "binomial(X, p)", _RATES | {"p": 0.7}, _chain(lambda y, p, **_: stats.binom.pmf(y, COUNTS, p))
    ),
    "negative binomial": Case(
        _TEXT + "X = 3",
        "negative_binomial(X, r)",
        _RATES | {"r": 5},
        _chain(lambda y, r, **_: stats.nbinom.pmf(y, r, r / (r + COUNTS))),
    ),
    "normal": Case(
        _TEXT + "X = 3",
        "normal(a*X, s)",
        _RATES | {"a": 0.9, "s": 2},
        _chain(lambda y, a, s, **_: stats.norm.pdf(y, a * COUNTS, s)),
    ),
    "lognormal": Case(
        _TEXT + "X = 3",
        "lognormal(ln(X + 1), s)",
        _RATES | {"s": 0.3},
        _chain(lambda y, s, **_: stats.lognorm.pdf(y, s, scale=COUNTS + 1)),
    ),
    "feedback": Case(
        "=> X; top/(1 + (X/K)^n); X =>; g*X; X = 3; top = 2*k; k = 1; g = 1; K = 1; n = 1",
        "poisson(X)",
        _RATES | {"K": 6, "n": 2.5},
        _chain(lambda y, **_: stats.poisson.pmf(y, COUNTS), lambda k, K, n, **_: 2 * k / (1 + (COUNTS / K) ** n)),  # noqa: N803
    ),
    "a random start": Case(
        _TEXT + "X = poisson(m); m = 1",
        "poisson(X)",
        _RATES | {"m": 6},
        _chain(lambda y, **_: stats.poisson.pmf(y, COUNTS), start=lambda m, **_: stats.poisson.pmf(COUNTS, m)),
    ),
    "a steady start": Case(
        _TEXT + "X = 0",
        "poisson(X)",
        _RATES,
        _chain(lambda y, **_: stats.poisson.pmf(y, COUNTS), start=lambda k, g: stats.poisson.pmf(COUNTS, k / g)),
        {"burn_in": "steady"},
    ),
}
