"""A prior as coordinates and factors: the transform that suits a penalty's base measure.

The sampler joins it to a likelihood (`bayespen.bayes.density`). A hyperprior integrates it alone
(`bayespen.tuning.normalizers`).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayespen.arrays import Array, diagonal
from bayespen.kernels.pointers import Bound
from bayespen.model.components import Components
from bayespen.model.design import ABSENT, Design
from bayespen.optimizer.structure import Structure
from bayespen.penalties.base import MARGIN, Penalty
from bayespen.penalties.measures import UNIFORM, BaseMeasure, uniform_correlations
from bayespen.priors.normal_parts import Scales, WithZeros, with_added
from bayespen.priors.transforms import (
    CanonicalTransform,
    CorrelationTransform,
    RepeatabilityTransform,
    Transform,
)

# The names of a prior's factors.
PENALTY, MEASURE = "penalty", "base measure"
# Those that keep P from zero and from being singular, where noisy records cannot.
SCALES = "scales", "correlations of noisy records"
# The prior standard deviation of a level's effect, of that of two standard deviations of a
# covariate, of the mean liability, of the width of a category, and of a count's latent SD.
WIDE = 2.5


@dataclass(frozen=True, eq=False)
class Prior:
    """A penalty, or none, as the prior of a stack of matrices with some structure.

    With a ``design``, the base measure is on the normal parts of the matrices, and the penalty is
    of those plus the links' variances. A residual that is left out is padding, at its held value.
    """

    shape: Components
    structure: Structure
    penalty: Penalty | None
    design: Design | None = None

    @cached_property
    def normal(self) -> Components:
        """The shape of the normal parts."""
        if self.design is None or not self.design.without_residual:
            return self.shape
        present = self.shape.present.copy()
        present[-self.shape.residuals :, list(self.design.without_residual)] = False
        return replace(self.shape, present=present)

    @cached_property
    def links(self) -> Array:
        """What each trait's residual variance is reported with, on top of the transform's."""
        if self.design is None:
            return np.zeros(self.shape.traits)
        return self.design.link_variances * self.design.has_residual

    def without_links(self, matrices: Array) -> Array:
        """Return reported matrices as the base measure sees them."""
        parts, own = matrices.copy(), np.arange(len(self.links))
        parts[..., -1, own, own] -= self.links
        return parts

    @property
    def _held(self) -> Array:
        """The covariances of the normal parts that are held at zero."""
        return self.structure.fixed & self.normal.pattern

    @cached_property
    def _zeros(self) -> Array:
        """Those of `_held` that are in matrices with other covariances."""
        free = (self.normal.pattern & ~self._held).sum(axis=(1, 2)) > self.normal.sizes
        return self._held & free[:, None, None]

    @property
    def _whole(self) -> Array:
        """Marks the matrices that are neither diagonal nor factor-analytic."""
        return self.columns == self.normal.sizes

    @cached_property
    def columns(self) -> Array:
        """For each matrix, its order if it is unstructured, and else its number of factors."""
        held = (self._held & ~self._zeros).any(axis=(1, 2))
        restricted = held | np.not_equal(self.structure.factors, 0)
        return np.where(restricted, self.structure.factors, self.normal.sizes)

    @property
    def simple(self) -> bool:
        """Whether the matrices are unstructured and add up to P, as two of the transforms need."""
        return self.normal.plain and bool(self._whole.all()) and not self._zeros.any()

    @cached_property
    def measure(self) -> BaseMeasure:
        """The base measure."""
        if self.penalty is None:
            return UNIFORM["canonical"]
        return self.penalty.base(self.normal, self._whole)

    @property
    def acting(self) -> Penalty | None:
        """The penalty, unless its ψ is 0."""
        return self.penalty if self.penalty and np.any(self.penalty.strengths) else None

    @cached_property
    def scales(self) -> Scales:
        """What replaces Jeffreys' prior, for traits whose records allow a latent variance of 0.

        It has infinite mass there. The SD of a count or a proportion is half-normal instead, and
        that of a normal trait with known errors is uniform.
        """
        widths, design = np.zeros(self.shape.traits), self.design
        if design is not None and self.measure.scale_is_free:
            if design.error_variances is not None:
                widths[(design.error_variances > 0.0).any(axis=0)] = np.inf
            for t, family in enumerate(design.families):
                unscaled = family.categorical and not design.has_residual[t]
                if unscaled or family.observed == "by density":
                    widths[t] = WIDE
        return Scales(self.normal.weights, widths)

    def factors(self, uniform: bool = False) -> dict[str, Bound]:
        """Return its factors, with `uniform_correlations` if that is wanted and applies."""
        canonical = self.simple and self.measure.eigenvalues
        noisy = canonical and not uniform and np.isinf(self.scales.widths).any()
        found = {
            MEASURE: self.measure.factor(),
            "phenotypic correlations": uniform_correlations() if canonical and uniform else None,
            SCALES[0]: self.scales.factor(),
            SCALES[1]: uniform_correlations() if noisy else None,
            PENALTY: with_added(self.acting.factor(), self.links) if self.acting else None,
        }
        return {name: each for name, each in found.items() if each}

    @property
    def _powers(self) -> Array:
        return self.measure.powers(np.array(self.normal.sizes), self._whole)

    def by_variances(self, matrices: Array) -> Transform:
        """Return the transform that serves any stack, centred on some matrices."""
        shape, shares = self.normal, self.measure.shares
        if self.design is not None and (absent := list(self.design.without_residual)):
            matrices, total = matrices.copy(), diagonal(shape.summary(matrices)).sum(axis=0)
            held = np.maximum(self.design.link_variances, ABSENT * total)
            matrices[-shape.residuals :, absent, absent] = held[absent]
        found = CorrelationTransform.of(shape, matrices, self.columns, self._powers, shares)
        if self._zeros.any():
            return WithZeros.of(found, self._zeros, len(found.inverse(matrices)))
        return found

    def transform(
        self, matrices: Array, partner: int | None = None, data: bool = True
    ) -> Transform:
        """Return the best transform for the base measure, centred on the P of ``matrices``.

        ``partner`` is a term that is confounded with the first. Without ``data``, the transform
        must let an improper phenotypic scale be held.
        """
        total, terms, measure = matrices.sum(axis=0), len(matrices), self.measure
        flat, weighted = measure.power is None, measure.factor() is not None
        if not self.simple or (weighted and not data):
            return self.by_variances(matrices)
        if weighted and flat:
            return CanonicalTransform.of(total, terms, False, (0.0, 1.0), 1.0)
        if partner is not None and not measure.eigenvalues:
            return RepeatabilityTransform.of(total, partner, self._powers[0], measure.shares)
        if flat or measure.eigenvalues:
            bounds = self.acting.support if self.acting else (MARGIN, 1.0 - MARGIN)
            return CanonicalTransform.of(
                total, terms, not flat, bounds, max(1.0 - MARGIN, bounds[1])
            )
        return self.by_variances(matrices)
