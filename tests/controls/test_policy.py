"""When control variates are used, and what a result says when they are not."""

import shutil
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray

import gpu_rfd as rfd
from gpu_rfd.controls.switches import Switches
from gpu_rfd.examples.bundled import ring
from tests.support import assert_within, run_command

MODEL = rfd.load("birth-death")
TOGGLE = rfd.from_antimony("=> A; v/(1 + (B/5)^2); => B; v/(1 + (A/5)^2); A =>; A; B =>; B; A = 0; B = 0; v = 30")


def gradient(model=MODEL, times=(1,), **options):
    return rfd.sensitivity(model, times, **{"step": 0.05, "runs": 200, "seed": 1} | options)


@pytest.mark.parametrize(
    "ask",
    [
        lambda: rfd.sensitivity(MODEL, [1]),
        lambda: rfd.hessian(MODEL, [1]),
        lambda: rfd.compare(MODEL, [1], {"up": {"c1": 120}}),
        lambda: rfd.sweep(MODEL, [1], {"c2": [1, 2]}, "c1"),
        lambda: gradient(method="cfd", variance_reduction=True),
        lambda: gradient(method="independent", variance_reduction=True),
    ],
    ids=["sensitivity", "hessian", "compare", "sweep", "cfd", "independent"],
)
def test_they_are_used(ask):
    result = ask()
    assert result.attrs["variance_reduction"] == "on" and result.variance_ratio.median() > 30


@pytest.mark.parametrize(
    ("ask", "reason"),
    [
        (lambda: gradient(variance_reduction=False), "is False"),
        (lambda: rfd.simulate(MODEL, [1]), "not asked for"),
        (lambda: gradient(paths=True), "paths=True"),
        (lambda: gradient(method="crn"), 'method="crn"'),
        (lambda: gradient(runs=20), "fewer than 64 runs"),
        (lambda: gradient(TOGGLE, [30]), "too little of the noise"),
        (lambda: rfd.distribution(MODEL, [1], "S", variance_reduction=True), "distribution"),
        (lambda: gradient(rfd.from_antimony("=> X; k*exp(-(time - 50)^2/1e-4); k = 500"), [60]), "pulse"),
    ],
    ids=["False", "simulate", "paths", "method", "few runs", "toggle", "distribution", "pulse"],
)
def test_a_plain_answer_says_why(ask, reason):
    result = ask()
    assert result.attrs["variance_reduction"].startswith("off: ") and reason in result.attrs["variance_reduction"]
    np.testing.assert_allclose(result.expectation_stderr, result.sd / np.sqrt(result.runs))


def test_where_they_explain_nothing_they_do_no_harm():
    result = gradient(TOGGLE, [30], observables=["A", "A > B"], variance_reduction=True, runs=2000)
    assert (result.variance_ratio > 0.97).all()


def test_an_absent_species_that_could_multiply_does_not_spoil_them():
    model = rfd.from_antimony("I =>; 0.1*I; S + I => 2 I; 0.01*S*I; S =>; mu*S; I = 0; S = 1000; mu = 1e-3")
    result = gradient(model, [300], observables=["S"], difference="central", variance_reduction=True).squeeze()
    assert result.variance_ratio > 100
    assert_within(result.sensitivity, 1000 * (np.exp(-0.315) - np.exp(-0.285)) / 1e-4, result.stderr)


def test_a_parameter_that_moves_a_switch_stays_plain():
    model = rfd.from_antimony("=> X; k*on; X = 0; on = 0; k = 50; start = 1; at time >= start: on = 1")
    result = gradient(model, [2], parameters=["k", "start"], runs=1000).squeeze()
    assert result.variance_ratio[0] > 100 and result.variance_ratio[1] == 1
    assert_within(result.sensitivity, [1, -50], result.stderr)


def test_the_pilot_takes_smaller_steps_against_less_noise():
    model = MODEL.replace(parameters={"c2": 0.5})
    on, off = (rfd.sensitivity(model, [5], seed=1, variance_reduction=w).sel(parameter="c2") for w in ("auto", False))
    assert on["step"] < off["step"] / 2 and on.stderr < off.stderr / 10


