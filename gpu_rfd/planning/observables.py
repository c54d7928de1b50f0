"""Observables, split into the sums of counts that a kernel records and the formulas on top of those."""

import copy
import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from cpu_reference.limits import ABUNDANT
from cpu_reference.streams import hashed_uniform
from gpu_rfd.arrays import Array, Floats
from gpu_rfd.expressions.tree import TIME, Expression, element, evaluate, names_in, substitute, walk
from gpu_rfd.lowering.network import Network, indices_read
from gpu_rfd.lowering.observed import Observed
from gpu_rfd.lowering.sums import Terms, weighted_sum
from gpu_rfd.lowering.trackers import at_an_instant
from gpu_rfd.model.scope import Values
from gpu_rfd.planning.experiment import Experiment
from gpu_rfd.planning.readouts import Readouts
from gpu_rfd.planning.real_counts import for_real_counts, has_steps, is_linear

_RISES = np.append(0, 2.0 ** np.arange(24))  # of the counts, from one molecule to any that a run is likely to have


class Observables:
    """With `bins`, there is one observable, and after it the indicator of each bin.

    `values` are those at time 0 of each name, as (variant,).
    """

    def __init__(self, experiment: Experiment, observed: Observed, network: Network, values: Values) -> None:
        times, bins, drawn = experiment.times, experiment.bins, experiment.model.scope.random
        self.labels, self.times, self.bins = observed.labels, times, bins
        self._as_meant, self._row_of = observed.formulas, network.row_of
        with_trackers = self._row_of | {tracker.name: tracker.row for tracker in network.trackers}
        self.formulas, sums = _on_readouts(observed.at_outputs, with_trackers)
        self.formulas, self.draws = _with_uniforms(self.formulas) if experiment.may_draw else (self.formulas, 0)
        if experiment.method.is_stiff:
            self.formulas = for_real_counts(self.formulas, sums, network.rows.counts, experiment.is_binned)
        self._first_counter = 2.0**52 + experiment.seed % 2**51  # where doubles are one apart
        self.readouts = Readouts.summing(sums)
        self.constants = {name: values[name] for name in names_in(*self.formulas)}
        self._nominal = {name: values[name][0] for name in names_in(*observed.formulas) if name in values}
        self._nominal |= network.own_starts

        reads_the_state = np.array([bool(indices_read([formula], "readout")) for formula in self.formulas])
        # This says, for each time and observable, whether runs may differ.
        self.is_random = (times + experiment.burn_in > 0)[:, None] & reads_the_state
        if drawn:
            self.is_random |= [not drawn.isdisjoint(names_in(formula)) for formula in observed.formulas]
        if bins:
            self.is_random = np.repeat(self.is_random, self.size, axis=1)

    @property
    def size(self) -> int:
        return len(self.labels) + (self.bins.size if self.bins else 0)

    @property
    def are_readouts(self) -> bool:
        """Say whether all are recorded as they are, so that no formula is left to compute."""
        return all(formula.op == "element" for formula in self.formulas)

    @property
    def noise_matters_below(self) -> Floats:
        """Return for each readout the size below which its noise may change the mean of a formula."""
        below = np.zeros(self.readouts.size)
        for formula in self.formulas:
            if not is_linear(formula):
                read = indices_read([formula], "readout")
                below[read] = np.maximum(below[read], np.inf if has_steps(formula) else ABUNDANT)
        return below

    def as_readouts(self, readouts: Readouts, times: Floats) -> "Observables":
        """Return a stand-in that observes each of some readouts as it is."""
        raw = copy.copy(self)
        raw.labels, raw.formulas = [""] * readouts.size, [element("readout", k) for k in range(readouts.size)]
        raw.readouts, raw.times, raw.constants, raw.bins, raw.draws = readouts, times, {}, None, 0
        return raw

    @functools.cached_property
    def units(self) -> Floats:
        """Return how much each changes when one run differs a little: its first change as the counts rise."""
        end = self.times[-1]
        formulas, sums = _on_readouts([at_an_instant(formula, end) for formula in self._as_meant], self._row_of)
        units = np.ones(self.size)
        for index, formula in enumerate(formulas):
            if formula.op == "element":  # a sum of counts, as most are
                units[index] = min(abs(weight) for _, weight in sums[formula.value[1]])
                continue
            with np.errstate(invalid="ignore"):
                changes = np.abs(np.diff(self._as_counts_rise(formula, sums)))
            visible = changes[np.isfinite(changes) & (changes > 0)]
            if visible.size:
                units[index] = visible[0]
        return units

    def _as_counts_rise(self, formula: Expression, sums: Sequence[Terms]) -> Floats:
        """Return its values at `_RISES`.

        All sums but the first rise twice as fast, so that a difference of two moves too.
        """
        read, name_of = indices_read([formula], "readout"), list(self._row_of)

        def leaf(node: Expression) -> Array:
            if node is TIME:
                return self.times[-1]
            if node.op == "symbol":
                return self._nominal[node.value]
            _, readout = node.value
            start = sum(weight * self._nominal[name_of[row]] for row, weight in sums[readout])
            least_change = min(abs(weight) for _, weight in sums[readout])
            return start + least_change * _RISES * (1 if readout == read[0] else 2)

        return np.broadcast_to(evaluate([formula], leaf)[0], _RISES.shape)

    def of(self, readout: Callable[[int], Array], constants: Mapping[str, Array], runs: range, xp: Any) -> list[Array]:
        """Return each formula in some runs, given a function for the readouts. All are (run, time, variant)."""

        def leaf(node: Expression) -> Array:
            if node is TIME:
                return xp.asarray(self.times[:, None])
            if node.op == "symbol":
                return constants[node.value]
            kind, index = node.value
            return readout(index) if kind == "readout" else self._uniforms(index, runs)

        return _over_time(self.formulas, leaf, xp)

    def _uniforms(self, draw: int, runs: range) -> Floats:
        """Return those of a random observable as (run, time, 1), so that the variants share them."""
        places = np.arange(runs.start * len(self.times), runs.stop * len(self.times)) * self.draws + draw
        return hashed_uniform(self._first_counter + places).reshape(len(runs), -1, 1)


