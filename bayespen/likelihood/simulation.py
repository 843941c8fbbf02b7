"""Simulate whole data sets on a design, for traits of any response family.

REML does not notice the fixed effects of a normal trait. For any other they matter, as do its
thresholds: a disease that 2% have tells less than one that 50% have. So those are estimated from
the design's own records, given the covariance matrices, and held while the rest is drawn anew.
"""

from dataclasses import replace

import numpy as np

from bayespen.arrays import Array
from bayespen.errors import InputError
from bayespen.likelihood.choice import engine_for, mixed_model_engine
from bayespen.likelihood.engine import centre
from bayespen.likelihood.propagation import Propagation
from bayespen.model.design import Design
from bayespen.model.drawing import draw_records, draw_values
from bayespen.model.responses import Censored, Ordered

_ATTEMPTS = 100


def fixed_part(design: Design, matrices: Array) -> Array:
    """Return records × traits of Xb, for b by generalized least squares on a normal design."""
    centred, traits = centre(design), design.y.shape[1]
    engine = mixed_model_engine(design, centred)
    if (solution := engine.solve(matrices)) is None:
        raise InputError("The fixed effects cannot be estimated with a singular residual matrix.")
    ports = solution.effects.reshape(-1, traits)
    change = ports[len(ports) - len(engine.equations.unused) :][: len(design.active)]
    return centred.x @ (centred.coefficients + change * np.diag(solution.roots[0, -1])[:traits])


class Simulator:
    """Draws data sets like a design's own, under a stack of covariance matrices.

    Attributes
    ----------
    means
        Records × traits: the sum of the fixed effects. It is zero if all traits are normal.
    cuts
        Traits × thresholds, on the scale of ``means``.
    """

    def __init__(self, design: Design, matrices: Array) -> None:
        self.design = self._normal = design
        self._matrices, self.means = matrices, np.zeros(design.y.shape)
        self.cuts = np.empty((design.y.shape[1], 0))
        if design.responses:
            engine = engine_for(design)
            assert isinstance(engine, Propagation)
            pseudo, self._matrices, self.cuts = engine.linearized(matrices)
            self._normal = replace(design, responses=())
            self.means = fixed_part(pseudo, self._matrices)[: len(design.y)]

    def records(self, rng: np.random.Generator) -> Design:
        """Return the design with new records, whose categories keep their ranks even if empty."""
        latent = self.means + draw_values(self._normal, self._matrices, rng)
        return draw_records(self.design, latent, self.cuts, rng)

    def varied(self, rng: np.random.Generator) -> Design:
        """Return `records` in which every trait varies, as it did in the data.

        A data set with no cases, or only zeros, would not have been analysed, so it is drawn again.
        """
        for _ in range(_ATTEMPTS):
            design = self.records(rng)
            if all(_varies(design, t) for t in range(len(design.responses))):
                return design
        raise InputError(
            f"In each of {_ATTEMPTS} simulated data sets, some trait had the same value in all its "
            "records. There are too few records of its rarer values to simulate from."
        )

    def draw(self, rng: np.random.Generator) -> Design:
        """Return a design that can be fitted: as in a `Model`, empty categories are left out."""
        design = self.varied(rng)
        responses = list(design.responses)
        for t, family in enumerate(responses):
            if isinstance(family, Ordered):
                rows, ranks, _ = design.records_of(t)
                used, design.y[rows, t] = np.unique(ranks.astype(int), return_inverse=True)
                responses[t] = replace(family, labels=tuple(family.labels[k] for k in used))
        return replace(design, responses=tuple(responses))


def _varies(design: Design, trait: int) -> bool:
    _, y, family = design.records_of(trait)
    if isinstance(family, Censored):
        y = y[family.size == 0.0]
    return len(y) > 0 and bool(np.ptp(y))
