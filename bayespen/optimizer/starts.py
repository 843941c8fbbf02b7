"""The points from which searches start."""

import numpy as np

from bayespen.arrays import Array
from bayespen.optimizer.formulation import Formulation
from bayespen.optimizer.space import PatternedSpace, Space
from bayespen.penalties.base import Penalty


def first_guess(problem: Formulation) -> Array:
    """Return a start for REML: shares of a rough phenotypic matrix."""
    shape, random = problem.components, len(problem.terms) - problem.components.residuals
    shares = np.append(np.full(random, 0.4) / random, np.full(shape.residuals, 0.6))
    frames = shape.frames(problem.engine.starting_covariance())
    start = np.where(shape.pattern, shares[:, None, None] * frames, frames)
    if isinstance(space := problem.space, PatternedSpace):
        start = np.where(space.pattern | ~shape.pattern, start + space.offset, space.frames)
    gaps = (problem.fixed | problem.fillable).any(axis=(1, 2), keepdims=True)
    return np.where(gaps, start * np.eye(shape.order), start)


def bent(problem: Formulation, matrices: Array, penalty: Penalty | None) -> Array:
    """Return a start inside the penalty's domain: these REML estimates, drawn towards P."""
    if isinstance(problem.space, PatternedSpace) and (
        problem.shape or problem.structure.composite.any() or not problem.space.pattern.all()
    ):
        values = problem.space.spectra(matrices)[0].sum(axis=-1) / problem.components.sizes
        even = (
            np.maximum(values, 0.01)[..., None, None] * problem.space.frames + problem.space.offset
        )
        return problem.space.project(0.7 * matrices + 0.3 * even)
    count, rank, genetic = len(matrices), problem.genetic_rank, problem.genetic
    values, vectors = Space(problem.space.traits, problem.space.ranks, problem.space.firm).spectra(
        matrices
    )
    shares = np.maximum(values.mean(axis=-1, keepdims=True), 0.01)
    bent = 0.7 * values + 0.3 * shares
    # A penalty on a range has no value outside it, and the range may be that of other data.
    if penalty and penalty.uses_data and penalty.base_measure == "canonical":
        held = np.broadcast_to(penalty.unpenalized.eigenvalues, (count, rank))[:, None, ::-1]
        bent[:, genetic, -rank:] = 0.7 * held + 0.3 * held.mean(axis=-1, keepdims=True)
    bent *= np.arange(problem.space.traits)[::-1] < np.array(problem.space.ranks)[:, None]
    parts = (vectors * bent[..., None, :]) @ vectors.swapaxes(-1, -2)
    # Rescale the other terms to what G leaves of P, so that λ is as chosen.
    left = np.linalg.cholesky(matrices.sum(axis=1) - parts[:, genetic].sum(axis=1))
    change = (left @ np.linalg.inv(np.linalg.cholesky(parts[:, ~genetic].sum(axis=1))))[:, None]
    parts[:, ~genetic] = change @ parts[:, ~genetic] @ change.swapaxes(-1, -2)
    return parts if problem.space.is_inside(parts).all() else problem.space.project(parts)
