"""Devices of real size, for tests of scheduling. Their kernels only keep the books, so that they take no real time."""

import numpy as np

from gpu_rfd.backends.cupy.backend import BLOCK
from gpu_rfd.backends.cupy.device import NVRTC_OPTIONS
from gpu_rfd.kernels.job import DIAL, ENTRY, TALLY
from tests.emulated_gpu import nvrtc
from tests.emulated_gpu.stand_in import StandIn


class FullSize(StandIn):
    """A run takes about `run_trials` trials. The occupancy is that of the kernel as NVRTC compiles it for the card."""

    def __init__(self, card, devices=1, run_trials=500_000):
        super().__init__(card, devices, checks_ptx=False)
        self.run_trials, self.finished_runs = run_trials, 0

    def resident(self, code):
        registers = nvrtc.binary(code, NVRTC_OPTIONS, self.card.architecture).registers
        return nvrtc.resident_threads(registers, BLOCK, self.card.threads)

    def execute(self, code, blocks, threads, args, arrays):
        run, now = arrays["ledger"][ENTRY["RUN"]], arrays["clocks"][DIAL["NOW_HIGH"]]
        trials, claimed = arrays["tallies"][:, TALLY["TRIALS"]], arrays["claimed"]
        budget = np.full(len(run), args[2])
        while True:
            idle = np.flatnonzero((run < 0) & (budget > 0))[: len(trials) - claimed[0]]
            run[idle] = claimed[0] + np.arange(len(idle))
            claimed += len(idle)
            if not len(busy := np.flatnonzero((run >= 0) & (budget > 0))):
                return int(args[2] - budget.min())
            length = self.run_trials * (90 + run[busy] * 7 % 21) // 100
            taken = np.minimum(budget[busy], length - trials[run[busy]])
            trials[run[busy]] += taken
            budget[busy] -= taken
            covered = trials[run[busy]] / length
            now[busy] = covered * arrays["stops"][-1, 0]
            run[busy[covered == 1]] = -1
            self.finished_runs += (covered == 1).sum()
