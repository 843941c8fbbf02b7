"""The posterior at many values of ψ, from runs at a few, by multiple importance sampling.

The posterior at ψ is L · m · exp(u_ψ)/Z_ψ, with u_ψ = −½ψ𝒫. The likelihood L and the base measure
m are the same at every ψ. So the pooled draws of runs k = 1, 2, ..., with nₖ draws each, serve any
ψ with the weights

    w ∝ exp(u_ψ) / Σₖ nₖ exp(uₖ)/Zₖ,

which need no likelihood. The ratios of the Zₖ are those that make each run's own weights add up to
1. This is known as reverse logistic regression, or as MBAR.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.optimize import minimize
from scipy.sparse import csr_array
from scipy.special import logsumexp, softmax

from bayespen.arrays import Array, pooled
from bayespen.bayes.chains import LEAST_ESS
from bayespen.bayes.latent.sampling import draw_latent
from bayespen.bayes.sampling import draw
from bayespen.bayes.settings import SamplerSettings
from bayespen.bayes.surrogate import Weights
from bayespen.bayes.target import check_usable, problem_for, target_for
from bayespen.errors import BayespenWarning, some
from bayespen.kernels.linalg import canonical_values
from bayespen.model import Model
from bayespen.penalties.base import Penalty
from bayespen.progress import report_stage
from bayespen.statistics.labels import Labels

MOST_RUNS = 5
# The runs lend each other draws, so each chain starts with fewer than the usual 1,000. With still
# fewer, R-hat would often pass 1.01 by chance, and the chains would be run again.
_DRAWS = 700
_BLOCK = 64
# With this many effective draws, an end of a 95% interval has an error of about a quarter of an SD.
FEWEST_DRAWS = 100
# Vehtari et al.'s (2024) limit.
MOST_K = 0.7


def log_kernels(priors: Sequence[Penalty], matrices: Array) -> Array:
    """Return u = −½ψ𝒫 as (priors, draws), for one penalty at ascending ψ; −∞ where it has no mass.

    Above ψ = 0, u is affine in ψ, but not always proportional to it: `covariance` has the part
    (ψ + 1) log|G|. So two evaluations serve all, unless a third shows a penalty of another form.
    """
    logs = np.zeros((len(priors), len(matrices)))
    acting = [prior for prior in priors if np.any(prior.strengths)]
    if not acting:
        return logs

    def kernel(prior: Penalty, points: Array) -> Array:
        parts = np.array_split(points, len(points) // 1000 + 1)
        return -0.5 * np.concatenate([prior.value_and_gradient(part)[0] for part in parts])

    own, psi = logs[-len(acting) :], np.array([prior.psi for prior in acting])
    with np.errstate(all="ignore"):
        place = (psi - psi[0])[:, None] / (np.ptp(psi) or 1.0)
        own[:] = (1.0 - place) * kernel(acting[0], matrices) + place * kernel(acting[-1], matrices)
        middle, few = len(acting) // 2, slice(None, None, len(matrices) // 50 + 1)
        if not np.allclose(own[middle, few], kernel(acting[middle], matrices[few]), equal_nan=True):
            own[:] = [kernel(prior, matrices) for prior in acting]
    own[~np.isfinite(own)] = -np.inf
    if acting[0].confines:
        # Where a shape is 1, the penalty has a steep slope beyond the range, and the prior nothing.
        values = canonical_values(matrices[:, 0], matrices.sum(axis=1))
        low, high = acting[0].support
        own[:, ((values < low - 1e-9) | (values > high + 1e-9)).any(axis=-1)] = -np.inf
    return logs


def log_mixture(logs: Array, sizes: Array) -> Array:
    """Return log Σₖ nₖ exp(uₖ)/Zₖ at each draw, given u as (runs, draws) and the runs' sizes."""
    owner, start = np.repeat(np.arange(len(sizes)), sizes), np.zeros(len(sizes))
    for k in range(1, len(sizes)):
        both = (owner == k) | (owner == k - 1)
        steps = logs[k, both] - logs[k - 1, both]
        start[k] = start[k - 1] + np.median(steps[np.isfinite(steps)])
    shifted = logs + (np.log(sizes) - start)[:, None]
    usual = logsumexp(shifted, axis=0)
    shifted = shifted - usual

    def terms(change: Array) -> Array:
        return shifted - np.append(0.0, change)[:, None]

    def cost(change: Array) -> tuple[float, Array]:
        each = terms(change)
        total = logsumexp(each, axis=0)
        return total.sum() + sizes[1:] @ change, (sizes - np.exp(each - total).sum(axis=1))[1:]

    def hessian(change: Array) -> Array:
        chances = softmax(terms(change), axis=0)[1:]
        # Runs that do not overlap leave their ratio open, and no ψ between them has any weight.
        return np.diag(chances.sum(axis=1) + 1e-9) - chances @ chances.T

    change = np.zeros(len(sizes) - 1)
    if len(change):
        change = minimize(cost, change, jac=True, hess=hessian, method="trust-exact", tol=1e-3).x
    return usual + logsumexp(terms(change), axis=0)


