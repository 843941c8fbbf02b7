"""From the information at an estimate to its sampling covariance."""

from typing import cast

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from bayespen.arrays import Array, diagonal, outer, pack
from bayespen.likelihood.canonical import MOST_DENSE
from bayespen.likelihood.directions import evaluate_along
from bayespen.optimizer.parameters import Form, hessian_along
from bayespen.optimizer.problem import Problem
from bayespen.optimizer.space import PatternedSpace, Space
from bayespen.optimizer.unknown import FAINT, following
from bayespen.parallel import threads_for
from bayespen.penalties.base import Penalty
from bayespen.reml.canonical_errors import Canonical
from bayespen.reml.sampling_covariance import (
    Dense,
    Factored,
    SamplingCovariance,
    generalized_inverse,
)


def information_at(problem: Problem, matrices: Array, penalty: Penalty | None) -> Array:
    """Return the information of the elements, plus the penalty's curvature."""
    information = problem.information(matrices)
    if problem.scales is not None:
        rows = problem.scales.rows([penalty] if penalty else [], matrices)
        information = information + problem.records * rows.T @ rows
    # This keeps rounding from passing for information on a covariance that has none.
    faint = FAINT * problem.unknown / outer(diagonal(matrices).sum(axis=0))
    information[np.diag_indices_from(information)] += pack(faint)
    if penalty is None or not np.any(penalty.strengths):
        return information
    # A kink would pin tied eigenvalues together, which says nothing of their uncertainty.
    with np.errstate(all="ignore"):
        curvature = 0.5 * penalty.smooth().hessian(matrices)
    return _with_penalty(information, curvature)


def _with_penalty(information: Array, curvature: Array) -> Array:
    scale = outer(np.sqrt(np.abs(diagonal(information)) + np.abs(diagonal(curvature)) + 1e-300))
    total = (information + curvature) / scale
    if not lapack.dpotrf(total)[1]:
        return total * scale
    # On the boundary the sum need not be positive; keep the part of the penalty that is.
    values, vectors = np.linalg.eigh(curvature / scale)
    return information + (vectors * np.maximum(values, 0.0)) @ vectors.T * scale


def directions(space: Space, matrices: Array, fixed: Array) -> Array:
    """Return elements × parameters: the ways in which a point can move."""
    free = pack(space.pattern & ~fixed & space.full[:, None, None])
    basis = np.eye(len(free))[:, free]
    if not space.reduced:
        return basis
    # A matrix of reduced rank varies only along its factor.
    factors = space.factors(matrices[None])
    along = factors.jacobian(np.eye(len(matrices)))[0][:, ~space.full[factors.terms]]
    return np.hstack([basis, along[:, np.abs(along).any(axis=0)]])


def sampling_covariance(
    problem: Problem, matrices: Array, penalty: Penalty | None
) -> SamplingCovariance:
    """Return the sampling covariance, in the form that suits the problem."""
    if len(problem.traits) > MOST_DENSE and problem.canonical:
        return Canonical.of(problem, matrices, penalty)
    if problem.factored:
        return factored_covariance(problem, matrices, penalty)
    return dense_covariance(problem, matrices, penalty)


def factored_covariance(problem: Problem, matrices: Array, penalty: Penalty | None) -> Factored:
    """Return the sampling covariance of a structure's free parameters, with their Jacobian."""
    space = cast(PatternedSpace, problem.space)
    ways = Form.of(space, problem.structure).tangents(matrices, problem.fixed)
    with threads_for(problem.engine.operations + len(ways) ** 3):
        information = evaluate_along(problem.engine, matrices, ways).information
        if penalty is not None and np.any(penalty.strengths):
            with np.errstate(all="ignore"):
                curvature = 0.5 * hessian_along(penalty.smooth(), matrices, ways)
            information = _with_penalty(information, curvature)
        return Factored.of(matrices, ways.jacobian, information)


def dense_covariance(problem: Problem, matrices: Array, penalty: Penalty | None) -> Dense:
    """Return the covariance matrix of the elements: zero where fixed, vast where undetermined."""
    information = information_at(problem, matrices, penalty)
    if blocks := problem.blocks():
        point, held = blocks.of(matrices), problem.fixed[blocks.owners] | blocks.complements
        basis = blocks.jacobian(point) @ directions(blocks.space, point, held)
    else:
        basis = directions(problem.space, matrices, problem.fixed)
    # The basis is mostly a choice of elements, and with many traits it is large.
    rows = sparse.csr_array(basis.T)
    inverse, loose = generalized_inverse(rows @ information @ rows.T)
    covariance = rows.T @ inverse @ rows
    if problem.scales is not None:
        rows = problem.scales.rows([penalty] if penalty else [], matrices)
        across = covariance @ rows.T
        covariance = covariance - across @ np.linalg.solve(rows @ across, across.T)
        # What is held alone has no variance, and not one of rounding.
        alone = (rows[np.count_nonzero(rows, axis=1) == 1] != 0.0).any(axis=0)
        covariance *= outer(~alone)
    if problem.fillable.any():
        follow = following(problem.fillable, matrices)
        covariance = follow @ covariance @ follow.T
    return Dense.of(matrices, covariance, basis @ loose)
