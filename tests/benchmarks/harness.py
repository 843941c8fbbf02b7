"""What benchmarks share. A benchmark is a module whose ``run()`` yields `Ratio`s and `Check`s."""

import multiprocessing
import os
import shutil
import subprocess
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Ratio:
    """The time of a job over that of a yardstick measured in the same run."""

    job: str
    seconds: float
    yardstick: str
    yardstick_seconds: float
    most: float

    @property
    def met(self):
        return self.seconds < self.most * self.yardstick_seconds

    def __str__(self):
        return (
            f"{self.job}: {self.seconds:.3g} s, {self.seconds / self.yardstick_seconds:.3g} times "
            f"{self.yardstick} ({self.yardstick_seconds:.3g} s); "
            f"target under {self.most:g}: {'met' if self.met else 'MISSED'}"
        )


def best_times(*functions, repeats=5):
    """Each function's shortest wall time. They take turns, so that load affects all alike."""
    best = [float("inf")] * len(functions)
    for _ in range(repeats):
        for place, function in enumerate(functions):
            start = time.perf_counter()
            function()
            best[place] = min(best[place], time.perf_counter() - start)
    return best


@dataclass(frozen=True)
class Check:
    """Any other finding: agreement, memory, a skipped peer. ``met`` is True if it has no target."""

    text: str
    met: bool = True

    def __str__(self):
        return self.text + ("" if self.met else ": MISSED")


def faster(job, ours, peer, theirs, times):
    """The check that our seconds are at least ``times`` fewer than a peer's."""
    return Check(
        f"{job}: {ours:.3g} s, {theirs / ours:.3g} times as fast as {peer} ({theirs:.3g} s); "
        f"target {times}",
        theirs / ours >= times,
    )


def timed(function, *arguments, **options):
    """Return what a function returns, and its wall time."""
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def command(*words, **options):
    """Run a program to its end; return the finished process, and its wall time."""
    words = [str(word) for word in words]
    done, seconds = timed(
        subprocess.run, words, capture_output=True, text=True, check=False, **options
    )
    if done.returncode:
        raise RuntimeError(f"{words[0]} failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
    return done, seconds


def apart(function, *arguments):
    """Run a function in a new process; return its result, and that process's peak memory in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def _with_peak(function, *arguments):
    result = function(*arguments)
    # Unlike getrusage, this starts afresh in a new program.
    status = Path("/proc/self/status").read_text()
    return result, int(status.split("VmHWM:")[1].split()[0]) / 1e6


def reference_folder():
    """The folder of public data sets, or None."""
    folder = os.environ.get("BAYESPEN_REFERENCE_DATA")
    return Path(folder) if folder and Path(folder).is_dir() else None


def r_package(name):
    """Whether R is there and has a package."""
    if not shutil.which("Rscript"):
        return False
    probe = ["Rscript", "-e", f"library({name})"]
    return subprocess.run(probe, capture_output=True, check=False).returncode == 0
