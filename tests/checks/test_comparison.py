import pytest
from typer.testing import CliRunner

from gpu_rfd.backends import kernel_corrections
from gpu_rfd.backends.cpu import backend as cpu_backend
from gpu_rfd.backends.cupy import backend as cupy_backend
from gpu_rfd.backends.support import SUPPORT, needs_of
from gpu_rfd.checks import comparison
from gpu_rfd.checks.cases import CASES
from gpu_rfd.cli import app
from gpu_rfd.ensemble import batches
from gpu_rfd.kernels.layouts import cuda_shape

LEAPS, BURSTS, FORWARD = "Leaps", "Tight bounds with bursts and delays", "Control variates, carried forward"


@pytest.mark.slow
@pytest.mark.longest
def test_the_cases_reach_every_feature_and_every_layout_of_a_gpu(monkeypatch):
    groups = []
    monkeypatch.setattr(batches, "require_support", lambda backend, some: groups.extend(some))
    for case in CASES.values():
        case.answer("cpu")
    unreached = SUPPORT["cupy"] - {need for group in groups for need in needs_of(group)}
    assert [need.name for need in unreached] == ["fixed intervals"]  # which are the lazy kernel with other numbers
    shapes = {(s.group.layout, s.lanes, s.padded_variants > s.lanes) for s in map(cuda_shape, groups)}
    assert {("runs", 1, True), ("runs", 32, False), ("leaps", 1, True)} <= shapes
    assert {("variants", 2, False), ("variants", 32, False), ("variants", 32, True)} <= shapes
    assert {group.controls.weights.is_forward for group in groups if group.controls} == {True, False}
    assert any(group.halved for group in groups) and any(group.varying_coefficients for group in groups)
    assert {group.layout for group in groups if group.precision == "single"} == {"runs", "variants"}


@pytest.mark.slow
@pytest.mark.parametrize("title", CASES)
@pytest.mark.longest_in("31 variants|41 variants|single|sweep|distribution|Cancelled")
def test_each_case_passes_on_the_emulated_gpu(title, stand_in):
    verdict = comparison.check_case(title, "cupy")
    assert verdict.works, verdict.detail


@pytest.mark.slow
@pytest.mark.parametrize(
    ("title", "maker", "right", "wrong", "differing"),
    [
        (LEAPS, "cpu_sources", "job.accuracy", "(1.1 * job.accuracy)", "paths"),
        (BURSTS, "cpu_sources", "draws.for_effects()", "1 - draws.for_effects()", "paths"),
        (FORWARD, "controls_source", "(1 - share)", "(1.001 - share)", "expectation"),
    ],
    ids=["leaps", "bursts", "controls"],
)
def test_a_fault_in_any_kernel_is_found(title, maker, right, wrong, differing, monkeypatch):
    assert comparison.check_case(title, "cpu").works
    module = kernel_corrections if maker == "controls_source" else cpu_backend
    source = getattr(module, maker)

    def spoiled(*arguments):
        made = source(*arguments)
        return made.replace(right, wrong) if isinstance(made, str) else [unit.replace(right, wrong) for unit in made]

    monkeypatch.setattr(module, maker, spoiled)
    verdict = comparison.check_case(title, "cpu")
    assert verdict.works is False and f'differs from "reference" in {differing}' in verdict.detail


def test_what_a_back_end_lacks_is_named_and_is_no_failure(monkeypatch):
    monkeypatch.setattr(comparison, "BACKENDS", ("jax",))
    monkeypatch.setattr(comparison, "CASES", {LEAPS: CASES[LEAPS]})
    assert list(comparison.check_backends()) == [("jax", True, "agrees in 0 cases. Not compared: leaps")]


@pytest.mark.slow
def test_the_command_names_each_failing_case_and_exits_with_an_error(stand_in, monkeypatch):
    """The fault is in the sum tree, which the kernel of the second case lacks."""
    titles = ["Lazy bounds, 2 variants", "Tight bounds, 2 variants"]
    monkeypatch.setattr(comparison, "CASES", {title: CASES[title] for title in titles})
    monkeypatch.setattr(comparison, "BACKENDS", ("cupy", "cpu"))
    source = cupy_backend.cuda_source
    monkeypatch.setattr(cupy_backend, "cuda_source", lambda shape: source(shape).replace("= first - 1;", "= first;"))
    command = CliRunner().invoke(app, ["check"])
    on_gpu, on_cores = command.stdout.splitlines()
    assert command.exit_code == 1 and on_cores.split() == ["cpu", "ok", "agrees", "in", "2", "cases"]
    assert "FAILED" in on_gpu and titles[0] in on_gpu and titles[1] not in on_gpu


def test_a_back_end_that_cannot_run_here_is_no_failure(monkeypatch):
    monkeypatch.setattr(comparison, "BACKENDS", ("cpu", "reference"))
    monkeypatch.setenv("CXX", "no-such-compiler")
    command = CliRunner().invoke(app, ["check"])
    assert command.exit_code == 0 and command.stdout.split()[:2] == ["cpu", "unavailable"]
