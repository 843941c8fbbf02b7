"""The sampling covariance of the estimates, and the delta method."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.linalg import lapack, orth

from bayespen.arrays import Array, diagonal, outer, pack, unpack
from bayespen.optimizer.problem import Problem
from bayespen.optimizer.space import Space
from bayespen.optimizer.unknown import FAINT, following
from bayespen.penalties.base import Penalty

# A combination of elements that the data do not determine is given this variance, with P as the
# unit. Any variance above its root counts as undetermined.
_VAST = 1e6


def _element_scales(matrices: Array) -> Array:
    return pack(np.broadcast_to(outer(np.sqrt(diagonal(matrices).sum(axis=0))), matrices.shape))


def with_undetermined(covariance: Array, matrices: Array, combinations: Array) -> Array:
    """Give a vast variance to each column of ``combinations`` of the elements."""
    scales = _element_scales(matrices)[:, None]
    axes = orth(combinations / scales) * scales if combinations.size else combinations
    return covariance + _VAST * axes @ axes.T


def is_determined(covariance: Array, matrices: Array) -> bool:
    """Say whether the data determine every element separately."""
    return bool((np.diag(covariance) < np.sqrt(_VAST) * _element_scales(matrices) ** 2).all())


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
    scale = outer(np.sqrt(np.abs(diagonal(information)) + np.abs(diagonal(curvature)) + 1e-300))
    total = (information + curvature) / scale
    if np.linalg.eigvalsh(total)[0] > 0.0:
        return total * scale
    # On the boundary the sum need not be positive; keep the part of the penalty that is.
    values, vectors = np.linalg.eigh(curvature / scale)
    return information + (vectors * np.maximum(values, 0.0)) @ vectors.T * scale


def generalized_inverse(information: Array) -> tuple[Array, Array]:
    """Invert in a way that ignores units; also return, as columns, what is not determined."""
    scale = np.sqrt(np.maximum(np.diag(information), 0.0))
    scale[scale == 0.0] = 1.0
    scaled = information / outer(scale)
    factor, failed = lapack.dpotrf(scaled)
    if not failed:
        # The usual case needs no eigenvalues: the two traces bound the condition number.
        root = lapack.dtrtri(factor)[0]
        if len(scaled) * (root**2).sum() < 1e12:
            return root @ root.T / outer(scale), np.zeros((len(scaled), 0))
    values, vectors = np.linalg.eigh(scaled)
    kept = values > 1e-13 * values[-1]
    inverse = (vectors[:, kept] / values[kept]) @ vectors[:, kept].T
    return inverse / outer(scale), vectors[:, ~kept] / scale[:, None]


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


def sampling_covariance(problem: Problem, matrices: Array, penalty: Penalty | None) -> Array:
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
    return with_undetermined(covariance, matrices, basis @ loose)


def delta_errors(function: Callable[[Array], Any], matrices: Array, covariance: Array) -> Any:
    """Return the standard error of a function of the stack, by central differences.

    The function takes several stacks, and returns its values along the dimension ``draw``. The
    error is NaN where they change along a combination that the data do not determine. A
    heritability can be known though the permanent and the residual variance are not.
    """
    variances = diagonal(matrices)
    sizes = 1e-5 * pack(outer(np.sqrt(np.maximum(variances, 1e-4 * variances.sum(axis=0)))))
    scales, free = _element_scales(matrices), np.diag(covariance) > 0.0
    # Stepping along the principal axes of the covariance keeps a reduced rank, to first order.
    values, vectors = np.linalg.eigh((covariance / outer(scales))[np.ix_(free, free)])
    kept = values > 1e-15 * values.max(initial=0.0)
    values, axes = values[kept], vectors.T[kept] @ np.diag(scales)[free]
    lengths = np.linalg.norm(axes / sizes, axis=1)
    steps = unpack(axes / lengths[:, None], matrices.shape[-1])
    ahead, behind = (function(matrices + s * steps) for s in (1, -1))
    changes = (0.5 * (ahead - behind)) ** 2
    # A change as small as rounding means that the function is constant along that axis.
    changes = changes.where(~(changes < (1e-14 * ahead) ** 2), 0.0)
    parts = changes * xr.DataArray(values * lengths**2, dims="draw")
    loose = xr.DataArray(values > np.sqrt(_VAST), dims="draw")
    known, vast = (parts.where(own, 0.0).sum("draw", skipna=False) for own in (~loose, loose))
    return np.sqrt(known).where(vast <= known)
