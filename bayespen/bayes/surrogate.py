"""Sample a costly likelihood by way of a quick surrogate, and correct the draws.

1. The surrogate L̃ (`bayespen.likelihood.surrogate`) is fitted to exact values and gradients at
   points that cover the posterior under a vague prior. A model keeps it for later calls.
2. NUTS runs on L̃ times the prior.
3. Some of the draws get exact values, and are resampled with the importance weights L/L̃. Those
   that are kept come from the exact posterior.
4. If the weights vary too much, the surrogate is refined where it is worst, and the chains run
   again.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from arviz_stats.base import array_stats

from bayespen.arrays import Array, pooled
from bayespen.bayes.chains import LEAST_ESS, Chains, effective_draws, run_chains, run_once
from bayespen.bayes.settings import SamplerSettings
from bayespen.bayes.target import Target, pilot_density
from bayespen.likelihood import Engine, engine_for
from bayespen.likelihood.surrogate import Anchors, Surrogate, fit_surrogate
from bayespen.memory import capacity
from bayespen.model import Design, Model
from bayespen.optimizer.problem import Problem
from bayespen.parallel import on_threads, one_thread
from bayespen.progress import counted

# The operations of an evaluation from which it takes a good part of a second.
VERY_COSTLY = 5e9
# Exact gradients come in batches of this many, until the surrogate predicts the next batch's
# values with the standard deviation _GOOD.
BATCH, _MOST_BATCHES, _GOOD = 40, 4, 0.1
# Each batch is from chains on a flattened surrogate, which reach further than any prior's will.
# They are long enough to find the places where only the surrogate is high.
_FLATTENED, _THIN = 0.7, 20
# A chain that is caught at such a place takes the longest trajectory allowed, at every draw. Sound
# chains take 7 to 63 steps, so those on an untried surrogate get at most 127.
FIRST_DEPTH = 7
_PILOT = SamplerSettings(seed=0, tune=100, chains=4, target_accept=0.8, depth=FIRST_DEPTH)


def room_for(engine: Engine) -> float:
    """Return how many evaluations can run at once without filling the memory."""
    return 0.5 * capacity() / max(engine.memory, 1.0)


def _anchors(engine: Engine, points: Array) -> Anchors:
    each = counted("Exact gradients for a surrogate", len(points), engine.value_and_gradient)
    values, gradients = map(np.array, zip(*on_threads(each, points, room_for(engine)), strict=True))
    valid = np.isfinite(values + gradients.sum(axis=(1, 2, 3)))
    return Anchors(points[valid], values[valid], gradients[valid])


@dataclass(frozen=True, eq=False)
class Fitted:
    """A surrogate, with what is needed to fit it again: see `fit_surrogate`."""

    surrogate: Surrogate
    anchors: Anchors
    covariance_root: Array

    @classmethod
    def to(cls, design: Design, anchors: Anchors, covariance_root: Array) -> "Fitted":
        """Fit a surrogate. Its last digits must not depend on the number of cores."""
        with one_thread():
            return cls(fit_surrogate(design, anchors, covariance_root), anchors, covariance_root)

    def refined(self, design: Design, points: Array) -> "Fitted":
        """Return a surrogate that is fitted to these points too."""
        more = _anchors(engine_for(design), points)
        return Fitted.to(design, self.anchors.joined(more), self.covariance_root)


def _predicts(surrogate: Surrogate, points: Array, values: Array) -> bool:
    return bool(np.std(values - [surrogate.value_and_gradient(p)[0] for p in points]) < _GOOD)


def _build(design: Design, problem: Problem) -> Fitted:
    density, engine = pilot_density(problem, design), problem.engine
    costly = engine.operations > VERY_COSTLY
    # A stack with padding has as many numbers to fit, and shorter gradients to fit them to.
    size = BATCH if costly or problem.components.plain else 2 * BATCH
    deviates = np.random.default_rng(0).standard_normal((size, density.size))
    points = np.array([density.matrices(u) for u in deviates])
    fitted = Fitted.to(design, _anchors(engine, points), density.covariance_root)
    # Much data make the posterior nearly normal. A third batch then costs more than it can save.
    for batch in range(1, 2 if costly else _MOST_BATCHES):
        before, known = fitted.surrogate, len(fitted.anchors.values)
        flat = density.with_likelihood(before.to_the(_FLATTENED))
        drawn = run_once(flat, replace(_PILOT, seed=batch, draws=size * _THIN // _PILOT.chains))[1]
        points = pooled(drawn.matrices[:, _THIN - 1 :: _THIN])
        # A few values, which cost less than gradients, can show that the second is needless too.
        if costly and _predicts(
            before, points[::3], np.array(on_threads(engine.value, points[::3], room_for(engine)))
        ):
            break
        fitted = fitted.refined(design, points)
        if _predicts(before, fitted.anchors.points[known:], fitted.anchors.values[known:]):
            break
    return fitted


_BUILT: WeakKeyDictionary[Problem, Fitted] = WeakKeyDictionary()


def surrogate_for(model: Model, problem: Problem) -> Fitted:
    """Return the surrogate for one of a model's problems.

    It depends on no prior and no seed, so earlier calls cannot change what a seed gives.
    """
    if problem not in _BUILT:
        _BUILT[problem] = _build(model.design, problem)
    return _BUILT[problem]


# Each chain on the surrogate has at least this many draws. Those kept are spaced evenly among them.
_LENGTH = 1000
_MOST_REFINEMENTS = 3
_GOOD_EFFICIENCY, _MOST_SD = 0.5, 1.5
# Thinning and resampling will lose some of the effective draws, so the chains aim for this many.
_AMPLE = 1.5 * LEAST_ESS
# Vehtari et al.'s (2024) limit. It says nothing of weights that are all near their mean.
_MOST_K, _LARGE_WEIGHT = 0.7, 10.0


class Weights(NamedTuple):
    """How far the exact likelihood is from its surrogate, over some draws.

    Attributes
    ----------
    efficiency
        Kish's effective sample size of the importance weights, as a share of the draws.
    log_weight_sd
        The standard deviation of their logarithms.
    pareto_k
        The shape of their upper tail.
    largest_weight
        Over their mean.
    """

    efficiency: float
    log_weight_sd: float
    pareto_k: float
    largest_weight: float

    @classmethod
    def of(cls, logs: Array) -> "Weights":
        """Judge log weights."""
        logs = np.maximum(logs.ravel() - logs.max(), -700.0)
        weights = np.exp(logs) / np.exp(logs).mean()
        shape = np.nan
        if len(logs) >= 100 and logs.std() > 1e-9:
            # ArviZ takes the log likelihoods of leaving out, which are minus the log weights.
            # It refuses a tail of ties, which chains that stay in place can give.
            with suppress(ValueError), np.errstate(all="ignore"):
                shape = float(array_stats.psislw(-logs)[1])
        return cls(float(1.0 / np.mean(weights**2)), float(logs.std()), shape, float(weights.max()))

    def sound(self, least: float = _GOOD_EFFICIENCY) -> bool:
        """Say whether the weights can be trusted, and have at least some efficiency."""
        heavy = self.pareto_k > _MOST_K and self.largest_weight > _LARGE_WEIGHT
        # A chain caught where only the surrogate is high shows in the logarithms alone.
        return self.efficiency >= least and self.log_weight_sd <= _MOST_SD and not heavy

    def promising(self, least: float = _GOOD_EFFICIENCY) -> bool:
        """Say the same from few draws, whose efficiency is less steady than its lognormal form."""
        return self.sound(least) or bool(np.exp(-(self.log_weight_sd**2)) >= least)


class _ExactValues:
    """The exact log likelihood of draws, computed as they are asked for."""

    def __init__(self, engine: Engine, chains: Chains) -> None:
        self.engine, self.chains = engine, chains
        self.values = np.full(chains.draws.log_likelihood.shape, np.nan)

    def log_weights(self, places: Array) -> Array:
        new, engine = places[np.isnan(self.values[0, places])], self.engine
        points = pooled(self.chains.draws.matrices[:, new])
        each = counted("Exact values at the draws", len(points), engine.value)
        found = np.nan_to_num(on_threads(each, points, room_for(engine)), nan=-1e300)
        self.values[:, new] = np.reshape(found, (len(self.values), -1))
        return (self.values - self.chains.draws.log_likelihood)[:, places]


def _resample(logs: Array, rng: np.random.Generator) -> Array:
    """Pick from each chain by systematic resampling, which keeps the order of its draws."""
    totals = np.exp(logs - logs.max(axis=1, keepdims=True)).cumsum(axis=1)
    marks = (np.arange(logs.shape[1]) + rng.random((len(logs), 1))) / logs.shape[1]
    return np.array([np.searchsorted(t, m * t[-1]) for t, m in zip(totals, marks, strict=True)])


def _corrected(exact: _ExactValues, places: Array, weights: Weights) -> Chains:
    """Resample the draws at some places. R-hat and divergences stay those of the whole chains."""
    chains, logs = exact.chains, exact.log_weights(places)
    statistics = chains.statistics.assign(
        logp=chains.statistics["logp"] + (exact.values - chains.draws.log_likelihood)
    )
    chosen = places[_resample(logs, np.random.default_rng([chains.settings.seed, 1]))]
    draws = chains.draws._replace(log_likelihood=exact.values)
    kept = chains._replace(draws=draws, statistics=statistics).at(chosen)
    # Repeats lower the first of these, as they are neighbours. The second bounds the loss too.
    effective = min(
        effective_draws(kept.draws.matrices),
        weights.efficiency * effective_draws(chains.draws.matrices[:, places]),
    )
    return kept._replace(diagnostics=chains.diagnostics._replace(min_ess_bulk=effective))


def _few(chains: Chains, places: Array) -> Array:
    """Return some of the places, whose values show a poor surrogate before many are spent on it."""
    return places[:: max(len(chains.draws.matrices) * len(places) // BATCH, 1)]


def _promising(engine: Engine, chains: Chains) -> bool:
    places = _few(chains, np.arange(chains.draws.matrices.shape[1]))
    return Weights.of(_ExactValues(engine, chains).log_weights(places)).promising()


def _cut_off(exact: _ExactValues, surrogate: Surrogate, places: Array, usual: float) -> Array:
    """Return places where the barrier cuts off a true tail, from exact values at its highest."""
    bare, chains = surrogate.without_barrier(), exact.chains
    values = [
        [bare.value_and_gradient(p)[0] for p in own] for own in chains.draws.matrices[:, places]
    ]
    falls = (values - chains.draws.log_likelihood[:, places]).max(axis=0)
    barred = places[np.argsort(-falls, kind="stable")[: min(np.sum(falls > 1e-6), 5)]]
    return barred[(exact.log_weights(barred) - usual > np.log(_LARGE_WEIGHT)).any(axis=0)]


def _weigh(
    engine: Engine, chains: Chains, kept: int, more: bool, surrogate: Surrogate | None
) -> tuple[Chains | Array, Weights]:
    """Return the corrected draws; or, if the surrogate is poor, points at which to refine it.

    With ``surrogate``, a tail that its barrier cuts off is reason enough to refine it.
    """
    exact, length = _ExactValues(engine, chains), chains.draws.log_likelihood.shape[1]
    wanted = np.arange(kept) * (length // kept)
    # Where the chains have effective draws to spare, weighing them is cheaper than a new run.
    least = min(_AMPLE / effective_draws(chains.draws.matrices[:, wanted]), _GOOD_EFFICIENCY)
    places = _few(chains, wanted)
    logs = exact.log_weights(places)
    weights = Weights.of(logs)
    cut = _cut_off(exact, surrogate, wanted, float(np.median(logs))) if surrogate else places[:0]
    places = np.union1d(places, cut)
    while weights.promising(least) and not len(cut):
        places = wanted
        if not (weights := Weights.of(exact.log_weights(places))).sound(least):
            break
        found, left = _corrected(exact, places, weights), np.setdiff1d(np.arange(length), places)
        ended = not (more and len(left))
        if found.diagnostics.min_ess_bulk >= LEAST_ESS or (ended and weights.sound()):
            return found, weights
        if ended:
            break
        # Exact values are the main cost, so those in hand are kept and a quarter more added.
        wanted = np.union1d(places, left[:: max(4 * len(left) // len(places), 1)])
    # Some of the new points are where the surrogate is worst, and the rest are typical.
    logs, points = exact.log_weights(places), pooled(chains.draws.matrices)
    order = np.argsort(-np.abs(logs - np.median(logs)), axis=None)
    worst = pooled(chains.draws.matrices[:, places])[order[: BATCH // 2]]
    typical = np.unique(np.linspace(0, len(points) - 1, BATCH).astype(int))
    return np.concatenate([worst, points[typical]]), weights


def draw_corrected(
    target: Target, fitted: Fitted, settings: SamplerSettings, kept: int
) -> tuple[Chains | None, Weights, int]:
    """Return draws from the exact posterior, the verdict on their weights, and the refinements.

    There are no draws if the surrogate stayed poor. Unless the settings fix their number, each
    chain keeps ``kept``, or more if the effective sample size needs it.
    """
    engine, free = target.engine, settings.draws is None
    kept = settings.draws or kept
    length = max(kept, _LENGTH) if free else kept * min(-(-_LENGTH // kept), 4)
    depth = FIRST_DEPTH if free else settings.depth
    longer = replace(settings, draws=length, depth=depth).or_else(length, 250)
    for refinements in range(_MOST_REFINEMENTS + 1):
        last = refinements == _MOST_REFINEMENTS
        density = target.density.with_likelihood(fitted.surrogate)
        chains = run_chains(
            density, longer, 3 if free else 1, _AMPLE, promising=partial(_promising, engine)
        )
        found, weights = _weigh(engine, chains, kept, free, None if last else fitted.surrogate)
        if isinstance(found, Chains):
            return found, weights, refinements
        if not last:
            fitted = fitted.refined(target.model.design, found)
    return None, weights, refinements
