"""Normal priors on the canonical eigenvalues: penalties on their spread."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bayespen.arrays import Array
from bayespen.penalties.eigenvalues import EigenvaluePenalty


def _spread(values: Array, psi: Array) -> tuple[Array, Array]:
    """Return ψΣ(x − x̄)² and its slopes."""
    deviations = values - values.sum(axis=-1, keepdims=True) / values.shape[-1]
    weighted = psi[..., None] * deviations
    return (weighted * deviations).sum(axis=-1), 2.0 * weighted


def _spread_curvature(psi: Array, rates: Array, bends: Array) -> Array:
    """Return the second derivatives by λ, given dx/dλ and the part from d²x/dλ²."""
    size, weighted = rates.shape[-1], 2.0 * psi[..., None] * rates
    own = (weighted * rates + bends)[..., None] * np.eye(size)
    return own - weighted[..., None] * (rates / size)[..., None, :]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class _Spread(EigenvaluePenalty):
    """A penalty on how far apart the eigenvalues are."""

    _step: ClassVar[float] = 1e-6

    @property
    def idle(self) -> bool:
        return self.unpenalized.rank == 1


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Eigen(_Spread):
    """The spread of the canonical eigenvalues, S(λ): bending within REML."""

    @property
    def name(self) -> str:
        """The name that results show."""
        return "eigen"

    def value_and_slopes(self, values: Array) -> tuple[Array, Array]:
        """Return ψ𝒫 and its derivatives by the eigenvalues."""
        return _spread(values, self.strengths[0])

    def curvature(self, values: Array, caution: Array | float = 0.0) -> Array:
        """Return the second derivatives of ψ𝒫 by the eigenvalues."""
        return _spread_curvature(self.strengths[0], np.ones(values.shape), np.zeros(1))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LogEigen(_Spread):
    """The spread of the logarithms of the canonical eigenvalues, S(log λ).

    Parameters
    ----------
    both
        Add the residual part, S(log(1 − λ)).
    """

    both: bool = False

    @property
    def name(self) -> str:
        """The name that results show."""
        return "log-eigen-both" if self.both else "log-eigen"

    @property
    def has_residual_part(self) -> bool:
        """Whether ``psi_residual`` means anything."""
        return self.both

    def value_and_slopes(self, values: Array) -> tuple[Array, Array]:
        """Return ψ𝒫 and its derivatives by the eigenvalues."""
        value, slopes = _spread(np.log(values), self.strengths[0])
        if not self.both:
            return value, slopes / values
        more, further = _spread(np.log1p(-values), self.strengths[1])
        return value + more, slopes / values - further / (1.0 - values)

    def curvature(self, values: Array, caution: Array | float = 0.0) -> Array:
        """Return the second derivatives of ψ𝒫 by the eigenvalues."""
        parts = zip(self.strengths[: 1 + self.both], (values, 1.0 - values), strict=False)
        return np.sum(
            [
                _spread_curvature(psi, 1.0 / x, -_spread(np.log(x), psi)[1] / x**2)
                for psi, x in parts
            ],
            axis=0,
        )
