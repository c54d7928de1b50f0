"""Fits of tables that need an argument, or a table of conditions. The counts are Poisson, with means in closed form."""

import numpy as np
import pandas as pd
import pytest

import gpu_rfd as rfd
from tests.measurements.conftest import assert_same, read, read_with_warning
from tests.support import run_command

TEXT = "=> X; k + gain*dose; X =>; X; Drug =>; 0.5*Drug; X = 0; Drug = 0; k = 10; gain = 1; dose = 0"
INDUCED = rfd.from_antimony(TEXT)
SCALED = "compartment cell = 2; species X in cell = 0; => X; cell*k; X =>; cell*X; k = 1"
TIMES = np.array([0.5, 1, 2, 4])
CONDITIONS = pd.DataFrame({"conditionId": ["none", "low", "high"], "conditionName": "a", "dose": [np.nan, 2, 8]})
EXPERIMENTS = {("none", "low"): (0, 2), ("none", "high"): (0, 8), ("high", "none"): (8, 0)}


def assert_near(result, **truth):
    """An interval's half is about 2 standard errors."""
    for name, value in truth.items():
        found = result.sel(parameter=name)
        assert found.determined and abs(found.estimate - value) < found.upper - found.lower < value / 2


@pytest.fixture
def measurements():
    """PEtab's table for two doses and a washout, where k is 10 and the gain is 3."""
    random, parts = np.random.default_rng(1), []
    for (earlier, later), (first, last) in EXPERIMENTS.items():
        means = 10 + 3 * (last + (first - last) * np.exp(-TIMES))
        columns = {"observableId": "obs_x", "preequilibrationConditionId": earlier, "simulationConditionId": later}
        columns |= {"measurement": random.normal(means, 0.4), "time": TIMES, "noiseParameters": 0.4}
        parts.append(pd.DataFrame(columns | {"observableParameters": None, "datasetId": later}))
    return pd.concat(parts, ignore_index=True)


def as_wide(measurements):
    doses = np.repeat(list(EXPERIMENTS.values()), len(TIMES), axis=0)
    columns = {"time": measurements.time, "X": measurements.measurement, "X_SEM": 0.4}
    return pd.DataFrame(columns | {"dose": doses[:, 1], "dose (before)": doses[:, 0]})


def test_petab_is_read_as_the_wide_table(measurements, tmp_path):
    measurements.to_csv(tmp_path / "measurements.tsv", sep="\t", index=False)
    CONDITIONS.to_csv(tmp_path / "conditions.tsv", sep="\t", index=False)
    for tables in ((measurements, CONDITIONS), (tmp_path / "measurements.tsv", str(tmp_path / "conditions.tsv"))):
        data = read(tables[0], INDUCED, {"obs_x": "X"}, conditions=tables[1])
        assert_same(data, as_wide(measurements), model=INDUCED)


def test_a_species_goes_on_from_the_burn_in_unless_its_condition_sets_it(measurements):
    rows = measurements[measurements.simulationConditionId != "none"]
    for counts, expected in (([5, None, None], {"Drug": [5]}), ([5, 1, 1], {"Drug": [1], "Drug (before)": [5]})):
        data = read(rows, INDUCED, {"obs_x": "X"}, conditions=CONDITIONS[["conditionId"]].assign(Drug=counts))
        assert {name: values.tolist() for name, values in data.conditions.items()} == expected


@pytest.mark.parametrize(
    ("changes", "conditions", "message"),
    [
        ({}, None, "has the conditions 'high', 'low', 'none'. Give the table"),
        ({"simulationConditionId": "mid"}, CONDITIONS, "row 0: 'simulationConditionId' is 'mid'.*only the conditions"),
        ({"preequilibrationConditionId": [None] + ["none"] * 11}, CONDITIONS, "all rows have a burn-in or none"),
        ({"observableParameters": ["a", "b"] * 6}, CONDITIONS, "several observableParameters"),
        ({"experimentId": "e"}, None, "PEtab 2"),
        ({}, CONDITIONS.assign(dos=1), "'dos' is not a parameter"),
        ({}, CONDITIONS.assign(k="k_low"), "row 0: 'k' is 'k_low'"),
        ({}, CONDITIONS.assign(Drug=[1, None, 1]), "some conditions set 'Drug' again"),
        ({}, CONDITIONS.assign(conditionId="low"), "the condition 'low' twice"),
    ],
)
def test_what_petab_asks_and_a_fit_cannot_do_is_refused(measurements, changes, conditions, message):
    with pytest.raises(rfd.RequestError, match=message):
        read(measurements.assign(**changes), INDUCED, {"obs_x": "X"}, conditions=conditions)


def test_two_doses_and_a_washout(measurements):
    table, bounds = as_wide(measurements), {"k": (1, 100), "gain": (0.1, 30)}
    result = rfd.fit(INDUCED, table, bounds, burn_in=10, seed=1)
    assert_near(result, k=10, gain=3)
    assert result.fits and "it sets dose during the burn-in" in result.reading
    assert result.condition.values[0] == "dose=0, dose (before)=8"
    assert result.variance_reduction == "on" and (result.expectation_stderr < result.measured_sd / 2).all()
    shared = rfd.fit(INDUCED, table[:8].drop(columns="dose (before)"), bounds, burn_in=10, before={"dose": 0}, seed=1)
    assert_near(shared, gain=3)
    with pytest.raises(rfd.RequestError, match="hold during a burn-in, but there is none"):
        rfd.fit(INDUCED, table, bounds)
    with pytest.raises(rfd.RequestError, match="the table gives it for the burn-in too"):
        rfd.fit(INDUCED, table, bounds, burn_in=10, before={"dose": 0})


