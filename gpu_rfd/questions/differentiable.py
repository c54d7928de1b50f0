"""Expectations as a function that JAX can differentiate."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from gpu_rfd.arguments import one_of
from gpu_rfd.errors import RequestError
from gpu_rfd.model import Model
from gpu_rfd.model.operators import Array
from gpu_rfd.options import Keywords
from gpu_rfd.planning.design import DIFFERENCES, gradient
from gpu_rfd.questions.request import Request, check_model
from gpu_rfd.questions.sensitivity import sensitivity
from gpu_rfd.questions.simulate import simulate
from gpu_rfd.questions.steps import DEFAULT_STEP, StepSizes, choose_steps

_CHOSEN_BY_THE_CALL = ("seed", "paths", "checkpoint", "max_seconds")


def differentiable(
    model: Model,
    times: ArrayLike,
    parameters: str | Sequence[str] | None = None,
    observables: str | Sequence[str] | None = None,
    *,
    difference: str = "central",
    step: StepSizes = DEFAULT_STEP,
    absolute_step: StepSizes | None = None,
    **options: Any,
) -> Callable[[Array, Array], Array]:
    """A function of (parameter values, key) that gives the expectations as (time, observable).

    It works under `jax.jit`, `jax.grad`, `jax.jacfwd` and `jax.vmap`. The values are an array in the
    order of `parameters`, or a mapping by name. The derivative comes from other runs than the value,
    so the gradient of a squared error is not biased by their common noise.
    """
    import jax
    import jax.numpy as jnp

    check_model(model)
    one_of(difference, list(DIFFERENCES), "difference")
    if unwanted := [name for name in _CHOSEN_BY_THE_CALL if name in options]:
        raise RequestError(
            f"differentiable takes no {unwanted[0]}=. Its key decides the runs, and it returns only means."
        )
    steps = choose_steps(model, parameters, step, absolute_step)
    names = [step.name for step in steps]
    _require_continuous(model, names)
    options["observables"] = observables
    # Building a request reports bad arguments now, and not later from inside a traced function.
    plan = Request(model, times, gradient(steps, difference), cast(Keywords, options)).plan
    shape = (len(plan.times), len(plan.observables.labels))

    def at(values: Array) -> Model:
        return model.replace(parameters=dict(zip(names, np.asarray(values, dtype=float).tolist(), strict=True)))

    def seed(words: Array, stream: int) -> int:
        return int(np.random.SeedSequence([*np.ravel(words).tolist(), stream]).generate_state(1, np.uint64)[0])

    def means(values: Array, words: Array) -> Array:
        return simulate(at(values), times, seed=seed(words, 0), **options)["expectation"].astype(values.dtype)

    def slopes(values: Array, words: Array) -> Array:
        result = sensitivity(
            at(values),
            times,
            names,
            difference=difference,
            step=step,
            absolute_step=absolute_step,
            seed=seed(words, 1),
            **options,
        )
        return result["sensitivity"].astype(values.dtype)

    def on_host(
        function: Callable[[Array, Array], Array], shape: tuple[int, ...], values: Array, words: Array
    ) -> Array:
        return jax.pure_callback(function, np.empty(shape, values.dtype), values, words, vmap_method="sequential")

    @jax.custom_jvp
    def expectation(values: Array, words: Array) -> Array:
        return on_host(means, shape, values, words)

    @expectation.defjvp
    def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
        return expectation(*primals), on_host(slopes, (*shape, len(names)), *primals) @ tangents[0]

    def expectations(values: Array, key: Array) -> Array:
        if isinstance(values, Mapping) and values.keys() != set(names):
            raise RequestError(f"Expected values for {names}, but got them for {list(values)}.")
        values = jnp.asarray([values[name] for name in names] if isinstance(values, Mapping) else values, dtype=float)
        if values.shape != (len(names),):
            raise RequestError(f"Expected one value for each of {names}, but got an array of shape {values.shape}.")
        return expectation(values, jax.random.key_data(jax.random.key(key) if isinstance(key, int) else key))

    return expectations


def _require_continuous(model: Model, names: list[str]) -> None:
    nudged = [{name: 1.01 * value + 0.01} for name in names for value in [{**model.parameters, **model.species}[name]]]
    values = model.scope.initial_values([{}, *nudged])
    for variant, name in enumerate(names, start=1):
        if name in model.species or any(values[species][variant] != values[species][0] for species in model.counted):
            raise RequestError(
                f"{name!r} sets an initial amount, which cannot vary continuously. Leave it out, or use sensitivity()."
            )
