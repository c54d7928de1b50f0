"""The parameters that are asked for, with the steps that are given for them."""

import math
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from gpu_rfd.arguments import as_mapping, name_list, one_of, positive_number
from gpu_rfd.arrays import Floats
from gpu_rfd.errors import ModelError, RequestError, listing, warn
from gpu_rfd.expressions.tree import Expression
from gpu_rfd.model import Model
from gpu_rfd.model.model import STRUCTURAL
from gpu_rfd.planning.design import DIFFERENCES, Step
from gpu_rfd.steps.whole_units import Amounts, amounts_after, changes_between

StepSizes: TypeAlias = float | Mapping[str, float]
RelativeSteps: TypeAlias = StepSizes | Literal["auto"] | None
Differences: TypeAlias = str | Mapping[str, str] | None
DEFAULT_STEP = 0.05  # relative, where a difference or some other step is given, and so no pilot runs


class Wishes(NamedTuple):
    """Holds the arguments that say what to move and how, as they were given."""

    parameters: str | Sequence[str] | None = None
    step: RelativeSteps = None
    absolute_step: StepSizes | None = None
    difference: Differences = None

    @property
    def says_auto(self) -> bool:
        return isinstance(self.step, str) and self.step == "auto"

    @property
    def says_nothing(self) -> bool:
        return self.step is None and self.absolute_step is None and self.difference is None

    def count_in(self, model: Model) -> int:
        """Count what is to be moved. Arguments of the wrong kind are refused later, in their turn."""
        if self.parameters is not None:
            return len(name_list(self.parameters, "parameters"))
        return len(model.parameters) if isinstance(model, Model) else 0

    def refuse_without_parameters(self, variance: bool = False) -> None:
        if variance or not self.says_nothing:
            raise RequestError(
                "Steps and variance= are for sensitivities. Name what to vary in parameters=, or leave them out."
            )


def adjustable_id(model: Model, name: str, may_be_structural: bool = False) -> str:
    """Return the id of a parameter or species, which may be given by its title."""
    try:
        key = model.id_of(name)
        if not (may_be_structural and key in model.structural):
            model.check_adjustable(key)
    except ModelError as error:
        raise RequestError(str(error)) from None
    return key


def _sizes(model: Model, given: RelativeSteps, names: Sequence[str], argument: str) -> dict[str, float]:
    """Return sizes by parameter, from an argument that is one number for all, or a mapping."""
    given = as_mapping(given)
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, positive_number(given, argument))
    return {
        adjustable_id(model, name): positive_number(size, f"{argument} for {name!r}") for name, size in given.items()
    }


def absolute_sizes(model: Model, wishes: Wishes, names: Sequence[str]) -> dict[str, float]:
    return _sizes(model, wishes.absolute_step, names, "absolute_step")


def _differences(model: Model, given: Differences, names: Sequence[str]) -> dict[str, str]:
    given = as_mapping(given)
    if given is None:
        return {}
    if isinstance(given, str) and "=" in given:  # as a result records them
        given = {name.strip(): kind.strip() for name, _, kind in (part.rpartition("=") for part in given.split(";"))}
    if not isinstance(given, Mapping):
        given = dict.fromkeys(names, given)
    for kind in given.values():
        one_of(kind, list(DIFFERENCES), "difference")
    return {adjustable_id(model, name, may_be_structural=True): kind for name, kind in given.items()}


def differences_text(steps: Sequence[Step]) -> str:
    """Write the differences as the argument that repeats them."""
    steps = [step for step in steps if not step.obstacle] or steps
    if len({step.difference for step in steps}) == 1:
        return steps[0].difference
    return "; ".join(f"{step.name}={step.difference}" for step in steps if step.difference != "central")


def _asked_names(model: Model, parameters: str | Sequence[str] | None) -> list[str]:
    """Return the ids of what is to be moved. By default that is every parameter that has one value."""
    everything = [name for name in model.parameters if name not in model.origin.internal | model.scope.random]
    labels = everything if parameters is None else name_list(parameters, "parameters")
    names = [adjustable_id(model, label, may_be_structural=True) for label in labels]
    if len(set(names)) < len(names):
        raise RequestError(f"parameters lists {max(names, key=names.count)!r} by its id and by its name. List it once.")
    for name in model.scope.random.intersection(names):
        remedy = "Make the arguments of its draw parameters, and vary those."
        if inputs := [other for other in everything if name in model.scope.dependents(other)]:
            remedy = f"Vary {listing(inputs)} instead."
        raise RequestError(f"{name!r} is random, so it has no one value to move. {remedy}")
    return names


