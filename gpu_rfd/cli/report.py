"""What `gpu-rfd check` prints. Its report has the machine, the checks and some timings, as Markdown for an issue."""

import contextlib
import platform
from collections.abc import Iterator, Sequence
from importlib import metadata
from pathlib import Path

from gpu_rfd.backends.cpu.backend import vector_bytes
from gpu_rfd.backends.cpu.compiler import find_compiler
from gpu_rfd.backends.cupy.device import open_devices
from gpu_rfd.backends.threads import usable_cores
from gpu_rfd.checks.comparison import Verdict, check_backends
from gpu_rfd.checks.timing import JOBS, LEAST_SECONDS, Job, Timing, time_job
from gpu_rfd.cli.wording import in_flags
from gpu_rfd.errors import BackendError, RfdError
from gpu_rfd.version import __version__

PACE_COLUMNS = ("Forward differences", "Back end", "Runs a second, double", "Single", "Gap", "Worth in cores")
PACE_NOTE = (
    "Times are warm. The gap is the largest between a row's answers and the job's first one, in standard errors. "
    'A GPU\'s worth is in cores of this machine, and on paper is the estimate by which backend="auto" chooses.'
)


def print_checks() -> bool:
    """Print a line for each back end, and return whether all that can run here agree with the reference."""
    all_agree = True
    for verdict in check_backends():
        print(f"{verdict.subject:10} {verdict.status:12} {in_flags(verdict.detail)}", flush=True)
        all_agree &= verdict.works is not False
    return all_agree


def print_report() -> bool:
    """Print the report as it is made, and return whether all checks and all timed answers agree."""
    print(*machine(), heading("Back end", "Check", "Detail"), sep="\n", flush=True)
    works = {}
    for verdict in check_backends():
        print(verdict_row(verdict), flush=True)
        works[verdict.subject] = verdict.works
    all_agree = False not in works.values()
    print(heading(*PACE_COLUMNS), flush=True)
    timed = [name for name in ("cpu", "cupy") if works.get(name)]
    for title, job in JOBS.items():
        for line, agrees in pace_rows(title, job, timed, LEAST_SECONDS):
            print(line, flush=True)
            all_agree &= agrees
    print(f"\n{PACE_NOTE}")
    return all_agree


def row(*cells: object) -> str:
    return "| " + " | ".join(" ".join(str(cell).replace("|", "\\|").split()) for cell in cells) + " |"


def heading(*cells: str) -> str:
    return f"\n{row(*cells)}\n{row(*['---'] * len(cells))}"


def verdict_row(verdict: Verdict) -> str:
    return row(verdict.subject, verdict.status, verdict.detail)


def _with_version(library: str) -> str:
    try:
        return f"{library} {metadata.version(library)}"
    except metadata.PackageNotFoundError:
        return f"no {library}"


def _processor() -> str:
    """Return the processor's name, which on Linux `platform` does not know."""
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        for line in lines:
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def machine() -> Iterator[str]:
    libraries = ", ".join(map(_with_version, ("numpy", "ziglang", "jax")))
    yield f"- gpu-rfd {__version__}, Python {platform.python_version()}, {libraries}"
    yield f"- {platform.platform()}, {_processor()}, {usable_cores()} cores with vectors of {8 * vector_bytes()} bits"
    try:
        yield f"- The cores' kernels are compiled by {Path(find_compiler().command[0]).name}"
    except BackendError:
        yield "- No C++ compiler"
    try:
        yield from (f"- {device.description()}" for device in open_devices(None))
    except BackendError:
        yield "- No usable GPU"


def pace_rows(title: str, job: Job, backends: Sequence[str], least_seconds: float) -> Iterator[tuple[str, bool]]:
    """Time a job on each back end, the cores first. Yield its row, and whether it ran and agreed with the first."""
    first: Timing | None = None
    for backend in backends:
        try:
            timings = [time_job(job, backend, precision, least_seconds) for precision in job.precisions]
        except RfdError as error:
            yield row(title, backend, f"FAILED: {error}", "", "", ""), False
            continue
        worth = _worth(job, timings[0], first) if backend == "cupy" else ""
        first = first or timings[0]
        agrees = all(timing.gap_from(first) <= timing.most_gap_from(first) for timing in timings)
        gap = f"{'' if agrees else 'FAILED: '}{max(timing.gap_from(first) for timing in timings):.2g}"
        double, single, *_ = *(f"{t.runs_a_second:,.0f} (of {t.runs:,})" for t in timings), ""
        yield row(title, backend, double, single, gap, worth), agrees


def _worth(job: Job, on_gpu: Timing, on_cores: Timing | None) -> str:
    [device] = open_devices(None)
    on_paper = f"{job.cores_worth_on_paper(device):,.1f} on paper"
    if not on_cores:
        return on_paper
    return f"{usable_cores() * on_gpu.runs_a_second / on_cores.runs_a_second:,.1f}, and {on_paper}"
