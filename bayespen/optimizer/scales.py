"""Hold the scale of traits that are recorded as categories.

Categories cannot tell the variance of a normal residual. With the logit link it is held at 1. A
probit liability has no scale at all, and any constraint gives the same heritability. Results have
E = 1, where G = h²/(1 − h²) can grow without bound. So the search holds P = 1 instead, unless a
penalty depends on the units.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayespen.arrays import Array, pack
from bayespen.model.components import Components
from bayespen.model.design import Design
from bayespen.optimizer.newton import Constraint, Cost


@dataclass(frozen=True, eq=False)
class Scales:
    """The traits whose scale is held, the variances they are held at, and all liabilities."""

    shape: Components
    traits: Array
    variances: Array
    liabilities: Array

    @classmethod
    def of(cls, design: Design) -> "Scales | None":
        """Return those of a design, if it has any."""
        traits = np.flatnonzero(np.isfinite(design.held_residuals) & design.has_residual)
        if not len(traits):
            return None
        return cls(design.components, traits, design.held_residuals[traits], design.liabilities)

    @np.errstate(all="ignore")
    def _ignores_units(self, cost: Cost, matrices: Array) -> bool:
        other = self.shape.divided(matrices, 1.0 + self.liabilities * np.pi)
        one, two = (cost.value_and_gradient(each)[0] for each in (matrices, other))
        return bool(np.allclose(one, two, rtol=1e-6, atol=1e-8, equal_nan=True))

    def rows(self, costs: Sequence[Cost], matrices: Array) -> Array:
        """Return traits × elements: the linear map to the variances that are held."""
        marks = np.zeros((len(self.traits), *self.shape.pattern.shape))
        marks[np.arange(len(marks)), -1, self.traits, self.traits] = 1.0
        whole = self.liabilities[self.traits] & all(self._ignores_units(c, matrices) for c in costs)
        return np.where(whole[:, None], self.shape.variance_rows[self.traits], pack(marks))

    def held(self, costs: Sequence[Cost], start: Array) -> tuple[Array, Constraint]:
        """Return a stack of starting points at the right scale, and the constraint."""
        rows = self.rows(costs, start) / self.variances[:, None]
        ratios = np.ones((len(start), self.shape.traits))
        ratios[:, self.traits] = pack(start) @ rows.T
        start = self.shape.divided(start, np.where(self.liabilities, ratios, 1.0))
        start[:, -1:] = self.shape.divided(start[:, -1:], np.where(self.liabilities, 1.0, ratios))

        def constraint(matrices: Array) -> tuple[Array, Array]:
            return pack(matrices) @ rows.T - 1.0, np.broadcast_to(
                rows, (len(matrices), *rows.shape)
            )

        return start, constraint
