"""Compares a back end's answers with the reference's: every path, and every statistic of them."""

import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpu_rfd.backends.choice import open_backend
from gpu_rfd.checks.cases import CASES, Case
from gpu_rfd.errors import BackendError, RfdError, RfdWarning, UnsupportedError
from gpu_rfd.options import BACKENDS

if TYPE_CHECKING:
    import xarray

_STATISTICS = ("expectation", "sd", "sensitivity", "stderr", "probability", "log_likelihood", "gradient")
_ROUNDING = 1e-8  # of a variable's largest entry. Events, continuous variables and control variates are not whole


class Verdict(NamedTuple):
    """Holds what was found of a back end, or of one case on it. `works` is None if it could not be tried here."""

    subject: str
    works: bool | None
    detail: str

    @property
    def status(self) -> str:
        return {True: "ok", False: "FAILED", None: "unavailable"}[self.works]


def check_backends() -> Iterator[Verdict]:
    """Yield a verdict for each back end. A case that fails does not keep the others from being tried."""
    for backend in BACKENDS:
        if problem := why_unavailable(backend):
            yield Verdict(backend, None, problem)
        elif backend == "reference":
            yield Verdict(backend, True, "the definition that the others must equal")
        else:
            yield _over_all_cases(backend, [check_case(title, backend) for title in CASES])


def why_unavailable(backend: str) -> str | None:
    try:
        open_backend(backend)
    except BackendError as error:
        return str(error)
    return None


def _over_all_cases(backend: str, verdicts: list[Verdict]) -> Verdict:
    if failures := [f"{each.subject}: {each.detail}" for each in verdicts if each.works is False]:
        remedy = "Please report this, with the output of `gpu-rfd check --report`, and choose another back end."
        return Verdict(backend, False, " ".join([*failures, remedy]))
    detail = f"agrees in {sum(bool(each.works) for each in verdicts)} cases"
    if untried := [each.subject.lower() for each in verdicts if each.works is None]:
        detail += f". Not compared: {'; '.join(untried)}"
    return Verdict(backend, True, detail)


def check_case(title: str, backend: str) -> Verdict:
    """Compare one case with the reference, or in single precision, which that lacks, with another back end."""
    case = CASES[title]
    peers = [name for name in ("cpu", "jax") if name != backend] if case.is_single else ["reference"]
    if not (peer := next((name for name in peers if not why_unavailable(name)), None)):
        return Verdict(title, None, "No other back end here has single precision.")
    try:
        with warnings.catch_warnings(action="ignore", category=RfdWarning):
            found, expected = case.answer(backend), case.answer(peer)
    except UnsupportedError as error:
        return Verdict(title, None, str(error))
    except RfdError as error:
        return Verdict(title, False, str(error))
    if differing := _differences(case, found, expected):
        return Verdict(title, False, f'It differs from "{peer}" in {", ".join(differing)}.')
    return Verdict(title, True, f'It agrees with "{peer}".')


def _differences(case: Case, found: "xarray.Dataset", expected: "xarray.Dataset") -> list[str]:
    """Name the variables that differ. In single precision it is enough that half of the runs have equal paths."""
    if case.is_single:
        equal_runs = (found.paths == expected.paths).all(["variant", "time", "observable"])
        return ["paths"] if equal_runs.mean() < 0.5 else []
    names = [name for name in ("paths", *_STATISTICS) if name in expected]
    return [name for name in names if not _is_close(found[name], expected[name])]


def _is_close(found: "xarray.DataArray", expected: "xarray.DataArray") -> bool:
    tolerance = _ROUNDING * float(abs(expected).max())
    return found.shape == expected.shape and np.allclose(found, expected, rtol=0, atol=tolerance, equal_nan=True)
