"""Fitting problems whose answers are known, from true values or from the master equation."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.optimize

import gpu_rfd as rfd
from tests.hard_cases import telegraph
from tests.lattice import Lattice


class Recovery(NamedTuple):
    """Scored as stochbench (Hlavacek and colleagues) does it. `unknowns` has each one's true value and bounds."""

    text: str
    unknowns: dict
    observed: str
    t_end: float
    points: int

    @property
    def truth(self):
        return np.array([value for value, _, _ in self.unknowns.values()])

    @property
    def bounds(self):
        return {name: (low, high) for name, (_, low, high) in self.unknowns.items()}

    def model(self, values):
        return rfd.from_antimony("; ".join([self.text, *map("{} = {}".format, self.unknowns, values)]))

    def data(self, seed):
        """The means and sds of 200 runs. An sd is at least 5% of the largest mean."""
        times, names = np.linspace(0, self.t_end, self.points), self.observed.split()
        runs = rfd.simulate(self.model(self.truth), times, observables=names, runs=200, seed=10**6 + seed)
        means, sds = runs.expectation.values, runs.sd.values
        columns = np.column_stack([times, means, np.maximum(sds, 0.05 * means.max(axis=0))])
        return pd.DataFrame(columns, columns=["time", *names, *(f"{name}_SD" for name in names)])

    def fit(self, data, seed, **options):
        """The model's own values are out of bounds, so that they give no hint."""
        model = self.model([low / 2 for low, _ in self.bounds.values()])
        return rfd.fit(model, data, self.bounds, **{"seed": seed, "max_trajectories": 20_000} | options)

    def worst_factor(self, result):
        return np.exp(np.abs(np.log(result.estimate.values / self.truth)).max())


def _gene(f):
    return (
        f"Off{f} => On{f}; on{f}*Off{f}; On{f} => Off{f}; off{f}*On{f}; On{f} => On{f} + M{f}; On{f}/3; "
        f"M{f} =>; M{f}/300; Off{f} = 1; On{f} = 0; M{f} = 0"
    )


RECOVERIES = {
    "Shahrezaei and Swain, 2008": Recovery(
        "Off => On; k0*Off; On => Off; k1*On; On => On + M; v0*On; M => M + P; v1*M; M =>; 0.005*M; P =>; 5e-4*P; "
        "Off = 1; On = 0; M = 0; P = 0",
        {"k0": (3e-4, 1e-5, 1e-2), "k1": (1e-4, 1e-5, 1e-2), "v0": (0.002, 1e-4, 0.1), "v1": (0.05, 1e-3, 1)},
        "On M P",
        30_000,
        61,
    ),
    "Lin and Doering, 2016": Recovery(
        "=> M; r0 + r1*P^4/(K^4 + P^4); M => M + P; B/120*M; M =>; M/120; P =>; P/3600; M = 0; P = 0",
        {"B": (40, 1, 1000), "r0": (1 / 1800, 1e-5, 0.1), "r1": (1 / 360, 1e-5, 0.1), "K": (200, 10, 5000)},
        "M P",
        36_000,
        73,
    ),
    "Munsky, Neuert and van Oudenaarden, 2012": Recovery(
        "; ".join(map(_gene, (1, 5, 25))),
        {f"on{f}": (f / 2250, 1e-5, 0.1) for f in (1, 5, 25)} | {f"off{f}": (f / 750, 1e-4, 1) for f in (1, 5, 25)},
        "On1 M1 On5 M5 On25 M25",
        3000,
        301,
    ),
}

