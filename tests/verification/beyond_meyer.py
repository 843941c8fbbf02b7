"""The adaptive estimator and the posterior estimators, on Meyer's cases and on fresh populations.

The exit status is 1 unless, at 100 sires, the adaptive estimator's genetic PRIAL reaches 74 for
five traits and 78 for nine, with at least 55 for the residual matrix.
"""

import argparse
import sys
from pathlib import Path

import bayespen as bp
from bayespen.study.cases import meyer_cases
from tests.verification.populations import populations

TARGETS = {5: 74, 9: 78}


def adaptive(options):
    met = True
    for label, sires, replicates in (
        ("Meyer's", 100, 200),
        ("Meyer's", 400, 50),
        ("fresh", 100, 20),
    ):
        for traits, target in TARGETS.items():
            # None of the populations at this seed was used in development.
            cases = meyer_cases(traits) if label == "Meyer's" else populations(traits, 40, seed=10)
            study = bp.run_study(
                cases,
                "correlation-both",
                "L5%",
                "adaptive",
                sires=sires,
                replicates=replicates,
                **options,
            )
            print(f"\n== {label} populations, {traits} traits\n{study}", flush=True)
            if (label, sires) == ("Meyer's", 100):
                prial = study.to_dict()["rows"][-1]["prial"]
                met &= prial["genetic"] >= target and prial["residual"] >= 55
    return met


def posterior(options):
    priors = ["log-eigen-both", "correlation-both", "hierarchical"]
    kinds = ["map", "posterior-mean", "posterior-entropy"]
    print(
        bp.run_study(
            meyer_cases(5)[::5], priors, (), kinds, replicates=20, intervals=True, **options
        )
    )
    return True


def main():
    parts = {"adaptive": adaptive, "posterior": posterior}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--checkpoint", type=Path)
    parser.add_argument("--workers", type=int)
    options = vars(parser.parse_args())
    met = [parts[part](options) for part in options.pop("parts")]
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
