"""However the runs are cut into batches and dealt to slots, the statistics are those of its paths."""

import numpy as np
import pytest

import gpu_rfd as rfd
from gpu_rfd.summaries import reduction

# Idle never moves, Rare does in a few runs, and Common in most. The constant and the formula are no readouts.
MODEL = rfd.Model(
    {"Idle": 3, "Rare": 0, "Common": 0, "Constant": 2},
    {"r": 0.3, "c": 30},
    [rfd.Reaction("Idle ->", rate=0), rfd.Reaction("-> Rare", rate="r"), rfd.Reaction("-> Common", rate="c")],
)
OBSERVABLES = ["Constant", "Idle", "Rare", "Rare*Common", "Common", "Idle + Rare"]


@pytest.mark.parametrize("batch_size", [1, 7, None])
@pytest.mark.parametrize("difference", ["forward", "central"])
@pytest.mark.parametrize("parameters", [["r"], ["r", "c"]])
def test_the_sensitivities_and_their_errors(batch_size, difference, parameters, monkeypatch):
    monkeypatch.setattr(reduction, "_RUNS_OF_A_SLOT", 5)
    options = {"observables": OBSERVABLES, "difference": difference, "step": 0.2, "runs": 60, "seed": 1}
    result = rfd.sensitivity(MODEL, [0, 1, 2], parameters, paths=True, backend="cpu", batch_size=batch_size, **options)
    nominal, mean = result.paths.sel(variant="nominal"), result.expectation
    np.testing.assert_allclose(mean, nominal.mean("run"))
    for name in parameters:
        found, value = result.sel(parameter=name), MODEL.parameters[name]
        lower, width = (f"{name}-", 0.4) if difference == "central" else ("nominal", 0.2)
        runs = (result.paths.sel(variant=f"{name}+") - result.paths.sel(variant=lower)) / (width * value)
        np.testing.assert_allclose(found.sensitivity, runs.mean("run"), atol=1e-12)
        np.testing.assert_array_equal(found.differed, (runs != 0).sum("run"))
        # The error of a ratio needs the nominal value's own sums, which a run without differences must still add to.
        of_ratio = value * (runs - found.sensitivity / mean * nominal) / mean
        for stderr, sample in [(found.stderr, runs), (found.scaled_stderr, of_ratio)]:
            exact = sample.std("run", ddof=1, skipna=False) / 60**0.5
            has_noise = (found.differed > 3).values  # with fewer, a bar is wider than its sample
            np.testing.assert_allclose(stderr.values[has_noise], exact.values[has_noise], rtol=1e-9)
    assert 3 < result.differed.sel(observable="Rare", parameter="r", time=2) < 30
