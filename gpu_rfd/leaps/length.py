"""Chooses the accuracy of the leaps for one question, as "Leaps" in `docs/methods.md` derives it."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cpu_reference.limits import MOST_LEAPS
from gpu_rfd.arrays import Flags, Floats
from gpu_rfd.ensemble.checkpoint import Checkpoint
from gpu_rfd.ensemble.engine import Engine
from gpu_rfd.errors import SimulationError, listing, warn
from gpu_rfd.expressions.operators import LOGICAL
from gpu_rfd.expressions.printing import name_text
from gpu_rfd.expressions.tree import names_in, walk
from gpu_rfd.leaps.saturation import saturated_counts
from gpu_rfd.leaps.stiffness import with_suitable_leaps
from gpu_rfd.leaps.twins import NEGLIGIBLE, Gaps, Twins, measure
from gpu_rfd.lowering.influence import may_influence
from gpu_rfd.lowering.observed import resolve_observable
from gpu_rfd.planning.design import Design
from gpu_rfd.planning.experiment import Experiment
from gpu_rfd.planning.leap_bias import Bias, LeapBias
from gpu_rfd.planning.methods import Leaping

_COARSEST, _FINEST_UNASKED, _FINEST = 0.05, 0.01, 0.001  # accuracies
_OF_NOISE = 0.4  # a bias that is this share of a standard error changes no interval
_BEARABLE = 5e-3  # of an estimate, is a bias that is left where shorter leaps would be dear
_DEAR, _DEAR_RUN = 1e10, 1e8  # an ensemble and one of its runs, in the units of `planning/work.py`
_USUAL_BIAS = 0.4  # of an estimate, over the square of the accuracy. So much may hide in the noise of the twins
_MOST_DOUBT, _MOST_STIFF_DOUBT = 0.5, 2  # times the noise, that a bar allows for what twins may hide; see `Bias`
_OF_TOLERANCE = 1 / 16
_MARGIN = 1.5  # times the estimate. It holds a bias that only halves with the length, too
_ROUNDING = 1e-12  # of a continuous variable
_ROUNDS, _MOST_SHORTENING = 3, 4  # of shortening, and the factor in each
_LONGEST_RUN, _FEW_TRIALS = 8, 200  # times the trials that are expected of an average run, and the least that are
_WORTHWHILE_GAIN = 8  # in variance, that the bias must leave to control variates


def first_accuracy(runs: int) -> float:
    """A variance is too large by about that share, which is then near its standard error."""
    return min(max(1.5 / math.sqrt(runs), _FINEST_UNASKED), _COARSEST)


class Measured(NamedTuple):
    experiment: Experiment  # with leaps that are short enough
    bias: LeapBias = LeapBias()
    leaves_room: bool = True  # for control variates


class Unbiased:
    """Stands in for a `Length` where the method is exact, so that there is nothing to choose or to measure."""

    most_gain = math.inf  # from control variates, that steps are chosen for

    def at_first(self, experiment: Experiment) -> Experiment:
        """Return the experiment with the accuracy that is chosen before any run."""
        return experiment

    def before_pilots(self, experiment: Experiment, runs: int) -> Experiment:
        """Return the experiment with the accuracy that the pilots for so many runs need."""
        return experiment

    def measured(self, experiment: Experiment, design: Design, runs: int) -> Measured:
        """Measure the bias in so many runs of a design, and shorten the leaps until it is small enough."""
        return Measured(experiment)


class Goal(NamedTuple):
    """Holds how precise an answer is to be."""

    runs: int
    rtol: float = 0
    atol: float = 0
    is_binned: bool = False


class Length(Unbiased):
    """Chooses the accuracy of leaps. That of a checkpoint's runs is kept, so that further ones match them."""

    most_gain = 30  # beyond which the bias of leaps usually counts

    def __init__(self, engine: Engine, experiment: Experiment, goal: Goal, checkpoint: Checkpoint | None) -> None:
        self.engine, self.goal, self.checkpoint = engine, goal, checkpoint
        model, moving = experiment.model, {*experiment.model.counted, *experiment.model.rate_rules}
        self._stepped: dict[int, list[str]] = {}  # by observable: what it reads through a comparison or a rounding
        for index, label in enumerate(experiment.labels):
            steps = [
                node for node in walk([resolve_observable(model, label)]) if node.op in (*LOGICAL, "floor", "ceil")
            ]
            if names := [name_text(name) for name in names_in(*steps) if name in moving]:
                self._stepped[index] = names
        formulas = [resolve_observable(model, label) for label in experiment.labels]
        # An extreme goes with the spread, whose bias is of the first order in the accuracy.
        self._order = 1 if any(node.op in ("highest", "lowest") for node in walk(formulas)) else 2
        if goal.is_binned:
            self._stepped = {0: experiment.labels}
        # The bias of a step function is too noisy to measure, so what it reads is observed too.
        read = [name for names in self._stepped.values() for name in names]
        self._labels = list(dict.fromkeys([*experiment.labels, *read]))
        self._negligible = NEGLIGIBLE
        self._is_doubtful = np.zeros((1, 1), bool)  # by observable: whether it depends on a saturated count
        self._asked = slice(None if goal.is_binned else len(experiment.labels))

    def at_first(self, experiment: Experiment) -> Experiment:
        accuracy, rtol = first_accuracy(self.goal.runs), self.goal.rtol
        if self._stepped or self._order < 2:  # a probability too depends on the variance
            accuracy = min(accuracy / 2, rtol or 1)
        if rtol:
            accuracy = min(accuracy, math.sqrt(rtol / 5 / _USUAL_BIAS))
        saved = self.checkpoint and self.checkpoint.leap_accuracy
        return with_leaps(experiment, accuracy=saved or max(accuracy, _FINEST))

    @property
    def _may_shorten(self) -> bool:
        return not (self.checkpoint and self.checkpoint.resumable)

    def before_pilots(self, experiment: Experiment, runs: int) -> Experiment:
        """Choose the kind of leap too.

        Coarse leaps could shift a large count by more than its noise, to the other side of a threshold or a bin.
        """
        if self.checkpoint and self.checkpoint.resumable:
            experiment = with_leaps(experiment, is_stiff=self.checkpoint.has_stiff_leaps)
        elif not experiment.method.is_stiff:
            experiment = with_suitable_leaps(self.engine, experiment)
        if experiment.method.is_stiff and (saturated := saturated_counts(self.engine, experiment)):
            depends = may_influence(experiment.model, saturated, experiment.labels)
            self._is_doubtful = np.asarray(depends.any(axis=1, keepdims=True))
            warn(
                f"Stiff leaps may misjudge {listing(saturated)}, of which a saturated law consumes a few molecules. "
                'What depends on that is marked `biased`. Take a larger system_size, or the exact method="rfd".'
            )
        if not self._stepped:
            return experiment
        if self._may_shorten:
            experiment = self.measured(experiment, Design(), runs).experiment
        return with_leaps(experiment, pilot_accuracy=_leaps_of(experiment).accuracy)

    def measured(self, experiment: Experiment, design: Design, runs: int) -> Measured:
        try:
            experiment, twins = self._shortened(experiment, design, runs)
            main = twins.of_contrasts if design.contrasts else twins.of_means
            measured = Measured(experiment, self._biases(experiment, twins), _leaves_room(main.of(self._asked)))
        except SimulationError:
            if not experiment.method.is_stiff:
                raise
            # Half a stiff leap is not judged, so a twin may fail alone. Any other failure the main runs meet again.
            measured = Measured(experiment, _unknown_biases(experiment, design), leaves_room=False)
        if self.checkpoint:
            leaps = _leaps_of(experiment)
            self.checkpoint.leap_accuracy, self.checkpoint.has_stiff_leaps = leaps.accuracy, leaps.is_stiff
        return measured

    def _shortened(self, experiment: Experiment, design: Design, runs: int) -> tuple[Experiment, Twins]:
        """Shorten the leaps for as long as that lowers their bias, at about the cost that is to be expected.

        It may not, as the error of averaging fast counts stays, and as shorter leaps may make many reactions exact.
        """
        twins = measure(self.engine, experiment, design, runs, self._labels, self._order)
        for _ in range(_ROUNDS):
            leaps = _leaps_of(experiment)
            if self._shortening(twins, leaps) * twins.work * runs > _DEAR:
                self._negligible = _BEARABLE  # which may call for less
            shortening, before = self._shortening(twins, leaps), self._excess(twins)
            if leaps.tau or not self._may_shorten or shortening < 1.5:
                break
            shorter = with_leaps(experiment, accuracy=leaps.accuracy / shortening)
            limit = math.inf if experiment.points else _LONGEST_RUN * shortening * max(twins.trials, _FEW_TRIALS)
            try:
                its_twins = measure(
                    self.engine, replace(shorter, trial_limit=limit), design, runs, self._labels, self._order
                )
            except SimulationError:
                break
            if (excess := self._excess(its_twins)) < before:
                experiment, twins = shorter, its_twins
            if 2 * excess > before:
                break
        return experiment, twins

    def _shortening(self, twins: Twins, leaps: Leaping) -> float:
        """It lies on a grid, so that the last bits of a sum cannot change the choice."""
        wanted = 2 ** (math.ceil(math.log2(max(self._excess(twins), 1))) / 2)
        return float(min(wanted, _MOST_SHORTENING, leaps.accuracy / _FINEST, 2 ** round(math.log2(self._room(twins)))))

    def _room(self, twins: Twins) -> float:
        """Return by how much the leaps may be shortened before a run would count as stiff, or be dear unasked."""
        room = MOST_LEAPS / 10 / max(twins.trials, 1)
        return max(1, room if self.goal.rtol or self.goal.atol else min(room, _DEAR_RUN / twins.work))

    def _allowed(self, gaps: Gaps) -> Floats:
        size = gaps.size
        allowed = np.fmax(_OF_NOISE * gaps.noise, self._negligible * size)
        if self.goal.rtol or self.goal.atol:
            allowed = np.minimum(allowed, _OF_TOLERANCE * np.maximum(self.goal.rtol * size, self.goal.atol))
        return np.asarray(allowed)

    @np.errstate(all="ignore")
    def _excess(self, twins: Twins) -> float:
        """Return the largest evident bias, over what is allowed."""
        of_all = [gaps.of(self._asked) for gaps in (twins.of_means, twins.of_contrasts, twins.of_variances) if gaps]
        ratios = [gaps.shown / self._allowed(gaps) for gaps in of_all]
        ratios += [of_reads for _, of_reads in self._shifts(twins)]
        return max(float(np.nan_to_num(ratio, posinf=1e9).max(initial=0)) for ratio in ratios)

    def _shifts(self, twins: Twins) -> Iterator[tuple[int | slice, Floats]]:
        """Yield for each observable with steps how far what it reads is biased, over what its noise allows."""
        of_steps: list[tuple[int | slice, list[int]]] = [(slice(1, None), [0])]
        if twins.of_means.bias.shape[-2] == len(self._labels):  # as there are no bins, or none yet
            of_steps = [(index, list(map(self._labels.index, names))) for index, names in self._stepped.items()]
        for observables, reads in of_steps:
            gaps = twins.of_means.of(reads)
            # What has no noise to speak of is on the same side of a step in every run.
            is_random = gaps.noise > NEGLIGIBLE**2 * np.abs(gaps.value)
            yield observables, np.where(is_random, gaps.shown / (_OF_NOISE * gaps.noise), 0).max(axis=-2)

    @np.errstate(all="ignore")
    def _is_unknown(self, twins: Twins) -> Flags:
        is_unknown = np.zeros(twins.of_means.of(self._asked).bias.shape, bool)
        for observables, shift in self._shifts(twins):
            is_shifted = shift * _OF_NOISE > 1
            is_unknown[..., observables, :] = is_shifted[..., None, :] if isinstance(observables, slice) else is_shifted
        return is_unknown | self._is_doubtful

    @np.errstate(all="ignore")
    def _biases(self, experiment: Experiment, twins: Twins) -> LeapBias:
        leaps, means, is_unknown = _leaps_of(experiment), twins.of_means.of(self._asked), self._is_unknown(twins)
        usual = np.asarray(math.inf if leaps.tau or self._order < 2 else _USUAL_BIAS * leaps.accuracy**2)
        if leaps.is_stiff:  # whose means have many twins, and so tell what the few of the contrasts may hide
            usual = np.maximum(usual, np.nan_to_num(means.shown / means.size).max(axis=-3, keepdims=True))

        def bias(of_all: Gaps, most_doubt: float = _MOST_DOUBT) -> Bias:
            gaps = of_all.of(self._asked)
            possible = np.nan_to_num(np.maximum(np.abs(gaps.bias), gaps.bias_stderr))
            rounding = _ROUNDING * gaps.size * bool(experiment.model.rate_rules)
            return Bias(
                value=gaps.bias,
                stderr=gaps.bias_stderr,
                margin=_MARGIN * np.maximum(gaps.shown, np.fmin(possible, usual * gaps.size)) + rounding,
                doubt=_MARGIN * possible,
                most_doubt=np.broadcast_to(most_doubt, gaps.bias.shape),
                tolerated=np.maximum(gaps.evident, 4 * self._allowed(gaps._replace(noise=0 * gaps.noise))),
                is_unknown=np.broadcast_to(is_unknown, gaps.bias.shape),
            )

        of_means = bias(twins.of_means, _MOST_STIFF_DOUBT if leaps.is_stiff else _MOST_DOUBT)
        return LeapBias(of_means, bias(twins.of_contrasts), twins.of_variances and bias(twins.of_variances))


def _unknown_biases(experiment: Experiment, design: Design) -> LeapBias:
    shape = (*([experiment.points.size] if experiment.points else []), *experiment.shape)
    of_contrasts = Bias.unknown((*shape, len(design.contrasts)))
    return LeapBias(Bias.unknown((*shape, 1)), of_contrasts, of_contrasts)


def length_rule(engine: Engine, experiment: Experiment, goal: Goal, checkpoint: Checkpoint | None) -> Unbiased:
    return Length(engine, experiment, goal, checkpoint) if isinstance(experiment.method, Leaping) else Unbiased()


def _leaps_of(experiment: Experiment) -> Leaping:
    assert isinstance(experiment.method, Leaping)
    return experiment.method


def with_leaps(experiment: Experiment, **changes: Any) -> Experiment:
    return replace(experiment, method=replace(_leaps_of(experiment), **changes))


@np.errstate(all="ignore")
def _leaves_room(gaps: Gaps) -> bool:
    possible = _MARGIN * np.maximum(np.abs(gaps.bias), gaps.bias_stderr)
    gains = (gaps.noise / possible)[gaps.noise > 0] ** 2
    return bool(gains.size and np.median(np.nan_to_num(gains, posinf=1e9)) >= _WORTHWHILE_GAIN)
