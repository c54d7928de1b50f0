import pytest

import gpu_rfd as rfd


def test_a_run_of_1e15_steps_is_refused(monkeypatch):
    monkeypatch.setattr("gpu_rfd.ensemble.batches._PATIENCE", 3)
    with pytest.raises(rfd.SimulationError, match=r"would take \de\+1[45] steps, and the limit is 1e\+13"):
        rfd.simulate(rfd.load("birth-death"), [5e12])


def test_a_long_request_gets_an_early_estimate(monkeypatch):
    monkeypatch.setattr("gpu_rfd.ensemble.progress._SETTLING_SECONDS", 0.2)
    with pytest.raises(rfd.RfdWarning, match="an estimated .* hours"):  # the tests turn warnings into errors
        rfd.simulate(rfd.load("birth-death"), [1e9])


def test_progress_moves_within_one_long_run(backend, fluctuation):
    seen = []

    def watch(done, planned):
        seen.append(done)
        if len(seen) == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        rfd.simulate(rfd.load("birth-death"), [1e7], runs=1, backend=backend, fluctuation=fluctuation, progress=watch)
    assert 0 <= seen[0] < seen[1] < seen[2] < 1
