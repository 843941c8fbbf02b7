"""Jobs too large for memory, and installations that cannot be written to."""

import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pandas as pd
import psutil
import pytest

import bayespen as bp
from bayespen import memory
from tests.samples import half_sib_model, quietly

linux = pytest.mark.skipif(sys.platform != "linux", reason="the limits are those of Linux")


@pytest.fixture
def two_gigabytes():
    process = psutil.Process()
    before = process.rlimit(psutil.RLIMIT_AS)
    process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + 2 * 10**9, before[1]))
    yield
    process.rlimit(psutil.RLIMIT_AS, before)


def table(records, **levels):
    rng = np.random.default_rng(0)
    columns = {name: rng.integers(1, size + 1, size=records) for name, size in levels.items()}
    return pd.DataFrame({"t": rng.normal(size=records), **columns})


def many_traits():
    data = bp.simulate_half_sibs(np.eye(300), np.eye(300), 100, 8, seed=0)
    bp.fit(half_sib_model(data.assign(pen=data.index % 30), random="pen"))


JOBS = {
    "300 traits": many_traits,
    "draws in all": lambda: bp.sample(bp.example(), draws=10**9),
    "replicates": lambda: bp.bootstrap(bp.fit(bp.example()), 10**9),
    "fixed effects": lambda: half_sib_model(
        table(40_000, sire=50, a=12_000, b=12_000), fixed="C(a) + C(b)"
    ),
    "40,000 individuals": lambda: bp.Pedigree(range(1, 40_001), *[[0] * 40_000] * 2).matrix(),
}


@linux
@pytest.mark.parametrize("job", JOBS)
def test_a_job_beyond_the_address_space_is_refused(job, two_gigabytes):
    with pytest.raises(bp.InputError, match=f"{job}.* needs about .* ulimit -v leaves"):
        JOBS[job]()


@pytest.mark.parametrize(
    ("line", "folder", "name"),
    [("0::", "", "memory.max"), ("4:cpu,memory:", "memory", "memory.limit_in_bytes")],
)
def test_the_limit_of_a_job_in_a_cgroup_of_its_own(tmp_path, line, folder, name):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(f"7:pids:/other\n{line}/slurm/job_7/step_0\n")
    limits = {"other": "5", "slurm": "9000", "slurm/job_7": "4000", "slurm/job_7/step_0": "max"}
    for group, limit in limits.items():
        (place := tmp_path / "sys/fs/cgroup" / folder / group).mkdir(parents=True)
        (place / name).write_text(limit + "\n")
    assert sorted(memory.cgroup_limits(tmp_path)) == [4000, 9000]


def test_an_interaction_has_only_the_cells_that_occur():
    data = table(3000, sire=40, pen=300).assign(farm=lambda d: d["pen"] % 30)
    nested, plain = (half_sib_model(data, fixed=text) for text in ("0 + C(farm):C(pen)", "C(pen)"))
    assert len(nested.fixed_columns) == 300 and not nested.to_dict()["traits"]["t"]["dropped"]
    np.testing.assert_allclose(bp.fit(nested).genetic, bp.fit(plain).genetic, rtol=1e-4)


def test_interactions_are_those_of_formulaic():
    import formulaic

    data = table(400, sire=20, a=3, b=4).assign(x=np.linspace(1, 2, 400))
    text = "C(a) * C(b) * x + C(a):I(x**2)"
    model = quietly(bp.Model, data, "t", "sire", fixed=text)
    expected = formulaic.model_matrix(text, data)
    assert [n.replace(" ", "") for n in model.fixed_columns] == [
        n.replace(" ", "") for n in expected.columns
    ]
    np.testing.assert_allclose(model.design.x.toarray(), expected)


@pytest.fixture
def copy(tmp_path):
    """A copy of the package with a kernel that calls another, and a way to run Python on it."""
    ignored = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(Path(bp.__file__).parent, tmp_path / "bayespen", ignore=ignored)
    start = "from bayespen.kernels.compiler import kernel\n"
    (package / "inner.py").write_text(f"{start}@kernel\ndef inner(): return 1\n")
    outer = "from bayespen.inner import inner\n@kernel\ndef outer(): return 10 * inner()\n"
    (package / "outer.py").write_text(start + outer)

    def python(more="", **variables):
        script = "from bayespen.outer import outer; print(outer(), len(outer.stats.cache_hits))"
        kept = {k: v for k, v in os.environ.items() if "CACHE" not in k and "XDG" not in k}
        done = subprocess.run(
            [sys.executable, "-c", script + more],
            cwd=tmp_path,
            env={**kept, **variables},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.split()

    return package, python


def test_a_kernel_is_compiled_again_when_one_that_it_calls_has_changed(copy):
    package, python = copy
    assert [python(), python()] == [["10", "0"], ["10", "1"]]
    (package / "inner.py").write_text((package / "inner.py").read_text().replace("1", "2"))
    assert python() == ["20", "0"]
    # An index of another release may name a module that is gone.
    for index in (package / "__pycache__").glob("outer*.nbi"):
        index.write_bytes(pickle.dumps(numba.__version__) + b"cbayespen.gone\nClass\n.")
    assert python() == ["20", "0"]


@linux
def test_a_read_only_installation_and_home(copy, tmp_path):
    package, python = copy
    # Not even root can write below a file.
    (package / "__pycache__").touch()
    (tmp_path / "home").touch()
    places = {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path)}
    assert python("; import bayespen as bp; bp.to_pymc, bp.sample", **places) == ["10", "0"]
    assert python(**places) == ["10", "1"]
