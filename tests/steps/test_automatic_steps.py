"""By default, the error bar holds the true derivative."""

import json

import numpy as np
import pytest
import scipy.stats
import xarray

import gpu_rfd as rfd
from gpu_rfd.results.result import Result
from gpu_rfd.results.tables import table_text
from tests.exact_cases import CASES, coverage, scores
from tests.support import assert_within, birth_death_mean

BIRTH_DEATH = rfd.load("birth-death")
DEAR = ("Schlögl", "Period", "Enzyme", "Faint")
CHEAP = [name for name in CASES if not name.startswith(DEAR)]


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
@pytest.mark.longest_in("^Schl|SIR")
def test_each_case_is_right_within_its_error_bar(name):
    result = CASES[name].ask(seed=1)
    assert_within(result["sensitivity"], CASES[name].exact(), result["stderr"])
    assert not result["biased"].any()


@pytest.mark.parametrize("name", ["Temperature", "Dosing time", "Near a kink"])
def test_a_fixed_step_fails_the_same_check(name):
    assert np.abs(scores(CASES[name], [1], step=0.05)[0]).min() > 4


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.filterwarnings("ignore:.*(rest on a few runs|could not be brought below)")
@pytest.mark.parametrize(
    ("points", "options"),
    [
        pytest.param(1, {}, id="runs", marks=pytest.mark.longest),
        pytest.param(11, {}, id="times", marks=pytest.mark.longest),
        pytest.param(1, {"rtol": 0.05}, id="rtol", marks=pytest.mark.longest),
    ],
)
def test_95_percent_intervals_cover_the_derivative(points, options):
    """Some 1,500 independent intervals have a standard error of 0.6%, and 60 of them one of 3%."""
    covered = [coverage(scores(CASES[name], range(60), points, threads=1, **options)[0]) for name in CHEAP]
    assert 0.92 <= np.mean(covered) <= 0.98 and min(covered) >= 0.83


@pytest.mark.slow
def test_steps_shrink_with_the_runs_and_grow_for_a_weak_effect():
    few, many = (CASES["Temperature"].ask(runs=runs, seed=1)["step"][0] for runs in (300, 100_000))
    assert many < few / 2
    rare = rfd.sensitivity(rfd.from_antimony("=> X; k; => X; 3; k = 1e-9"), [2], seed=1)
    assert rare["step"] > 0.01 and not rare.unresolved.any()
    assert_within(rare.sensitivity, 2, rare.stderr)


@pytest.mark.slow
def test_the_bias_that_is_reported_is_the_steps_own(tmp_path):
    """A checkpoint keeps its steps, so a hundred times the runs bring their bias to light."""
    case, path = CASES["Temperature"], tmp_path / "saved"
    first = case.ask(seed=1, checkpoint=path, variance_reduction=False)
    with pytest.warns(rfd.RfdWarning, match="For 'T', the bias of 1 entries.*fewer runs"):
        later = case.ask(runs=200_000, checkpoint=path)
    [step] = later["step"]
    assert step == first["step"] and later["biased"].all() and later["bias"] == first["bias"]
    truth = (case.mean(10, 310 + step) - case.mean(10, 310 - step)) / (2 * step) - case.exact()
    assert_within(later["bias"], truth, later["bias_stderr"])


def test_a_jump_is_flagged_and_leaves_the_other_entries_their_step():
    model = CASES["Dosing time"].model
    with pytest.warns(rfd.RfdWarning, match="For 'td', the bias of 1 entries.*jumps") as caught:
        result = rfd.sensitivity(model, [50, 100, 102], seed=1).squeeze()
    assert len(caught) == 1 and result.biased.values.tolist() == [False, True, False]
    assert_within(result.sensitivity[2], 5 * np.exp(-1), result.stderr[2])
    assert result.stderr[2] < 0.2
    assert table_text(Result.of(result.isel(time=[0, 1]))).split("\n\n")[1].endswith("biased")
    assert "biased" in [text.get_text() for text in rfd.plot(result).axes[0].get_legend().texts]


def test_entries_without_noise_are_extrapolated_and_do_not_shrink_the_step():
    result = rfd.sensitivity(BIRTH_DEATH, [0, 1], "c1", observables=["S", "S/c1", "exp(c1/100)"], seed=1).squeeze()
    assert_within(result.sensitivity[0], [0, -0.01, np.e / 100], result.stderr[0], limit=2)
    assert (result.stderr[0] < 1e-6).all() and not result.biased.any()
    only_noisy = rfd.sensitivity(BIRTH_DEATH, [1], "c1", observables=["S", "S/c1"], seed=1)
    assert result["step"] == only_noisy["step"]


def test_the_derivative_of_the_variance_has_its_say():
    """The mean is 0 whatever s is, and the variance grows steeply."""
    model = rfd.from_antimony("=> X; 50; s = 1")
    result = rfd.sensitivity(model, [1], observables="(X - 50)*s^6", variance=True, runs=4000, seed=1)
    assert_within(result.variance_sensitivity, 12 * 50, result.variance_stderr)


@pytest.mark.parametrize("difference", ["forward", "backward2", "richardson"])
def test_a_given_difference_gets_a_step_that_suits_it(difference):
    result = CASES["Temperature"].ask(step="auto", difference=difference, seed=1)
    assert result.attrs["difference"] == difference
    assert_within(result["sensitivity"], CASES["Temperature"].exact(), result["stderr"])


