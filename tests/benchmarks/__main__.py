"""Run the named benchmarks, or all of them. The exit status is 1 if a target is missed."""

import argparse
import pkgutil
import sys
from importlib import import_module

from tests import benchmarks


def main():
    found = {module.name for module in pkgutil.iter_modules(benchmarks.__path__)}
    names = sorted(found - {"__main__", "harness", "data"})
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(names))
    chosen = parser.parse_args().names or names
    if unknown := set(chosen) - set(names):
        parser.error(f"no benchmark {', '.join(sorted(unknown))}; choose from {', '.join(names)}")
    met = True
    for name in chosen:
        for result in import_module(f"tests.benchmarks.{name}").run():
            print(f"{name}: {result}", flush=True)
            met &= result.met
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
