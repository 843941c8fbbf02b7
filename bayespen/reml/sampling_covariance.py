"""The sampling covariance of the estimates, and the delta method.

As a matrix over all elements it has q⁴ entries, so it is held in one of three forms. `Dense` is
that matrix. `Factored` is JCJ', for the few parameters of a structure. The third, for hundreds of
unstructured traits, is in `canonical_errors`.

Any statistic can be differenced along the axes of the covariance, at two evaluations for each. With
many traits, the named variables take their derivatives from formulas instead.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.linalg import block_diag, lapack, orth

from bayespen.arrays import (
    Array,
    canonical,
    diagonal,
    outer,
    pack,
    pack_gradient,
    square_root,
    unpack,
)
from bayespen.likelihood.canonical import FEWEST_IN_FRAMES
from bayespen.model.components import Components
from bayespen.statistics.ratios import ratio_jacobian, ratios

# A combination of elements that the data do not determine is given this variance, with P as the
# unit. Any variance above its root counts as undetermined.
_VAST = 1e6
# Points are differenced in batches of about this many entries.
_BATCH = 2_000_000
# It takes several stacks, and returns its values along the dimension ``draw``.
Statistic = Callable[[Array], Any]


def _element_scales(matrices: Array) -> Array:
    return pack(np.broadcast_to(outer(np.sqrt(diagonal(matrices).sum(axis=0))), matrices.shape))


def batches(count: int, matrices: Array) -> Iterator[slice]:
    """Split a number of stacks like ``matrices``, so that each part needs little memory."""
    size = max(1, _BATCH // matrices.size)
    return (slice(start, min(start + size, count)) for start in range(0, max(count, 1), size))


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


@dataclass(frozen=True, eq=False)
class SamplingCovariance(ABC):
    """The uncertainty of a stack of estimates, ``matrices``, in standard units.

    The formulas are for a plain stack. Their ``weights`` make one matrix of it, as (1, 0) makes G
    and (1, 1) makes P.
    """

    matrices: Array

    @property
    def determined(self) -> bool:
        """Whether the data determine every element separately."""
        return True

    @property
    def by_formula(self) -> bool:
        """Whether the named variables should take their errors from the formulas."""
        return True

    @abstractmethod
    def plus(self, root: Array) -> Self:
        """Add RR', for R of elements × a few."""

    @abstractmethod
    def deviations(self, rng: np.random.Generator, count: int) -> Array:
        """Draw normal errors of the stack."""

    @abstractmethod
    def errors(self, function: Statistic) -> Any:
        """Return the standard error of any function of the stack."""

    @abstractmethod
    def ratio_errors(self, shape: Components) -> Array:
        """Return the standard errors of `ratios`. They are vast where undetermined."""

    @abstractmethod
    def matrix_errors(self, weights: Array) -> tuple[Array, Array]:
        """Return the standard errors of a matrix, and of its correlations."""

    @abstractmethod
    def heritability_errors(self) -> Array:
        """Return the standard errors of the first matrix's share of each variance."""

    @abstractmethod
    def eigenvalue_errors(self, genetic: Array, total: Array) -> Array:
        """Return the standard errors of the eigenvalues of P⁻¹G, given the weights of both."""


