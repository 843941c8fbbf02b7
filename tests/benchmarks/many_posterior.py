"""Posteriors of 20 and 50 traits in 1,000 records, against release 0.3.0 on 20. Processor time."""

import time
from inspect import getsource

import bayespen as bp
from tests.benchmarks.data import genomic_model, truth
from tests.benchmarks.exact_nuts import archive_of, released_output
from tests.benchmarks.harness import Check, Ratio
from tests.benchmarks.responses import RELEASE
from tests.samples import quietly

SCRIPT = """
import time
import numpy as np
import bayespen as bp
assert bp.__version__ == "0.3.0"
def quietly(function, *arguments):
    return function(*arguments)
{}
if __name__ == "__main__":
    bp.sample(genomic_model(1000, 5), "auto", draws=8, tune=10, chains=1, progress=False)
    fresh, start = genomic_model(1000, 20), time.process_time()
    tree = bp.sample(fresh, "auto", seed=1, progress=False)
    print(tree.attrs["min_ess_bulk"], time.process_time() - start)
"""


def sampled(traits, **options):
    """Return the least effective sample size, and the processor's seconds."""
    model, start = genomic_model(1000, traits), time.process_time()
    tree = quietly(bp.sample, model, "auto", seed=1, progress=False, **options)
    return tree.attrs["min_ess_bulk"], time.process_time() - start


def run():
    if (archive := archive_of(RELEASE)) is None:
        yield Check("skipped: it needs the project's history")
        return
    script = SCRIPT.format(getsource(truth) + getsource(genomic_model))
    theirs, before = map(float, released_output(archive, script).split())
    sampled(16, draws=8, tune=10)
    effective, seconds = sampled(20)
    gain = effective / seconds * before / theirs
    yield Check(
        f"20 traits: {effective:.0f} effective draws in {seconds:.0f} s, {gain:.1f} times the "
        f"{theirs / before:.1f} a second of 0.3.0; target 4",
        gain >= 4,
    )
    effective, seconds = sampled(50, draws=500)
    yield Ratio("50 traits, 500 draws a chain", seconds, "0.3.0 on 20 traits", before, 5)
    yield Check(f"{effective:.0f} effective draws; target 400", effective >= 400)
