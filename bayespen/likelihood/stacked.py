"""Many data sets on one design, as simulation gives them.

Most of an engine's set-up depends on the design alone: the inverse of the relationships, the order
of the equations, the pattern of their factor, a rotation. Copies of an engine share all of that,
and differ in their records.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayespen.arrays import Array, outer
from bayespen.likelihood.choice import pointwise_engine
from bayespen.likelihood.engine import Centred, Engine, Evaluation, PointwiseEngine
from bayespen.likelihood.mixed import MixedModelEngine
from bayespen.likelihood.propagation import Propagation
from bayespen.model.design import Design


@dataclass(frozen=True, eq=False)
class StackedEngine:
    """An engine for each of several data sets, so that Newton's steps are taken for all at once.

    Matrices have a leading axis, with a point for each data set.
    """

    engines: Sequence[PointwiseEngine]

    name = "stacked"
    # One slow data set must not make all the others pay for the observed information.
    patience = np.inf

    @property
    def y(self) -> Array:
        """Data sets × records × traits."""
        return np.array([engine.y for engine in self.engines])

    @property
    def operations(self) -> float:
        """Roughly the floating-point operations for one data set."""
        return self.engines[0].operations

    @property
    def memory(self) -> float:
        """Roughly the bytes for one data set, as they are evaluated in turn."""
        return self.engines[0].memory

    def value(self, matrices: Array) -> float:
        """Return the log likelihood of the first data set at one point."""
        return self.engines[0].value(matrices)

    def starting_covariance(self) -> Array:
        """Return a rough phenotypic covariance matrix for each data set."""
        return np.concatenate([engine.starting_covariance() for engine in self.engines])

    def value_and_gradient(self, matrices: Array) -> tuple[Array, Array]:
        """Return the log likelihoods and their gradients."""
        return self.evaluate(matrices)[:2]

    def evaluate(self, matrices: Array, observed: Array | float = 0.0) -> Evaluation:
        """Return the log likelihoods, their gradients and the average information."""
        first = self.engines[0]
        # Searches from one start share their first factorization.
        if isinstance(first, MixedModelEngine) and (matrices == matrices[0]).all():
            values = [engine.y for engine in self.engines]
            if together := first.derivatives_for(values, matrices[0], inform=True):
                value, gradient, live = map(np.array, zip(*together, strict=True))
                information = np.zeros((len(values), len(first.live), len(first.live)))
                information[:, outer(first.live)] = live.reshape(len(values), -1)
                return Evaluation(value, gradient, information)
        pairs = zip(self.engines, matrices, strict=True)
        found = [engine._each(point, inform=True) for engine, point in pairs]
        return Evaluation(*map(np.array, zip(*found, strict=True)))

    def take(self, index: Array) -> Engine:
        """Select data sets. A single one has its own engine."""
        chosen = [self.engines[k] for k in np.arange(len(self.engines))[index]]
        return chosen[0] if len(chosen) == 1 else StackedEngine(chosen)


def with_values(engine: PointwiseEngine, values: Array) -> Engine:
    """Return the engine for other data sets × records × traits, with the same cells missing.

    The values are not centred again, so their fixed effects should be near zero.
    """
    return StackedEngine([engine.holding(y) for y in values]).take(np.arange(len(values)))


def with_records(engine: Propagation, drawn: Design) -> Propagation:
    """Return the engine for the records of a design that was drawn like its own.

    The equations of the pseudo-records are shared, unless other cells are missing. That happens
    with a hurdle, which has a count only where it is passed.
    """
    inner, own = engine.sites.engine, engine.normal

    def build(normal: Design, centred: Centred) -> PointwiseEngine:
        alike, known = np.array_equal(~np.isnan(normal.y), inner.seen), normal.error_variances
        if alike and np.array_equal(normal.active, own.active):
            return inner.holding(centred.y, np.where(inner.seen, np.array(known), 0.0))
        return pointwise_engine(normal, centred)

    return Propagation(engine.design.holding(drawn), build)
