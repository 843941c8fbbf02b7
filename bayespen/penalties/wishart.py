"""Inverse Wishart priors: penalties on the divergence of a matrix from a target."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from bayespen.arrays import (
    Array,
    correlation,
    diagonal,
    outer,
    pack_gradient,
    symmetrize,
    transpose,
    triangle,
)
from bayespen.errors import InputError, unknown
from bayespen.kernels.stacks import bilinear, invert
from bayespen.penalties.base import BaseMeasure, Penalty
from bayespen.penalties.targets import resolve_target


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class _Divergence(Penalty):
    """The sum over chosen terms of (ψ + k) log|M| + ψ tr(M⁻¹T)."""

    terms: tuple[str, ...] = ("genetic",)
    target: Any = "phenotypic"
    k: float = 0.0

    def __post_init__(self) -> None:
        terms = (self.terms,) if isinstance(self.terms, str) else self.terms
        object.__setattr__(self, "terms", tuple(dict.fromkeys(terms)))
        if not self.terms or not self.k >= 0.0:
            raise InputError("A penalty needs at least one term, and k must be 0 or more.")
        super().__post_init__()

    @property
    def has_residual_part(self) -> bool:
        return "residual" in self.terms

    @property
    def uses_data(self) -> bool:
        return any(isinstance(self._target_of(term), str) for term in self.terms)

    def _target_of(self, term: str) -> Any:
        return self.target.get(term, "phenotypic") if isinstance(self.target, dict) else self.target

    def check(self) -> None:
        reference = self.unpenalized
        for term in self.terms:
            if term not in reference.terms:
                raise unknown("random term", term, reference.terms, "the model")
        for term in self.target if isinstance(self.target, dict) else ():
            if term not in self.terms:
                raise unknown("penalized term", term, self.terms)
        if "genetic" in self.terms and reference.rank < len(reference.traits):
            raise InputError(
                f"The penalty {self.name} needs a genetic matrix of full rank. Drop the rank, or "
                "use a penalty on the eigenvalues, such as log-eigen."
            )
        _ = self._targets

    @cached_property
    def _places(self) -> list[int]:
        return [self.unpenalized.terms.index(term) for term in self.terms]

    @cached_property
    def _targets(self) -> Array:
        """T, as (..., penalized terms, q, q)."""
        found = [resolve_target(self._target_of(t), t, self.unpenalized) for t in self.terms]
        return np.stack(np.broadcast_arrays(*found), axis=-3)

    @cached_property
    def _weights(self) -> tuple[Array, Array]:
        """The multiples of log|M| and of the trace, as (..., penalized terms, 1, 1)."""
        each = [self.strengths[term == "residual"] for term in self.terms]
        psi = np.stack(np.broadcast_arrays(*each), axis=-1)[..., None, None]
        return psi + self.k * (psi > 0.0), psi

    def _terms(self, chosen: Array) -> tuple[Array, Array]:
        """Return the value and gradient for each penalized matrix."""
        raise NotImplementedError

    def _blocks(self, chosen: Array) -> Array:
        """Return the Hessian for each penalized matrix."""
        raise NotImplementedError

    def value_and_gradient(self, matrices: Array) -> tuple[Array, Array]:
        values, gradients = self._terms(matrices.take(self._places, axis=-3))
        gradient = np.zeros(matrices.shape)
        gradient[..., self._places, :, :] = gradients
        return values.sum(axis=-1), gradient

    def hessian(self, matrices: Array, caution: Array | float = 0.0) -> Array:
        blocks = self._blocks(matrices.take(self._places, axis=-3))
        count, terms = blocks.shape[-1], matrices.shape[-3]
        hessian = np.zeros((*matrices.shape[:-3], terms * count, terms * count))
        for block, place in zip(np.moveaxis(blocks, -3, 0), self._places, strict=True):
            span = slice(place * count, (place + 1) * count)
            hessian[..., span, span] = block
        return hessian

    def _fixed_target(self, chosen: Array, target: Array) -> tuple[Array, Array, Array]:
        """Return the value, the gradient with the target held fixed, and M⁻¹."""
        logs, traces = self._weights
        inverse, determinant = invert(chosen)
        pulled = traces * (inverse @ target)
        value = logs[..., 0, 0] * determinant + diagonal(pulled).sum(axis=-1)
        return value, logs * inverse - pulled @ inverse, inverse

    def _fixed_target_blocks(self, inverse: Array, target: Array) -> Array:
        logs, traces = self._weights
        middle = 2.0 * traces * (inverse @ target @ inverse) - logs * inverse
        return bilinear(inverse[..., None, :, :], middle[..., None, :, :])


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Covariance(_Divergence):
    """Shrink covariance matrices towards a target: an inverse Wishart prior with scale ψT.

    Parameters
    ----------
    terms
        The matrices to penalize: ``genetic``, ``residual`` or any further random term.
    target
        ``"phenotypic"`` for P⁰; a matrix; ``"diagonal"``, ``"compound-symmetric"`` or
        ``"factor-analytic-N"`` for that structure fitted to the term's unpenalized estimate; or a
        dict of these by term.
    k
        The constant added to ψ in the multiple of log|M|.
    """

    k: float = 1.0

    base_measure: ClassVar[BaseMeasure] = "flat"

    @property
    def name(self) -> str:
        """The name that results show."""
        return "covariance-both" if self.has_residual_part else "covariance"

    @property
    def improper(self) -> str | None:
        """Why the prior is improper, or None."""
        if loose := [term for term in self.unpenalized.terms if term not in self.terms]:
            return f"it is flat on the {' and '.join(loose)} matrix"
        least = 2 * len(self.unpenalized.traits) - self.k
        if min(map(np.min, self.strengths)) <= least:
            return f"an inverse Wishart needs ψ above {least:g} here"
        return None

    def tail(self, term: str) -> float:
        """Return n where the prior falls as |M|^(−n/2) for a large matrix."""
        return self._weights[0][self.terms.index(term)].item() if term in self.terms else 0.0

    def _terms(self, chosen: Array) -> tuple[Array, Array]:
        return self._fixed_target(chosen, self._targets)[:2]

    def _blocks(self, chosen: Array) -> Array:
        return self._fixed_target_blocks(invert(chosen)[0], self._targets)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Correlation(_Divergence):
    """Shrink correlation matrices towards those of a target, leaving variances free.

    Parameters
    ----------
    terms, target, k
        As for `Covariance`. Only the target's correlations matter.
    """

    base_measure: ClassVar[BaseMeasure] = "correlation"

    @property
    def name(self) -> str:
        """The name that results show."""
        return "correlation-both" if self.has_residual_part else "correlation"

    @cached_property
    def _correlations(self) -> Array:
        return correlation(self._targets)

    def _terms(self, chosen: Array) -> tuple[Array, Array]:
        # With S the target rescaled to M's variances, tr(R⁻¹T) = tr(M⁻¹S).
        variances = diagonal(chosen)
        scale = outer(np.sqrt(variances))
        value, gradient, _ = self._fixed_target(chosen / scale, self._correlations)
        gradient /= scale
        # A correlation does not change with a trait's units, which fixes the diagonal.
        drift = (gradient * chosen).sum(axis=-1) / variances
        return value, gradient - drift[..., None] * np.eye(chosen.shape[-1])

    def _blocks(self, chosen: Array) -> Array:
        logs, traces = self._weights
        variances, size = diagonal(chosen), chosen.shape[-1]
        target = self._correlations * outer(np.sqrt(variances))
        inverse = invert(chosen)[0]
        blocks = self._fixed_target_blocks(inverse, target)
        own = np.flatnonzero(np.equal(*triangle(size)))
        products = (target @ inverse)[..., :, :, None] * inverse[..., :, None, :]
        cross = traces * pack_gradient(symmetrize(products)[..., None, :, :]) / variances[..., None]
        blocks[..., own, :] -= cross
        blocks[..., :, own] -= transpose(cross)
        joint = 0.5 * traces * inverse * target
        joint += np.eye(size) * (logs - joint.sum(axis=-1, keepdims=True))
        blocks[..., own[:, None], own] += joint / outer(variances)
        return blocks
