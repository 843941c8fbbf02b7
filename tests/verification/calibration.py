"""Simulation-based calibration of every family of proper priors (Talts et al. 2018).

Covariances are drawn from the prior by an independent sampler, and data from them. The truth's rank
among the posterior draws must then be uniform. Where the phenotypic scale is improper, the
posterior is equivariant under changes of that scale, so ranks of quantities that do not depend on
it are uniform at any fixed scale; only those are ranked.

Four runs go through `sample` and its surrogate, on pedigrees: two with gaps and a further term, one
with maternal effects, and one with a regression. Two have a binary trait beside a normal one, with
gaps. One more leaves out the Jacobian of the eigendecomposition, and must fail. Four draw ψ from
the hyperprior first, and rank it too.
"""

import argparse
import json
import sys
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy import linalg, special, stats

import bayespen as bp
from bayespen.arrays import diagonal, outer, pack, pooled
from bayespen.bayes.chains import run_once
from bayespen.bayes.settings import SamplerSettings
from bayespen.bayes.target import target_for
from bayespen.likelihood import engine_for
from bayespen.model.drawing import draw_values
from bayespen.parallel import run_tasks, task_seed
from bayespen.priors.prior import WIDE
from bayespen.statistics.labels import Labels
from bayespen.statistics.variables import as_dataset, matrices_of
from tests.bayes.priors import HELD, HIGH, LOW, PRIORS, TOTAL, from_eigenvalues, lkj
from tests.penalties import formulas
from tests.samples import half_sib_model, half_sibs, mixture, quietly, random_model

BROKEN = "beta-moments, Jacobian removed"
UNTIDY = "inverse-wishart, by a surrogate"
TERMS = {
    "inverse-wishart, maternal": {"features": {"maternal", "partial"}, "missing": 0.2},
    "inverse-wishart, regression": {"features": {"regression"}, "traits": 1, "permanent": True},
}
LATENT = {
    "lkj, binary": ["normal", "binary"],
    "auto, binary and ordinal": ["normal", "binary", "ordinal"],
}
FURTHER = "auto, with a further term"
SUMMED = [
    f"{name}, hyperprior"
    for name in ("log-eigen", "beta-moments", "covariance-both", "correlation-both")
]
RUNS = [*PRIORS, BROKEN, UNTIDY, *TERMS, *LATENT, FURTHER, *SUMMED]
KEPT, THIN, BINS, LEVEL = 49, 4, 5, 0.01


def quantities(model, penalty, points):
    named = Labels.of(model).dataset(points, ["draw"])
    found = [named["canonical_eigenvalues"], engine_for(model.design).value_and_gradient(points)[0]]
    if penalty.base_measure != "canonical":
        pairs = np.tril_indices(3, -1)
        found += [named["heritability"]]
        found += [named[f"{term}_correlation"].to_numpy()[:, *pairs] for term in model.terms]
    if penalty.base_measure == "auto":
        # How near singular G is, and any further term's share of the variance.
        found.append(np.linalg.slogdet(named["genetic_correlation"])[1])
        found += [diagonal(named[t].data / named["phenotypic"].data) for t in model.terms[1:-1]]
    if penalty.base_measure in ("flat", "deviations"):
        found.append(pack(points))
    return np.column_stack(found)


def untidy(name, truth, seed):
    """A pedigree with gaps, and pens as a further term."""
    design = random_model(0, traits=3, size=200, missing=0.25, random=["pen"])
    data = bp.simulate(design, truth[0], truth[2], further={"pen": truth[1]}, seed=seed)
    model = design.with_values(data[list(design.traits)].to_numpy())
    assert np.isnan(model.design.y).any()
    penalty = bp.penalties.InverseWishart(V=np.diag(np.diag(TOTAL)) / 2, nu=6.0)
    penalty = bp.penalties.Auto() if name == FURTHER else penalty
    tree = quietly(
        bp.sample, model, penalty, draws=KEPT * THIN, chains=1, seed=seed, progress=False
    )
    points = pooled(matrices_of(as_dataset(tree)))[::THIN]
    values = quantities(model, penalty, np.array([truth, *points]))
    used = json.loads(tree.attrs["correction"])["used"]
    return (values[1:] < values[0]).sum(axis=0), tree.attrs["divergences"] / (KEPT * THIN), used


