"""A fit's data over its prediction: histograms by time for cells, and time courses for means and for series."""

import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from gpu_rfd.results.fits import with_derived
from gpu_rfd.results.plots.drawing import GREY, PALETTE, band, new_figure, plain
from gpu_rfd.results.result import Z_95, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_HISTOGRAMS, _MOST_COURSES, _MOST_BARS = 24, 12, 40
_MOST_GROUPS_NAMED = 40
_DEEPEST = 5  # units of log-likelihood that a profile shows
_SHOWN = 0.998  # of the cells in a histogram. The last few would stretch its axis


def kinds_of(fit: Result) -> tuple[str, ...]:
    """Return the kinds of picture that a fit has."""
    return ("auto",) if fit.by else ("auto", "data", *["profile"] * ("profiled" in fit.coords))


def plot_fit(result: Result, kind: str, chosen: Sequence[int] | None) -> "Figure":
    if result.by:
        return _groups(result)
    if "profiled" in result.coords and (kind == "profile" or (kind == "auto" and not chosen)):
        return _profiles(result)
    observables = list(chosen or range(len(result.coords["observable"])))
    if "cells" in result.variables:
        return _histograms(result, observables)
    if result.attrs.get("fitted") == "series":
        return _filtered_bands(result, observables)
    return _time_courses(result, observables[:_MOST_COURSES])


def _by_condition(result: Result, name: str) -> NDArray[Any]:
    """Return a variable as (condition, time, observable, ...), even if there is only the one condition."""
    return result[name] if {"condition", "series"} & result.coords.keys() else result[name][None]


def _panels(count: int, width: float, height: float) -> tuple["Figure", list["Axes"]]:
    columns = min(count, 4 if count > 4 else 2 + count % 2)
    rows = math.ceil(count / columns)
    figure = new_figure(max(5, width * columns), max(3.2, height * rows))
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def _histograms(result: Result, observables: list[int]) -> "Figure":
    rows, cells, probability = (_by_condition(result, name) for name in ("rows", "cells", "probability"))
    samples = itertools.product(observables, *map(range, rows.shape[:2]))
    places = [
        (condition, time, observable) for observable, condition, time in samples if rows[condition, time, observable]
    ]
    places = [
        places[k] for k in np.linspace(0, len(places) - 1, min(len(places), _MOST_HISTOGRAMS)).round().astype(int)
    ]
    figure, panels = _panels(len(places), 2.9, 2.1)
    for axes, place in zip(panels, places, strict=True):
        condition, time, observable = place
        bins = np.isfinite(result["lower_edge"][observable]).sum()  # another group may have had more
        shares, fitted = cells[place][:bins] / rows[place], probability[place][:bins]
        last = max(int(np.searchsorted(np.cumsum(each), _SHOWN * each.sum())) for each in (shares, fitted))
        firsts = np.arange(0, min(last + 2, len(shares)), math.ceil((last + 2) / _MOST_BARS))
        end = min(len(shares), firsts[-1] + (firsts[1] if len(firsts) > 1 else 1))
        edges = np.append(result["lower_edge"][observable, firsts], result["upper_edge"][observable, end - 1])
        axes.stairs(np.add.reduceat(shares[:end], firsts), edges, fill=True, color=GREY, label="cells")
        axes.stairs(np.add.reduceat(fitted[:end], firsts), edges, color=PALETTE[0], linewidth=1.5, label="fit")
        title = f"time {result.coords['time'][time]:g}"
        if "condition" in result.coords:
            title += f", {plain(result.coords['condition'][condition])}"
        axes.set_title(title, fontsize="medium")
        axes.set_xlabel(plain(result.coords["observable"][observable]))
    figure.supylabel("share of cells")
    panels[0].legend(frameon=False)
    return figure