def test_means_in_the_models_units():
    model = rfd.from_antimony(SCALED, system_size=50)
    table = pd.DataFrame({"time": TIMES, "X": 2 * (1 - np.exp(-TIMES)), "X_SEM": 0.05})
    assert "of 100 molecules each" in read_with_warning(table, model)[1]
    assert read(table, model, units="counts").formulas == read(table * [1, 100, 100], model).formulas == ["X"]
    assert 'units="model"' in read_with_warning((table * [1, 100, 100]).rename(columns={"X": "[X]"}), model)[1]
    assert read(table.assign(**{"X(0)": 0.253}), model, units="model").conditions["X"].tolist() == [25]
    result = rfd.fit(model, table, {"k": (0.01, 100)}, units="model", seed=1)
    assert_near(result, k=2)
    np.testing.assert_allclose(result.expectation.squeeze(), table.X, atol=0.05)


def test_cells_in_the_models_units():
    times = np.repeat(TIMES, 50)
    counts = np.random.default_rng(1).poisson(20 * (1 - np.exp(-times)))
    model = rfd.from_antimony(SCALED, system_size=5)
    assert_near(rfd.fit(model, {"time": times, "X": counts / 10}, {"k": (0.1, 20)}, units="model", seed=1), k=2)


def test_the_units_of_a_network_file(tmp_path):
    blocks = {"species": "1 A() 2", "reactions": "1 1 0 1", "groups": "1 Total 1"}
    (tmp_path / "decay.net").write_text("".join(f"begin {key}\n{line}\nend {key}\n" for key, line in blocks.items()))
    model, table = rfd.load(tmp_path / "decay.net", system_size=100), {"time": [0, 1], "Total": [2, 0.74]}
    assert "of 100 molecules each" in read_with_warning(table, model)[1]
    [formula] = read(table, model, units="model").formulas
    assert rfd.simulate(model, [0], observables=formula, runs=1).expectation == 2


def test_a_spread_between_cells_that_is_taken_for_an_error_is_said():
    times = np.repeat(TIMES, 200)
    cells = pd.DataFrame({"time": times, "X": np.random.default_rng(1).poisson(10 * (1 - np.exp(-times)))})
    table = cells.groupby("time").X.agg(X="mean", X_SD="std").reset_index()
    with pytest.warns(rfd.RfdWarning, match="chi-square is only.*'X_SD'.*X_N"):
        wide = rfd.fit(INDUCED, table, {"k": (1, 100)}, seed=1)
    narrow = rfd.fit(INDUCED, table.assign(X_N=200), {"k": (1, 100)}, seed=1)
    assert_near(narrow, k=10)
    assert (wide.upper - wide.lower) / (narrow.upper - narrow.lower) == pytest.approx(np.sqrt(200), rel=0.1)


@pytest.mark.slow
@pytest.mark.longest
def test_cells_with_volumes_of_their_own():
    random, model = np.random.default_rng(1), rfd.from_antimony("=> X; k*V; X =>; X; X = 0; k = 1; V = 1")
    times, volumes = np.repeat([1, 3], 60), random.lognormal(0, 0.5, 120)
    exposures = volumes * (1 - np.exp(-times))
    counts = random.poisson(10 * exposures)
    result = rfd.fit(model, {"time": times, "V": volumes, "X": counts}, {"k": (1, 100)}, seed=1)
    best, stderr = counts.sum() / exposures.sum(), np.sqrt(counts.sum()) / exposures.sum()
    assert result.fitted == "cells" and abs(result.estimate - best) < stderr
    assert (result.upper - result.lower).item() == pytest.approx(4 * stderr, rel=0.3)


def test_a_checkpoint_is_of_one_kind(tmp_path):
    table, options = {"time": [1, 1, 2, 2], "X": [6, 7, 9, 8]}, {"checkpoint": tmp_path / "saved", "seed": 1}
    rfd.fit(INDUCED, table, {"k": (1, 100)}, kind="cells", **options)
    with pytest.raises(rfd.StorageError, match="differs in: kind"):
        rfd.fit(INDUCED, table, {"k": (1, 100)}, kind="means", **options)


@pytest.mark.slow
def test_the_command_says_what_it_read(measurements, tmp_path):
    (tmp_path / "model.ant").write_text(TEXT)
    measurements.to_csv(tmp_path / "measurements.tsv", sep="\t", index=False)
    CONDITIONS.to_csv(tmp_path / "conditions.csv", index=False)
    line = "fit model.ant measurements.tsv --conditions conditions.csv --observables obs_x=X --kind means"

    def run(flags):
        return run_command(*line.split(), *flags.split(), cwd=tmp_path)

    account = run("--dry-run --units counts").stdout
    assert account.startswith("measurements.tsv: 12 rows of means at 4 times in 3 conditions")
    fitted = run("--parameters gain=0.1:30 --burn-in 10 --seed 1 --out fit.nc")
    assert fitted.stderr.startswith(account) and rfd.open_result(tmp_path / "fit.nc").reading == account.strip()
    assert "would be overwritten" in run("--parameters gain --out conditions.csv").stderr
    assert "Say what to fit" in run("").stderr
