"""Estimate the parameters θ that relationships have of their own, such as autocorrelations.

The search is in the logits z = log((θ − low)/(high − θ)), in one of two ways.

Where the engine has derivatives by θ, as for a spatial term, each step maximizes the quadratic that
the average information gives in z and the matrices together. That takes one evaluation of log L.

Otherwise, and where that search comes to a bound or stalls, θ maximizes the *profile* f(θ): the
greatest value of log L − ½ψ𝒫 over the covariance matrices, at that θ. Newton's method climbs it,
with derivatives from differences.

The sampling covariance of z is W = (−f″)⁻¹. If the elements σ have the covariance C at a known z,
and their estimates move with z at the rate B, they have C + BWB' at an estimated one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple, cast

import numpy as np
from scipy.special import expit, logit

from bayespen.arrays import (
    Array,
    outer,
    pack,
    pack_gradient,
    square_root,
    symmetrize,
    unpack_gradient,
)
from bayespen.likelihood import Engine, Evaluation, engine_for
from bayespen.likelihood.engine import PointwiseEngine
from bayespen.model import Model
from bayespen.optimizer.covariance import Estimate, limits_of
from bayespen.optimizer.newton import Cost, Optimum, bfgs
from bayespen.optimizer.problem import Problem
from bayespen.optimizer.sequential import Quadratic
from bayespen.parallel import threads_for
from bayespen.penalties.base import MARGIN
from bayespen.progress import report_iteration, showing_progress

# In logits: the step of the differences, the longest Newton step, and the end of the range.
_STEP, _LONGEST, _END = 0.01, 2.0, float(logit(1.0 - MARGIN))
# A smaller curvature of the profile cannot be told from rounding.
_FLAT = 1e-3
_TOLERANCE, _MOST_STEPS = 1e-7, 50
# The joint search gives up at this logit or damping.
_NEAR_END, _MOST_DAMPING = 7.0, 1e3


class Joint(NamedTuple):
    """The maximum over the covariance matrices and θ together.

    Attributes
    ----------
    model, problem
        Both at the estimate of θ.
    parameters
        That estimate, by name.
    added
        A root of BWB', which is to be added to the sampling covariance of the elements.
    """

    model: Model
    problem: Problem
    optimum: Optimum
    parameters: dict[str, Estimate]
    added: Array | None = None


class _Point(NamedTuple):
    logits: Array
    height: float
    problem: Problem
    optimum: Optimum


@dataclass(eq=False)
class _Profile:
    """The function f. It counts the evaluations of the likelihood that it takes."""

    model: Model
    problem: Problem
    costs: Sequence[Cost]
    evaluations: int

    def __post_init__(self) -> None:
        self.given = self.model.design.parameters
        bounds = {name: each[1:] for name, each in self.given.items()}
        self.low, self.high = limits_of(bounds, "relationships")

    def values(self, logits: Array) -> dict[str, float]:
        """Return θ by name."""
        values = self.low + (self.high - self.low) * expit(logits)
        return dict(zip(self.given, values.tolist(), strict=True))

    @property
    def own_logits(self) -> Array:
        """The model's own θ, kept clear of the bounds."""
        values = np.array([each[0] for each in self.given.values()])
        return logit(np.clip((values - self.low) / (self.high - self.low), 0.01, 0.99))

    def scales(self, logits: Array) -> Array:
        """Return dθ/dz."""
        return (self.high - self.low) * expit(logits) * expit(-logits)

    def cost(self, matrices: Array) -> float:
        """Return ½ψ𝒫."""
        return 0.5 * sum(cost.value_and_gradient(matrices)[0][0] for cost in self.costs)

    def problem_at(self, logits: Array) -> Problem:
        """Return the problem at one θ."""
        design, values = self.model.design, self.values(logits)
        if design.differentiable:
            return replace(
                self.problem, engine=cast(PointwiseEngine, self.problem.engine).at(values)
            )
        return replace(self.problem, engine=engine_for(design.at(values)))

    def at(self, logits: Array, start: Array, near: bool = True) -> _Point:
        """Maximize over the matrices at one θ."""
        problem = self.problem_at(logits)
        optimum = problem.solve(self.costs, start, near=near)
        self.evaluations += int(optimum.evaluations[0])
        height = optimum.log_likelihood[0] - self.cost(optimum.matrices)
        return _Point(logits, height, problem, optimum)

    def derivatives(self, point: _Point) -> tuple[Array, Array, Array]:
        """Return f′, −f″ and B, by central differences."""
        steps, matrices = _STEP * np.eye(len(self.given)), point.optimum.matrices

        def rise(step: Array) -> Array:
            other = self.at(point.logits + step, matrices)
            return np.append(other.height - point.height, pack(other.optimum.matrices))

        ahead, behind = (np.array([rise(sign * step) for step in steps]) for sign in (1.0, -1.0))
        information = -np.diag(ahead[:, 0] + behind[:, 0])
        for i, j in combinations(range(len(steps)), 2):
            both = rise(steps[i] + steps[j])[0]
            information[i, j] = information[j, i] = ahead[i, 0] + ahead[j, 0] - both
        first = (ahead - behind).T / (2.0 * _STEP)
        return first[0], information / _STEP**2, first[1:]

    def moved(self, point: _Point, step: Array) -> _Point:
        """Take a step, as far as the range allows."""
        logits = np.clip(point.logits + step, -_END, _END)
        return self.at(logits, point.optimum.matrices, near=np.abs(step).max() < 0.3)

    def search(self, point: _Point, step: Array) -> _Point:
        """Return a higher point in the direction of a step, or else the point itself."""
        step = step * min(1.0, _LONGEST / np.abs(step).max())
        for share in 0.3 ** np.arange(5):
            if (best := self.moved(point, share * step)).height > point.height:
                break
        else:
            return point
        # Towards a maximum at a bound, every Newton step in the logit has a length of about 1.
        step = step * (np.abs(step) > 0.7) * (share == 1.0)
        while step.any() and (further := self.moved(best, step)).height > best.height + 1e-9:
            best, step = further, 2.0 * step
        return best


