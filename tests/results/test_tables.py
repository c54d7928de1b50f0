import numpy as np

import gpu_rfd as rfd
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
    rows = [line.split() for line in table_text(Result.of(doctored())).splitlines()[-4:]]
    assert [row[1] for row in rows] == ["c", "a", "b", "d"]
    assert (rows[1][-1], rows[3][-1]) == ("biased", "unresolved")


def test_so_it_is_in_a_plot():
    labels = [label.get_text() for label in rfd.plot(doctored(), "bars").axes[0].get_yticklabels()]
    assert labels == ["c", "a (biased)", "b", "d (unresolved)"]
