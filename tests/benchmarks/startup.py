"""The demo's first and later runs. An empty numba cache stands for a new installation."""

import os
import sys
import tempfile

from tests.benchmarks.harness import Check, Ratio, command


def run():
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
        demo = [
            command(sys.executable, "-m", "bayespen", "demo", env=environment) for _ in range(3)
        ]
    bare = min(command(sys.executable, "-c", "import pymc")[1] for _ in range(3))
    yield Ratio("the first demo", demo[0][1], "import pymc", bare, 20)
    said = ["Compiling" in done.stderr for done, _ in demo]
    yield Check("it alone says that it is compiling", said == [True, False, False])
    yield Ratio("a later demo", min(seconds for _, seconds in demo[1:]), "import pymc", bare, 4)
    done, seconds = command(sys.executable, "-X", "importtime", "-m", "bayespen", "--help")
    heavy = [name for name in ("numba", "pandas", "pymc") if f" {name}\n" in done.stderr]
    yield Check(
        f"--help takes {seconds:.2f} s and imports {heavy or 'no heavy library'}", not heavy
    )
