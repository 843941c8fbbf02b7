"""Six families of populations, each with numbered sets.

`TEST_SETS` give the published figures. Each is measured once, when what it judges is fixed: a new
penalty needs new sets for both parts, and a new base measure needs them for the intervals alone.
Only the real designs have further terms, so a change to their prior needs a new set of no other
family. A higher number draws a new set, and constants may be chosen on any spent one. Meyer's cases
are the exception: only set 0 is apart from the published ones. All data are simulated; the last
family takes its truths and its designs from the public data.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

import bayespen as bp
from bayespen.arrays import correlation, outer
from bayespen.study.cases import Case, meyer_cases
from tests.benchmarks.data import public_model
from tests.samples import quietly
from tests.verification.populations import correlations, patterns, populations, scaled, shares

# For half sibs, and for the real designs.
TEST_SETS = {"points": (3, 3), "intervals": (8, 14)}
TRAITS, SIRES = (2, 3, 5, 9), (50, 100, 400)
# The populations of a family's set for each number of traits. Each has one number of sires.
COUNT = 12
# Entropy loss needs a truth of full rank, so an estimate on the boundary is lifted to this share.
LEAST_SHARE = 0.01


class Setting(NamedTuple):
    """A population and its design: a number of sires with ten progeny each, or a model."""

    case: Case
    design: object


def tight(rng, size):
    """Correlations of both signs, mostly between 0.5 and 0.9."""
    loadings = rng.normal(size=(size, rng.integers(1, 3)))
    common = rng.uniform(0.6, 0.92)
    return common * correlation(loadings @ loadings.T) + (1 - common) * np.eye(size)


def strong(rng, size, _):
    """The residual correlations are anything from unrelated to the genetic ones to the same."""
    genetic, likeness = tight(rng, size), rng.uniform(0, 1)
    residual = likeness * genetic + (1 - likeness) * tight(rng, size)
    return scaled(rng, rng.uniform(0.1, 0.7, size), genetic, residual)


def opposed(rng, size, number):
    """In turn: a trade-off within the genes alone, and one trait in several sexes or sites."""
    if number % 2:
        alike = np.sqrt(rng.uniform(0.85, 0.98) * rng.uniform(0.97, 1.0, size))
        genetic = np.where(np.eye(size), 1.0, outer(alike))
        residual = correlations(rng, size) * rng.uniform(0, 0.5)
        heritabilities = rng.uniform(0.15, 0.5) * rng.uniform(0.75, 1.25, size)
        return scaled(rng, heritabilities, genetic, np.where(np.eye(size), 1.0, residual))
    signs = (-1.0) ** np.arange(size)
    genetic = np.where(np.eye(size), 1.0, outer(signs * np.sqrt(rng.uniform(0.3, 0.8, size))))
    residual = np.where(np.eye(size), 1.0, outer(np.sqrt(rng.uniform(0.1, 0.7, size))))
    return scaled(rng, shares(rng, size), genetic, residual)


def faint(rng, size, _):
    """A third of the traits, and at least one, have heritabilities of 0.01 to 0.05."""
    heritabilities, few = shares(rng, size), max(size // 3, 1)
    heritabilities[:few] = rng.uniform(0.01, 0.05, few)
    return scaled(rng, heritabilities, *patterns(rng, size))


GENERATED = {"strong": strong, "opposed": opposed, "faint": faint}
FAMILIES = ("meyer", "own", *GENERATED, "real")


def _cases(family, size, part):
    if family == "meyer":
        cases = meyer_cases(size) if size in (5, 9) else []
        # A chessboard: each half has every set of heritabilities and every scenario. There are no
        # more cases, so all sets from 1 share theirs, and go round the three numbers of sires.
        sets = 12 if size == 5 else 10
        return [case for k, case in enumerate(cases) if (k % sets + k // sets) % 2 == min(part, 1)]
    if family == "own":
        return populations(size, COUNT, seed=100 + part)
    rng = np.random.default_rng([FAMILIES.index(family), size, part])
    return [Case(f"{family}-{size}-{k}", GENERATED[family](rng, size, k)) for k in range(COUNT)]


# For sets 0 to 2, public data and their traits. The traits of the rice are taken by their places.
REAL = (
    [("maize", None), ("milk", None), ("merino", ["Crimp", "Diamtr", "Bodywt"])],
    [("bluetit", None), ("wheat", None), ("barley", None), ("merino", None)],
    [
        ("barley", ["hddate", "lodging"]),
        ("barley", ["amylase", "diapow", "malt"]),
        ("merino", ["Birwt", "Weanwt"]),
        ("merino", ["Yield", "Wrinkl", "Woolwt"]),
    ],
)
RICE = (slice(1, None, 2), slice(2, None, 2), slice(None, 0, -1))
# Later sets draw traits at random from every real data set with relatives: how many, and from
# which of its columns.
DRAWN = {
    "bluetit": ((2,), "tarsus|back"),
    "maize": ((2,), "(?!Taxa).*"),
    "milk": ((2, 3), "milk|fat|prot|scs"),
    "wheat": ((2, 3), "env."),
    "barley": ((2, 3, 5), "(?!gen|env).*"),
    "merino": ((2, 3, 5), ".*wt|Crimp|Densty|Diamtr|Yield|Wrinkl|Length"),
    "rice": (TRAITS, "(?!line).*"),
}


def _real_traits(folder, part):
    """Yield the name of a case, which seeds its replicates, the data set and the traits."""
    columns = {name: pd.read_csv(folder / name / "traits.csv", nrows=0).columns for name in DRAWN}
    if part < len(REAL):
        for name, traits in REAL[part]:
            yield f"{name}-{len(traits)}" if part == 2 else name, name, traits
        for size in TRAITS:
            yield f"rice-{size}", "rice", list(columns["rice"][RICE[part]][-size:])
        return
    rng = np.random.default_rng([FAMILIES.index("real"), part])
    for name, (sizes, pattern) in DRAWN.items():
        pool = columns[name][columns[name].str.fullmatch(pattern)]
        for size in sizes:
            chosen = np.sort(rng.choice(len(pool), size, replace=False))
            yield f"{name}-{size}-{part}", name, list(pool[chosen])


def _real_model(folder, name, traits):
    if name != "rice":
        return public_model(folder, name, traits)
    rice = pd.read_csv(folder / "rice/traits.csv").dropna(subset=traits)
    related = bp.read_relationship(folder / "rice/relationship.csv.gz")
    return quietly(bp.Model, rice, traits, "line", related)


def _lifted(matrices):
    root = np.linalg.cholesky(matrices.sum(axis=0))
    values, vectors = np.linalg.eigh(np.linalg.inv(root) @ matrices @ np.linalg.inv(root).T)
    axes = root @ vectors
    return axes * np.maximum(values, LEAST_SHARE)[:, None] @ axes.swapaxes(1, 2)


def settings(family, part, folder=None):
    """Return one set of a family. ``folder`` holds the public data."""
    if family == "real":
        models = [(case, _real_model(folder, *of)) for case, *of in _real_traits(folder, part)]
        fits = [(name, quietly(bp.fit, model, progress=False)) for name, model in models]
        return [
            Setting(Case(name, _lifted(fit._matrices) / fit.model.design.units), fit.model)
            for name, fit in fits
        ]
    cases = [case for size in TRAITS for case in _cases(family, size, part)]
    return [
        Setting(case, SIRES[(k + k // 6 + max(part - 1, 0)) % 3]) for k, case in enumerate(cases)
    ]
