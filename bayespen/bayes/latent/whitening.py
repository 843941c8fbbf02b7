"""A linear change of coordinates, under which the joint posterior is near a standard normal.

NUTS is slow on effects for two reasons. Their means move with the matrices, so the matrices can
only creep; and ancestors of many records make a few directions stiff, so steps are short. With θ
for the matrices' coordinates and u for all others, NUTS therefore moves in (v, w), where

    θ = θ₀ + Av,    u = u₀ + BAv + (I + V'SV)w.

θ₀ and AA' are the mode and the covariance of θ when the effects are integrated out approximately.
u₀ is the mode of u at θ₀, and B its derivative by θ. The diagonal S evens out the curvature
along the rows of V, which are the directions where it is most extreme.

The Jacobian is constant, so none of this changes the posterior.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.sparse.linalg import LinearOperator, cg

from bayespen.arrays import Array
from bayespen.bayes.density import evaluate
from bayespen.kernels.compiler import kernel
from bayespen.kernels.pointers import VECTOR, Bound, call

# The most directions that are corrected, and the steps of Lanczos's method that find them.
_DIRECTIONS, _LANCZOS = 16, 100
# One is corrected if its curvature is this many times the mean, or as many times less.
_EXTREME = 4.0
# The error of a step grows with the sum of all squared curvatures. A stiff direction repays its
# cost if it has this share of that sum.
_SHARE = 0.02
# The step of the differences of gradients that stand for the Hessian.
_SMALL = 1e-5


@kernel
def _dot(x: Array, y: Array) -> float:
    total = 0.0
    for i in range(len(x)):
        total += x[i] * y[i]
    return total


@kernel
def _add(x: Array, multiple: float, y: Array) -> None:
    for i in range(len(x)):
        x[i] += multiple * y[i]


@kernel
def _stretch(directions: Array, stretches: Array, x: Array) -> None:
    """Multiply x by I + V'SV, for orthonormal rows of V."""
    for k in range(len(directions)):
        _add(x, stretches[k] * _dot(directions[k], x), directions[k])


@kernel
def _log_density(given: "Whitening", w: Array, by_w: Array) -> float:
    axes, centre = given.axes, given.centre
    size, x = len(axes), w.copy()
    x[:size] = 0.0
    _stretch(given.directions, given.stretches, x[size:])
    _add(x, 1.0, centre)
    for k in range(size):
        _add(x, w[k], axes[k])
    value = call(given.density, (x, by_w))
    for k in range(size):
        x[k] = _dot(axes[k], by_w)
    for k in range(size):
        by_w[k] = x[k]
    _stretch(given.directions, given.stretches, by_w[size:])
    return value


def _conditional_mode(density: Bound, theta: Array, size: int) -> Array:
    """Return the point at which the density is highest, given its first coordinates."""

    def lowered(u: Array) -> tuple[float, Array]:
        value, gradient = evaluate(density, np.append(theta, u))
        return min(-value, 1e30), -gradient[len(theta) :]

    options = {"maxfun": 1000, "gtol": 0.02, "ftol": 0.0, "maxcor": 5}
    start = np.zeros(size - len(theta))
    return np.append(
        theta, minimize(lowered, start, method="L-BFGS-B", jac=True, options=options).x
    )


def _extremes(times: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """Return the eigenvalues of a matrix that are furthest from its bulk, and their vectors."""
    basis, images = np.zeros((2, min(_LANCZOS, len(start)), len(start)))
    for k in range(len(basis)):
        for _ in range(2):
            start = start - (basis[:k] @ start) @ basis[:k]
            start /= np.linalg.norm(start)
        basis[k] = start
        start = images[k] = times(start)
    values, vectors = np.linalg.eigh(basis @ images.T)
    # The first vector is random, so its quotient is the mean eigenvalue.
    values = np.maximum(values / (basis[0] @ images[0]), 1e-4)
    stiff = values > max(_EXTREME, np.sqrt(_SHARE * len(start)))
    order = np.argsort(-np.abs(np.log(values)))
    kept = order[(stiff | (values < 1.0 / _EXTREME))[order]][:_DIRECTIONS]
    return values[kept], vectors[:, kept].T @ basis


class Whitening(NamedTuple):
    """A density, and the change of its coordinates. See the module.

    Attributes
    ----------
    centre, axes
        (θ₀, u₀), and the change in both for each coordinate v.
    directions, stretches
        V and the diagonal of S.
    """

    density: Bound
    centre: Array
    axes: Array
    directions: Array
    stretches: Array

    @classmethod
    def of(cls, density: Bound, size: int, theta: Array, root: Array) -> "Whitening":
        """Whiten a density of ``size`` coordinates, given θ₀ and A."""
        rest = size - len(theta)
        centre, axes = np.append(theta, np.zeros(rest)), np.pad(root.T, ((0, 0), (0, rest)))
        plain = cls(density, centre, axes, np.zeros((0, rest)), np.zeros(0))
        if not rest:
            return plain
        with np.errstate(all="ignore"):
            try:
                found = plain._curved(_conditional_mode(density, theta, size))
            except np.linalg.LinAlgError:
                return plain
        return found if all(np.isfinite(part).all() for part in found[1:]) else plain

    def _curved(self, centre: Array) -> "Whitening":
        """Return the whitening by the curvature at a conditional mode."""
        first, rest = len(self.axes), self.directions.shape[1]
        slopes, rng = evaluate(self.density, centre)[1], np.random.default_rng(0)

        def along(step: Array) -> Array:
            return (slopes - evaluate(self.density, centre + _SMALL * step)[1])[first:] / _SMALL

        def times(u: Array) -> Array:
            return along(np.append(np.zeros(first), u))

        values, directions = _extremes(times, rng.standard_normal((rest,)))
        hessian = LinearOperator((rest, rest), times, dtype=float)
        moves = [cg(hessian, -along(axis), rtol=0.01, maxiter=200)[0] for axis in self.axes]
        axes = np.hstack([self.axes[:, :first], moves])
        return Whitening(self.density, centre, axes, directions, values**-0.5 - 1.0)

    def bound(self) -> Bound:
        """Return the function ``(w, gradient)`` of the density in the new coordinates."""
        return Bound(_log_density, self, (VECTOR, VECTOR))

    def original(self, points: Array, count: int | None = None) -> Array:
        """Return the first ``count`` of the density's own coordinates, for (..., size) of new."""
        first, kept = len(self.axes), slice(count)
        loads = points[..., first:] @ self.directions.T * self.stretches
        moved = points[..., kept] + loads @ np.pad(self.directions, ((0, 0), (first, 0)))[:, kept]
        moved[..., :first] = 0.0
        return self.centre[kept] + moved + points[..., :first] @ self.axes[:, kept]
