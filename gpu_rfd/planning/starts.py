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
_MOST_SHOWN = 6  # values, in an error


class Points(NamedTuple):
    """Holds a sweep's parameter sets. Each array has an entry for each point."""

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
        """It tells a checkpoint whether these are the points that it was made for."""
        columns = (repr(name).encode() + self.columns[name].tobytes() for name in sorted(self.columns))
        return hashlib.sha256(b"".join(columns)).hexdigest()

    def at(self, point: int) -> dict[str, float]:
        return {name: float(column[point]) for name, column in self.columns.items()}


class PointError(VariantError):
    """The values of one point, or of one run, are out of range."""

    def __init__(self, message: str, point: int = 0) -> None:
        super().__init__(message)
        self.point = point


class _Spread(dict[str, Floats]):
    """Holds values as (variant × run,). Those that do not differ between runs are repeated on demand."""

    def __init__(self, typical: Values, runs: int) -> None:
        self.typical, self.runs = typical, runs

    def __missing__(self, name: str) -> Floats:
        return np.repeat(self.typical[name], self.runs)


class Starts:
    """Gives the values at time 0 of some variants that share their random numbers.

    `varying` has each name that differs between runs, with its formula and the names of the uniforms in that.
    """

    def __init__(self, model: Model, variants: Sequence[Variant], key: int, points: Points | None) -> None:
        self.model, self.variants, self.key, self.points = model, variants, key, points
        self._columns = points.columns if points else {}
        self._point_count = points.size if points else 1
        moves = [points.moves.get(variant, {}) if points else {} for variant in variants]
        scope, given = model.scope, set(self._columns).union(*moves)
        varying = scope.random.union(*map(scope.dependents, given))
        self.varying = {name: with_named_chances(f) for name, f in scope.definitions.items() if name in varying}
        self._overrides: list[dict[str, float | Floats]] = [
            {**dict(variant.values), **moved} for variant, moved in zip(variants, moves, strict=True)
        ]
        self._unrounded = scope.initial_values([dict(variant.values) for variant in variants])
        self._typical = self._unrounded | {name: np.floor(self._unrounded[name] + 0.5) for name in model.counted}
        self._latest: tuple[range, Values] | None = None  # a batch asks for the same runs several times

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_latest": None}

    def uniforms(self, identity: object, runs: range) -> Floats:
        """Return a uniform number for each run.

        They depend on the key, the run and what they are for, and on nothing else.
        """
        digest = hashlib.sha256(repr((self.key, identity)).encode()).digest()
        first_position = 2.0**52 + (int.from_bytes(digest[:8]) >> 13)  # where doubles are one apart
        return hashed_uniform(first_position + np.arange(runs.start, runs.stop))

    def values(self, runs: range) -> Values:
        """Return the checked values, by name as (variant, run).

        Those that are the same in all runs have a single column.
        """
        latest = self._latest  # another thread may replace it
        if latest is None or latest[0] != runs:
            try:
                latest = self._latest = runs, self._checked(runs)
            except ModelError:
                raise self._first_failure(runs) from None
        return latest[1]

    def chunks(self, runs: int) -> Iterator[range]:
        """Return the first runs, in ranges whose values take little memory."""
        size = max(1, _CHUNK // (len(self.variants) * (len(self._typical) + 1)))
        return (range(start, min(runs, start + size)) for start in range(0, runs, size))

    def place(self, run: int) -> str:
        """Name the point or the run for an error, with the values that set it apart."""
        where = f"point {run % self._point_count}" if self.points else f"run {run}"
        values, names = (
            self._computed(range(run, run + 1)),
            list(dict.fromkeys([*self._columns, *self.model.scope.drawn])),
        )
        if not names:
            return where
        shown = [f"{name} = {number_text(float(f'{values[name][0, 0]:.6g}'))}" for name in names[:_MOST_SHOWN]]
        if len(names) > _MOST_SHOWN:
            shown.append("…")
        return f"{where} ({', '.join(shown)})"

    def _computed(self, runs: range) -> Values:
        """Return what `values` does, before rounding and checks.

        A variant's value beats a point's, and that beats the model's.
        """
        values = {name: value[:, None] for name, value in self._unrounded.items()}
        point_of_run = np.arange(runs.start, runs.stop) % self._point_count
        for name, (formula, chances) in self.varying.items():
            values |= {chance: self.uniforms(chance, runs) for chance in chances}
            table = np.empty((len(self.variants), len(runs)))
            if name in self._columns:
                table[:] = self._columns[name][point_of_run]
            else:
                table[:] = at_start([formula], values)[0]
            for row, overrides in zip(table, self._overrides, strict=True):
                if name in overrides:
                    row[:] = np.broadcast_to(overrides[name], self._point_count)[point_of_run]
            values[name] = table
        return values

    def _checked(self, runs: range) -> Values:
        model, computed = self.model, self._computed(runs)
        if self.points and self.variants[0] == NOMINAL and not model.round_counts:
            counts = [name for name in self.varying if name in model.counted and name not in model.scope.random]
            check_whole({name: computed[name][0] for name in counts}, counts)
        # The model checks and rounds a flat list of variants, so each run of each variant poses as one.
        spread = _Spread(self._typical, len(runs))
        spread.update({name: computed[name].ravel() for name in self.varying})
        labels = np.array(["" if variant == NOMINAL else variant.label for variant in self.variants], object)
        model.check_start(spread, np.repeat(labels, len(runs)), self.varying.keys())  # type: ignore[arg-type]
        steady = {name: value[:, None] for name, value in self._typical.items()}
        return steady | {name: spread[name].reshape(len(labels), len(runs)) for name in self.varying}

    def _first_failure(self, runs: range) -> PointError:
        """Find the first failure in a range that is known to have one. Halving finds it."""
        middle = max(1, len(runs) // 2)
        try:
            self._checked(runs[:middle])
        except ModelError as error:
            if len(runs) > 1:
                return self._first_failure(runs[:middle])
            message = f"{'At' if self.points else 'In'} {self.place(runs.start)}: {error}"
            if self.model.scope.random and not isinstance(error, DrawError):
                message += " A truncation, as in normal(mean, sd, 0, 1e9), keeps a draw within bounds."
            return PointError(message, runs.start % self._point_count)
        return self._first_failure(runs[middle:])
