"""Small simulated data sets for the tests."""

import warnings

import numpy as np
import pandas as pd

import bayespen as bp
from tests.textbook import tabular


def covariance(rng, size, scale=1.0):
    root = rng.normal(size=(size, size + 3))
    return scale * root @ root.T / (size + 3)


def random_pedigree(rng, size, founders=8):
    parents = [[None, None] for _ in range(size)]
    for i in range(founders, size):
        parents[i] = [f"a{rng.integers(i)}" if rng.random() < 0.9 else None for _ in range(2)]
    return bp.Pedigree([f"a{i}" for i in range(size)], *zip(*parents, strict=True))


def marker_relationship(rng, size, markers):
    w = rng.binomial(2, 0.4, (size, markers)).astype(float)
    w -= w.mean(axis=0)
    return bp.RelationshipMatrix(w @ w.T / (0.48 * markers), [f"a{i}" for i in range(size)])


def quietly(function, *args, **kwargs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bp.BayespenWarning)
        return function(*args, **kwargs)


def random_model(
    seed, kind="pedigree", traits=2, size=60, missing=0.0, repeats=False, weights=False, **options
):
    """A model with a factor, a covariate and a genetic signal."""
    rng = np.random.default_rng(seed)
    if kind == "pedigree":
        relationship = random_pedigree(rng, size)
        related, ids = tabular(relationship), relationship.ids
    elif kind == "matrix":
        relationship = marker_relationship(rng, size, size // 2 if seed % 2 else 3 * size)
        related, ids = relationship.values, relationship.ids
    else:
        relationship, related, ids = None, np.eye(size), pd.Index([f"a{i}" for i in range(size)])
    who = rng.integers(size, size=2 * size) if repeats else rng.permutation(size)[: size * 4 // 5]
    root = np.linalg.cholesky(related + 1e-9 * np.eye(size))
    genetic = root @ rng.multivariate_normal(np.zeros(traits), covariance(rng, traits), size)
    y = genetic[who] + rng.multivariate_normal(np.zeros(traits), covariance(rng, traits), len(who))
    y[rng.random(y.shape) < missing] = np.nan
    names = [f"t{i}" for i in range(traits)]
    data = pd.DataFrame(y * 10.0 ** np.arange(traits) + 5, columns=names).assign(
        id=ids[who],
        sex=rng.choice(["f", "m"], len(who)),
        year=rng.normal(20, 3, len(who)),
        pen=rng.choice(list("abcdefghijkl"), len(who)),
        w=rng.uniform(0.5, 2, len(who)),
    )
    options.setdefault("fixed", "sex + year")
    return quietly(
        bp.Model, data, names, "id", relationship, weights="w" if weights else None, **options
    )


def half_sibs(seed, genetic, residual, sires=60, progeny=8):
    """A table of paternal half sibs, with traits t0, t1, ..."""
    rng = np.random.default_rng(seed)
    genetic, residual = np.atleast_2d(genetic), np.atleast_2d(residual)
    zero = np.zeros(len(genetic))
    y = np.repeat(rng.multivariate_normal(zero, genetic / 4, sires), progeny, axis=0)
    y += rng.multivariate_normal(zero, residual + 0.75 * genetic, sires * progeny)
    data = pd.DataFrame(y, columns=[f"t{i}" for i in range(len(genetic))])
    return data.assign(sire=np.repeat([f"s{i}" for i in range(sires)], progeny))


def half_sib_model(data, traits=None, **options):
    traits = traits or [name for name in data if name.startswith("t")]
    return quietly(bp.Model, data, traits, "sire", family="half-sib", **options)
