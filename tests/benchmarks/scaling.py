"""How the time and memory of a REML fit grow with records and traits, on simulated data."""

import tracemalloc

import numpy as np

import bayespen as bp
from bayespen.likelihood import engine_for
from tests.benchmarks.data import afresh, genomic_model, pedigree_model, truth
from tests.benchmarks.harness import Check, timed
from tests.samples import half_sib_model, half_sibs


def half_sib(records, traits):
    return half_sib_model(half_sibs(0, *truth(traits), records // 10, 10))


def pedigree(records, traits):
    return pedigree_model(records, traits, groups=20, sires=20)


SERIES = {
    "half sibs, 5 traits, by records": [(half_sib, n, 5) for n in (30_000, 90_000, 300_000)],
    "pedigree with gaps, 3 traits, by records": [(pedigree, n, 3) for n in (5000, 15_000, 50_000)],
    "dense matrix, 5 traits, by records": [(genomic_model, n, 5) for n in (250, 750, 2500)],
    "dense matrix with gaps, 2 traits, by records": [
        (genomic_model, n, 2, 0.3) for n in (100, 300, 1000)
    ],
    "half sibs, 30,000 records, by traits": [(half_sib, 30_000, q) for q in (3, 9, 30)],
    "pedigree with gaps, 3,000 records, by traits": [(pedigree, 3000, q) for q in (2, 5, 10)],
}


def run():
    for title, jobs in SERIES.items():
        found = []
        for make, records, traits, *more in jobs:
            model = make(records, traits, *more)
            point = np.array(truth(traits))
            # One evaluation compiles what is needed; the next shows the memory of the arrays.
            engine_for(model.design).evaluate(point)
            tracemalloc.start()
            engine_for(afresh(model).design).evaluate(point)
            peak = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
            fit, seconds = timed(bp.fit, afresh(model))
            size = traits if title.endswith("traits") else records
            found.append(f"{size:,}: {seconds:.2f} s, {fit.iterations} iterations, {peak:.0f} MB")
        yield Check(f"{title}: {'; '.join(found)}")
