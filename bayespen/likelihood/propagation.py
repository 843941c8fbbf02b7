"""The engine for traits that are not normal: REML's likelihood by expectation propagation.

It is the probability of the records with the fixed effects integrated out, as in REML, and with the
thresholds at their best values. `sites` approximates the integral over the latent values.

A liability has no scale, so it is given the phenotypic variance 1 here. Fixed effects then describe
the prevalence whatever the heritability. With a residual variance of 1 instead, each of them would
push the heritability towards 1. Single trials under any link nearly lack a scale too, so their
fixed effects have a prior in units of √P.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayespen.arrays import (
    Array,
    diagonal,
    outer,
    pack,
    pack_gradient,
    triangle,
    unpack,
    unpack_gradient,
)
from bayespen.errors import InputError
from bayespen.likelihood.engine import Centred, Derivatives, Evaluation, PointwiseEngine, centre
from bayespen.likelihood.sites import FixedPoint, Sites, Trait, with_vague_prior
from bayespen.model.design import ABSENT, Design

# About how many sweeps an evaluation takes.
_SWEEPS = 8
# The step for the observed information: a share of a standard error, and at most one of P.
_STEP, _LONGEST = 0.01, 2e-3


class Linearized(NamedTuple):
    """The normal model that stands for one with other responses, at some covariance matrices.

    Attributes
    ----------
    design
        The pseudo-records and their error variances. The model's records come first, and then the
        rows that state the prior of the fixed effects.
    matrices
        Those of the latent values, with each liability at P = 1.
    cuts
        Traits × thresholds on that scale: category k starts at ``cuts[t, k]``. They are −∞, 0 and
        the free ones, and are filled up with ∞.
    """

    design: Design
    matrices: Array
    cuts: Array


def _units(variance_rows: Array, links: Array, latent: Array) -> Array:
    """Return P over the link's variance for the traits that have one in ``links``, and else 1."""
    return 1.0 + (links > 0.0) * (variance_rows @ pack(latent)) / np.where(links > 0.0, links, 1.0)