class _Run(NamedTuple):
    """The draws at one ψ, as a stack, with u for every ψ and the chains' diagnostics."""

    matrices: Array
    logs: Array
    effective: float
    converged: bool


def _weigh(runs: dict[int, _Run]) -> tuple[Array, Array]:
    """Return the weights of all draws at each ψ, and the effective draws.

    Those are 1/Σw²τ, where τ is the number of draws of a run that are worth an independent one.
    """
    logs = np.concatenate([run.logs for run in runs.values()], axis=1)
    sizes = np.array([len(run.matrices) for run in runs.values()])
    logs -= log_mixture(logs[list(runs)], sizes)
    worth = np.maximum(sizes / [np.nan_to_num(run.effective) or 1.0 for run in runs.values()], 1.0)
    with np.errstate(all="ignore"):
        weights = softmax(logs, axis=1)
        return weights, np.nan_to_num(1.0 / (weights**2 @ np.repeat(worth, sizes)))


def _distances(psi: Array, runs: dict[int, _Run]) -> Array:
    """Return how far each ψ is from the nearest run, in posterior standard deviations.

    The posterior moves by ½ SD(𝒫) for each unit of ψ. The reciprocal of that rate is linear in ψ if
    𝒫 has a Gamma distribution, and is interpolated so.
    """
    known = {}
    for place, run in runs.items():
        with np.errstate(invalid="ignore"):
            slopes = (run.logs[-1] - run.logs[-2]) / (psi[-1] - psi[-2])
        if len(slopes := slopes[np.isfinite(slopes)]):
            # Quartiles ignore the long tail that 𝒫 has near a singular matrix.
            known[psi[place]] = 1.349 / max(np.ptp(np.quantile(slopes, [0.25, 0.75])), 1e-12)
    slowness = np.interp(psi, list(known), list(known.values())) if known else np.ones(len(psi))
    lengths = np.append(0.0, np.cumsum(2.0 * np.diff(psi) / (slowness[1:] + slowness[:-1])))
    return np.abs(lengths[:, None] - lengths[list(runs)]).min(axis=1)


def weighted_summaries(draws: Array, weights: Array) -> Array:
    """Return the mean and the ends of the central 95% at each ψ, for weights of (draws, ψ)."""
    size, each = len(draws), np.arange(weights.shape[1])
    if not np.ptp(draws) > 0.0:
        return np.full((3, len(each)), draws.mean())
    # Sums over blocks of the sorted draws find each end's block, without sorting all the weights.
    order, edges = draws.argsort(), np.append(np.arange(0, size, _BLOCK), size)
    sums = csr_array((np.ones(size), order, edges), (len(edges) - 1, size)) @ weights
    before, found = sums.cumsum(axis=0) - sums, [draws @ weights]
    for share in (0.025, 0.975):
        block = (before < share).sum(axis=0) - 1
        places = order[np.minimum(edges[block] + np.arange(_BLOCK)[:, None], size - 1)]
        totals = before[block, each] + weights[places, each].cumsum(axis=0)
        found.append(draws[places[(totals[:-1] < share).sum(axis=0), each]])
    return np.array(found)