def test_a_switch_that_the_probe_misses_keeps_its_wide_steps():
    """Few runs switch, so the controls seem to explain the rest. A smaller step would meet even fewer."""
    model = rfd.from_antimony("=> X; b + 57*X^3/(22^3 + X^3); X =>; X; X = 2; b = 2.2")
    with warnings.catch_warnings(action="ignore", category=rfd.RfdWarning):
        on, off = (rfd.sensitivity(model, [8], runs=10_000, seed=1, variance_reduction=w) for w in (True, False))
    assert on["step"] == off["step"]


def test_a_corner_in_time_gets_an_edge_of_the_grid():
    text = "=> X; max(2*time - onset, 0) + abs(time - 3) + min(time^2, 2) + max(time, X); X = 0; onset = 1"
    assert Switches(rfd.from_antimony(text), ["X"]).times().tolist() == [0.5, 3]


@pytest.mark.parametrize("wish", ["yes", 2, None])
def test_other_values_are_refused(wish):
    with pytest.raises(rfd.RequestError, match="variance_reduction"):
        gradient(variance_reduction=wish)


@pytest.mark.parametrize(("flag", "is_on"), [("auto", True), ("true", True), ("False", False)])
@pytest.mark.slow
@pytest.mark.longest_in("true-True")
def test_the_flag(flag, is_on, tmp_path):
    arguments = ["birth-death", "--t-end", 1, "--seed", 1, "--variance-reduction", flag, "--out", tmp_path / "r.nc"]
    assert run_command("sensitivity", *arguments).returncode == 0
    assert (rfd.open_result(tmp_path / "r.nc").attrs["variance_reduction"] == "on") == is_on


def test_a_checkpoint_of_too_few_runs_gets_them_when_it_grows(tmp_path):
    gradient(runs=20, checkpoint=tmp_path / "saved")
    xarray.testing.assert_allclose(gradient(checkpoint=tmp_path / "saved"), gradient())


def test_a_plain_checkpoint_stays_plain_unless_they_are_asked_for(tmp_path):
    gradient(runs=100, variance_reduction=False, checkpoint=tmp_path / "saved")
    xarray.testing.assert_allclose(gradient(checkpoint=tmp_path / "saved"), gradient(variance_reduction=False))
    later = gradient(runs=400, variance_reduction=True, checkpoint=tmp_path / "saved", parameters=None).squeeze()
    assert later.runs == 400 and (later.variance_ratio > 30).all()
    assert_within(later.sensitivity[0], 1 - np.exp(-1), later.stderr[0])


def test_an_older_checkpoint_stays_plain(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "samples" / "bfefe65-gradient.checkpoint", tmp_path)
    result = rfd.sensitivity(MODEL, [1, 2], runs=3000, checkpoint=path)
    assert "checkpoint" in result.attrs["variance_reduction"] and (result.variance_ratio == 1).all()


def test_a_checkpoint_answers_if_time_runs_out_while_they_are_planned(tmp_path):
    first = gradient(checkpoint=tmp_path / "saved")
    again = gradient(runs=400, max_seconds=1e-9, checkpoint=tmp_path / "saved")
    assert again.partial and again.runs == 200
    xarray.testing.assert_allclose(again, first)


def peak_bytes(ask):
    ask()
    tracemalloc.start()
    try:
        ask()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_memory_does_not_grow_with_the_runs():
    few, many = (peak_bytes(lambda runs=runs: gradient(runs=runs, batch_size=500)) for runs in (1000, 10_000))
    assert many < 1.2 * few


@pytest.mark.slow
def test_a_large_network_pays_only_for_its_observables():
    model, results = ring(1000), []
    options = {"parameters": next(iter(model.parameters)), "observables": next(iter(model.species))}
    peak = peak_bytes(lambda: results.append(gradient(model, [0.1], variance_reduction=True, runs=32, **options)))
    assert results[0].attrs["variance_reduction"] == "on"
    assert peak < 3 * 8 * 1000**2  # which the matrices of a single interval would take, going forward
