"""Which parameters to vary, and by how much."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from gpu_rfd.arguments import name_list, positive_number
from gpu_rfd.errors import ModelError, RequestError, listing, warn
from gpu_rfd.model import Model
from gpu_rfd.planning.design import Step
from gpu_rfd.results.result import Result

StepSizes: TypeAlias = float | Mapping[str, float]
DEFAULT_STEP = 0.05


def check_adjustable(model: Model, name: object) -> None:
    try:
        model.check_adjustable(name)
    except ModelError as error:
        raise RequestError(str(error)) from None


def _by_name(model: Model, sizes: StepSizes | None, names: Sequence[str], argument: str) -> dict[str, float]:
    if not isinstance(sizes, Mapping):
        return {} if sizes is None else dict.fromkeys(names, positive_number(sizes, argument))
    for name in sizes:
        check_adjustable(model, name)
    return {name: positive_number(size, f"{argument} for {name!r}") for name, size in sizes.items()}


def choose_steps(
    model: Model, parameters: str | Sequence[str] | None, step: StepSizes, absolute_step: StepSizes | None
) -> list[Step]:
    """An absolute step takes precedence. A parameter that a mapping leaves out gets the default relative step."""
    everything = [name for name in model.parameters if name not in model.structural]
    names = everything if parameters is None else name_list(parameters, "parameters")
    relative, absolute = (
        _by_name(model, step, names, "step"),
        _by_name(model, absolute_step, names, "absolute_step"),
    )
    steps, left_out = [], []
    for name in names:
        check_adjustable(model, name)
        value = float(model.parameters[name] if name in model.parameters else model.species[name])
        size = absolute.get(name, relative.get(name, DEFAULT_STEP) * abs(value))
        if size > 0 and math.isfinite(value):
            steps.append(Step(name, value, size))
        elif parameters is None:
            left_out.append(name)
        else:
            raise RequestError(
                f"{name!r} is {value:g}, so a relative step does not move it. Give an absolute step: "
                f'absolute_step={{{name!r}: ...}} (--absolute-step), with difference="forward" if it must stay >= 0.'
            )
    if not steps:
        raise RequestError(
            "The model has no parameter that a relative step can move. Give absolute_step= for parameters that "
            "are 0, or name species in parameters= to vary their initial counts."
        )
    if left_out:
        warn(f"Left out {listing(left_out)}: a relative step cannot move 0 or infinity. Give absolute_step= for them.")
    return [_representable(step) for step in _in_whole_molecules(model, steps)]


def _representable(step: Step) -> Step:
    if step.nominal + step.size == step.nominal:
        raise RequestError(f"The step {step.size:g} is too small to change {step.name!r}. Take a larger one.")
    return step


def _in_whole_molecules(model: Model, steps: list[Step]) -> list[Step]:
    """Resize the steps that move initial counts, so that the least moved count changes by a whole number."""
    counted = list(model.counted)

    def amounts(steps: list[Step]) -> np.ndarray:
        """(species, variant), before rounding; the nominal variant comes first."""
        values = model.scope.initial_values([{}, *(dict(step.values(1)) for step in steps)])
        return np.reshape([values[name] for name in counted], (len(counted), len(steps) + 1))

    before = amounts(steps)
    resized = []
    for step, change in zip(steps, np.abs(before[:, 1:] - before[:, :1]).T, strict=True):
        least = change[change > 0].min(initial=np.inf)
        size = step.size * max(1, math.floor(least + 0.5)) / least if np.isfinite(least) else step.size
        resized.append(step._replace(size=float(f"{size:.14g}")))
    after = amounts(resized)
    wanted, taken = after[:, 1:] - after[:, :1], np.floor(after[:, 1:] + 0.5) - np.floor(after[:, :1] + 0.5)
    rough = (np.abs(taken - wanted) > 0.01 * np.abs(wanted)).any(axis=0)
    if rough.any():
        warn(
            f"No step in {listing(step.name for step, bad in zip(steps, rough, strict=True) if bad)} moves every "
            "initial count by whole molecules, so rounding biases the result by more than 1%. Take a larger "
            "step, or vary the species themselves."
        )
    return resized


def add_steps(result: Result, steps: list[Step]) -> None:
    result.coords["parameter"] = [step.name for step in steps]
    result.add(("parameter",), value=[step.nominal for step in steps], step=[step.size for step in steps])
    result.attrs["absolute_step"] = json.dumps({step.name: step.size for step in steps})