def with_terms(name, seed):
    """Each matrix is inverse Wishart at its own size, and SciPy draws it."""
    design, rng, nu = mixture(1, size=120, **TERMS[name]), np.random.default_rng(seed), 8.0
    shape = design.design.components
    scales = {term: np.eye(size) for term, size in zip(design.terms, shape.sizes, strict=True)}
    truth = np.zeros(shape.pattern.shape)
    for matrix, pattern, scale in zip(truth, shape.pattern, scales.values(), strict=True):
        matrix[pattern] = np.ravel(stats.invwishart(nu, nu * scale).rvs(random_state=rng))
    model = design.with_values(draw_values(design.design, truth, rng))
    penalty = bp.penalties.InverseWishart(V=scales, nu=nu)
    tree = quietly(
        bp.sample, model, penalty, draws=KEPT * THIN, chains=1, seed=seed, progress=False
    )
    points = np.array(
        [shape.padded(truth), *pooled(Labels.of(model).stack(as_dataset(tree)))[::THIN]]
    )
    likelihood = [engine_for(model.design).value(point) for point in points]
    shares = Labels.of(model).dataset(points, ["draw"])["heritability"]
    values = np.column_stack([pack(points)[:, shape.live], shares, likelihood])
    used = json.loads(tree.attrs["correction"])["used"]
    return (values[1:] < values[0]).sum(axis=0), tree.attrs["divergences"] / (KEPT * THIN), used


def with_categories(name, truth, seed):
    """Data with a nearly empty category are drawn again, which leaves the ranks uniform."""
    kinds, rng, thin = LATENT[name], np.random.default_rng(seed), 3 * THIN
    size, penalty = len(kinds), "auto"
    design = random_model(0, traits=size, size=150, missing=0.15, fixed=None)
    while True:
        if name.startswith("lkj"):
            deviations, penalty = np.abs(rng.standard_t(5, (2, 2))), bp.penalties.LKJ(nu=5, scale=1)
            deviations[1, 1], related = 1.0, 2.0 * rng.beta(2, 2, (2, 1, 1)) - 1.0
            truth = np.where(np.eye(2), 1.0, related) * outer(deviations)
        scale = np.append(1.0, np.sqrt(np.diag(truth[1]))[1:])
        truth = truth / outer(scale)
        values, spread = (
            draw_values(design.design, truth, rng),
            WIDE * np.sqrt(np.diag(truth.sum(axis=0))),
        )
        values += spread * rng.normal(size=size)
        cut = spread[-1] * abs(rng.normal())
        values[:, 1:] = (values[:, 1:] > 0.0) * 1.0 + (values[:, 1:] > cut) * (
            np.arange(1, size) == 2
        )
        data = design.with_values(values).records
        if all((data[f"t{t}"] == k).sum() >= 8 for t in range(1, size) for k in range(t + 1)):
            break
        if not name.startswith("lkj"):
            truth = auto_pool()[rng.integers(len(auto_pool()))]
    response = dict(zip(design.traits, kinds, strict=True))
    model = quietly(bp.Model, data, design.traits, "id", design.relationship, response=response)
    tree = quietly(
        bp.sample, model, penalty, draws=KEPT * thin, chains=1, seed=seed, progress=False
    )
    draws = as_dataset(tree).isel(chain=0, draw=slice(None, None, thin))
    named = Labels.of(model).dataset(np.array([truth, *matrices_of(draws)]), ["draw"])
    pairs = [
        named[f"{term}_correlation"].data[:, *np.tril_indices(size, -1)] for term in model.terms
    ]
    last = np.append(cut, draws["thresholds"]) if size == 3 else named["residual"][:, 0, 0]
    values = np.column_stack([named["heritability"], *pairs, last])
    return (values[1:] < values[0]).sum(axis=0), tree.attrs["divergences"] / (KEPT * thin), False


@cache
def auto_pool():
    return PRIORS["auto"][1](5000, np.random.default_rng(0))


def at_psi(name, rng):
    """Return a function that draws the matrices at a ψ.

    With no formula, it picks among a million draws of the base measure, by their weights.
    """

    def picked(pool, costs, psi, count):
        return pool[rng.choice(len(pool), count, p=special.softmax(-0.5 * psi * costs))]

    def with_values(values):
        return from_eigenvalues(np.tile(values, (2, 1)), rng)[0]

    if name == "covariance-both":
        return lambda psi: stats.invwishart.rvs(psi - 3, psi * TOTAL, size=2, random_state=rng)
    if name == "beta-moments":
        shapes = np.array(formulas.moments(HELD)) - 1
        return lambda psi: with_values(rng.beta(*(1 + shapes * psi / 2), 3))
    if name == "log-eigen":
        pool = rng.uniform(LOW, HIGH, (10**6, 3))
        costs = 3 * np.log(pool).var(axis=1)
        return lambda psi: with_values(picked(pool, costs, psi, 1))
    pool, target = lkj(1, 10**6, rng), formulas.correlation(TOTAL)
    costs = np.linalg.slogdet(pool)[1] + np.trace(np.linalg.inv(pool) @ target, 0, 1, 2)

    def correlations(psi):
        shares = rng.random(3)
        deviations = np.sqrt(np.array([shares, 1 - shares]) * np.diag(TOTAL))
        return picked(pool, costs, psi, 2) * outer(deviations)

    return correlations


