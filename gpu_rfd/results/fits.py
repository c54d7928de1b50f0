"""The result of a fit as text."""

from collections.abc import Iterator

from gpu_rfd.results.result import Result


def heading(result: Result) -> str:
    attrs, rows = result.attrs, int(result["rows"].max(axis=-1).sum())
    fitted = f"{rows:,} cells" if attrs["fitted"] == "cells" else f"{int(result['rows'].sum()):,} means"
    return (
        f"{attrs['model']}: fitted to {fitted} with {attrs['trajectories']:,} trajectories on {attrs['backend']}, "
        f"seed {attrs['seed']}\nThe {attrs['objective_kind']} is {result['objective'].item():,.2f}. Intervals are 95%."
    )


def by_parameter(result: Result) -> Iterator[list[str]]:
    """Return the rows of a table, with its header first."""
    yield ["parameter", "estimate", "lower", "upper", ""]
    for index, label in enumerate(result.captions("parameter")):
        remarks = {"not determined": not result["determined"][index], "on a bound": result["on_bound"][index]}
        numbers = (f"{result[name][index]:.4g}" for name in ("estimate", "lower", "upper"))
        yield [label, *numbers, ", ".join(remark for remark, applies in remarks.items() if applies)]
