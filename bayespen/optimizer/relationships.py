"""Estimate the parameters θ that relationships have of their own, such as autocorrelations.

Engines take the relationships as given. So θ maximizes the *profile* f(θ): the greatest value of
log L − ½ψ𝒫 over the covariance matrices, at that θ. Newton's method climbs it in the logits
z = log((θ − low)/(high − θ)), with derivatives from differences.

The sampling covariance of z is W = (−f″)⁻¹. If the elements σ have the covariance C at a known z,
and their estimates move with z at the rate B, they have C + BWB' at an estimated one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple, cast

import numpy as np
from scipy.special import expit, logit

from bayespen.arrays import Array, pack, square_root
from bayespen.likelihood import engine_for
from bayespen.likelihood.engine import PointwiseEngine
from bayespen.model import Model
from bayespen.optimizer.covariance import Estimate, limits_of
from bayespen.optimizer.newton import Cost, Optimum
from bayespen.optimizer.problem import Problem
from bayespen.penalties.base import MARGIN

# In logits: the step of the differences, the longest Newton step, and the end of the range.
_STEP, _LONGEST, _END = 0.01, 2.0, float(logit(1.0 - MARGIN))
# A smaller curvature of the profile cannot be told from rounding.
_FLAT = 1e-3
_TOLERANCE, _MOST_STEPS = 1e-7, 50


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

    def start(self, matrices: Array) -> _Point:
        """Return the point at the model's own θ."""
        values = np.array([each[0] for each in self.given.values()])
        shares = np.clip((values - self.low) / (self.high - self.low), 0.01, 0.99)
        return self.at(logit(shares), matrices)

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
        costs = sum(cost.value_and_gradient(optimum.matrices)[0][0] for cost in self.costs)
        return _Point(logits, optimum.log_likelihood[0] - 0.5 * costs, problem, optimum)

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


def maximize_jointly(
    model: Model, problem: Problem, optimum: Optimum, costs: Sequence[Cost] = ()
) -> Joint:
    """Go on from the optimum at the model's own θ to that over θ too, if there is any θ."""
    if not model.design.parameters:
        return Joint(model, problem, optimum, {})
    profile = _Profile(model, problem, costs, int(optimum.evaluations[0]))
    best = profile.start(optimum.matrices)
    for _ in range(min(_MOST_STEPS, problem.most)):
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
    optimum = point.optimum._replace(
        converged=converged, evaluations=np.array([profile.evaluations])
    )
    ended, values = np.abs(point.logits) >= _END, profile.values(point.logits)
    covariance = _inverse(information, known := ~(ended | flat))
    scales = (profile.high - profile.low) * expit(point.logits) * expit(-point.logits)
    errors = np.where(known, scales * np.sqrt(np.diag(covariance)), np.nan)
    found = map(Estimate, values.values(), errors.tolist(), ended.tolist())
    parameters = dict(zip(values, found, strict=True))
    return Joint(
        model._at(values), point.problem, optimum, parameters, rates @ square_root(covariance)
    )


def joint_reml(model: Model, problem: Problem) -> Joint:
    """Return the REML estimate. Its problem has that as its `Problem.unpenalized`."""
    found = maximize_jointly(model, problem, problem.unpenalized)
    if not found.parameters:
        return found
    return found._replace(problem=replace(found.problem, known=found.optimum))