def with_hyperprior(name, count, rng):
    """Draw pairs of ψ and the matrices, within the bounds that the sampler keeps λ in."""
    grid, draw, pairs = np.geomspace(0.1, 1000, 81), at_psi(name, rng), []
    grid = grid[grid > 5] if name == "covariance-both" else grid
    weights = np.sqrt(grid) / (1 + grid)
    while len(pairs) < count:
        psi = rng.choice(grid, p=weights / weights.sum())
        # Near the least ψ, an inverse Wishart matrix can be singular to rounding.
        with np.errstate(all="ignore"), suppress(ValueError, linalg.LinAlgError):
            truth = draw(psi)
            values = linalg.eigvalsh(truth[0], truth.sum(axis=0))
            pairs += [(psi, truth)] * bool(values[0] > LOW and values[-1] < HIGH)
    return pairs


def summed(name, pair, seed):
    """ψ moves slowly, so the chain is longer. Its ties are broken at random."""
    (psi, truth), thin, penalty = pair, 4 * THIN, PRIORS[name.split(",")[0]][0]
    model = half_sib_model(half_sibs(seed, *truth, sires=25, progeny=6))
    options = {"draws": KEPT * thin, "chains": 1, "seed": seed, "progress": False}
    tree = quietly(bp.sample, model, penalty, tuning="hyperprior", **options)
    draws = as_dataset(tree).isel(chain=0, draw=slice(None, None, thin))
    jitter = 1 + 0.01 * np.random.default_rng([seed, 1]).random(KEPT + 1)
    values = quantities(model, penalty, np.array([truth, *matrices_of(draws)]))
    values = np.column_stack([values, np.append(psi, draws["psi"]) * jitter])
    return (values[1:] < values[0]).sum(axis=0), tree.attrs["divergences"] / (KEPT * thin), False


def one(task):
    name, truth, seed = task
    if name in SUMMED:
        return summed(name, truth, seed)
    if name in LATENT:
        return with_categories(name, truth, seed)
    if name in TERMS:
        return with_terms(name, seed)
    if name in (UNTIDY, FURTHER):
        return untidy(name, truth, seed)
    penalty = PRIORS[name.split(",")[0]][0]
    model = half_sib_model(half_sibs(seed, *truth, sires=25, progeny=6))
    density = quietly(target_for, model, penalty, None, None).density
    if name == BROKEN:
        # Flat on the share's entries, in place of its eigenvalues.
        density = replace(density, transform=replace(density.transform, uniform=False))
    settings = SamplerSettings(seed, KEPT * THIN, tune=120, chains=1, target_accept=0.8)
    _, (points, _), statistics = run_once(density, settings)
    values = quantities(model, penalty, np.array([truth, *points[0, ::THIN]]))
    return (values[1:] < values[0]).sum(axis=0), statistics["diverging"].mean().item(), False


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("priors", nargs="*", default=RUNS)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    status = 0
    print(f"{'prior':34}{'ranked':>7}{'adjusted p':>12}{'diverged':>10}{'surrogate':>10}")
    for name in options.priors:
        rng = np.random.default_rng(task_seed(options.seed, RUNS.index(name)))
        draw = PRIORS[name.split(",")[0]][1]
        if name in SUMMED:
            draw = partial(with_hyperprior, name.split(",")[0])
        truths = draw(options.replicates, rng)
        if name == FURTHER:
            truths = draw(options.replicates, rng, further=1)
        if name == UNTIDY:
            # Under this prior every matrix has the same law, and is independent of the others.
            truths = np.concatenate([truths, draw(options.replicates, rng)[:, :1]], axis=1)
        tasks = [(name, truth, int(rng.integers(2**31))) for truth in truths]
        ranks, diverged, used = zip(
            *dict(run_tasks(one, tasks, workers=options.workers)).values(), strict=True
        )
        counts = [np.bincount(r * BINS // (KEPT + 1), minlength=BINS) for r in np.transpose(ranks)]
        # Bonferroni's adjustment, over the quantities ranked.
        p = min(1.0, len(counts) * stats.chisquare(counts, axis=1).pvalue.min())
        verdict = "passes" if p > LEVEL else "fails"
        status |= (p > LEVEL) == (name == BROKEN)
        shares = f"{np.mean(diverged):10.2%}{np.mean(used):10.0%}"
        print(f"{name:34}{len(counts):7}{p:12.2g}{shares}  {verdict}", flush=True)
    return int(status)


if __name__ == "__main__":
    # Workers cannot unpickle a cached function of __main__, so the module is run by its own name.
    from tests.verification import calibration

    sys.exit(calibration.main())
