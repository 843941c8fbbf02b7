"""Effective draws a second of the worst covariance, against the exact NUTS of release 0.2.0."""

import io
import pickle
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import bayespen as bp
from tests.benchmarks.data import PUBLIC, afresh, public_model
from tests.benchmarks.harness import Check, command, reference_folder, timed
from tests.samples import quietly

RELEASE = "a902af5"
SCRIPT = """
import pickle, sys, time
import bayespen as bp
assert bp.__version__ == "0.2.0"
data, markers, options = pickle.loads(open("job", "rb").read())
def model():
    return bp.Model(data, relationship=bp.genomic_relationship(markers), **options)
if __name__ == "__main__":
    bp.sample(model(), draws=8, tune=10, chains=1, progress=False)
    fresh, start = model(), time.perf_counter()
    tree = bp.sample(fresh, seed=1, progress=False)
    print(tree.attrs["min_ess_bulk"] / (time.perf_counter() - start))
"""


def archive_of(release):
    """Return the package at a commit, or None without the project's history."""
    git = subprocess.run(["git", "archive", release, "bayespen"], capture_output=True, check=False)
    return None if git.returncode else git.stdout


def released_output(archive, script, job=None):
    with tempfile.TemporaryDirectory() as place, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(place, filter="data")
        Path(place, "job").write_bytes(pickle.dumps(job))
        Path(place, "run.py").write_text(script)
        return command(sys.executable, "run.py", cwd=place)[0].stdout


def released_rate(archive, script, job):
    return float(released_output(archive, script, job))


def run():
    if (archive := archive_of(RELEASE)) is None or (folder := reference_folder()) is None:
        yield Check("skipped: it needs the project's history and BAYESPEN_REFERENCE_DATA")
        return
    for name in ("maize", "barley"):
        files = folder.resolve() / name
        job = files / "traits.csv", next(files.glob("genotypes.csv*")), PUBLIC[name]
        theirs = released_rate(archive, SCRIPT, job)
        model = public_model(folder, name)
        quietly(bp.sample, model, draws=10, tune=20, progress=False)
        for seed in range(3):
            tree, seconds = timed(quietly, bp.sample, afresh(model), seed=seed, progress=False)
            effective = tree.attrs["min_ess_bulk"]
            yield Check(
                f"{name}: {effective:.0f} effective draws in {seconds:.1f} s, "
                f"{effective / seconds / theirs:.0f} times the {theirs:.2g} a second of 0.2.0; "
                "target 10",
                effective >= max(400, 10 * theirs * seconds),
            )