def _inverse(information: Array, free: Array) -> Array:
    """Invert the free rows and columns, with every curvature made positive."""
    values, vectors = np.linalg.eigh(information * np.outer(free, free))
    return (vectors / np.maximum(np.abs(values), _FLAT)) @ vectors.T * np.outer(free, free)


class _Peak(NamedTuple):
    """Where a search ended, with −f″ and B there. ``flat`` marks the θ that have no effect."""

    point: _Point
    information: Array
    rates: Array
    flat: Array


def _by_profile(profile: _Profile, logits: Array, matrices: Array) -> _Peak:
    best = profile.at(logits, matrices)
    for _ in range(min(_MOST_STEPS, profile.problem.most)):
        point = best
        gradient, information, rates = map(np.nan_to_num, profile.derivatives(point))
        free = (np.abs(point.logits) < _END) | (gradient * point.logits < 0.0)
        step = _inverse(information, free) @ gradient
        gain, flat = 0.5 * step @ gradient, free & (np.diag(information) < _FLAT)
        if gain > _TOLERANCE:
            best = profile.search(point, step)
        if best is point and flat.any():
            # Where a term's variance is zero, θ has no effect. At another θ it may not be zero.
            tried = [profile.moved(point, flat * (z - point.logits)) for z in (-2.0, 1.0, 3.0)]
            best = max([point, *tried], key=lambda each: each.height - 1e-5 * (each is not point))
        if best is point:
            break
    # The error of the differences can promise a small gain that no step delivers.
    converged = point.optimum.converged & (best is point and gain < 1e-4)
    optimum = point.optimum._replace(converged=converged)
    return _Peak(point._replace(optimum=optimum), information, rates, flat)


class _Expansion(NamedTuple):
    """log L at one point, with its gradient and average information by the elements and then z."""

    logits: Array
    matrices: Array
    problem: Problem
    value: float
    height: float
    score: Array
    information: Array

    @classmethod
    def at(cls, profile: _Profile, logits: Array, matrices: Array) -> "_Expansion | None":
        """Evaluate log L once; None outside the space."""
        problem = profile.problem_at(logits)
        engine = cast(PointwiseEngine, problem.engine)
        profile.evaluations += 1
        if (found := engine.joint_derivatives(matrices[0], True)) is None:
            return None
        live = np.append(engine.live, np.ones(len(logits), bool))
        scales = np.append(np.ones(len(engine.live)), profile.scales(logits))
        information = np.zeros((len(live),) * 2)
        information[np.ix_(live, live)] = found.information
        elements = information[: len(engine.live), : len(engine.live)]
        engine.remember(matrices, Evaluation(np.array(found.value), found.gradient, elements))
        score = np.append(pack_gradient(found.gradient), found.slopes) * scales
        height = found.value - profile.cost(matrices)
        given = logits, matrices, problem, found.value, height
        return cls(*given, score, information * outer(scales)) if np.isfinite(height) else None

    def best_matrices(self, costs: Sequence[Cost], score: Array, information: Array) -> Optimum:
        """Maximize a quadratic in the elements, under the problem's structures and the costs."""
        gradient = unpack_gradient(score[None], self.matrices.shape[-1])
        quadratic = Quadratic(self.matrices, Evaluation(np.zeros(1), gradient, information[None]))
        problem = replace(self.problem, engine=cast(Engine, quadratic))
        with showing_progress(False):
            return problem.solve(costs, self.matrices, near=True)

    def step(self, costs: Sequence[Cost], information: Array) -> tuple[Optimum, Array]:
        """Return the matrices and the change in z that maximize the quadratic in both."""
        count = len(self.logits)
        slope, across = self.score[-count:], information[-count:, :-count]
        # The ridge keeps the step short where z has little effect. It vanishes at the maximum.
        own = information[-count:, -count:] + np.diag(np.abs(slope) / _LONGEST + _FLAT)
        alone, rates = np.linalg.solve(own, slope), np.linalg.solve(own, across)
        rest = information[:-count, :-count] - across.T @ rates
        found = self.best_matrices(costs, self.score[:-count] - across.T @ alone, rest)
        return found, alone - rates @ pack(found.matrices - self.matrices)[0]

    def peak(self, costs: Sequence[Cost], converged: bool = True) -> _Peak:
        """Return this point as the end of the search."""
        count = len(self.logits)
        score, elements = self.score[:-count], self.information[:-count, :-count]
        across = self.information[-count:, :-count]
        scores = [score, *(score - _STEP * across)]
        still, *moved = (self.best_matrices(costs, own, elements).matrices for own in scores)
        rates = np.array([pack(each - still)[0] for each in moved]).T / _STEP
        information = symmetrize(self.information[-count:, -count:] + across @ rates)
        optimum = Optimum(self.matrices, *(np.array([each]) for each in (self.value, converged, 0)))
        point = _Point(self.logits, self.height, self.problem, optimum)
        return _Peak(point, information, rates, np.diag(information) < _FLAT)