def _over_time(formulas: Sequence[Expression], leaf: Callable[[Expression], Array], xp: Any = np) -> list[Array]:
    """Evaluate formulas whose readouts have the output time as their second axis, along which "new" is a difference."""
    news = [node for node in walk(formulas) if node.op == "new"]
    totals = evaluate([node.args[0] for node in news], leaf, xp)
    rises = {
        element("new", index): xp.concatenate([total[:, :1], total[:, 1:] - total[:, :-1]], axis=1)
        for index, total in enumerate(totals)
    }
    formulas = substitute(formulas, dict(zip(news, rises, strict=True))) if news else formulas
    return evaluate(formulas, lambda node: rises[node] if node in rises else leaf(node), xp)


def _with_uniforms(formulas: Sequence[Expression]) -> tuple[list[Expression], int]:
    """Give each draw of each formula an element of "uniform" of its own. Also return how many there are."""
    numbers = itertools.count()
    draws = [{node: element("uniform", next(numbers)) for node in walk([f]) if node.op == "chance"} for f in formulas]
    return [substitute([f], its)[0] if its else f for f, its in zip(formulas, draws, strict=True)], next(numbers)


def _on_readouts(formulas: Sequence[Expression], row_of: Mapping[str, int]) -> tuple[list[Expression], list[Terms]]:
    """Return the formulas with an element of "readout" in place of each outermost sum of rows, and those sums."""
    return _split(tuple(formulas), tuple(row_of.items()))


@functools.lru_cache(maxsize=8)  # as every pilot of a question asks again, and a large model's sums are long
def _split(formulas: Sequence[Expression], rows: tuple[tuple[str, int], ...]) -> tuple[list[Expression], list[Terms]]:
    row_of = dict(rows)
    sums = {node: terms for node in walk(formulas) if (terms := weighted_sum(node, row_of))}
    formulas = substitute(formulas, {node: element("sum", index) for index, node in enumerate(sums)})
    outermost, all_terms = indices_read(formulas, "sum"), list(sums.values())
    renumbered = substitute(
        formulas, {element("sum", old): element("readout", new) for new, old in enumerate(outermost)}
    )
    return renumbered, [all_terms[index] for index in outermost]
