"""One part of `make gpu`: `python -m benchmarks.gpu.parts [--rehearse] KIND [TITLE]`.

It prints its lines of the report, and exits with an error if the GPU fails or disagrees.
"""

import functools
import sys

import pandas as pd

import gpu_rfd as rfd
from gpu_rfd.backends.cupy import device
from gpu_rfd.backends.threads import usable_cores
from gpu_rfd.checks import timing
from gpu_rfd.checks.comparison import check_case, why_unavailable
from gpu_rfd.cli import report
from gpu_rfd.examples.bundled import ring

BACKENDS = ("cpu", "cupy")
LARGE_NETWORK = "A generated network of 4,002 reactions, t = 20"
_FOR_A_WARP = ["hop", "bind", "dimer", "feed", *(f"X{9 * i}" for i in range(27))]  # with the nominal one, 32 variants
JOBS = timing.JOBS | {
    LARGE_NETWORK: timing.Job(functools.partial(ring, 2000), 20, _FOR_A_WARP, ["H", "X0", "X1"], precisions=("double",))
}
_REHEARSED_SHARE = 1e-3  # of a job's simulated time

_GENE = """
    Off => On; kon*Off;  On => Off; koff*On;  On => On + M; k*On;  M =>; M
    Off = 1; On = 0; M = 0;  kon = 0.5; koff = 1; k = 30
"""


def machine(is_rehearsal):
    if problem := why_unavailable("cupy"):
        raise SystemExit(problem)
    print(*report.machine(), sep="\n")
    return True


def case(is_rehearsal, title):
    verdict = check_case(title, "cupy")
    print(f"- {title}: {verdict.detail}")
    return verdict.works


def job(is_rehearsal, title):
    chosen, least_seconds = JOBS[title], timing.LEAST_SECONDS
    if is_rehearsal:
        chosen, least_seconds = chosen._replace(t_end=_REHEARSED_SHARE * chosen.t_end, precisions=("double",)), 0
    all_agree = True
    for line, agrees in report.pace_rows(title, chosen, BACKENDS, least_seconds):
        print(line, flush=True)
        all_agree &= agrees
    return all_agree


def fit(is_rehearsal):
    """The fit of cells that begins the manual's page on fitting."""
    gene = rfd.from_antimony(_GENE)
    simulated = functools.partial(rfd.simulate, gene, observables="M", runs=200, paths=True, backend="cpu")
    cells = pd.concat(pd.DataFrame({"time": t, "M": simulated([t], seed=t).paths.values.ravel()}) for t in (1, 3, 8))
    ask = functools.partial(rfd.fit, gene, cells, {"kon": (0.01, 10), "koff": (0.01, 10), "k": (1, 300)}, seed=1)
    if is_rehearsal:
        ask = functools.partial(rfd.fit, gene, cells, ["k"], seed=1, max_trajectories=500)
    (on_cores, expected), (on_gpu, found) = (timing.warm(functools.partial(ask, backend=name)) for name in BACKENDS)
    stderr = expected.covariance.values.diagonal() ** 0.5
    gap = timing.largest_gap(found.estimate.values, expected.estimate.values, stderr)
    print(
        f"A fit of 600 cells takes {on_cores:.2f} s on the cores and {on_gpu:.2f} s on the GPU, which is then worth "
        f"{usable_cores() * on_cores / on_gpu:.1f} cores. The estimates differ by at most {gap:.2g} standard errors."
    )
    return gap <= 1


def main(*arguments):
    is_rehearsal = arguments[0] == "--rehearse"
    kind, *title = arguments[is_rehearsal:]
    if is_rehearsal:
        from tests.emulated_gpu.stand_in import StandIn

        device.import_cupy = functools.cache(functools.partial(StandIn, checks_ptx=False))
    part = {function.__name__: function for function in (machine, case, job, fit)}[kind]
    return 0 if part(is_rehearsal, *title) else 1


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
