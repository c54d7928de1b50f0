"""Large ensembles: on a cluster, in bounded memory, and through crashes."""

import functools
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import gpu_rfd as rfd
from benchmarks import workloads
from benchmarks.measuring import seconds, table


def _largest_difference(a, b):
    """As a share of a variable's largest entry, since one entry may cancel to 0."""
    names = ("sensitivity", "stderr", "expectation", "sd")
    return max(float(abs(a[name] - b[name]).max() / abs(b[name]).max()) for name in names)


def cluster():
    """Dask workers"""
    from distributed import Client, LocalCluster

    workload, times, results = workloads.RHO_PAIR, [], []
    workload.sensitivity()
    runs = round(30 * workload.runs / seconds(workload.sensitivity))
    for workers in (1, 2):
        local = LocalCluster(n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
        with local, Client(local) as client:
            ask = functools.partial(workload.sensitivity, client=client, observables=["RD", "RT"])
            ask()
            times.append(seconds(lambda: results.append(ask(runs=runs))))  # noqa: B023
    return (
        f"{runs:,} Rho pairs take {times[0]:.1f} s on one single-threaded worker and {times[1]:.1f} s on two: "
        f"{times[0] / times[1]:.2f}× as fast. The results differ by at most {_largest_difference(*results):.0e}."
    )


_GROWING = """
import sys, time, gpu_rfd as rfd
model = rfd.load("birth-death")
rfd.sensitivity(model, [1], runs=10)
started = time.perf_counter()
rfd.sensitivity(model, [1, 2, 3], runs=int(sys.argv[1]), seed=1)
print(time.perf_counter() - started, open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def many_runs():
    """Time and memory against the number of runs"""
    rows = []
    for runs in (10**6, 10**7):
        elapsed, kilobytes = map(float, subprocess.check_output([sys.executable, "-c", _GROWING, str(runs)]).split())
        rows.append([f"{runs:,}", f"{elapsed:.1f}", f"{kilobytes / 1e3:.1f}"])
    return table(["Runs of birth–death to t = 3", "Seconds", "Peak MB"], rows)


def crashes():
    """Killing and resuming"""
    job = "sensitivity birth-death --t-end 100 --runs 200000 --seed 1 --step 0.05"  # a pilot would outlast each kill
    command = [sys.executable, "-m", "gpu_rfd", *job.split()]
    with tempfile.TemporaryDirectory() as folder:
        whole, resumed, checkpoint = (str(Path(folder) / name) for name in ("whole.nc", "resumed.nc", "saved"))
        elapsed = seconds(lambda: subprocess.run([*command, "--out", whole], check=True, capture_output=True))
        command += ["--checkpoint", checkpoint, "--out", resumed]
        kills = saves = 0
        for moment in np.random.default_rng(1).uniform(0.3, 1.8 + elapsed / 20, size=20):
            before = Path(checkpoint).exists() and Path(checkpoint).read_bytes()
            with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
                time.sleep(moment)
                kills += process.poll() is None
                process.kill()
            saves += Path(checkpoint).exists() and Path(checkpoint).read_bytes() != before
        subprocess.run(command, check=True, capture_output=True)
        difference = _largest_difference(rfd.open_result(resumed), rfd.open_result(whole))
    if not saves:
        raise SystemExit("No job lived until a save, so none was resumed.")
    if not difference < 1e-12:
        raise SystemExit(f"The resumed result differs by {difference:.0e}.")
    return (
        f"A job of {elapsed:.0f} s was killed {kills} times at random moments, {saves} of them after a new save. "
        f"Its result differs from that of an uninterrupted job by at most {difference:.0e}, relatively."
    )
