"""What the groups' estimates would be like if they had one G.

Each group is simulated on its own design, with the common G and its own other matrices, and is
fitted again. Shuffling predicted breeding values among the groups would leave out the error of
estimating G, and find differences that are not there.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np

from bayespen.arrays import Array
from bayespen.comparison.groups.common import Common, searching
from bayespen.likelihood import Engine, Evaluation
from bayespen.uncertainty.refitting import Generators, Simulator, refit_for_test

# The error allowed in a replicate's log L, where evaluations are costly. The likelihood ratio has a
# standard deviation of about 1.4 or more, beside which that moves no p-value that matters.
_PRECISION = 0.02


class Outcome(NamedTuple):
    """What one data set gives: the likelihood ratio statistic, and each group's own stack."""

    ratio: float
    stacks: Sequence[Array]


def likelihood_ratio(separate: Sequence[Array | float], common: Array | float) -> Array:
    """Return 2(Σ log Lₖ − log L), which only the floors of the matrices can take below zero."""
    return np.maximum(2.0 * (sum(separate) - common), 0.0)


@dataclass(frozen=True, eq=False)
class _Started:
    """An engine that keeps its values at the truth, where both of a replicate's searches start."""

    engine: Engine
    truth: Array
    first: Evaluation

    def __getattr__(self, name: str) -> Any:
        return getattr(self.engine, name)

    def take(self, index: Array) -> "_Started":
        first = Evaluation(*(part[index] for part in self.first))
        return _Started(self.engine.take(index), self.truth, first)

    def evaluate(self, matrices: Array, observed: Array | float = 0.0) -> Evaluation:
        if (matrices == self.truth).all():
            return Evaluation(*map(np.copy, self.first))
        return self.engine.evaluate(matrices, observed)


@dataclass(frozen=True, eq=False)
class Null:
    """Simulates and fits replicates. ``truth`` is the joint stack that they are drawn from."""

    common: Common
    truth: Array
    simulators: list[Simulator]

    @classmethod
    def of(cls, common: Common) -> "Null":
        """Return the null at the estimate with one G."""
        truth, models = common.problem.unpenalized.matrices, common.groups.models.values()
        each = zip(models, common.problems, common.places, strict=True)
        simulators = [Simulator.of(model, problem, at.own(truth)[0]) for model, problem, at in each]
        return cls(common, truth[0], simulators)

    @property
    def batch(self) -> int:
        """How many replicates to fit side by side."""
        least = min(simulator.batch for simulator in self.simulators)
        return max(min(least, 10**6 // self.truth.size**2), 1)

    def __call__(self, rngs: Generators) -> list[Outcome | None]:
        """Return the outcome of each generator's replicate, or None if a fit failed."""
        separate, engines = [], []
        for simulator in self.simulators:
            drawn, truth = simulator.draw(rngs), simulator.matrices
            starts = np.repeat(truth[None], len(rngs), axis=0)
            engine = searching(drawn.engine)
            first = engine.evaluate(starts, float(engine.patience == 0.0))
            engines.append(cast(Engine, _Started(engine, truth, first)))
            own = replace(drawn, engine=engines[-1])
            separate.append(refit_for_test(own, truth, simulator.quadratic, _PRECISION))
        quadratic = any(simulator.quadratic for simulator in self.simulators)
        together = refit_for_test(self.common.on(engines), self.truth, quadratic, _PRECISION)
        ratios = likelihood_ratio([own.log_likelihood for own in separate], together.log_likelihood)
        sound = np.all([each.converged for each in (together, *separate)], axis=0)
        return [
            Outcome(float(ratio), [own.matrices[k] for own in separate]) if sound[k] else None
            for k, ratio in enumerate(ratios)
        ]
