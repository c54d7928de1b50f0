"""`burn_in="steady"`, and the warning about a burn-in that is too short."""

import numpy as np
import pytest

import gpu_rfd as rfd

SLOW_DECAY = rfd.from_antimony("=> X; k; X =>; g*X; X = 0; k = 1; g = 0.05")
GENE = "Off => On; on*Off; On => Off; off*On; On => On + M; 20*On; M =>; M; Off = 1; On = 0; M = 0; "


def assert_near(result, exact, value="expectation", stderr="expectation_stderr"):
    assert (np.abs(result[value].values.ravel() - exact) < 4 * result[stderr].values.ravel() + 1e-4).all()


@pytest.mark.parametrize("method", ["rfd", "master", pytest.param("leap", marks=pytest.mark.slow)])
def test_a_short_burn_in_is_named_with_the_steady_state(method):
    """Row 76 of the pitfalls."""
    with pytest.warns(rfd.RfdWarning, match=r"too short .* 'X' is about (7\.\d+|8|8\.\d) by then, and settles at 20\b"):
        rfd.simulate(SLOW_DECAY, [0], burn_in=10, method=method, seed=1)


@pytest.mark.parametrize("method", ["rfd", "master"])
def test_a_long_burn_in_gets_no_warning(method):
    for seed in range(10):
        assert_near(rfd.simulate(SLOW_DECAY, [0], burn_in=300, method=method, seed=seed), 20)


@pytest.mark.parametrize("method", ["rfd", "master"])
def test_a_burn_in_of_a_model_that_never_settles_says_so(method):
    with pytest.warns(rfd.RfdWarning, match=r"too short .* and [\d.e+]+ after"):
        rfd.simulate(SLOW_DECAY.replace(parameters={"g": 0}), [0], burn_in=10, method=method, seed=1)


def test_every_back_end_finds_the_same_burn_in(backend):
    ours, theirs = (
        rfd.simulate(SLOW_DECAY, [0], burn_in="steady", runs=20, seed=1, backend=b) for b in ("cpu", backend)
    )
    assert ours.burn_in == theirs.burn_in and ours.expectation.item() == pytest.approx(theirs.expectation.item())


def test_the_burn_in_is_found_and_recorded():
    result = rfd.sensitivity(SLOW_DECAY, [0], burn_in="steady", seed=1)
    assert_near(result, [20, -400], "sensitivity", "stderr")
    assert 10 * 20 < result.burn_in < 40 * 20


@pytest.mark.parametrize(("on", "off"), [(0.03, 0.02), (1e-3, 1e-3), (30, 300)])
def test_a_slow_switch_is_waited_for(on, off):
    result = rfd.simulate(rfd.from_antimony(GENE + f"on = {on}; off = {off}"), [0], burn_in="steady", runs=300, seed=2)
    assert_near(result.sel(observable="M"), 20 * on / (on + off))


def test_the_slowest_point_of_a_sweep_and_the_slowest_scenario_settle():
    assert_near(rfd.sweep(SLOW_DECAY, [0], {"g": [1, 0.01, 5]}, burn_in="steady", seed=1), [1, 100, 0.2])
    result = rfd.compare(SLOW_DECAY, [0], {"stable": {"g": 0.002}}, burn_in="steady", runs=100, seed=1)
    assert_near(result, 480, "difference", "stderr")


@pytest.mark.slow
def test_the_other_questions_take_it_too():
    assert_near(rfd.distribution(SLOW_DECAY, [0], "X", burn_in="steady", seed=1), 20)
    assert_near(rfd.hessian(SLOW_DECAY, [0], "g", burn_in="steady", seed=1), 16_000, "hessian", "stderr")


@pytest.mark.slow
def test_values_before_time_0_decide_it():
    result = rfd.simulate(SLOW_DECAY, [0], burn_in="steady", before={"g": 0.005}, runs=100, seed=1)
    assert_near(result, 200)


@pytest.mark.slow
def test_a_long_delay_is_waited_for():
    reactions = [rfd.Reaction("->", rate=5, delay=300, then="-> X"), rfd.Reaction("X ->", rate=1)]
    assert_near(rfd.simulate(rfd.Model({"X": 0}, {}, reactions), [0], burn_in="steady", runs=100, seed=1), 5)


@pytest.mark.slow
def test_runs_that_differ_for_good_and_a_product_that_piles_up_unobserved():
    reactions = [rfd.Reaction("-> X", rate="k"), rfd.Reaction("X -> Waste", rate=1)]
    model = rfd.Model({"X": 0, "Waste": 0}, {"k": "uniform(0, 200)"}, reactions)
    assert_near(rfd.simulate(model, [0], observables="X", burn_in="steady", seed=1), 100)


@pytest.mark.slow
@pytest.mark.parametrize("law", ["1", "X"])
def test_growth_without_end_has_no_steady_state(law):
    with pytest.raises(rfd.SimulationError, match=r"no steady state\. 'X' has not settled .* Give burn_in= a time"):
        rfd.simulate(rfd.from_antimony(f"=> X; {law}; X = 1"), [0], burn_in="steady", seed=1)


def test_a_checkpoint_goes_on_with_the_same_burn_in(tmp_path):
    options = {"burn_in": "steady", "seed": 3}
    rfd.simulate(SLOW_DECAY, [0], runs=50, checkpoint=tmp_path / "runs.npz", **options)
    resumed = rfd.simulate(SLOW_DECAY, [0], runs=100, checkpoint=tmp_path / "runs.npz", **options)
    assert resumed.expectation.item() == pytest.approx(
        rfd.simulate(SLOW_DECAY, [0], runs=100, **options).expectation.item()
    )


def test_a_gene_that_is_on_too_briefly_to_be_seen_has_a_steady_state():
    model = rfd.from_antimony(GENE.replace("20*On", "2e7*On") + "on = 1; off = 1e7")
    assert_near(rfd.simulate(model, [0], observables="M", burn_in="steady", seed=1), 2)
