"""From the latent scale to that of the records, for fits and posteriors alike.

A record has the mean μ(l), given its latent values l. Its additive genetic variance is Ψ'GΨ, with
Ψ = E[dμ/dl] (de Villemereuil et al. 2016). Unlike a latent heritability, that depends on where the
latent values lie: on the fixed effects and the thresholds.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import xarray as xr
from scipy.special import expit, ndtr

from bayespen.arrays import Array, diagonal
from bayespen.model import Design, Model
from bayespen.model.responses import ResponseFamily, normal_nodes
from bayespen.statistics.variables import HURDLE, THRESHOLD, TRAIT

# The records, evenly spaced in their fixed effects, that stand for all.
_TYPICAL = 200


def free_thresholds(design: Design) -> tuple[Array, Array]:
    """Return each free threshold's trait, and its place among the bounds −∞, 0, ..., ∞."""
    places = [(t, k) for t, own in enumerate(design.families) for k in range(2, len(own.labels))]
    traits, bounds = np.array(places, int).reshape(-1, 2).T
    return traits, bounds


def _above_zero(family: ResponseFamily, means: Array, variance: Array) -> tuple[Array, Array]:
    """Return the chance that a liability is positive, and its derivative by the mean."""
    if family.liability:
        beyond = means / np.sqrt(variance)
        return ndtr(beyond), np.exp(-0.5 * beyond**2) / np.sqrt(2.0 * np.pi * variance)
    chance, slope = np.zeros((2, *means.shape))
    for z, mass in normal_nodes(12):
        share = expit(means + z * np.sqrt(np.maximum(variance - family.link_variance, 0.0)))
        chance += mass * share
        slope += mass * share * (1.0 - share)
    return chance, slope


def hurdle_heritability(
    families: Sequence[ResponseFamily], means: Array, genetic: Array, phenotypic: Array
) -> Array:
    """Return the heritability of a whole count, which is 0 unless its liability is positive.

    Given the count's latent value l, the record has the mean pm. There p is the chance of a
    positive liability, and m the mean of the truncated Poisson distribution, whose variance is
    dm/dl. ``means`` is draws × 2 × records, and the matrices are draws × 2 × 2.
    """
    deviation = np.sqrt(phenotypic[:, 1, 1, None])
    carried = phenotypic[:, 0, 1, None] / deviation
    left = phenotypic[:, 0, 0, None] - carried**2
    sums = np.zeros((4, *means[:, 0].shape))
    for z, mass in normal_nodes():
        chance, slope = _above_zero(families[0], means[:, 0] + z * carried, left)
        mean, within = families[1].moments(means[:, 1] + z * deviation)
        sums += mass * np.array(
            [slope * mean, chance * within, chance * mean, chance * (mean**2 + within)]
        )
    slopes, variance = sums[:2].mean(axis=-1), (sums[3] - sums[2] ** 2).mean(axis=-1)
    return np.einsum("ad,dab,bd->d", slopes, genetic, slopes) / variance


@dataclass(frozen=True, eq=False)
class ObservedScale:
    """What gives the variables that only a model with responses has.

    ``rows`` is traits × records: those that stand for all of a trait's.
    """

    model: Model
    rows: Array

    @classmethod
    def of(cls, model: Model, fixed: Array) -> "ObservedScale":
        """Choose the records, given columns × traits of the fixed effects."""
        design, rows = model.design, []
        sums, size = design.x @ fixed, min(len(design.y), _TYPICAL)
        for t in range(len(model.traits)):
            own = np.flatnonzero(~np.isnan(design.y[:, t]))
            own = own[np.argsort(sums[own, t])]
            rows.append(own[((np.arange(size) + 0.5) * len(own) / size).astype(int)])
        for first, second in design.hurdles:
            rows[second] = rows[first]
        alike = not np.ptp(sums, axis=0).any()
        return cls(model, np.array(rows)[:, : 1 if alike else size])

    def means(self, fixed: Array) -> Array:
        """Return (..., traits, records) of Xb, given (..., columns, traits) of b."""
        x = self.model.design.x
        return np.stack([fixed[..., t] @ x[own].toarray().T for t, own in enumerate(self.rows)], -2)

    def _heritabilities(self, matrices: Array, means: Array, free: Array) -> tuple[Array, Array]:
        """Return draws × traits, and draws × hurdles."""
        design, families = self.model.design, self.model.design.families
        summary = design.components.summary(matrices)
        genetic, total = summary[:, 0], summary.sum(axis=1)
        cuts = np.full((*means.shape[:2], max(2, *(len(f.labels) for f in families)) + 1), np.inf)
        cuts[..., :2], cuts[:, *free_thresholds(design)] = (-np.inf, 0.0), free
        ratios = [
            family.observed_share(means[:, t], total[:, t, t], cuts[:, t])
            for t, family in enumerate(families)
        ]
        whole = [
            hurdle_heritability(
                [families[t] for t in pair],
                means[:, pair],
                *(matrix[:, pair][..., pair] for matrix in (genetic, total)),
            )
            for pair in map(list, design.hurdles)
        ]
        return diagonal(genetic) / diagonal(total) * np.transpose(ratios), np.transpose(whole)

    def variables(
        self, matrices: Array, means: Array, thresholds: Array, lead: Sequence[str] = ()
    ) -> xr.Dataset:
        """Return the heritabilities on the observed scale, and any thresholds that are free.

        Each array starts with the dimensions ``lead``. Liabilities have a residual variance of 1.
        """
        model, shape = self.model, matrices.shape[:-3]
        found, size = {}, int(np.prod(shape))

        def named(values: Array, dim: str, labels: Sequence[str]) -> xr.DataArray:
            values = values.reshape(*shape, len(labels))
            return xr.DataArray(values, {dim: list(labels)}, (*lead, dim))

        if model.design.components.genetic:
            flat = (a.reshape(size, *a.shape[len(shape) :]) for a in (matrices, means, thresholds))
            each, whole = self._heritabilities(*flat)
            found["observed_heritability"] = named(each, TRAIT, model.traits)
            if whole.size:
                found["hurdle_heritability"] = named(whole, HURDLE, list(model._settings.hurdles))
        names = [
            f"{trait}: {low} | {high}"
            for trait, family in zip(model.traits, model.design.families, strict=True)
            for low, high in pairwise(family.labels[1:])
        ]
        if names:
            found["thresholds"] = named(thresholds, THRESHOLD, names)
        return xr.Dataset(found)