def asked_steps(model: Model, wishes: Wishes, automatic: bool) -> list[Step]:
    """An absolute step takes precedence. What is left to the pilot has the size 0, or no difference."""
    names = _asked_names(model, wishes.parameters)
    if isinstance(wishes.step, str) and not wishes.says_auto:
        raise RequestError(f'step must be "auto" or a positive number, but got {wishes.step!r}.')
    relative = {} if automatic else _sizes(model, wishes.step, names, "step")
    absolute = absolute_sizes(model, wishes, names)
    differences = _differences(model, wishes.difference, names)
    steps, left_out = [], []
    for name in names:
        value = float(model.parameters[name] if name in model.parameters else model.species[name])
        size = absolute.get(name, relative.get(name, DEFAULT_STEP) * abs(value))
        is_movable = size > 0 and math.isfinite(value)
        if name in model.structural:
            steps.append(Step(name, value, math.nan, obstacle=STRUCTURAL))
        elif automatic and name not in absolute and (is_movable or wishes.parameters is not None):
            steps.append(Step(name, value, 0, differences.get(name, "")))
        elif is_movable:
            steps.append(Step(name, value, size, differences.get(name, "central")))
        elif wishes.parameters is None:
            left_out.append(name)
        else:
            raise RequestError(
                f'{name!r} is {value:g}, so a relative step does not move it. Use step="auto", or give an absolute '
                f"step: absolute_step={{{name!r}: ...}} (--absolute-step)."
            )
    if not steps:
        raise RequestError(
            "The model has no parameter other than 0 or infinity. Name those that are 0 in parameters=, or "
            "name species there to vary their initial counts."
        )
    if left_out:
        remedy = "Name them in parameters=" if automatic else "Give absolute_step="
        warn(f"Left out {listing(left_out)}, as they are 0 or infinite. {remedy} to vary those that are 0.")
    return steps


@np.errstate(all="ignore")
def in_whole_units(model: Model, steps: list[Step], amounts: Amounts, counts_only: bool = False) -> list[Step]:
    """Resize each step so that the amount it moves least changes by a whole number. Steps of 0 stay.

    Checkpoints of format version 1 were resized for `counts_only`.
    """
    rounded = [*amounts.initial, *amounts.rounded, *amounts.thresholds]
    below, above, spans = _amounts_at_ends(model, amounts.initial if counts_only else rounded, steps, counts_only)
    changes = changes_between(below, above) / spans
    resized = [_resized(step, change) for step, change in zip(steps, changes.T, strict=True)]
    if counts_only or any(step.unit for step in resized):
        below, above, _ = _amounts_at_ends(model, rounded, resized, counts_only)
        _warn_of_rounding(steps, below, above)
    return resized


def _amounts_at_ends(
    model: Model, amounts: list[Expression], steps: list[Step], forward_only: bool
) -> tuple[Floats, Floats, Floats]:
    """Return the amounts (amount, parameter) one step below and above, and each parameter's steps between them.

    On a side to which a difference does not go, they are the nominal ones.
    """
    stencils = [DIFFERENCES["forward" if forward_only else step.difference or "central"].first for step in steps]
    ends, spans = [], np.zeros(len(steps))
    for sign in (-1, 1):
        goes_there = [sign in stencil for stencil in stencils]
        moves = [
            (step.name, step.nominal + sign * step.size * goes) for step, goes in zip(steps, goes_there, strict=True)
        ]
        ends.append(amounts_after(model, amounts, moves)[:, 1:])
        spans += goes_there
    return ends[0], ends[1], spans


def _resized(step: Step, changes: Floats) -> Step:
    """`changes` are those of the amounts over one step."""
    least = changes[changes > 0].min(initial=np.inf)
    if np.isfinite(least):
        whole = max(1, math.floor(least + 0.5))
        step = step._replace(size=step.size * whole / least, unit=step.size / least)
    if step.size and step.nominal + step.size == step.nominal:
        raise RequestError(f"The step {step.size:g} is too small to change {step.name!r}. Take a larger one.")
    return step._replace(size=float(f"{step.size:.14g}"))


def _warn_of_rounding(steps: list[Step], below: Floats, above: Floats) -> None:
    wanted, taken = above - below, np.floor(above + 0.5) - np.floor(below + 0.5)
    is_rough = (np.abs(taken - wanted) > 0.01 * np.abs(wanted)).any(axis=0)
    if is_rough.any():
        warn(
            f"No step in {listing(steps[j].name for j in np.flatnonzero(is_rough))} moves every "
            "initial count, dose and threshold by whole molecules, so rounding biases the result by more than 1%. "
            "Take a larger step, or vary the species themselves."
        )
