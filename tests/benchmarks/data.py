"""The data sets that benchmarks share: simulated ones, and models of the public ones."""

import numpy as np
import pandas as pd

import bayespen as bp
from tests.samples import quietly

WHEAT = ["env1", "env2", "env4", "env5"]
PUBLIC = {
    "gryphon": {"traits": ["bwt", "tarsus"], "id": "animal"},
    "bluetit": {
        "traits": ["tarsus", "back"],
        "id": "animal",
        "fixed": "sex",
        "random": ["fosternest"],
    },
    "milk": {
        "traits": ["milk", "fat", "prot", "scs"],
        "id": "id",
        "fixed": "C(lact)",
        "random": ["herd"],
        "permanent": True,
    },
    "barley": {
        "traits": ["yield", "height", "protein"],
        "id": "gen",
        "fixed": "env",
        "permanent": True,
    },
    "maize": {"traits": ["EarHT", "dpoll", "EarDia"], "id": "Taxa"},
    "merino": {
        "traits": ["Densty", "Length", "Flcwt"],
        "id": "animal",
        "fixed": "Sex + C(Yearbi)",
    },
    "wheat": {"traits": WHEAT, "id": "id"},
}


def public_model(folder, name, traits=None):
    files = folder / name
    if name == "rice":
        data = pd.read_csv(files / "traits.csv")
        related = bp.read_relationship(files / "relationship.csv.gz")
        return quietly(bp.Model, data, list(data.columns[1:]), "line", related)
    markers = sorted(files.glob("genotypes.csv*"))
    related = bp.genomic_relationship(markers[0]) if markers else files / "pedigree.csv"
    options = PUBLIC[name] | ({"traits": traits} if traits else {})
    return quietly(bp.Model, files / "traits.csv", relationship=related, **options)


def afresh(model):
    """The same model, without the engine that an earlier fit has left with it."""
    return model.with_values(model.design.y)


def truth(traits):
    lags = np.abs(np.subtract.outer(range(traits), range(traits)))
    return 0.4 * 0.5**lags, 0.6 * (0.2 + 0.8 * (lags == 0))


def generations(animals, sires=100):
    """Ten generations; each has its sires and random dams in the one before."""
    rng, size = np.random.default_rng(0), animals // 10
    before = np.repeat(np.arange(-1, 9) * size, size) + 1
    parents = before + rng.integers([[0], [size // 2]], [[sires], [size]], (2, animals))
    parents[:, :size] = 0
    return pd.DataFrame({"id": np.arange(1, animals + 1), "sire": parents[0], "dam": parents[1]})


def pedigree_model(animals, traits, groups=500, sires=100):
    """Random fixed groups, and a fifth of the cells missing."""
    rng, pedigree = np.random.default_rng(1), bp.read_pedigree(generations(animals, sires))
    data = bp.simulate(pedigree, *truth(traits), seed=1)
    names = list(data.columns[1:])
    data[names] = data[names].mask(rng.random((animals, traits)) < 0.2)
    data["group"] = rng.integers(groups, size=animals)
    return quietly(bp.Model, data, names, "id", pedigree, "C(group)")


def genomic_model(individuals, traits, missing=0.0):
    """Lines from twenty crosses, so that the matrix has structure."""
    rng = np.random.default_rng(2)
    frequencies = rng.beta(1, 1, (20, 1500))[rng.integers(20, size=individuals)]
    ids = [f"i{k}" for k in range(individuals)]
    related = bp.genomic_relationship(rng.binomial(2, frequencies), 0.05, ids=ids)
    data = bp.simulate(related, *truth(traits), seed=2)
    names = list(data.columns[1:])
    data[names] = data[names].mask(rng.random((individuals, traits)) < missing)
    return quietly(bp.Model, data, names, "id", related)
