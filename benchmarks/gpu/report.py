"""Runs the parts of `make gpu`, and writes each outcome to the report as soon as it is known.

Each part has its own process. After a fault on a GPU no later call of that process works, and only ending the process
ends a kernel that hangs.
"""

import collections
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

PASSED, FAILED, OUT_OF_TIME = "passed", "failed", "ran out of time"
_LOG_LINES = 40  # of a failing part, which hold the end of its traceback


class Part(NamedTuple):
    """A Python command, which is taken to hang if it lasts longer than its share of all the time."""

    title: str
    arguments: list[str]
    share: float
    is_summed_up: bool = False  # by the last line that it prints, as pytest is


class Outcome(NamedTuple):
    status: str
    printed: str = ""
    log: str = ""


class Report:
    def __init__(self, path, seconds):
        self.path, self.seconds, self.started = path, seconds, time.monotonic()
        self.statuses, self.lock = collections.Counter(), threading.Lock()
        path.write_text("", encoding="utf-8")

    def write(self, text):
        with self.lock, self.path.open("a", encoding="utf-8") as file:
            for stream in (file, sys.stdout):
                print(text, file=stream, flush=True)

    def run(self, part):
        """Return a part's outcome, which has what it printed even if it was ended."""
        left, allowed = self.started + self.seconds - time.monotonic(), part.share * self.seconds
        if left <= 0:
            return Outcome(OUT_OF_TIME)
        command = [sys.executable, "-X", "utf8", "-X", "faulthandler", *part.arguments]
        try:
            done = subprocess.run(command, capture_output=True, timeout=min(left, allowed))
        except subprocess.TimeoutExpired as ended:
            log = f"{_text(ended.stderr)}\nIt was ended after {ended.timeout:.0f} s."
            return Outcome(FAILED if allowed < left else OUT_OF_TIME, _text(ended.stdout), log)
        log = f"{_text(done.stderr)}\nIt exited with {done.returncode}."
        return Outcome(FAILED if done.returncode else PASSED, _text(done.stdout), log)

    def run_all(self, parts, at_once=1):
        pool = ThreadPoolExecutor(at_once)
        try:
            list(pool.map(lambda part: self.record(part, self.run(part)), parts))
        finally:
            pool.shutdown(cancel_futures=True)  # so that Ctrl-C starts no further part

    def record(self, part, outcome):
        with self.lock:
            self.statuses[outcome.status] += 1
        if outcome.status == PASSED:
            lines = outcome.printed.strip()
            self.write(f"- {part.title}: {lines.splitlines()[-1]}" if part.is_summed_up else lines)
            return
        ends = [line for text in (outcome.printed, outcome.log) for line in text.strip().splitlines()[-_LOG_LINES:]]
        details = "".join(f"\n    {line}" for line in ends)
        self.write(f"\n**{part.title}: {outcome.status}.**\n{details}\n")

    def finish(self):
        """Write the totals, and return whether every part has passed."""
        totals = ", ".join(f"{self.statuses[status]} {status}" for status in (PASSED, FAILED, OUT_OF_TIME))
        elapsed = time.monotonic() - self.started
        self.write(f"\n## Outcome\n\nOf {self.statuses.total()} parts in {elapsed:.0f} s, {totals}.")
        if self.statuses[OUT_OF_TIME]:
            self.write("`make gpu MINUTES=30` allows more time.")
        return self.statuses.total() == self.statuses[PASSED]


def _text(output):
    return (output or b"").decode("utf-8", "replace")
