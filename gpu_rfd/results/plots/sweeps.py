"""A sweep at its last time, against the values that were swept."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_rfd.results.plots.drawing import PALETTE, band, new_figure, plain, short_captions
from gpu_rfd.results.ranking import leading_observables
from gpu_rfd.results.result import Z_95, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Floats = NDArray[np.float64]
_MOST_OBSERVABLES, _MOST_PARAMETERS, _MOST_COLUMNS, _MOST_DOTS = 3, 3, 5, 20_000


class _Quantity(NamedTuple):
    name: str
    value: Floats  # (point,)
    margin: Floats


def _quantities(result: Result, o: int) -> list[_Quantity]:
    name = short_captions(result, "observable")[o]
    found = [
        _Quantity(f"mean of {name}", result["expectation"][:, -1, o], Z_95 * result["expectation_stderr"][:, -1, o])
    ]
    if "sensitivity" in result.variables:
        slope, error, names = (
            result["sensitivity"][:, -1, o],
            result["stderr"][:, -1, o],
            short_captions(result, "parameter"),
        )
        strongest = np.argsort(-np.nansum(np.abs(slope * result["value"]), axis=0))[:_MOST_PARAMETERS]
        found += [_Quantity(f"∂{name} / ∂{names[p]}", slope[:, p], Z_95 * error[:, p]) for p in sorted(strongest)]
    return found


def _scale(values: Floats) -> str:
    """Choose a logarithmic scale for positive values that crowd at the low end of a wide range."""
    distinct = np.unique(values)
    return "log" if 0 < 20 * distinct[0] < distinct[-1] and np.median(distinct) < distinct[-1] / 4 else "linear"


def _against_one(axes: "Axes", name: str, x: Floats, quantity: _Quantity, is_curve: bool) -> None:
    if is_curve:
        order = np.argsort(x)
        band(axes, x[order], quantity.value[order], quantity.margin[order], PALETTE[0])
    else:
        every = slice(None, None, 1 + len(x) // _MOST_DOTS)
        axes.plot(x[every], quantity.value[every], ".", color=PALETTE[0], ms=3, alpha=max(0.1, min(1, 500 / len(x))))
    axes.set(xlabel=plain(name), ylabel=quantity.name, xscale=_scale(x))


def _over_a_grid(axes: "Axes", swept: dict[str, Floats], quantity: _Quantity) -> None:
    (xs, column), (ys, row) = (np.unique(values, return_inverse=True) for values in swept.values())
    cells = np.full((len(ys), len(xs)), np.nan)
    cells[row, column] = quantity.value
    axes.figure.colorbar(axes.pcolormesh(cells), ax=axes, label=quantity.name)
    for axis, name, values in zip((axes.xaxis, axes.yaxis), swept, (xs, ys), strict=True):
        ticks = np.unique(np.linspace(0, len(values) - 1, 5).round().astype(int))
        axis.set_ticks(ticks + 0.5, [f"{value:.3g}" for value in values[ticks]])
        axis.set_label_text(plain(name))


def plot_sweep(result: Result, chosen: list[int] | None) -> "Figure":
    observables = chosen or leading_observables(result)[:_MOST_OBSERVABLES]
    rows, points = [_quantities(result, o) for o in observables], len(result.coords["point"])
    swept = {name: x for name, x in result.swept.items() if np.ptp(x)} or {"point": np.arange(points) * 1.0}
    is_grid = len(swept) == 2 and np.prod([len(np.unique(x)) for x in swept.values()]) == points
    if len(swept) > 1 and not is_grid:
        swept, rows = dict(list(swept.items())[:_MOST_COLUMNS]), [[quantity] for row in rows for quantity in row]
    columns = len(rows[0]) * (1 if is_grid else len(swept))
    figure = new_figure(1.5 + 3.5 * columns, 0.8 + 2.7 * len(rows))
    figure.suptitle(f"At time {result.coords['time'][-1]:g}")
    panels = iter(figure.subplots(len(rows), columns, squeeze=False).ravel())
    for quantity in (quantity for row in rows for quantity in row):
        if is_grid:
            _over_a_grid(next(panels), swept, quantity)
        for name, x in {} if is_grid else swept.items():
            _against_one(next(panels), name, x, quantity, is_curve=len(swept) == 1 and result.attrs["runs"] > 1)
    return figure
