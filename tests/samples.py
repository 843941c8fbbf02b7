"""Small simulated data sets for the tests."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

import bayespen as bp
from bayespen.model.drawing import draw_values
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


FEATURES = (
    "maternal",
    "regression",
    "classes",
    "partial",
    "kernel",
    "pedigree",
    "cross",
    "dominance",
    "groups",
    "spatial",
)


def mixture(seed, features, kind="pedigree", traits=2, size=50, missing=0.0, **options):
    """A model with some of `FEATURES`, and values simulated from `random_stack`."""
    rng = np.random.default_rng(seed)
    ids, founders = np.array([f"a{i}" for i in range(size)]), max(size // 6, 6)
    # Even numbers are sires and odd ones dams, and both are few, so that families are large.
    parents = [[f"g{rng.integers(3)}" if "groups" in features else None] * 2 for _ in ids]
    for i in range(founders, size):
        pool = 2 * rng.integers(max(i // (6 if size > 60 else 2), 3), size=2) + [0, 1]
        parents[i] = ids[pool].tolist()
    groups = sorted({sire for sire, _ in parents[:founders]}) if "groups" in features else False
    related = quietly(bp.Pedigree, ids, *zip(*parents, strict=True), groups=groups)
    who = np.repeat(np.arange(founders, size), 4 if "regression" in features else 2)
    names = [f"t{i}" for i in range(traits)]
    data = pd.DataFrame(rng.normal(size=(len(who), traits)), columns=names)
    data = data.mask(rng.random(data.shape) < missing).assign(
        id=ids[who],
        dam=[parents[i][1] for i in who],
        sex=rng.choice(["f", "m"], len(who)),
        age=rng.uniform(2, 9, len(who)).round(1),
        site=rng.choice(list("xyz"), len(who)),
        pen=rng.choice(list("abcdefghijkl"), len(who)),
        mate=rng.choice(ids[:14], len(who)),
        w=rng.uniform(0.5, 2, len(who)),
    )
    # Two fields with holes, from a stream of their own.
    plots = np.random.default_rng(seed).permutation(len(who) + 12)[: len(who)]
    data = data.assign(field=plots % 2, row=plots // 12, col=plots % 12 // 2)
    terms = {
        "maternal": bp.Maternal("dam"),
        "partial": bp.Term("pen", traits=names[-1:]),
        "kernel": bp.Term("kernel", "mate", relationship=marker_relationship(rng, 14, 9)),
        "pedigree": bp.Term("service", "mate:sex", relationship=random_pedigree(rng, 14, 4)),
        "cross": "pen:sex",
        "dominance": bp.Dominance(),
        "spatial": bp.Spatial("row", "col", by="field", start=(0.6, -0.3)),
    }
    if kind == "matrix":
        related = marker_relationship(rng, size, size // 2 if seed % 2 else 3 * size)
    model = quietly(
        bp.Model, data, names, "id", related, "sex + age",
        [term for name, term in terms.items() if name in features],
        regression=bp.Legendre("age", 1 + seed % 2) if "regression" in features else None,
        residual_by="site" if "classes" in features else None, **options,
    )  # fmt: skip
    return model.with_values(draw_values(model.design, random_stack(model, seed), rng))


def random_stack(model, seed):
    """Covariance matrices for any model, in standard units, with traits on different scales."""
    rng, shape = np.random.default_rng(seed), model.design.components
    scale = np.tile(10.0 ** np.arange(shape.traits), shape.widths[0])
    matrices = [covariance(rng, shape.order) * np.outer(scale, scale) for _ in model.terms]
    return shape.padded(np.array(matrices))


def with_responses(model, kinds, seed=0):
    """The same design, with its traits cut into categories or turned into counts."""
    rng, records = np.random.default_rng(seed), model.records
    for trait, kind in zip(model.traits, kinds, strict=True):
        latent = (records[trait] - records[trait].mean()) / records[trait].std()
        if kind == "poisson":
            records[trait] = (0.0 * latent) + rng.poisson(np.exp(latent.fillna(0.0) + 0.5))
        elif kind != "normal":
            cuts = [0.2] if kind == "binary" else [-0.7, 0.0, 0.9]
            records[trait] = (0.0 * latent) + np.digitize(latent.fillna(0.0), cuts)
    response = dict(zip(model.traits, kinds, strict=True))
    return quietly(
        bp.Model, records, relationship=model.relationship, **model.settings, response=response
    )


def with_errors(model):
    """The model with a known error variance for each cell."""
    known = np.random.default_rng(0).gamma(2.0, 0.3, model.design.y.shape)
    return model._changed(design=replace(model.design, error_variances=known))
