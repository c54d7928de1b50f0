import numpy as np

import gpu_rfd as rfd
from gpu_rfd.results.files import csv_text
from gpu_rfd.results.result import Result
from gpu_rfd.results.tables import table_text


def doctored():
    """Four parameters, of which the largest effects are noise and unresolved."""
    result = rfd.sensitivity(rfd.load("gene-expression"), [5], observables="P", runs=20, seed=1)
    result["sensitivity"].values = np.array([[[1.0, 900, 2, 5000]]]) / result.value.values
    result["stderr"].values = np.array([[[0.1, 800, 0.1, 1]]]) / result.value.values
    result["unresolved"].values = np.array([[[False, False, False, True]]])
    result["biased"].values = np.array([[[True, False, False, False]]])
    return result


def test_noise_is_ranked_last_and_caveats_are_marked():
    rows = [line.split() for line in table_text(Result.of(doctored())).splitlines()[4:8]]
    assert [row[1] for row in rows] == ["c", "a", "b", "d"]
    assert (rows[1][-1], rows[3][-1]) == ("biased", "unresolved")


def test_a_long_table_keeps_to_what_matters_and_counts_the_rest():
    rates = {"big": 100, "also": 50, "tiny": 2, "decay": 1} | {f"idle{k}": 1 for k in range(8)}
    reactions = [rfd.Reaction("-> X", rate="big + also + tiny"), rfd.Reaction("X ->", rate="decay")]
    result = Result.of(rfd.sensitivity(rfd.Model({"X": 0}, rates, reactions), [9], step=0.2, seed=1))
    _, rows, conclusion = table_text(result).split("\n\n")
    assert [row.split()[1] for row in rows.splitlines()[1:]] == ["decay", "big", "also"]
    assert " ".join(conclusion.split()) == (
        "X rises with big, also, and falls with decay. The others: 1 below a tenth of the largest effect, "
        "8 not told apart from 0."
    )
    assert len(csv_text(result).splitlines()) == 1 + len(rates)


def test_so_it_is_in_a_plot():
    labels = [label.get_text() for label in rfd.plot(doctored(), "bars").axes[0].get_yticklabels()]
    assert labels == ["c", "a (biased)", "b", "d (unresolved)"]
