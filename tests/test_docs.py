"""Every block of code in the manual runs, and so do the examples. `make docs` checks the site's links."""

import contextlib
import inspect
import io
import re
import runpy
import shlex
from pathlib import Path

import pytest

import gpu_rfd as rfd
from gpu_rfd.options import EnsembleKeywords, Keywords
from tests.support import assert_no_complaint, run_command

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = sorted(ROOT.glob("examples/*.py"))
QUESTIONS = [rfd.simulate, rfd.sensitivity, rfd.hessian, rfd.compare, rfd.sweep, rfd.distribution]


def blocks(page):
    """Pairs of a language and a text."""
    return re.findall(r"^```(\S*)[^\n]*\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def output_of(language, code, names):
    if language == "python":
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(code, names)
        return printed.getvalue()
    for program, name, *arguments in (shlex.split(line, comments=True) for line in code.splitlines()):
        if program == "make":  # which `.ci/run` calls too, or else runs the command that is tried here
            assert f"\n{name}:" in (ROOT / "Makefile").read_text()
            return ""
        needs_seed = name not in ("show", "check") and "--seed" not in arguments  # a warning may be down to chance
        command = run_command(name, *["--seed", 1] * needs_seed, *arguments)
        if name == "fit":  # which first says how it has read its table
            command.stderr = re.sub(r"\A.*, from \d+ rows\.\n(  .*\n)+", "", command.stderr)
        assert_no_complaint(command)
    return command.stdout


def without_digits(text):
    """Another processor may round the last ones otherwise."""
    return re.sub(r"\d+", "0", text).split()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow_in("command-line|README|scaling|sweeps|paths|fitting|bursts|backends|answers|leaps|validation|perf")
@pytest.mark.slow_in("series")
@pytest.mark.longest_in("backends")
def test_page(page, tmp_path, monkeypatch):
    for target in re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists()
    monkeypatch.chdir(tmp_path)
    names, printed = {"__name__": "__main__"}, None
    for language, text in blocks(page):
        assert language in ("python", "sh", "text") or language.startswith("{")
        if language == "text" and printed:
            assert without_digits(printed) == without_digits(text)
        printed = output_of(language, text, names) if language in ("python", "sh") else None


@pytest.mark.slow
@pytest.mark.longest
def test_the_demo():
    [line] = re.findall(r"demo:.*\n\t\$\(BIN\)/(.*)", (ROOT / "Makefile").read_text())
    assert "RD rises with c3" in output_of("sh", line, {})


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda script: script.stem)
@pytest.mark.slow
def test_example(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(script)
    assert (
        capsys.readouterr().out and (tmp_path / f"{script.stem}.png").exists() and script.with_suffix(".png").exists()
    )
    assert f"examples/{script.name}" in (ROOT / "docs" / "examples.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", [name for name in rfd.__all__ if name != "__version__"])
def test_the_reference_has_the_whole_interface_and_help_has_every_argument(name):
    public = getattr(rfd, name)
    assert f":: {name}\n" in (ROOT / "docs" / "api.md").read_text(encoding="utf-8") and public.__doc__
    if name.endswith(("Error", "Warning")):
        return
    arguments = set(inspect.signature(public).parameters)
    if public in (*QUESTIONS, rfd.fit, rfd.log_likelihood):
        arguments = arguments - {"options"} | set(
            (Keywords if public in QUESTIONS else EnsembleKeywords).__annotations__
        )
    assert arguments <= set(re.findall(r"^ +(\w+): ", public.__doc__, re.MULTILINE))
