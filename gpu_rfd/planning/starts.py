"""Values at time 0 that differ from run to run: random ones, and those of the points of a sweep.

A sweep's runs go round its points, so run i belongs to point i mod P. Any number of runs then serves all points alike.
"""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cpu_reference.streams import hashed_uniform
from gpu_rfd.arrays import Floats
from gpu_rfd.errors import ModelError, VariantError
from gpu_rfd.expressions.printing import number_text
from gpu_rfd.model import Model
from gpu_rfd.model.draws import with_named_chances
from gpu_rfd.model.scope import Values, at_start
from gpu_rfd.model.start import DrawError, check_whole
from gpu_rfd.planning.design import NOMINAL, Variant

_CHUNK = 2**20  # numbers, while all points are checked
_MOST_SHOWN = 6


class Points(NamedTuple):
    """Each array has an entry for each point."""

    columns: Mapping[str, Floats]
    labels: Sequence[str]  # of the columns, as the user wrote them
    moves: Mapping[Variant, Mapping[str, Floats]] = {}  # in place of a variant's own values

    @property
    def size(self) -> int:
        return len(next(iter(self.columns.values())))

    @property
    def shown(self) -> dict[str, Floats]:
        return dict(zip(self.labels, self.columns.values(), strict=True))

    @property
    def digest(self) -> str:
        columns = (repr(name).encode() + self.columns[name].tobytes() for name in sorted(self.columns))
        return hashlib.sha256(b"".join(columns)).hexdigest()

    def at(self, point: int) -> dict[str, float]:
        return {name: float(column[point]) for name, column in self.columns.items()}


class PointError(VariantError):
    def __init__(self, message: str, point: int = 0) -> None:
        super().__init__(message)
        self.point = point


class _Spread(dict[str, Floats]):
    """Values as (variant × run,). Those that do not differ between runs are repeated on demand."""

    def __init__(self, typical: Values, runs: int) -> None:
        self.typical, self.runs = typical, runs

    def __missing__(self, name: str) -> Floats:
        return np.repeat(self.typical[name], self.runs)


class Starts:
    """Of some variants that share their random numbers."""

    def __init__(self, model: Model, variants: Sequence[Variant], key: int, points: Points | None) -> None:
        self.model, self.variants, self.key, self.points = model, variants, key, points
        scope, moves = model.scope, [points.moves.get(variant, {}) if points else {} for variant in variants]
        given = {*(points.columns if points else ()), *(name for own in moves for name in own)}
        varying = scope.random.union(*map(scope.dependents, given))
        self.varying = {name: with_named_chances(f) for name, f in scope.definitions.items() if name in varying}
        self.overrides = [dict(variant.values) | dict(own) for variant, own in zip(variants, moves, strict=True)]
        self.unrounded = scope.initial_values([dict(variant.values) for variant in variants])
        self.typical = {
            name: np.floor(value + 0.5) if name in model.counted else value for name, value in self.unrounded.items()
        }
        self._latest: tuple[range, Values] = range(0), {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_latest": (range(0), {})}

    def uniforms(self, identity: object, runs: range) -> Floats:
        """They depend on the key, the run and what they are for, and on nothing else."""
        digest = hashlib.sha256(repr((self.key, identity)).encode()).digest()
        return hashed_uniform(2.0**52 + (int.from_bytes(digest[:8]) >> 13) + np.arange(runs.start, runs.stop))

    def values(self, runs: range) -> Values:
        """Checked, and by name as (variant, run). Those that are the same in all runs have a single column."""
        latest = self._latest
        if latest[0] != runs or not latest[1]:
            try:
                latest = self._latest = runs, self._checked(runs)
            except ModelError:
                raise self._first_failure(runs) from None
        return latest[1]

    def chunks(self, runs: int) -> Iterator[range]:
        size = max(1, _CHUNK // (len(self.variants) * (len(self.typical) + 1)))
        return (range(start, min(runs, start + size)) for start in range(0, runs, size))

    def place(self, run: int) -> str:
        """As an error names it."""
        values, names = self._computed(range(run, run + 1)), [*(self.points.columns if self.points else ())]
        names += [name for name in self.model.scope.drawn if name not in names]
        shown = ", ".join(f"{name} = {number_text(float(f'{values[name][0, 0]:.6g}'))}" for name in names[:_MOST_SHOWN])
        where = f"point {run % self.points.size}" if self.points else f"run {run}"
        return f"{where} ({shown}{', …' * (len(names) > _MOST_SHOWN)})" if shown else where

    def _computed(self, runs: range) -> Values:
        values = {name: value[:, None] for name, value in self.unrounded.items()}
        columns = self.points.columns if self.points else {}
        at = np.arange(runs.start, runs.stop) % (self.points.size if self.points else 1)
        for name, (formula, chances) in self.varying.items():
            values |= {own: self.uniforms(own, runs) for own in chances}
            table = np.empty((len(self.variants), len(runs)))
            table[:] = columns[name][at] if name in columns else at_start([formula], values)[0]
            for row, overrides in zip(table, self.overrides, strict=True):
                if (value := overrides.get(name)) is not None:
                    row[:] = value[at] if isinstance(value, np.ndarray) else value
            values[name] = table
        return values

    def _checked(self, runs: range) -> Values:
        computed, spread = self._computed(runs), _Spread(self.typical, len(runs))
        if self.points and self.variants[0] == NOMINAL and not self.model.round_counts:
            counts = [
                name for name in self.varying if name in self.model.counted and name not in self.model.scope.random
            ]
            check_whole({name: computed[name][0] for name in counts}, counts)
        spread.update({name: computed[name].ravel() for name in self.varying})
        labels = [variant.label * (variant != NOMINAL) for variant in self.variants]
        self.model.check_start(spread, np.repeat(np.array(labels, object), len(runs)), self.varying.keys())  # type: ignore[arg-type]
        steady = {name: value[:, None] for name, value in self.typical.items()}
        return steady | {name: spread[name].reshape(len(labels), len(runs)) for name in self.varying}

    def _first_failure(self, runs: range) -> PointError:
        try:
            self._checked(runs[: max(1, len(runs) // 2)])
        except ModelError as error:
            if len(runs) > 1:
                return self._first_failure(runs[: len(runs) // 2])
            is_drawn = self.model.scope.random and not isinstance(error, DrawError)
            remedy = " A truncation, as in normal(mean, sd, 0, 1e9), keeps a draw within bounds." * bool(is_drawn)
            point = runs.start % (self.points.size if self.points else 1)
            return PointError(f"{'At' if self.points else 'In'} {self.place(runs.start)}: {error}{remedy}", point)
        return self._first_failure(runs[len(runs) // 2 :])
