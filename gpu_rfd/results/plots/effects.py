"""Time courses with confidence bands, ranked bars and a heat map."""

import itertools
import math
from typing import TYPE_CHECKING

import numpy as np

from gpu_rfd.results.plots.drawing import FURTHER_COLOURS, GREY, PALETTE, band, new_figure, short_captions
from gpu_rfd.results.ranking import caveats, effect_sizes, leading_observables, parameter_scales
from gpu_rfd.results.result import Z_95, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MARKERS = {"biased": "x", "unresolved": "o"}
_CLEARLY = 1.5  # times the half-width of a 95% interval
_INVISIBLE = 0.005  # of the largest effect in a panel
_MOST_CURVES = 6
_MOST_BARS, _MOST_ROWS, _MOST_CELLS = 12, 3, (30, 100)


class Effects:
    """Holds a result's estimates as (time, observable, entry), in units in which the entries compare."""

    def __init__(self, result: Result) -> None:
        self.times = np.asarray(result.coords["time"])
        self.observables = short_captions(result, "observable")
        self.leading = leading_observables(result)
        value, error, self.sizes = result[result.main], result["stderr"], effect_sizes(result)
        self.caveats, dims = caveats(result), result.variables[result.main][0][2:]
        self.names = short_captions(result, dims[0])
        self.unit = "difference from nominal"
        if result.main == "sensitivity" and len(self.names) == 1:
            self.unit = f"∂mean / ∂{self.names[0]}"
        elif result.main != "difference":
            scale = parameter_scales(result)
            self.unit = "parameter × sensitivity"
            if result.main == "hessian":
                i, j = np.triu_indices(len(scale))
                value, error, self.sizes = (array[..., i, j] for array in (value, error, self.sizes))
                self.caveats = self.caveats[..., i, j]
                self.names = [f"{self.names[a]}, {self.names[b]}" for a, b in zip(i, j, strict=True)]
                scale, self.unit = scale[i] * scale[j], "c c′ ∂²mean / ∂c ∂c′"
            value, error = value * scale, error * np.abs(scale)
        self.value, self.margin = value, Z_95 * error
        # (observable, entry): the largest size at any time at which it stands out from the noise.
        self.peaks = np.where((self.sizes > 0) & (np.abs(value) > _CLEARLY * self.margin), np.abs(value), 0).max(axis=0)
        # The last estimates relative to the expectation, so that observables compare too.
        mean = np.where(result["expectation"][-1] == 0, np.nan, result["expectation"][-1])[:, None]
        self.relative, self.relative_margin = self.value[-1] / mean, self.margin[-1] / np.abs(mean)
        self.relative_unit = {"sensitivity": "scaled sensitivity", "hessian": f"{self.unit} / mean"}.get(
            result.main, "relative difference"
        )
        if "scaled" in result.variables:
            self.relative, self.relative_margin = result["scaled"][-1], Z_95 * result["scaled_stderr"][-1]

    def ranked(self, observable: int) -> list[int]:
        return [int(entry) for entry in np.argsort(-self.sizes[-1, observable], kind="stable")]

    def most_telling(self) -> list[int]:
        """Return the leading observables. Those whose response is noise at all times come last."""
        return sorted(self.leading, key=lambda observable: not self.peaks[observable].any())

    def curves(self, observable: int) -> list[int]:
        """Return the entries whose time courses are drawn: the strongest, without those that would lie on the axis."""
        peaks = self.peaks[observable]
        strongest = sorted(self.ranked(observable), key=lambda entry: -peaks[entry])[:_MOST_CURVES]
        return [entry for entry in strongest if peaks[entry] >= _INVISIBLE * peaks.max()]

    def bars(self, observable: int) -> list[int]:
        """Return the same for the bars at the last time. One whose interval is wide stays, since it may be large."""
        size, is_clear = np.abs(self.value[-1, observable]), self.sizes[-1, observable] > 0
        reach = np.where(size > 0, size + self.margin[-1, observable], size)
        least = _INVISIBLE * size.max(initial=0, where=is_clear)
        return [entry for entry in self.ranked(observable)[:_MOST_BARS] if not reach[entry] < least]

    def colours(self, observables: list[int]) -> dict[int, str]:
        """Return a colour for each entry, for all panels.

        The strongest of each observable get one first, then the second strongest.
        """
        by_rank = itertools.zip_longest(*map(self.curves, observables))
        entries = dict.fromkeys(entry for of_one_rank in by_rank for entry in of_one_rank if entry is not None)
        return dict(zip(entries, (*PALETTE, *FURTHER_COLOURS), strict=False))


def _time_courses(axes: "Axes", effects: Effects, o: int, colours: dict[int, str]) -> None:
    shown = [entry for entry in effects.curves(o) if entry in colours]
    for entry in shown:
        label = " " + effects.names[entry]  # one that starts with an underscore would be left out of the legend
        band(axes, effects.times, effects.value[:, o, entry], effects.margin[:, o, entry], colours[entry], label)
    for caveat, marker in _MARKERS.items():
        at, among = np.nonzero(effects.caveats[:, o, shown] == caveat)
        if at.size:
            heights = effects.value[:, o, shown][at, among]
            axes.plot(
                effects.times[at], heights, marker, color="black", fillstyle="none", ms=3.5, mew=0.6, label=caveat
            )
    axes.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    axes.set(title=f"{effects.observables[o]}, with 95% bands", ylabel=effects.unit)
    axes.legend(frameon=False, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))


