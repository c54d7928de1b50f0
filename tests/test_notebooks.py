"""In a real kernel."""

from pathlib import Path

import pytest

import gpu_rfd as rfd

nbclient, nbformat = map(pytest.importorskip, ["nbclient", "nbformat"])

DOCS = Path(__file__).parents[1] / "docs"


@pytest.mark.slow
def test_the_tutorial_runs_with_a_bar_one_figure_and_tables(monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(DOCS / "tutorial.ipynb", as_version=4)
    assert all(cell.outputs for cell in notebook.cells if cell.cell_type == "code"), "`make examples` stores them"
    notebook.cells += map(nbformat.v4.new_code_cell, ["figure = rfd.plot(result)", "figure"])
    nbclient.execute(notebook, cwd=DOCS)
    outputs = [cell.outputs for cell in notebook.cells if cell.cell_type == "code"]
    assert [
        output for own in outputs for output in own if output.get("name") == "stderr" and "compile" not in output.text
    ] == []
    shown = [[output.data for output in own if "data" in output] for own in outputs]
    assert "<td" in shown[0][0]["text/html"]
    assert shown[1][0]["text/html"] == '<progress value="1.000"></progress> 100% of 1,000 runs'
    assert [sum("image/png" in data for data in own) for own in (shown[1], *shown[-2:])] == [1, 1, 1]


def test_names_are_escaped():
    name = "<script>&"
    model = rfd.Model({name: 1}, {}, [rfd.Reaction(f"`{name}` ->", rate=1, name=name)], name=name)
    assert name not in model._repr_html_() and model._repr_html_().count("&lt;script&gt;&amp;") == 5


def test_a_large_model_is_cut():
    shown = rfd.Model({f"X{k}": 0 for k in range(1000)})._repr_html_()
    assert "and 700 more" in shown and "<details open" not in shown
