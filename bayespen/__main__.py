"""The program ``bayespen``, which is also ``python -m bayespen``."""

import gc
import sys

from bayespen.cli import main


def run() -> int:
    """Run the command line in a process of its own, which can then be set up to start quickly."""
    # Imports make half a million lasting objects, which the collector would search many times over.
    gc.set_threshold(50_000)
    # Where Dask is installed, xarray imports it, only to learn its types. --workers may need it.
    if not any(word.startswith("--workers") for word in sys.argv):
        sys.modules.setdefault("dask", None)  # type: ignore[arg-type]
    status = main()
    # This spares one more search at the exit.
    gc.freeze()
    return status


if __name__ == "__main__":
    sys.exit(run())
