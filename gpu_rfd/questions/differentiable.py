"""Expectations as a function that JAX can differentiate."""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn, cast

import numpy as np
from numpy.typing import ArrayLike

from gpu_rfd.arguments import as_mapping, name_list
from gpu_rfd.arrays import Array
from gpu_rfd.backends.choice import require_jax
from gpu_rfd.errors import RequestError, RfdError, listing, warn
from gpu_rfd.model import Model
from gpu_rfd.options import Keywords
from gpu_rfd.planning.design import Design
from gpu_rfd.questions.documentation import documented
from gpu_rfd.questions.request import Request
from gpu_rfd.questions.sensitivity import sensitivity
from gpu_rfd.questions.simulate import nominal_behaviour
from gpu_rfd.questions.tolerance import Tolerance
from gpu_rfd.results.result import Result
from gpu_rfd.steps.given import Differences, RelativeSteps, StepSizes, Wishes, adjustable_id, asked_steps

_CHOSEN_BY_THE_CALL = ("seed", "paths", "checkpoint", "max_seconds")

OnHost = Callable[[Array, Array], Array]  # from parameter values and the words of a key


class _RequestForMeans(Request):
    reduces_means = True


@documented
def differentiable(
    model: Model,
    times: ArrayLike,
    parameters: str | Sequence[str] | None = None,
    observables: str | Sequence[str] | None = None,
    *,
    difference: Differences = None,
    step: RelativeSteps = None,
    absolute_step: StepSizes | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_runs: int | None = None,
    **options: Any,
) -> Callable[[Array, Array], Array]:
    """Return the means as a function that JAX can differentiate, for an objective of your own. It needs JAX.

    Args:
        {model_and_times}
        parameters: The names of those that the function takes, in this order. By default, all that are not 0.
        observables: What to observe, as names or formulas. By default, all species and named observables.
        {steps}
        rtol: Each call adds runs until the means, or their derivatives, have this precision, as in `sensitivity`.
        atol: Or until they have this one, each in its own units.
        max_runs: The most runs for `rtol` and `atol`. It is a million by default.
        options: Those of `sensitivity`, except `seed`, `paths`, `checkpoint` and `max_seconds`.

    Returns:
        A function of (parameter values, key) that gives the means as (time, observable). The values are an array or a
        mapping by name. It works under `jax.jit`, `jax.grad`, `jax.jacfwd` and `jax.vmap`. The derivative comes from
        other runs than the value, so the gradient of a squared error is not biased by their common noise.
    """
    require_jax("differentiable")
    if unwanted := [name for name in _CHOSEN_BY_THE_CALL if name in options]:
        raise RequestError(
            f"differentiable takes no {unwanted[0]}=. Its key decides the runs, and it returns only means."
        )
    options["observables"], tolerance = observables, Tolerance.checked(rtol, atol, max_runs)
    # Bad arguments are reported now, and not later from inside a traced function.
    request, wishes = (
        Request(model, times, cast(Keywords, options)),
        Wishes(parameters, step, absolute_step, difference),
    )
    asked = asked_steps(model, wishes, wishes.says_auto or wishes.says_nothing)
    names = [adjustable_id(model, step.name) for step in asked if parameters is not None or not step.obstacle]
    request.plan(Design())
    options["method"] = request.options.method  # so that "auto" chooses once, and the function stays smooth
    _require_continuous(model, names)

    labels = names if parameters is None else name_list(parameters, "parameters")

    def at(values: Array) -> Model:
        return model.replace(parameters=dict(zip(names, np.asarray(values, dtype=float).tolist(), strict=True)))

    def seed(words: Array, stream: int) -> int:
        return int(np.random.SeedSequence([*np.ravel(words).tolist(), stream]).generate_state(1, np.uint64)[0])

    def means(values: Array, words: Array) -> Array:
        of_means = _RequestForMeans(at(values), times, cast(Keywords, {**options, "seed": seed(words, 0)}))
        return nominal_behaviour(of_means, tolerance)["expectation"]

    def slopes(values: Array, words: Array) -> Array:
        steps = wishes._replace(parameters=names)._asdict()
        precision: dict[str, Any] = {"rtol": rtol, "atol": atol, "max_runs": max_runs}
        result = sensitivity(at(values), times, seed=seed(words, 1), **steps, **precision, **options)
        _warn_if_unresolved(result)
        return result["sensitivity"]

    return _traceable(means, slopes, request.experiment.shape, labels)


