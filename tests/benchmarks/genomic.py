"""The shrunk matrix from a simulated .bed file, against the bare product of the decoded matrix.

Each runs once, in a process of its own with one BLAS thread, and CPU times are compared.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
from bed_reader import open_bed
from threadpoolctl import threadpool_limits

import bayespen as bp
from tests.benchmarks.harness import Check, Ratio, apart

LINES, MARKERS = 3_500, 50_000


def write_bed(path):
    """Draw four calls a byte, of which 1% are missing."""
    rng = np.random.default_rng(0)
    shares = np.array([0.09, 0.01, 0.41, 0.49])
    chances = np.einsum("a,b,c,d->abcd", *[shares] * 4).ravel()
    with path.open("wb") as file:
        file.write(b"\x6c\x1b\x01")
        for _ in range(MARKERS // 1000):
            file.write(rng.choice(256, 1000 * LINES // 4, p=chances).astype(np.uint8).tobytes())
    path.with_suffix(".fam").write_text("".join(f"f L{i} 0 0 0 -9\n" for i in range(LINES)))
    path.with_suffix(".bim").write_text("".join(f"1 m{k} 0 {k} A G\n" for k in range(MARKERS)))


def measure(job, path):
    build = bp.genomic_relationship
    if job == "bare":
        w = open_bed(path).read(dtype="float64")
        for start in range(0, MARKERS, 1000):
            np.nan_to_num(w[:, start : start + 1000], copy=False)
    with threadpool_limits(1):
        start = time.process_time()
        matrix = w @ w.T if job == "bare" else build(path, shrink=True)
        seconds = time.process_time() - start
    assert len(matrix) == LINES
    return seconds


def run():
    with tempfile.TemporaryDirectory() as folder:
        write_bed(path := Path(folder, "simulated.bed"))
        (ours, peak), (bare, _) = (apart(measure, job, path) for job in ("ours", "bare"))
    yield Ratio(f"{LINES:,} individuals × {MARKERS:,} markers", ours, "W @ W.T", bare, 2)
    yield Check(f"peak memory {peak:.2f} GB; target under 1", peak < 1)