def _band(variables: xr.Dataset, weights: Array) -> xr.Dataset:
    """Summarize each variable along ``draw`` as NAME_mean, NAME_lower and NAME_upper."""
    found, done, weights = {}, {}, np.ascontiguousarray(weights.T)
    for name, values in variables.items():
        each = []
        for draws in values.to_numpy().reshape(len(weights), -1).T:
            # A symmetric matrix has each entry twice.
            if (key := hash(draws.tobytes())) not in done:
                done[key] = weighted_summaries(np.ascontiguousarray(draws), weights)
            each.append(done[key])
        parts = np.stack(each, axis=-1).reshape(3, -1, *values.shape[1:])
        for end, part in zip(("mean", "lower", "upper"), parts, strict=True):
            found[f"{name}_{end}"] = ("psi", *values.dims[1:]), part
    return xr.Dataset(found)


def posterior_band(
    model: Model, priors: Sequence[Penalty], settings: SamplerSettings
) -> tuple[xr.Dataset, list[str]]:
    """Return the posterior's band and its diagnostics along ψ, and warnings.

    ``priors`` has one penalty at ascending ψ. The first run is at the least. Each further one is at
    the ψ that is farthest from any run, among those that still have too few effective draws. The
    last run is kept for a band that would otherwise be unreliable.
    """
    problem, labels = problem_for(model), Labels.of(model)
    for prior in () if model.design.responses else priors:
        check_usable(model, problem, prior)
    psi, runs, place = np.array([prior.psi for prior in priors]), dict[int, _Run](), 0
    while True:
        report_stage(f"Posterior {len(runs) + 1} of at most {MOST_RUNS}, at ψ = {psi[place]:.4g}")
        with warnings.catch_warnings():
            # What is wrong with a run is said below, with its ψ.
            warnings.simplefilter("ignore", BayespenWarning)
            own = settings.for_task(len(runs))
            if model.design.responses:
                tree = draw_latent(model, priors[place], None, None, own)
            else:
                target = target_for(model, priors[place], None, None)
                tree = draw(target, own, most=_DRAWS, first=_DRAWS)
        matrices = pooled(labels.stack(tree["posterior"].to_dataset()))
        diagnostics = tree.attrs["min_ess_bulk"], bool(tree.attrs["converged"])
        runs[place] = _Run(matrices, log_kernels(priors, matrices), *diagnostics)
        runs = dict(sorted(runs.items()))
        weights, effective = _weigh(runs)
        sampled = np.isin(np.arange(len(psi)), list(runs))
        enough = LEAST_ESS if len(runs) + 1 < MOST_RUNS else FEWEST_DRAWS
        # The greatest ψ is always sampled, as weights beyond the runs have no bound.
        wanting = ~sampled & ((effective < enough) | (psi == psi[-1]))
        if len(runs) == MOST_RUNS or not wanting.any():
            break
        place = int(np.where(wanting, _distances(psi, runs), -1.0).argmax())
    with np.errstate(divide="ignore"):
        shapes = np.array([Weights.of(logs).pareto_k for logs in np.log(weights)])
    # A run's own ψ has weights of at most 1/n, whatever shape is fitted to their tail.
    poor = (effective < FEWEST_DRAWS) | ((shapes > MOST_K) & ~sampled)
    failed = np.concatenate([[not run.converged] * len(run.matrices) for run in runs.values()])
    matrices = np.concatenate([run.matrices for run in runs.values()])
    band = _band(labels.dataset(matrices, ["draw"]), weights).assign(
        effective_draws=("psi", effective, {"limit": FEWEST_DRAWS}),
        pareto_k=("psi", shapes, {"limit": MOST_K}),
        sampled=("psi", sampled),
        reliable=("psi", ~poor & (weights @ failed < 0.5)),
    )
    stuck = [psi[place] for place, run in runs.items() if not run.converged]
    said = {
        f"The chains DID NOT CONVERGE at ψ = {_listed(stuck)}, so the band near there is not "
        "reliable. Take more draws, or raise target_accept.": len(stuck),
        f"The posterior's band is not reliable at ψ = {_listed(psi[poor])}: it rests on under "
        f"{FEWEST_DRAWS} effective draws, or Pareto k is above {MOST_K}. Take more draws, or a "
        "narrower range of psi.": poor.any(),
    }
    return band, [sentence for sentence, applies in said.items() if applies]


def _listed(values: Sequence[float] | Array) -> str:
    return some(f"{value:.4g}" for value in values)
