"""A distribution at a few times, and how the last of them responds."""

from typing import TYPE_CHECKING

import numpy as np

from gpu_rfd.results.plots.drawing import GREY, PALETTE, band, new_figure, short_captions
from gpu_rfd.results.result import Z_95, Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_TIMES = 4


def plot_distribution(result: Result) -> "Figure":
    """Where bins are of unequal width, heights are for the width of the narrowest."""
    times, values, name = result.coords["time"], result.coords["value"], short_captions(result, "observable")[0]
    widths, probability = result["upper_edge"] - result["lower_edge"], result["probability"]
    share = np.nan_to_num(widths.min() / widths, nan=1)
    edges = np.append(result["lower_edge"], result["upper_edge"][-1])
    edges = np.where(np.isfinite(edges), edges, np.append(values, values[-1]))
    has_slopes = "sensitivity" in result.variables
    figure = new_figure(12 if has_slopes else 7, 3.6)
    panels = figure.subplots(1, 1 + has_slopes, squeeze=False)[0]
    # A single certain value, as at time 0, would dwarf the rest.
    spread = (
        np.flatnonzero(probability.max(axis=1) < 1) if (probability.max(axis=1) < 1).any() else np.arange(len(times))
    )
    shown = np.unique(
        spread[np.linspace(len(spread) - 1, 0, _MOST_TIMES, endpoint=len(spread) <= _MOST_TIMES).round().astype(int)]
    )
    for t, colour in zip(shown[::-1], PALETTE, strict=False):
        panels[0].stairs(probability[t] * share, edges, color=colour, label=f"time {times[t]:g}")
    panels[0].set(xlabel=name, ylabel="probability")
    if widths.min() != 1:
        panels[0].set(ylabel=f"probability in a bin of {widths.min():.3g}")
    if has_slopes:
        scale, names = result["parameter_value"], short_captions(result, "parameter")
        scale = np.where(result["step"] > np.abs(scale), result["step"], scale) * share[:, None]
        slope, margin = result["sensitivity"][-1] * scale, Z_95 * result["stderr"][-1] * np.abs(scale)
        for p, colour in zip(np.argsort(-np.nansum(np.abs(slope), axis=0)), PALETTE, strict=False):
            band(panels[1], values, slope[:, p], margin[:, p], colour, " " + names[p])
        panels[1].axhline(0, color=GREY, linewidth=0.8, zorder=0)
        panels[1].set(xlabel=name, ylabel="c ∂P / ∂c", title=f"At time {times[-1]:g}, with 95% bands")
    for axes in panels:
        axes.legend(frameon=False, fontsize="small")
    return figure
