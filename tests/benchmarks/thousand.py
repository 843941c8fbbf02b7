"""The fit of `many` for 1,000 traits, in processor time on one thread. It takes many minutes."""

import os
import time

from tests.benchmarks.many import against_eigh


def run():
    # The fit runs in a new process, which reads this.
    before, os.environ["OPENBLAS_NUM_THREADS"] = dict(os.environ), "1"
    results = list(against_eigh(4000, 1000, 30, 6, time.process_time))
    os.environ.clear()
    os.environ.update(before)
    yield from results
