"""The main job as a new user meets it: the command of a clean install, with its defaults, on a published file."""

import functools
import os
import subprocess
import sys
import tempfile
import venv
import warnings
from pathlib import Path

import gpu_rfd as rfd
from benchmarks import workloads
from benchmarks.measuring import Baseline, alternately, figure, seconds, table
from benchmarks.peers import Bngsim, RoadRunner
from benchmarks.revisions import ROOT
from gpu_rfd.backends.choice import has_nvidia_driver

# The fast core of rebop has no Hill laws, and it and libRoadRunner visit every reaction at every firing.
_PEERS = {workloads.REPRESSILATOR: (Bngsim, RoadRunner), workloads.EGFR: (Bngsim,)}


def _clean_install(folder):
    """Return the path of the command."""
    venv.create(folder / "env")
    package = f"{ROOT}[cuda12]" if has_nvidia_driver() else ROOT
    pip = [sys.executable, "-m", "pip", "--python", folder / "env" / "bin" / "python"]
    subprocess.run([*pip, "install", "--quiet", package], check=True)
    return folder / "env" / "bin" / "gpu-rfd"


def _row(command, workload, backend, folder):
    out = folder / f"{workload.path.stem}-{backend}.nc"
    arguments = ["sensitivity", workload.path, "--t-end", workload.t_end, "--seed", 1, "--out", out]
    arguments += ["--backend", backend, "--threads", 1]
    environment = {"HOME": str(folder), "PATH": ""}  # so that there is no cache and no system compiler
    environment |= {name: value for name, value in os.environ.items() if name.startswith(("CUDA", "LD_"))}
    ask = functools.partial(
        subprocess.run, [command, *map(str, arguments)], cwd=folder, env=environment, check=True, capture_output=True
    )
    first = seconds(ask)
    baselines = [Baseline(peer(workload), workload) for peer in _PEERS[workload]]
    ours, *theirs = alternately(ask, *baselines, rounds=2)
    trajectory, name = min((its / each.count, each.peer.name) for its, each in zip(theirs, baselines, strict=True))
    gap, result = max(baseline.check() for baseline in baselines), rfd.open_result(out)
    trajectories = result.runs * (2 * result.sizes["parameter"] + 1)
    how = f"{result.backend}, {result.layout}, controls {result.variance_reduction.partition(':')[0]}"
    times = [*map(figure, [first, ours]), f"{figure(trajectories * trajectory)} ({name})"]
    title = f"`{workload.path.name}`, {result.sizes['parameter']} parameters, t = {workload.t_end}"
    return [title, how, *times, f"{gap:.1f}", f"{trajectories * trajectory / ours:,.0f}×"]


def commands():
    """The command of a clean install"""
    warnings.simplefilter("ignore", rfd.RfdWarning)
    with tempfile.TemporaryDirectory() as scratch:
        command, backends = _clean_install(folder := Path(scratch)), ["cpu", *["cupy"] * has_nvidia_driver()]
        rows = [_row(command, each, backend, folder) for each in workloads.available(*_PEERS) for backend in backends]
    return table(["File", "Ran on", "Seconds, first", "Again", "The fastest peer", "Gap", "Ratio"], rows)