# The search was not developed on these.
FURTHER_RECOVERIES = {
    "Predators and prey": Recovery(
        "X => 2 X; a*X; X + Y => 2 Y; b*X*Y; Y =>; c*Y; 2 X => X; 1e-4*X*(X - 1); X = 100; Y = 60",
        {"a": (0.6, 0.01, 3), "b": (0.004, 1e-4, 0.1), "c": (0.4, 0.01, 10)},
        "X Y",
        30,
        31,
    ),
    "An outbreak": Recovery(
        "S + I => E + I; beta*S*I/300; E => I; onset*E; I => R; gamma*I; S = 297; E = 0; I = 3; R = 0",
        {"beta": (0.9, 0.01, 30), "onset": (0.3, 0.003, 10), "gamma": (0.25, 0.01, 10)},
        "I R",
        60,
        31,
    ),
    "An enzyme": Recovery(
        "S + E => C; binding*S*E; C => S + E; 0.5*C; C => E + P; turnover*C; P => S; back*P; "
        "S = 100; E = 15; C = 0; P = 0",
        {"binding": (0.02, 1e-4, 10), "turnover": (0.8, 0.001, 30), "back": (0.07, 1e-3, 10)},
        "C P",
        20,
        41,
    ),
}


class Cells(NamedTuple):
    """Snapshots of a network whose master equation is small enough for the exact likelihood."""

    lattice: Lattice
    bounds: dict
    observed: tuple
    times: tuple
    cells: int  # at each time

    @property
    def truth(self):
        return np.array([self.lattice.values[name] for name in self.bounds])

    def _probabilities(self, values):
        """(time, a count for each observed species)"""
        counts, by_state = self.lattice.distributions(self.times, dict(zip(self.bounds, values, strict=True)))
        table = np.zeros((len(self.times), *(self.lattice.most[name] + 1 for name in self.observed)))
        np.add.at(table, (slice(None), *(counts[name].astype(int) for name in self.observed)), by_state)
        return table

    def data(self, seed):
        random, rows = np.random.default_rng(seed), []
        for time, table in zip(self.times, self._probabilities(self.truth), strict=True):
            drawn = np.unravel_index(random.choice(table.size, self.cells, p=table.ravel() / table.sum()), table.shape)
            rows.append(np.column_stack([np.full(self.cells, time), *drawn]))
        return pd.DataFrame(np.vstack(rows), columns=["time", *self.observed])

    def fit(self, data, seed, **options):
        model = rfd.from_antimony(self.lattice.text).replace(parameters={n: b[0] / 2 for n, b in self.bounds.items()})
        return rfd.fit(model, data, self.bounds, seed=seed, **options)

    def exact(self, data):
        """The maximum of the likelihood, the standard errors of its logarithms, and the log-likelihood there."""
        places = (np.searchsorted(self.times, data["time"]), *data[list(self.observed)].values.astype(int).T)

        def of_cells(logs):
            return np.log(self._probabilities(np.exp(logs))[places])

        logs = np.log(self.truth)
        for _ in range(30):  # Fisher's scoring, with the cells' own scores for the information
            scores = scipy.optimize.approx_fprime(logs, of_cells, 1e-6).reshape(len(data), -1)
            covariance = np.linalg.inv(scores.T @ scores)
            logs = logs + np.clip(step := covariance @ scores.sum(axis=0), -0.2, 0.2)
            if (np.abs(step) < 0.005 * np.sqrt(np.diag(covariance))).all():
                return np.exp(logs), np.sqrt(np.diag(covariance)), of_cells(logs).sum()
        raise AssertionError("The exact maximum was not found.")


CELLS = {
    "Telegraph gene": Cells(
        telegraph(0.5, 1.0, 30.0), {"kon": (0.01, 10), "koff": (0.01, 30), "k": (1, 300)}, ("M",), (1, 3, 8), 500
    ),
    "Gene that represses itself": Cells(
        Lattice({"X": 0}, {"X": 110}, [("=> X", "v/(1 + (X/K)^2)"), ("X =>", "g*X")], {"v": 40.0, "K": 10.0, "g": 1.0}),
        {"v": (1, 500), "K": (1, 200), "g": (0.05, 20)},
        ("X",),
        (0.2, 0.6, 4),
        400,
    ),
}
CELLS["RNA and protein together"] = Cells(
    Lattice(
        {"M": 0, "P": 0},
        {"M": 25, "P": 110},
        [("=> M", "a"), ("M =>", "M"), ("M => M + P", "b*M"), ("P =>", "d*P")],
        {"a": 3.0, "b": 2.0, "d": 0.5},
    ),
    {"a": (0.1, 100), "b": (0.1, 100), "d": (0.01, 10)},
    ("M", "P"),
    (1.5, 5),
    300,
)