class ByElement(SamplingCovariance):
    """A form that can multiply derivatives by the elements, and list its principal axes."""

    @abstractmethod
    def among(self, marks: Array) -> Array:
        """Return the covariance matrix of the elements that are marked."""

    @abstractmethod
    def variances(self, rows: Any) -> tuple[Array, Array]:
        """Return the variance of each row's combination of elements, as a known and a vast part."""

    @abstractmethod
    def _axes(self) -> tuple[Array, Callable[[slice], Array]]:
        """Return variances, and what gives their axes as rows, of unit length relative to P."""

    def deviations(self, rng: np.random.Generator, count: int) -> Array:
        """Draw along the principal axes."""
        values, axes = self._axes()
        deviates = rng.standard_normal((count, len(values))) * np.sqrt(values)
        return unpack(deviates @ axes(slice(None)), self.matrices.shape[-1])

    def _differenced(self, function: Statistic) -> tuple[Any, Any]:
        matrices, variances = self.matrices, diagonal(self.matrices)
        sizes = 1e-5 * pack(outer(np.sqrt(np.maximum(variances, 1e-4 * variances.sum(axis=0)))))
        # Stepping along the principal axes of the covariance keeps a reduced rank, to first order.
        (values, axes_of), known, vast = self._axes(), 0.0, 0.0
        for batch in batches(len(values), matrices):
            axes = axes_of(batch)
            lengths = np.linalg.norm(axes / sizes, axis=1)
            steps = unpack(axes / lengths[:, None], matrices.shape[-1])
            ahead, behind = (function(matrices + s * steps) for s in (1, -1))
            changes = (0.5 * (ahead - behind)) ** 2
            # A change as small as rounding means that the function is constant along that axis.
            changes = changes.where(~(changes < (1e-14 * ahead) ** 2), 0.0)
            parts = changes * xr.DataArray(values[batch] * lengths**2, dims="draw")
            loose = xr.DataArray(values[batch] > np.sqrt(_VAST), dims="draw")
            known = parts.where(~loose, 0.0).sum("draw", skipna=False) + known
            vast = parts.where(loose, 0.0).sum("draw", skipna=False) + vast
        return known, vast

    def errors(self, function: Statistic) -> Any:
        """Take central differences along each axis.

        The error is NaN where the function changes along a combination that the data do not
        determine. A heritability can be known though the permanent and the residual variance are
        not.
        """
        known, vast = self._differenced(function)
        return np.sqrt(known).where(vast <= known)

    def _of_rows(self, rows: Any) -> Array:
        known, vast = self.variances(rows)
        return np.where(vast <= known, np.sqrt(known), np.nan)

    def ratio_errors(self, shape: Components) -> Array:
        """Use the Jacobian of the ratios."""
        rows = ratio_jacobian(shape.summary(self.matrices))
        if not shape.plain:
            rows = rows @ sparse.csr_array(shape.tabulated(shape.summary).matrix)
        return np.sqrt(np.add(*self.variances(rows)))

    def matrix_errors(self, weights: Array) -> tuple[Array, Array]:
        """Take the correlations as the `ratios` of a stack of one matrix."""
        matrix, size = np.tensordot(weights, self.matrices, 1), self.matrices.shape[-1]
        rows = sparse.csr_array(sparse.kron(weights[None], sparse.eye(size * (size + 1) // 2)))
        related, pairs = np.zeros((size, size)), np.tril_indices(size, -1)
        related[pairs] = self._of_rows(ratio_jacobian(matrix[None])[size:] @ rows)
        return unpack(self._of_rows(rows), size)[0], related + related.T

    def heritability_errors(self) -> Array:
        """Use the first rows of the Jacobian of the ratios."""
        return self._of_rows(ratio_jacobian(self.matrices)[: self.matrices.shape[-1]])

    def eigenvalue_errors(self, genetic: Array, total: Array) -> Array:
        """Use dλ = v'(dG − λ dP)v, for the eigenvector v."""
        values, vectors = canonical(*np.tensordot([genetic, total], self.matrices, 1))
        each, weights = pack_gradient(outer(vectors.T)[:, None]), genetic - np.outer(values, total)
        return self._of_rows((weights[:, :, None] * each[:, None]).reshape(len(values), -1))


def _quadratic(rows: Any, matrix: Array) -> Array:
    """Return the diagonal of RMR', for R dense or sparse."""
    return np.maximum((rows * (rows @ matrix)).sum(axis=1), 0.0)


@dataclass(frozen=True, eq=False)
class Dense(ByElement):
    """The covariance ``matrix`` of all elements: zero where fixed, vast where undetermined."""

    matrix: Array

    @classmethod
    def of(cls, matrices: Array, covariance: Array, loose: Array) -> Self:
        """Give a vast variance to each column of ``loose``, a combination of the elements."""
        if not loose.size:
            return cls(matrices, covariance)
        scales = _element_scales(matrices)[:, None]
        axes = orth(loose / scales) * scales
        return cls(matrices, covariance + _VAST * axes @ axes.T)

    @property
    def determined(self) -> bool:
        """Whether no element has a vast variance."""
        limits = np.sqrt(_VAST) * _element_scales(self.matrices) ** 2
        return bool((np.diag(self.matrix) < limits).all())

    @property
    def by_formula(self) -> bool:
        """Differences are quick for few traits, and only they tell vast variances apart."""
        return self.determined and self.matrices.shape[-1] >= FEWEST_IN_FRAMES

    def plus(self, root: Array) -> Self:
        """Add RR' to the matrix."""
        return replace(self, matrix=self.matrix + root @ root.T)

    def among(self, marks: Array) -> Array:
        """Return a part of the matrix."""
        return self.matrix[np.ix_(marks, marks)]

    def variances(self, rows: Any) -> tuple[Array, Array]:
        """Return each whole variance as the known part."""
        return _quadratic(rows, self.matrix), np.zeros(rows.shape[0])

    def _axes(self) -> tuple[Array, Callable[[slice], Array]]:
        scales, free = _element_scales(self.matrices), np.diag(self.matrix) > 0.0
        values, vectors = np.linalg.eigh((self.matrix / outer(scales))[np.ix_(free, free)])
        kept = values > 1e-15 * values.max(initial=0.0)
        axes = np.zeros((kept.sum(), len(scales)))
        axes[:, free] = vectors.T[kept] * scales[free]
        return values[kept], axes.__getitem__


@dataclass(frozen=True, eq=False)
class Factored(ByElement):
    """JCJ', for k parameters.

    Attributes
    ----------
    jacobian
        J, of elements × k.
    inverse
        C, where the data determine it.
    loose
        As columns, the combinations of parameters that move the elements and are not determined.
    """

    jacobian: sparse.csr_array
    inverse: Array
    loose: Array

    @classmethod
    def of(cls, matrices: Array, jacobian: Any, information: Array) -> Self:
        """Invert the parameters' information. They may be redundant, as unrotated loadings are."""
        found = cls(matrices, sparse.csr_array(jacobian), *generalized_inverse(information))
        if not found.loose.size:
            return found
        # In units in which each parameter moves the elements equally far, as `_axes` has them.
        lengths = np.sqrt(np.diag(found._metric))[:, None]
        lengths[lengths == 0.0] = 1.0
        loose = orth(found.loose * lengths) / lengths
        values, vectors = np.linalg.eigh(loose.T @ found._metric @ loose)
        moves = values > 1e-10
        return replace(found, loose=loose @ vectors[:, moves] / np.sqrt(values[moves]))

    @cached_property
    def _metric(self) -> Array:
        """The products of the columns of J, relative to P."""
        scaled = sparse.csr_array(
            self.jacobian.multiply(1.0 / _element_scales(self.matrices)[:, None])
        )
        return (scaled.T @ scaled).toarray()

    @cached_property
    def _principal(self) -> tuple[Array, Array]:
        """The variances along the principal axes, and those axes as columns of parameters."""
        root = square_root(self.inverse)
        values, vectors = np.linalg.eigh(root.T @ self._metric @ root)
        kept = values > 1e-15 * values.max(initial=0.0)
        axes = np.hstack([root @ vectors[:, kept] / np.sqrt(values[kept]), self.loose])
        return np.append(values[kept], np.full(self.loose.shape[1], _VAST)), axes

    @cached_property
    def _parts(self) -> tuple[Array, Array]:
        """The known part of C, and a root of the vast one."""
        if not self.loose.size and np.vdot(self.inverse, self._metric) < np.sqrt(_VAST):
            return self.inverse, self.loose
        values, axes = self._principal
        root, vast = axes * np.sqrt(values), values > np.sqrt(_VAST)
        return root[:, ~vast] @ root[:, ~vast].T, root[:, vast]

    @property
    def determined(self) -> bool:
        """Whether no element has a vast variance."""
        limits = np.sqrt(_VAST) * _element_scales(self.matrices) ** 2
        return bool((((self.jacobian @ self._parts[1]) ** 2).sum(axis=1) < limits).all())

    def plus(self, root: Array) -> Self:
        """Take each column of R as a further parameter, of variance 1."""
        return replace(
            self,
            jacobian=sparse.csr_array(sparse.hstack([self.jacobian, sparse.csr_array(root)])),
            inverse=block_diag(self.inverse, np.eye(root.shape[1])),
            loose=np.pad(self.loose, ((0, root.shape[1]), (0, 0))),
        )

    def among(self, marks: Array) -> Array:
        """Multiply out a part of JCJ'."""
        rows = self.jacobian[np.flatnonzero(marks)]
        return rows @ (rows @ (self.inverse + _VAST * self.loose @ self.loose.T)).T

    def variances(self, rows: Any) -> tuple[Array, Array]:
        """Take the rows to the parameters first."""
        rows, (known, vast) = rows @ self.jacobian, self._parts
        return _quadratic(rows, known), ((rows @ vast) ** 2).sum(axis=1)

    def ratio_errors(self, shape: Components) -> Array:
        """Use differences unless the stack is plain, as its maps are tables over all elements."""
        if shape.plain:
            return super().ratio_errors(shape)
        parts = self._differenced(
            lambda each: xr.DataArray(ratios(shape.summary(each)), dims=("draw", "ratio"))
        )
        return np.sqrt((parts[0] + parts[1]).to_numpy())

    def _axes(self) -> tuple[Array, Callable[[slice], Array]]:
        values, axes = self._principal
        return values, lambda batch: (self.jacobian @ axes[:, batch]).T