def _traceable(means: OnHost, slopes: OnHost, shape: tuple[int, int], names: list[str]) -> OnHost:
    import jax
    import jax.numpy as jnp

    def on_host(function: OnHost, shape: tuple[int, ...], values: Array, words: Array) -> Array:
        if not any(isinstance(argument, jax.core.Tracer) for argument in (values, words)):
            return jnp.asarray(function(values, words), values.dtype)
        callback = functools.partial(_without_raising, function, shape)
        return jax.pure_callback(callback, np.empty(shape, values.dtype), values, words, vmap_method="sequential")

    @jax.custom_jvp
    def expectation(values: Array, words: Array) -> Array:
        return on_host(means, shape, values, words)

    @jax.custom_jvp
    def jacobian(values: Array, words: Array) -> Array:
        return on_host(slopes, (*shape, len(names)), values, words)

    @expectation.defjvp
    def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
        return expectation(*primals), jacobian(*primals) @ tangents[0]

    @jacobian.defjvp
    def _(primals: object, tangents: object) -> NoReturn:
        raise RequestError("differentiable has only first derivatives. Use gpu_rfd.hessian for the second.")

    def expectations(values: Array, key: Array) -> Array:
        # Only labels by name make a Series or a DataArray a mapping. Traced values must stay as they are.
        if hasattr(values, "to_numpy") and isinstance(labelled := as_mapping(values), Mapping):
            values = labelled if all(isinstance(label, str) for label in labelled) else values.to_numpy()
        if isinstance(values, Mapping) and values.keys() != set(names):
            raise RequestError(f"Expected values for {names}, but got them for {list(values)}.")
        try:
            values = jnp.asarray([values[name] for name in names] if isinstance(values, Mapping) else values, float)
            words = jax.random.key_data(jax.random.key(key) if isinstance(key, int | np.integer) else key)
        except (TypeError, ValueError):
            raise RequestError(
                f"Expected numbers and a key such as jax.random.key(0), but got {values!r:.80} and {key!r:.80}."
            ) from None
        if values.shape != (len(names),):
            raise RequestError(f"Expected one value for each of {names}, but got an array of shape {values.shape}.")
        return expectation(values, words)

    return expectations


def _without_raising(function: OnHost, shape: tuple[int, ...], values: Array, words: Array) -> Array:
    """No exception passes through compiled code whole, so there it becomes a warning and NaN."""
    try:
        return function(values, words).astype(values.dtype)
    except RfdError as error:
        warn(f"At the values {np.asarray(values).tolist()}, the result is NaN. {error}")
        return np.full(shape, np.nan, values.dtype)


def _warn_if_unresolved(result: Result) -> None:
    names, unresolved = result.coords["parameter"], result["unresolved"] & (result["sensitivity"] == 0)
    if unresolved.any():
        blamed = itertools.compress(names, unresolved.any(axis=(0, 1)))
        warn(
            f"Some derivatives by {listing(blamed)} are unresolved: too few runs differed, so they are given as 0 "
            "but may not be. Raise runs=."
        )


def _require_continuous(model: Model, names: list[str]) -> None:
    nudged = [{name: 1.01 * value + 0.01} for name in names for value in [{**model.parameters, **model.species}[name]]]
    values = model.scope.initial_values([{}, *nudged])
    counts = [species for species in model.counted if species not in model.scope.random]
    for variant, name in enumerate(names, start=1):
        if name in model.counted or any(values[species][variant] != values[species][0] for species in counts):
            raise RequestError(
                f"{name!r} sets an initial amount, which cannot vary continuously. Leave it out, or use sensitivity()."
            )