def _time_courses(result: Result, observables: list[int]) -> "Figure":
    """A band holds the simulation's noise, and a bar the data's standard deviation."""
    names = ("expectation", "expectation_stderr", "measured", "measured_sd")
    mean, stderr, measured, spread = (_by_condition(result, name) for name in names)
    times, labels = result.coords["time"], result.coords.get("condition", [None])
    figure, panels = _panels(len(observables), 4, 3)
    of_data = "data ± sd" if (spread[..., observables] > 0).any() else "data"
    for axes, observable in zip(panels, observables, strict=True):
        for condition, (label, colour) in enumerate(zip(labels, itertools.cycle(PALETTE))):
            place = (condition, slice(None), observable)
            band(axes, times, mean[place], Z_95 * stderr[place], colour, plain(label) if label else "fit")
            axes.plot(times, measured[place], "o", color=colour, markersize=3, label=None if label else of_data)
            axes.vlines(times, *(measured[place] + sign * spread[place] for sign in (-1, 1)), color=colour, alpha=0.25)
        axes.set_ylabel(plain(result.coords["observable"][observable]))
    if len(labels) == 1:
        panels[0].legend(frameon=False)
    elif len(labels) <= len(PALETTE):  # whose curves would leave no room for it
        entries = panels[0].get_legend_handles_labels()
        figure.legend(*entries, loc="outside lower center", ncols=2, fontsize="small", handlelength=1, frameon=False)
    return figure


def _filtered_bands(result: Result, observables: list[int]) -> "Figure":
    """Each series has a panel for each observable. The band holds about 95% of what a measurement may give."""
    mean, sd, measured = (_by_condition(result, name) for name in ("expectation", "sd", "measured"))
    places = list(itertools.islice(itertools.product(range(len(mean)), observables), _MOST_COURSES))
    figure, panels = _panels(len(places), 4, 3)
    for axes, (series, observable) in zip(panels, places, strict=True):
        place = (series, np.isfinite(mean[series, :, observable]), observable)
        times = np.asarray(result.coords["time"])[place[1]]
        band(axes, times, mean[place], Z_95 * sd[place], PALETTE[0], "filtered, with a 95% band")
        axes.plot(times, measured[place], "o", color="black", markersize=3, label="data")
        axes.set_ylabel(plain(result.coords["observable"][observable]))
        if "series" in result.coords:
            axes.set_title(plain(result.coords["series"][series]), fontsize="medium")
    panels[0].legend(frameon=False, fontsize="small")
    return figure


def _scale_for(values: NDArray[Any]) -> str:
    finite = values[np.isfinite(values)]
    return "log" if finite.size and finite.min() > 0 and finite.max() > 20 * finite.min() else "linear"


def _profiles(result: Result) -> "Figure":
    joined, labels = with_derived(result), result.coords["profiled"]
    figure, panels = _panels(len(labels), 3.2, 2.6)
    for index, axes in enumerate(panels):
        values, changes = result["profile_value"][index], result["profile_log_likelihood"][index]
        axes.set(xlabel=plain(labels[index]), xscale=_scale_for(values))
        axes.plot(values, changes, "o-", color=PALETTE[0], markersize=3, label="profile")
        if np.isfinite(values).any():
            lower, upper = np.clip(
                [joined["lower"][index], joined["upper"][index]], np.nanmin(values), np.nanmax(values)
            )
            axes.axvspan(lower, upper, color=GREY, alpha=0.3, linewidth=0, label="95% interval")
        axes.set_ylim(bottom=max(axes.get_ylim()[0], -_DEEPEST))
    figure.supylabel("log-likelihood, from its greatest")
    panels[0].legend(frameon=False, fontsize="small")
    return figure


def _groups(result: Result) -> "Figure":
    """Each quantity has a panel, in which the groups rank by their estimate."""
    joined, names = with_derived(result), np.array(result.coords[str(result.by)])
    figure, panels = _panels(len(joined.coords["parameter"]), 3.6, 3)
    for index, axes in enumerate(panels):
        order = np.argsort(joined["estimate"][:, index])[: (~result["failed"]).sum()]
        estimate, lower, upper, is_determined = (
            joined[name][order, index] for name in ("estimate", "lower", "upper", "determined")
        )
        ranks = np.arange(len(order))
        axes.set(ylabel=plain(joined.coords["parameter"][index]), xlabel=plain(result.by), yscale=_scale_for(estimate))
        axes.vlines(ranks[is_determined], lower[is_determined], upper[is_determined], color=PALETTE[0], alpha=0.4)
        for shown, colour, label in (
            (is_determined, PALETTE[0], "with its interval"),
            (~is_determined, GREY, "not determined"),
        ):
            if shown.any():
                axes.plot(ranks[shown], estimate[shown], "o", color=colour, markersize=3, label=label)
        if len(order) <= _MOST_GROUPS_NAMED:
            axes.set_xticks(ranks, [*map(plain, names[order])], rotation=90, fontsize="small")
        axes.legend(frameon=False, fontsize="small")
    return figure
