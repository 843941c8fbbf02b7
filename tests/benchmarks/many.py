"""Fits of many traits: simulated lines with a dense matrix, and the wheat spectra."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import bayespen as bp
from tests.benchmarks.data import afresh, genomic_model
from tests.benchmarks.exact_nuts import archive_of, released_rate
from tests.benchmarks.harness import (
    Check,
    Ratio,
    apart,
    best_times,
    command,
    faster,
    reference_folder,
    timed,
)
from tests.samples import quietly


def auto(records, traits):
    quietly(bp.fit, genomic_model(200, 50), "auto", progress=False)
    model = genomic_model(records, traits)
    before = timed(np.linalg.eigh, model.relationship.values)[1]
    fit, seconds = timed(quietly, bp.fit, model, "auto")
    after = timed(np.linalg.eigh, model.relationship.values)[1]
    return seconds, min(before, after), fit.converged, fit.iterations


def against_eigh(records, traits, most, memory):
    (seconds, yardstick, converged, iterations), peak = apart(auto, records, traits)
    job = f"auto, {traits:,} traits and {records:,} records"
    yield Ratio(job, seconds, "numpy.linalg.eigh of the matrix", yardstick, most)
    yield Check(
        f"{iterations} evaluations; peak memory {peak:.2f} GB; target {memory}",
        converged and peak < memory,
    )


RELEASED = """
import pickle, time, warnings
import bayespen as bp
assert bp.__version__ == "0.3.0"
warnings.simplefilter("ignore")
records, values, ids = pickle.loads(open("job", "rb").read())
related, traits = bp.RelationshipMatrix(values, ids), [name for name in records if name != "id"]
bp.fit(bp.Model(records, traits[:8], "id", related), progress=False)
model, start = bp.Model(records, traits, "id", related), time.perf_counter()
bp.fit(model, progress=False)
print(time.perf_counter() - start)
"""


def boundary():
    if (archive := archive_of("50bae94")) is None:
        yield Check("skipped: it needs the project's history")
        return
    model = genomic_model(1000, 40)
    job = model.records, model.relationship.values, list(model.relationship.ids)
    theirs, fit = released_rate(archive, RELEASED, job), bp.fit(model, progress=False)
    (ours,) = best_times(lambda: bp.fit(afresh(model), progress=False), repeats=3)
    yield faster("plain REML, 40 traits", ours, "0.3.0", theirs, 5)
    yield Check(f"G has rank {fit.ranks['genetic']}", fit.converged and fit.on_boundary)


def with_gaps():
    whole = genomic_model(1000, 100)
    records = whole.records
    records.loc[records.index[::2], "t1"] = np.nan
    gapped = quietly(bp.Model, records, relationship=whole.relationship, **whole.settings)
    jobs = (lambda m=m: quietly(bp.fit, afresh(m), "auto", progress=False) for m in (gapped, whole))
    gaps, complete = best_times(*jobs, repeats=2)
    yield Ratio(
        "auto, 100 traits of which one has half its records", gaps, "the complete data", complete, 3
    )


def spectra():
    if (folder := reference_folder()) is None:
        yield Check("skipped: it needs BAYESPEN_REFERENCE_DATA")
        return
    files = folder / "spectra"
    words = [sys.executable, "-m", "bayespen", "fit", "--id", "line", "--penalty", "auto"]
    words += ["--genotypes", files / "genotypes.csv.gz", "--traits"]
    few = min(command(*words, "E1,wl392,wl394", files / "traits.csv.gz")[1] for _ in range(3))
    done, many = command(*words, "E1,wl*", files / "traits.csv.gz")
    yield Ratio("the command on a yield and 250 bands", many, "three traits", few, 20)
    records = pd.read_csv(files / "traits.csv.gz", dtype={"line": str})
    records.loc[records.index[::2], "E1"] = np.nan
    with tempfile.TemporaryDirectory() as name:
        records.to_csv(gapped := Path(name) / "traits.csv", index=False)
        half, gaps = command(*words, "E1,wl*", gapped)
    yield Ratio("the same with the yields of half the lines", gaps, "all yields", many, 3)
    yield Check("both converged", "DID NOT" not in done.stdout + half.stdout)


def run():
    yield from against_eigh(2000, 200, 10, 1.5)
    yield from boundary()
    yield from with_gaps()
    yield from spectra()
