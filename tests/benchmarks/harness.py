"""What benchmarks share. A benchmark is a module whose ``run()`` yields `Ratio` results."""

import time
from dataclasses import dataclass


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
