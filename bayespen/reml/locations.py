"""Where a fit's latent values lie, which its thresholds and observed heritabilities depend on.

The *locations* θ are the fixed part Xb of typical records, and the free thresholds. They are not
among the parameters that the optimizer sees, so their errors are had in two parts:

    θ ≈ θ̂ + Σₖ Jₖ(vₖ − v̂ₖ) + ε.

vₖ is the variance that term k gives to the trait, and the slope Jₖ comes from one more solution
with that variance raised. ε is the error at known covariances, and independent of theirs. Its
variance for a trait's mean comes from the mixed-model equations, and that for the thresholds from
the information in the categories' frequencies.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.linalg import block_diag
from scipy.special import ndtr

from bayespen.arrays import Array, diagonal
from bayespen.errors import InputError, warn_of
from bayespen.likelihood.choice import linearized
from bayespen.likelihood.fixed_effects import FixedEffects
from bayespen.model import Design, Model
from bayespen.statistics.observed import ObservedScale, free_thresholds

# The step in a term's variance, as a share of the phenotypic one.
_STEP = 0.01


def _variances(design: Design, matrices: Array) -> Array:
    """Return (..., terms, traits): what each matrix adds to the phenotypic variances."""
    return diagonal(design.components.each(matrices))


def _changes(design: Design, before: Array, matrices: Array) -> Array:
    """Return v − v̂, on the scale on which θ is near linear.

    A count keeps its mean if θ falls with P. A probability is kept if θ grows with √P, and the
    factor 2/(1 + √(P/P̂)) turns P − P̂ into a multiple of √P − √P̂.
    """
    after = _variances(design, matrices)
    growth = np.sqrt(after.sum(axis=-2, keepdims=True) / before.sum(axis=0))
    bounded = design.liabilities | (design.link_variances > 0.0)
    return (after - before) * np.where(bounded, 2.0 / (1.0 + growth), 1.0)


def _solved(design: Design, matrices: Array) -> tuple[Array, Array, Array]:
    """Return b, the free thresholds and the error of each trait's mean, on the matrices' scale."""
    try:
        normal = linearized(design, matrices)
        equations = FixedEffects(normal.design)
        solution, seen = equations.solve(normal.matrices), ~np.isnan(design.y)
    except InputError as error:
        # The covariances of such a fit must still be shown and saved.
        warn_of([f"Observed heritabilities, thresholds or their errors are unknown. {error}"])
        blank = np.full(design.active.shape, np.nan)
        return blank, free_thresholds(design)[0] * np.nan, np.full(design.y.shape[1], np.nan)
    totals = (_variances(design, each).sum(axis=0) for each in (matrices, normal.matrices))
    scale = np.where(design.liabilities, np.sqrt(np.divide(*totals)), 1.0)
    averages = (design.x.T @ (seen / seen.sum(axis=0)) * design.active).T
    variances = [own @ equations.covariances(solution, own, t)[0] for t, own in enumerate(averages)]
    fixed = equations.estimates(solution, solution.effects) * design.active
    thresholds = (normal.cuts * scale[:, None])[free_thresholds(design)]
    return fixed * scale, thresholds, np.sqrt(np.maximum(variances, 0.0)) * scale


def _threshold_errors(means: Array, thresholds: Array, deviation: float, records: int) -> Array:
    """Return a root of the covariance of an ordinal trait's free thresholds.

    Category k has the probability pₖ = Φ(aₖ₊₁) − Φ(aₖ), with a = (threshold − Xb)/√P. The
    information is Σ pₖ'pₖ'ᵀ/pₖ, by all thresholds. The first one's error is then taken from the
    others, since the mean stands in for it.
    """
    if not np.isfinite(np.append(means, thresholds)).all():
        return np.full((len(thresholds),) * 2, np.nan)
    beyond = (np.append(0.0, thresholds) - means[:, None]) / deviation
    chances = np.maximum(np.diff(ndtr(beyond), prepend=0.0, append=1.0), 1e-12)
    heights = np.exp(-0.5 * beyond**2) / (np.sqrt(2.0 * np.pi) * deviation)
    signs = -np.diff(np.eye(len(thresholds) + 2), axis=1)
    slopes = heights[:, None] * signs / np.sqrt(chances)[..., None]
    information = np.einsum("nka,nkb->ab", slopes, slopes) * records / len(means)
    gaps = np.hstack([-np.ones((len(thresholds), 1)), np.eye(len(thresholds))])
    return np.linalg.cholesky(gaps @ np.linalg.solve(information, gaps.T)).T


class Locations(NamedTuple):
    """θ and its errors, with each liability at a residual variance of 1.

    Attributes
    ----------
    rows
        As in `ObservedScale`.
    values
        θ̂: Xb of the ``rows``, trait by trait, and then the free thresholds.
    variances, slopes
        Terms × traits of v̂, and terms × locations of J.
    errors
        A matrix R with ε = R'z, for standard normal deviates z.
    """

    rows: Array
    values: Array
    variances: Array
    slopes: Array
    errors: Array

    @classmethod
    def of(cls, model: Model, matrices: Array) -> "Locations":
        """Solve for the locations at a fit's estimates, and near them."""
        design, shape = model.design, model.design.components
        matrices = shape.with_unit_residuals(matrices, design.liabilities)
        variances = _variances(design, matrices)
        fixed, thresholds, of_means = _solved(design, matrices)
        scale, total = ObservedScale.of(model, fixed), variances.sum(axis=0)
        means, traits = scale.means(fixed), np.arange(len(total))
        values, owners = np.append(means, thresholds), _owners(design, scale.rows)
        slopes = np.zeros((len(matrices), len(values)))
        for k in range(len(matrices)):
            free = shape.present[k, traits] & (
                np.isnan(design.held_residuals) | (k < len(design.terms))
            )
            if free.any():
                raised = matrices.copy()
                raised[k, traits, traits] += _STEP * total * free
                steps = np.where(free, _changes(design, variances, raised)[k], np.inf)
                fixed, cuts, _ = _solved(design, raised)
                slopes[k] = (np.append(scale.means(fixed), cuts) - values) / steps[owners]
        blocks = [np.full((1, means.shape[1]), error) for error in of_means]
        for t in np.unique(whose := owners[means.size :]):
            records = len(design.records_of(t)[0])
            blocks.append(
                _threshold_errors(means[t], thresholds[whose == t], np.sqrt(total[t]), records)
            )
        return cls(scale.rows, values, variances, slopes, block_diag(*blocks))

    def variables(
        self, model: Model, matrices: Array, lead: Sequence[str], deviates: Array | None
    ) -> xr.Dataset:
        """Return the observed heritabilities and thresholds at some matrices, and deviates z."""
        design = model.design
        matrices = design.components.with_unit_residuals(matrices, design.liabilities)
        changes = _changes(design, self.variances, matrices)
        values = self.values + sum(
            changes[..., k, _owners(design, self.rows)] * own for k, own in enumerate(self.slopes)
        )
        if deviates is not None:
            values = values + deviates @ self.errors
        means = values[..., : self.rows.size].reshape(*values.shape[:-1], *self.rows.shape)
        scale = ObservedScale(model, self.rows)
        return scale.variables(matrices, means, values[..., self.rows.size :], lead)


def _owners(design: Design, rows: Array) -> Array:
    """Return the trait of each location."""
    return np.append(np.repeat(np.arange(len(rows)), rows.shape[1]), free_thresholds(design)[0])