class Propagation(PointwiseEngine):
    """The approximate likelihood. ``build`` makes the engine of the pseudo-records."""

    name = "expectation propagation"

    def __init__(self, design: Design, build: Callable[[Design, Centred], PointwiseEngine]) -> None:
        # A copy, so that the engine that is kept for a design does not keep that design alive.
        self.design, shape = replace(design), design.components
        self.latent = np.array([family.observed != "exactly" for family in design.families])
        traits = [Trait(design, t) for t in np.flatnonzero(self.latent).tolist()]
        self.normal = with_vague_prior(design, traits)
        centred = centre(self.normal)
        inner, self.removed = build(self.normal, centred), centred.x @ centred.coefficients
        super().__init__(self.normal, centred)
        # For single trials: the link's variance, and whether the mean has a flat prior.
        single = [each.place for each in traits if each.single]
        self.links = design.link_variances * np.isin(np.arange(shape.traits), single)
        own = ~np.isnan(self.normal.y[len(design.y) :])
        self.flat = (design.active.sum(axis=0) - own.sum(axis=0)) * (self.links > 0.0)
        units = partial(_units, shape.variance_rows, self.links)
        self.sites = Sites(traits, inner, self.removed, slice(len(design.y), None), units)
        self.operations, self.memory = _SWEEPS * inner.operations, inner.memory
        # Without the prior's own constant, this is REML's likelihood where the data are normal.
        priors = np.array(self.normal.error_variances)[len(design.y) :]
        self.offset = 0.5 * np.log(priors[priors > 0.0]).sum()
        self.ends = np.tile(np.array(triangle(shape.order)) % shape.traits, len(shape.present))
        self.moving = pack(design.normal_parts(np.full(shape.pattern.shape, -1.0)) != 0.0)
        held = np.zeros(shape.pattern.shape, bool)
        held[-1, : shape.traits, : shape.traits] = np.diag(np.isfinite(design.held_residuals))
        free = self.moving & self.live & ~pack(held | design.uninformed)
        self.bent = np.flatnonzero(free & self.latent[self.ends].any(axis=0))
        self.patience = max(3.0, 2.0 * len(self.bent))
        self.searching = False
        self.settled: tuple[bytes, FixedPoint] | None = None
        self.observed: tuple[bytes, Array] | None = None

    def for_search(self) -> "Propagation":
        """Return a copy whose sweeps start where its last ones ended.

        The engine itself starts afresh, so that no result depends on what it was asked before.
        """
        other = copy(self)
        other.searching, other.settled, other.latest, other.observed = True, None, None, None
        return other

    def starting_covariance(self) -> Array:
        """Return a rough covariance matrix of the latent values."""
        with np.errstate(all="ignore"):
            variances = np.where(self.latent, 0.0, (self.y**2).sum(axis=0) / self.seen.sum(axis=0))
        for trait in self.sites.traits:
            variances[trait.place] = trait.variance
        return np.diag(variances)[None]

    def _latent_matrices(self, matrices: Array) -> Array:
        """Return the normal parts, with each liability at P = 1."""
        design = self.design
        parts = design.normal_parts(design.components.divided(matrices, self._variances(matrices)))
        for t in design.without_residual:
            parts[-1, t, t] = ABSENT * self.starting_covariance()[0, t, t]
        return parts

    def _variances(self, matrices: Array) -> Array:
        """Return the variance of each liability, and 1 for other traits."""
        variances = self.design.components.variance_rows @ pack(matrices)
        return np.where(self.design.liabilities, variances, 1.0)

    def _jacobian(self, matrices: Array) -> Array:
        """Return the derivatives of the elements of `_latent_matrices` by those of ``matrices``."""
        rows, liabilities = self.design.components.variance_rows, self.design.liabilities
        variances = self._variances(matrices)
        factors = variances[self.ends].prod(axis=0) ** -0.5 * self.moving
        relative = (rows * (liabilities / variances)[:, None])[self.ends].sum(axis=0)
        return factors[:, None] * (np.eye(len(factors)) - 0.5 * pack(matrices)[:, None] * relative)

    def _settle(self, latent: Array) -> FixedPoint | None:
        key, settled = latent.tobytes(), self.settled
        if settled is not None and settled[0] == key:
            return settled[1]
        if not np.isfinite(latent).all():
            return None
        found = self.sites.settle(latent, settled[1].state) if self.searching and settled else None
        if found is None:
            with np.errstate(all="ignore"):
                state = self.sites.first_state(self.design.components.variance_rows @ pack(latent))
            found = self.sites.settle(latent, state)
        if found is not None:
            self.settled = key, found
        return found

    @np.errstate(invalid="ignore")
    def value(self, matrices: Array) -> float:
        """Return the log likelihood at one point."""
        latent = self._latent_matrices(matrices)
        return np.nan if (found := self._settle(latent)) is None else self._value(latent, found)

    def _value(self, latent: Array, found: FixedPoint) -> float:
        return found.value + self.offset - 0.5 * self.flat @ np.log(self.sites.units(latent))

    def _derivatives(self, latent: Array, found: FixedPoint, inform: bool) -> tuple[Array, Array]:
        """Return the gradient by the elements of the latent matrices, and any information."""
        _, gradient, information = self.sites.engine_at(latent, found.state)._each(latent, inform)
        totals = np.where(self.links > 0.0, self.links * self.sites.units(latent), np.inf)
        by_variances = (found.by_units - 0.5 * self.flat) / totals
        return pack_gradient(
            gradient
        ) + by_variances @ self.design.components.variance_rows, information

    @np.errstate(invalid="ignore")
    def derivatives(self, matrices: Array, inform: bool) -> Derivatives | None:
        """Return the log likelihood, its gradient and the pseudo-records' average information."""
        latent = self._latent_matrices(matrices)
        if (found := self._settle(latent)) is None:
            return None
        (score, average), jacobian = (
            self._derivatives(latent, found, inform),
            self._jacobian(matrices),
        )
        gradient = unpack_gradient(score @ jacobian, matrices.shape[-1])
        return (
            self._value(latent, found),
            gradient,
            jacobian.T @ average @ jacobian if inform else None,
        )

    def evaluate(self, matrices: Array, observed: Array | float = 0.0) -> Evaluation:
        """Return the log likelihood, its gradient and the average or observed information."""
        found = super().evaluate(matrices)
        points = matrices.reshape(-1, *matrices.shape[-3:])
        information = found.information.reshape(len(points), len(self.live), -1)
        for k in np.flatnonzero(np.ravel(observed) * np.isfinite(np.ravel(found.value))):
            key, known = points[k].tobytes(), self.observed
            if known is None or known[0] != key:
                known = self.observed = key, self._observed(points[k], information[k])
            information[k] = known[1]
        return found._replace(information=information.reshape(found.information.shape))

    def _steps(self, matrices: Array, average: Array) -> tuple[Array, Array]:
        """Return a point near by, and a step from it in each `bent` element, within the space."""
        shape, steps = self.design.components, np.zeros(len(average))
        parts = self.design.normal_parts(matrices)
        frames = shape.frames(np.diag(shape.variance_rows @ pack(matrices)))
        scales = outer(np.sqrt(diagonal(frames)))
        errors = np.maximum(np.diag(average), 1e-300) ** -0.5 / pack(scales)
        steps[self.bent] = np.minimum(_STEP * errors, _LONGEST)[self.bent]
        moving = unpack(self.moving, shape.order) * shape.pattern > 0
        least = np.linalg.eigvalsh(np.where(moving, parts / scales, np.eye(shape.order)))[:, 0]
        across = unpack(steps, shape.order) * (1.0 - np.eye(shape.order))
        lifts = np.maximum(1.1 * across.max(axis=(1, 2)) - least, 0.0)
        inside = matrices + lifts[:, None, None] * frames * moving
        return inside, unpack(np.diag(steps * pack(scales))[self.bent], shape.order)

    def _observed(self, matrices: Array, average: Array) -> Array:
        """Correct the average information, which ignores that the pseudo-records move too.

        Steps S in the elements of the latent traits change the gradient by −Y. The block form of
        the BFGS update then makes HS = Y, in all directions in which log L does curve down.
        """
        inside, steps = self._steps(matrices, average)
        points = [self._latent_matrices(point) for point in (inside, *(inside + steps))]
        if (base := self._settle(points[0])) is None or not len(steps):
            return average
        gradients: list[Array] = []
        for point in points:
            found = self.sites.settle(point, base.state) if gradients else base
            if found is None:
                return average
            gradients.append(self._derivatives(point, found, False)[0])
        moves, scores = pack(np.array(points)), np.array(gradients)
        # Taken back to ``matrices``, a move is the same but for each liability's scale.
        jacobian = self._jacobian(matrices)
        factors = self._variances(matrices)[self.ends].prod(axis=0) ** -0.5
        moves, changes = (moves[1:] - moves[0]) / factors, (scores[0] - scores[1:]) @ jacobian
        assumed = moves @ average
        values, vectors = np.linalg.eigh(assumed @ moves.T)
        whiten = vectors[:, values > 1e-10 * values[-1]] / np.sqrt(
            values[values > 1e-10 * values[-1]]
        )
        found_curvature = whiten.T @ (changes @ moves.T) @ whiten
        ratios, vectors = linalg.eigh(0.5 * (found_curvature + found_curvature.T))
        axes = (whiten @ vectors)[:, ratios > 0.01].T
        old, new = axes @ assumed, axes @ changes / np.sqrt(ratios[ratios > 0.01])[:, None]
        return average - old.T @ old + new.T @ new

    def linearized(self, matrices: Array) -> Linearized:
        """Return the normal model that stands for this one at a point."""
        latent = self._latent_matrices(matrices)
        if (found := self._settle(latent)) is None:
            raise InputError(
                "The approximation to the likelihood does not settle at these covariances. They "
                "must be semi-definite, and a residual variance at least that of its link."
            )
        engine, families = self.sites.engine_at(latent, found.state), self.design.families
        y = np.where(self.seen, engine.y + self.removed, np.nan)
        cuts = np.full(
            (len(families), max(2, *(len(each.labels) for each in families)) + 1), np.inf
        )
        cuts[:, :2] = -np.inf, 0.0
        for trait, widths in zip(
            self.sites.traits, self.sites.log_widths(found.state), strict=True
        ):
            if trait.family.categorical:
                places = np.searchsorted(trait.present, np.arange(cuts.shape[1]))
                cuts[trait.place] = trait.cuts(widths)[places]
        return Linearized(
            replace(self.normal, y=y, error_variances=engine.error_variances), latent, cuts
        )
