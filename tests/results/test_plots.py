import itertools

import numpy as np
import pytest
from matplotlib import pyplot

import gpu_rfd as rfd

MODEL, TIMES = rfd.load("gene-expression"), np.linspace(0, 25, 6)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_one_parameter_shows_its_derivative_and_band():
    result = rfd.sensitivity(MODEL, TIMES, runs=200, seed=1).sel(parameter="a", observable="P")
    [axes] = rfd.plot(result).axes
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), result.sensitivity)
    top = axes.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx((result.sensitivity + 1.96 * result.stderr).max().item(), rel=1e-4)


def test_bars_are_ranked():
    result = rfd.sensitivity(MODEL, TIMES, runs=200, seed=1)
    widths = [bar.get_width() for bar in rfd.plot(result, "bars", "P").axes[0].patches]
    assert widths == sorted(result.scaled[-1].sel(observable="P").values, key=abs, reverse=True)


@pytest.mark.slow
def test_a_hundred_parameters_stay_legible():
    rates = {f"$k_{j}": 1 + j for j in range(100)}
    model = rfd.Model({"X": 0}, rates, [rfd.Reaction("-> X", rate=f"`{name}`") for name in rates])
    figure = rfd.plot(rfd.sensitivity(model, [0.5, 1], runs=50, seed=1))
    figure.canvas.draw()
    [heat_map] = [axes for axes in figure.axes if axes.images]
    boxes = [label.get_window_extent() for label in heat_map.get_xticklabels()]
    assert len(boxes) == 100 and not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))


def test_the_other_questions_and_a_bad_kind():
    results = [
        rfd.simulate(MODEL, TIMES, runs=20),
        rfd.hessian(MODEL, [5], ["a", "c"], runs=20),
        rfd.compare(MODEL, TIMES, {"off": {"a": 0}}, runs=20),
    ]
    assert [len(rfd.plot(result).axes) for result in results] == [2, 4, 2]
    assert rfd.plot(results[1], "heatmap").axes[0].images[0].get_array().shape == (2, 3)
    with pytest.raises(rfd.RequestError, match="Did you mean 'heatmap'"):
        rfd.plot(results[1], "heat map")
