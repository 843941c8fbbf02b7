"""Whiten the posterior of many traits pair by pair, with no matrix over all elements.

The canonical transform has P = ALL'A', and gives G the share U of that. Here A holds the axes of a
canonical `Frame`, so at the centre L = I and U = diag(λ). For traits t > u, small changes are

    ΔGₜᵤ = λᵤ dLₜᵤ + dUₜᵤ,    ΔEₜᵤ = (1 − λᵤ) dLₜᵤ − dUₜᵤ.

The expected information couples only these two, so each pair of coordinates has a 2 × 2 block.
"""

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from bayespen.arrays import Array, triangle
from bayespen.bayes.density import LIKELIHOOD, Density
from bayespen.frames import Frame
from bayespen.kernels.factors import Point, python_factor
from bayespen.likelihood.canonical import MOST_DENSE, CanonicalEngine
from bayespen.likelihood.spectral import SpectralEngine
from bayespen.optimizer.problem import Problem
from bayespen.priors.prior import Prior
from bayespen.priors.transforms import CanonicalTransform, OnEntries


def _rates(transform: CanonicalTransform, z: Array) -> Array:
    """Return dU/dX for each element, where both are diagonal. On the diagonal it is rough."""
    rows, columns = triangle(len(transform.anchor))
    x, values = z[len(rows) :][rows == columns], transform.forward(z).eigenvalues
    apart = np.where(rows == columns, 1.0, x[rows] - x[columns])
    rates = (values[rows] - values[columns]) / apart
    rates[rows == columns] = np.gradient(values) / np.gradient(x)
    return rates


def _in_frame(engine: CanonicalEngine, point: Point, gradient: Point) -> float:
    """Evaluate the likelihood of records with gaps, as a factor."""
    try:
        frame = Frame.of(point.matrices)
        with np.errstate(all="ignore"):
            value, canonical, *_ = engine.in_frame(frame)
    except np.linalg.LinAlgError:
        return -np.inf
    gradient.matrices[...] += frame.gradient(canonical)
    return value


def density_in_pairs(problem: Problem, prior: Prior, matrices: Array) -> Density | None:
    """Return the posterior, whitened around G and E; or None where a dense matrix serves better."""
    if not (problem.canonical and prior.simple):
        return None
    size, engine = len(problem.traits), cast(CanonicalEngine, problem.engine)
    transform, factors = prior.transform(matrices), prior.factors()
    # A surrogate is fitted in dense coordinates, and a prior on correlations mixes best in its own.
    if size <= MOST_DENSE and not (
        isinstance(engine, SpectralEngine) and isinstance(transform, CanonicalTransform)
    ):
        return None
    if not isinstance(transform, CanonicalTransform):
        transform = CanonicalTransform.of(matrices.sum(axis=0), 2, False, (0.0, 1.0), 1.0)
        power = 0.5 * (size + 1) - cast(float, prior.measure.power)
        factors["measure on entries"] = OnEntries(power, prior.measure.shares).factor()
    frame, (rows, columns) = Frame.of(matrices), triangle(size)
    transform, own = replace(transform, anchor=frame.axes), rows == columns
    centre = transform.inverse(matrices)
    # No density is smooth where eigenvalues tie.
    centre[len(rows) :] = own * (centre[len(rows) :] - 1e-3 * (rows - 0.5 * size))
    # The changes in G and E along L, and along X.
    scale, share = frame.variances[:, columns] * (1.0 + own), _rates(transform, centre)
    a, b, c = engine.pair_information(frame)[:, rows, columns] * (2.0 - own)
    by_scale = 2.0 + a * scale[0] ** 2 + 2.0 * b * scale[0] * scale[1] + c * scale[1] ** 2
    mixed = ((a - b) * scale[0] + (b - c) * scale[1]) * share
    by_share = 2.0 + 0.5 * size * (not transform.uniform) + (a - 2.0 * b + c) * share**2
    free = (by_share - mixed**2 / by_scale) ** -0.5
    axes = np.block([[by_scale**-0.5, 0.0 * free], [-free * mixed / by_scale, free]]).T
    starts = np.tile(2 * np.arange(len(rows)), 2)
    density = Density(transform, factors, centre, axes.copy(), starts=starts)
    if isinstance(engine, SpectralEngine):
        return density.with_likelihood(engine)
    factors = {**factors, LIKELIHOOD: python_factor(partial(_in_frame, engine))}
    return replace(density, factors=factors, operations=problem.engine.operations)