def _by_information(profile: _Profile, logits: Array, matrices: Array) -> _Peak:
    """Search in z and the matrices together. If that fails, the profile goes on from there."""
    if (point := _Expansion.at(profile, logits, matrices)) is None:
        return _by_profile(profile, logits, matrices)
    noise = 1e-8 + 1e-12 * abs(point.value) + cast(PointwiseEngine, point.problem.engine).noise
    history: list[tuple[Array, Array]] = []
    damping = 1.0
    for steps in range(1, _MOST_STEPS + 1):
        report_iteration(point.value)
        information = bfgs(point.information[None], history)[0]
        found, change = point.step(profile.costs, damping * information)
        move = np.append(pack(found.matrices - point.matrices), change)
        gain = 0.5 * damping**2 * move @ information @ move
        if gain < _TOLERANCE and found.converged[0]:
            if not (peak := point.peak(profile.costs)).flat.any():
                return peak
            break
        if steps == profile.problem.most:
            return point.peak(profile.costs, converged=False)
        trial = None
        if np.abs(change).max() < _LONGEST:
            trial = _Expansion.at(profile, point.logits + change, found.matrices)
        if trial is None or trial.height < point.height - noise:
            damping *= 3.0
        else:
            history = [*history[-5:], (move[None], (point.score - trial.score)[None])]
            point, damping = trial, max(damping / 3.0, 1.0)
        if damping > _MOST_DAMPING or np.abs(point.logits).max() > _NEAR_END:
            break
    return _by_profile(profile, point.logits, point.matrices)


def _joint(profile: _Profile, start: Array) -> Joint:
    """Search from some matrices and the model's own θ."""
    search = _by_information if profile.model.design.differentiable else _by_profile
    with showing_progress(), threads_for(profile.problem.engine.operations):
        point, information, rates, flat = search(profile, profile.own_logits, start)
    optimum = point.optimum._replace(evaluations=np.array([profile.evaluations]))
    ended, values = np.abs(point.logits) >= _END, profile.values(point.logits)
    covariance = _inverse(information, known := ~(ended | flat))
    errors = np.where(known, profile.scales(point.logits) * np.sqrt(np.diag(covariance)), np.nan)
    found = map(Estimate, values.values(), errors.tolist(), ended.tolist())
    parameters = dict(zip(values, found, strict=True))
    added = rates @ square_root(covariance)
    return Joint(profile.model._at(values), point.problem, optimum, parameters, added)


def maximize_jointly(
    model: Model, problem: Problem, optimum: Optimum, costs: Sequence[Cost] = ()
) -> Joint:
    """Go on from the optimum at the model's own θ to that over θ too, if there is any θ."""
    if not model.design.parameters:
        return Joint(model, problem, optimum, {})
    return _joint(_Profile(model, problem, costs, int(optimum.evaluations[0])), optimum.matrices)


def joint_reml(model: Model, problem: Problem) -> Joint:
    """Return the REML estimate. Its problem has that as its `Problem.unpenalized`."""
    if model.design.differentiable and (start := problem.plain_start) is not None:
        found = _joint(_Profile(model, problem, (), 0), start)
    else:
        found = maximize_jointly(model, problem, problem.unpenalized)
    if not found.parameters:
        return found
    return found._replace(problem=replace(found.problem, known=found.optimum))
