"""ARM Linux has no `antimony`, and an Intel Mac no `jax`."""

import subprocess
import sys
from importlib import metadata
from pathlib import Path

import pytest

from gpu_rfd.cli import report

MODEL = Path(__file__).parents[1] / "docs" / "autorepression.xml"
JOB = """
import sys
sys.modules.update(antimony=None, jax=None, jaxlib=None)
import pandas, pytest, gpu_rfd as rfd
from gpu_rfd.checks.comparison import check_backends

model = rfd.load(sys.argv[1])
gradient = rfd.sensitivity(model, [10], "v", observables="protein", seed=1)
assert gradient.sensitivity > 4 * gradient.stderr
means = rfd.simulate(model, [2, 10], observables="protein", seed=2)
data = {"time": [2, 10], "protein": means.expectation[:, 0], "protein_SD": means.expectation_stderr[:, 0]}
fitted = rfd.fit(model.replace(parameters={"v": 1}), pandas.DataFrame(data), ["v"], seed=1)
assert abs(fitted.estimate - model.parameters["v"]) < fitted.upper - fitted.lower

for remedy, ask in [
    ("pip install antimony", lambda: rfd.from_antimony("=> X; 1")),
    ("pip install jax", lambda: rfd.simulate(model, [1], backend="jax")),
    ("pip install jax", lambda: rfd.differentiable(model, [1])),
]:
    with pytest.raises(rfd.RfdError, match=remedy):
        ask()
works = {verdict.subject: verdict.works for verdict in check_backends()}
assert works["cpu"] and works["jax"] is None
"""


@pytest.mark.slow
@pytest.mark.longest
def test_the_rest_works_and_what_needs_them_says_what_to_install():
    subprocess.run([sys.executable, "-c", JOB, MODEL], check=True)


def test_the_report_on_a_machine_says_that_it_has_no_jax(monkeypatch):
    installed = metadata.version
    monkeypatch.setattr(metadata, "version", lambda name: installed("not-installed" if name == "jax" else name))
    assert next(report.machine()).endswith(", no jax")