def _bars(axes: "Axes", effects: Effects, o: int, colours: dict[int, str]) -> None:
    top = effects.bars(o)
    value, margin, unit = effects.relative[o], effects.relative_margin[o], effects.relative_unit
    if np.isnan(value).all():
        value, margin, unit = effects.value[-1, o], effects.margin[-1, o], effects.unit
    axes.barh(
        range(len(top)),
        value[top],
        xerr=margin[top],
        color=[colours.get(entry, GREY) for entry in top],
        height=0.7,
    )
    notes = effects.caveats[-1, o]
    labels = [f"{effects.names[entry]} ({notes[entry]})" if notes[entry] else effects.names[entry] for entry in top]
    axes.set_yticks(range(len(top)), labels, fontsize="small")
    spare = max(0, 4 - len(top)) / 2
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set(
        title=f"{effects.observables[o]} at time {effects.times[-1]:g}",
        xlabel=unit,
        ylim=(len(top) - 0.5 + spare, -0.5 - spare),
    )


def _heat_map(axes: "Axes", effects: Effects, observables: list[int]) -> None:
    from matplotlib import colormaps

    rows = observables[: _MOST_CELLS[0]]
    is_clear = (np.abs(effects.relative) > effects.relative_margin) & (effects.caveats[-1] != "unresolved")
    significant = np.where(is_clear, effects.relative, np.nan)[rows]
    columns = np.argsort(-np.nan_to_num(np.abs(significant)).max(axis=0), kind="stable")[: _MOST_CELLS[1]]
    found = np.abs(significant[np.isfinite(significant)])
    limit = float(np.quantile(found, 0.98)) if found.size else 1.0
    colours = colormaps["RdBu_r"].with_extremes(bad="#E4E4E4")
    image = axes.imshow(significant[:, columns], cmap=colours, vmin=-limit, vmax=limit, aspect="auto")
    row, column = np.nonzero(effects.caveats[-1][rows][:, columns] == "biased")
    axes.plot(column, row, _MARKERS["biased"], color="black")
    axes.set_xticks(
        range(len(columns)),
        [effects.names[c] for c in columns],
        rotation=90,
        fontsize=min(9, 640 / len(columns)),
    )
    axes.set_yticks(range(len(rows)), [effects.observables[o] for o in rows], fontsize="small")
    title = f"At time {effects.times[-1]:g}"
    if len(columns) < len(effects.names) or len(rows) < len(observables):
        title += ", the strongest responses"
    title += "; grey is not told apart from 0"
    if row.size:
        title += ", × is biased"
    axes.set_title(title)
    axes.figure.colorbar(image, ax=axes, label=effects.relative_unit, extend="both", fraction=0.03, pad=0.01)


def plot_expectations(result: Result, observables: list[int]) -> "Figure":
    columns = min(3, len(observables))
    rows = math.ceil(len(observables) / columns)
    figure = new_figure(1.5 + 3.5 * columns, 0.8 + 2.6 * rows)
    for position, o in enumerate(observables, start=1):
        axes = figure.add_subplot(rows, columns, position)
        band(axes, result.coords["time"], result["expectation"][:, o], result["sd"][:, o], PALETTE[0])
        axes.set(title=short_captions(result, "observable")[o], ylabel="mean ± sd")
    return figure


def plot_effects(effects: Effects, kind: str, chosen: list[int] | None) -> "Figure":
    entries, observables = len(effects.names), chosen or effects.most_telling()
    panels = {"time": [_time_courses], "bars": [_bars], "heatmap": []}.get(kind, [_time_courses, _bars][:entries])
    shown = (chosen or observables[:_MOST_ROWS]) if panels else []
    has_map = kind == "heatmap" or (kind == "auto" and (entries > _MOST_BARS or len(shown) < len(observables)))
    of_map = 1.5 + 0.07 * max(map(len, effects.names)) + 0.17 * min(len(observables), _MOST_CELLS[0])  # with its labels
    heights = [2.8] * len(shown) + [of_map] * has_map
    figure = new_figure(12 if len(panels) == 2 or (has_map and entries > _MOST_BARS) else 7, sum(heights) + 0.4)
    parts = figure.subfigures(
        1 + (has_map and bool(shown)),
        squeeze=False,
        height_ratios=[sum(heights[:-1]), heights[-1]] if has_map and shown else None,
    )[:, 0]
    if shown:
        colours = effects.colours(shown)
        for o, row in zip(shown, parts[0].subplots(len(shown), len(panels), squeeze=False), strict=True):
            for draw, axes in zip(panels, row, strict=True):
                draw(axes, effects, o, colours)
    if has_map:
        _heat_map(parts[-1].subplots(), effects, observables)
    return figure
