"""The result of a fit as text."""

from collections.abc import Iterator

import numpy as np

from gpu_rfd.results.result import Result

_GROUPS_ON_A_TERMINAL = 20


def with_derived(result: Result) -> Result:
    """Return the variables over the parameter, with any derived quantities as further parameters."""
    dims = result.variables["estimate"][0]
    joined = Result(
        result.coords | {"parameter": [*result.coords["parameter"], *result.coords.get("derived", ())]}, result.attrs
    )
    for name in (name for name, (its_dims, _) in result.variables.items() if its_dims == dims):
        extra = np.zeros((*result[name].shape[:-1], len(result.coords.get("derived", ()))), result[name].dtype)
        extra = result[f"derived_{name}"] if f"derived_{name}" in result.variables else extra
        joined.add(dims, **{name: np.concatenate([result[name], extra], axis=-1)})
    return joined


def heading(result: Result) -> str:
    attrs, rows = result.attrs, int(result["rows"].max(axis=-1).sum())
    fitted = f"{rows:,} cells" if attrs["fitted"] == "cells" else f"{int(result['rows'].sum()):,} means"
    if attrs["fitted"] == "series":
        fitted = f"{int(result['rows'].sum()):,} values of series"
    how = f"in {len(result.coords[result.by]):,} groups" if result.by else _how(result)
    lines = f"{attrs['model']}: fitted to {fitted} {how}, seed {attrs['seed']}\n"
    if not result.by:
        lines += f"The {attrs['objective_kind']} is {result['objective'].item():,.2f}"
        lines += f", and the AIC {result['aic'].item():,.2f}. " if "aic" in result.variables else ". "
    return lines + f"Intervals are 95%{', from profiles' * ('profiled' in result.coords)}."


def _how(result: Result) -> str:
    attrs = result.attrs
    if attrs["method"] == "master":
        return f"by the master equation on {attrs['states']:,} states"
    return f"with {attrs['trajectories']:,} trajectories on {attrs['backend']}"


def by_parameter(result: Result, is_brief: bool) -> Iterator[list[str]]:
    """Return the rows of a table, with its header first. If it is brief, only the first groups are shown."""
    joined, groups = with_derived(result), result.coords[result.by] if result.by else []
    yield [*filter(None, [result.by]), "parameter", "estimate", "lower", "upper", ""]
    shown = groups[:_GROUPS_ON_A_TERMINAL] if is_brief else groups
    for group in np.ndindex((len(shown),) if result.by else ()):
        for index, label in enumerate(joined.captions("parameter")):
            at = (*group, index)
            remarks = {
                "derived": index >= len(result.coords["parameter"]),
                "not determined": not joined["determined"][at],
            }
            remarks |= {
                "on a bound": joined["on_bound"][at],
                "not converged": bool(group) and not result["converged"][group],
            }
            remarks = {"failed": True} if group and result["failed"][group] else remarks
            numbers = (f"{joined[name][at]:.4g}" for name in ("estimate", "lower", "upper"))
            said = ", ".join(remark for remark, applies in remarks.items() if applies)
            yield [*(str(groups[g]) for g in group), label, *numbers, said]
    if len(shown) < len(groups):
        yield ["…", "", "", "", "", "--out has all groups"]
