"""Find the height of a maximum in few evaluations, from a start within a few standard errors.

Newton's method needs several steps to leave a boundary or to settle on it, and each costs an
evaluation of log L. *Sequential quadratic programming* takes those steps on the quadratic
l + g'd − ½d'Hd instead, which costs nearly nothing, and evaluates log L only at its maximum over
the parameter space. In a large sample the second such maximum is already log L's own.
"""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from bayespen.arrays import Array, pack, pack_gradient, unpack_gradient
from bayespen.likelihood import Engine, Evaluation
from bayespen.optimizer.newton import ROUGH, Optimum
from bayespen.optimizer.problem import Problem

# The error in log L that is allowed.
PRECISION = 1e-3
# A promised rise is taken to be wrong by the same share as the last one, and at least by the first
# of these. Beyond the second, the quadratic is no guide.
_LEAST_ERROR, _MOST_ERROR = 0.05, 0.5
_MOST_ROUNDS, _MOST_STEPS = 6, 60


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The expansion of each data set's log L at its own ``centre``, as an engine."""

    centre: Array
    found: Evaluation

    patience = operations = 0.0

    def evaluate(self, matrices: Array, observed: Array | float = 0.0) -> Evaluation:
        """Return the quadratic, its gradient and its curvature."""
        value, gradient, information = self.found
        step = pack(matrices - self.centre)
        change = (information @ step[..., None])[..., 0]
        rise = (step * (pack_gradient(gradient) - 0.5 * change)).sum(axis=1)
        gradient = gradient - unpack_gradient(change, matrices.shape[-1])
        return Evaluation(value + rise, gradient, information.copy())

    def take(self, index: Array) -> "Quadratic":
        """Select data sets."""
        return Quadratic(self.centre[index], Evaluation(*(part[index] for part in self.found)))


@np.errstate(all="ignore")
def climb(problem: Problem, start: Array, precision: float = PRECISION) -> Optimum:
    """Maximize from ``start``, of shape (problems, terms, q, q), to a ``precision`` in log L.

    Where log L is too far from quadratic, the search stops unconverged at the best point so far.
    """
    count = len(start)
    result = Optimum(
        start.copy(), np.full(count, -np.inf), np.zeros(count, bool), np.zeros(count, int)
    )
    index, points, promised = np.arange(count), start, np.full(count, np.nan)
    for _ in range(min(_MOST_ROUNDS, problem.most)):
        found = problem.engine.take(index).evaluate(points)
        rise = found.value - result.log_likelihood[index]
        error = np.maximum(np.abs(rise / promised - 1.0), _LEAST_ERROR)
        better = index[rise > 0.0]
        result.matrices[better] = points[rise > 0.0]
        result.log_likelihood[better] = found.value[rise > 0.0]
        result.evaluations[index] += 1

        engine = cast(Engine, Quadratic(points, found))
        peak = replace(problem, engine=engine, most=_MOST_STEPS).solve([], points, True, True)
        gain = peak.log_likelihood - found.value
        guide = peak.converged & ~(error > _MOST_ERROR)
        done = guide & ((gain < ROUGH) | (error * gain < precision))
        for target, source in zip(result[:3], peak, strict=False):
            target[index[done]] = source[done]
        going = guide & ~done
        index, points, promised = index[going], peak.matrices[going], gain[going]
        if not len(index):
            break
    return result