def test_the_result_says_how_to_repeat_it():
    model = rfd.from_antimony("=> A; 10*f^2; => A; 10*(1 - f); A =>; k*A; A = 9; f = 1; k = 2")
    first = rfd.sensitivity(model, [1, 2], ["f", "k", "A"], runs=200)
    steps = {"absolute_step": json.loads(first.absolute_step), "difference": first.attrs["difference"]}
    again = rfd.sensitivity(model, [1, 2], ["f", "k", "A"], runs=200, seed=first.seed, **steps)
    same = [name for name in again.data_vars if not name.endswith(("stderr", "ratio"))]
    xarray.testing.assert_equal(again[same], first[same])
    assert (
        again.stderr <= first.stderr
    ).all()  # a pilot may widen a bar, for a bias or for differences that no run has met


@pytest.mark.slow
@pytest.mark.longest_in("reference|jax")
def test_the_same_steps_and_paths_everywhere(backend):
    def ask(**options):
        return rfd.sensitivity(
            CASES["Steep switch"].model, [0.2, 0.5], step="auto", runs=70, seed=1, paths=True, **options
        )

    ours, theirs = ask(backend=backend, batch_size=3), ask(backend="cpu", threads=2)
    assert ours["step"] == theirs["step"] and ours.differed.any()
    np.testing.assert_array_equal(ours.paths, theirs.paths)


def test_the_pilot_has_streams_of_its_own(monkeypatch):
    from gpu_rfd.backends.cpu.backend import CpuBackend

    keys, start = [], CpuBackend.start
    monkeypatch.setattr(
        CpuBackend, "start", lambda self, groups, runs: keys.extend(g.key for g in groups) or start(self, groups, runs)
    )
    CASES["Dosing time"].ask(seed=1)
    *of_pilots, of_the_answer = keys
    assert of_the_answer not in of_pilots and len(set(of_pilots)) >= 2


@pytest.mark.slow
def test_a_search_for_precision_takes_smaller_steps_and_reaches_the_derivative():
    case = CASES["Temperature"]
    result, first = (case.ask(seed=1, variance_reduction=False, **options) for options in ({"rtol": 0.002}, {}))
    assert result["converged"].all() and result["step"] < 0.75 * first["step"]
    assert_within(result["sensitivity"], case.exact(), result["stderr"])
    assert 1.96 * result["stderr"] <= 0.002 * result["sensitivity"]


def test_a_time_limit_changes_nothing_unless_it_falls():
    options = {"runs": 5000, "seed": 1}
    assert rfd.sensitivity(BIRTH_DEATH, [1], max_seconds=200, **options).identical(
        rfd.sensitivity(BIRTH_DEATH, [1], **options)
    )
    cut = rfd.sensitivity(BIRTH_DEATH, [1], runs=10**11, seed=1, max_seconds=1)
    assert cut.partial
    assert_within(cut.sensitivity.squeeze(), [1 - np.exp(-1), -100 * (1 - np.exp(-1))], cut.stderr.squeeze())


def test_second_derivatives():
    """The mean is k*exp(a*b), whose mixed derivative has a bias that neither of the others shows."""
    model = rfd.from_antimony("=> X; k*exp(a*b); k = 100; a = 1; b = 2")
    result = rfd.hessian(model, [1], ["a", "b"], runs=20_000, seed=1).squeeze()
    assert_within(result.hessian, 100 * np.exp(2) * np.array([[4, 3], [3, 1]]), result.stderr)
    assert (result.stderr < 0.05 * result.hessian).all() and result.bias.dims == ("parameter", "parameter2")

    case = CASES["Temperature"]
    curved = rfd.hessian(case.model, [10], runs=20_000, seed=1)
    exact = (case.mean(10, 310.01) - 2 * case.mean(10, 310) + case.mean(10, 309.99)) / 1e-4
    assert_within(curved.hessian, exact, curved.stderr)


def test_second_derivatives_beside_limits_and_in_whole_units():
    model = rfd.from_antimony("=> X; 50*f^3; => X; 1 - f; X =>; d*X; X = 20; f = 1; d = 1")
    result = rfd.hessian(model, [1], ["f", "X", "d"], runs=20_000, seed=1).squeeze()
    kept, h = np.exp(-1), 1e-4
    by_d = [np.diff(birth_death_mean(1, 50, 1 + h * np.arange(-1, 2), 20), 2)[0] / h**2, 149 * (2 * kept - 1)]
    exact = [[300 * (1 - kept), 0, by_d[1]], [0, 0, -kept], [by_d[1], -kept, by_d[0]]]
    assert_within(result.hessian, exact, result.stderr)


def test_a_rare_event_is_reached_or_warned_of():
    model = rfd.from_antimony("=> X; k; k = 10")
    with pytest.warns(rfd.RfdWarning, match="not yet as precise"):
        assert not rfd.sensitivity(model, [1], observables="X >= 28", rtol=0.05, max_runs=100_000, seed=1).converged
    with pytest.warns(rfd.RfdWarning, match="rest on fewer than 10 runs"):
        rfd.sensitivity(model, [1], observables=["X", "X < 28"], rtol=0.05, seed=1)
    result = rfd.sensitivity(model, [1], observables="X >= 21", rtol=0.2, seed=1)
    assert result.converged and result.stderr < 0.11 * result.sensitivity
    assert_within(result.sensitivity, scipy.stats.poisson.pmf(20, 10), result.stderr)
