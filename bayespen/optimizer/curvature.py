"""What stands for the Hessian in a search in canonical frames, and how to solve with it.

Most of it is a 2 × 2 block for each pair of canonical traits: the expected information, plus the
penalty's part. That is the Hessian's mean, and serves for rows of the rotated records that are many
and alike. It fails for a few rows with large eigenvalues d, such as the contrasts among twenty
crosses. Their information on a small λ grows as d², but lies along their own twenty scores alone;
in all other directions they make log L convex. Those *leading rows* therefore enter as observed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayespen.arrays import Array, diagonal, outer, transpose
from bayespen.frames import Curvature, Frame, blocks_times, inverse_blocks, kept_positive
from bayespen.likelihood.canonical import Scored

# A penalty, or the leading rows, may take away all but this share of the curvature.
_LEAST = 0.3
# A row leads if its d is this many times the mean.
_OUTSTANDING = 4.0
# Conjugate gradients stop at this relative error, or after this many steps.
_ERROR, _MOST_STEPS = 0.1, 100

Solver = Callable[[Array], Array]


def curvature_of(information: Array, penalty: Curvature | None) -> Curvature:
    """Return the curvature of −log L + ½ψ𝒫, given both parts. It is positive definite."""
    if penalty is None:
        return Curvature(information)
    pairs = kept_positive(information, 0.5 * penalty.pairs, _LEAST)
    return Curvature(pairs, None if penalty.spectrum is None else 0.5 * penalty.spectrum)


def value_slopes(frame: Frame) -> Array:
    """Return 2 × q: the derivatives of each λ by the diagonals of ΔG and ΔE."""
    return np.array([1.0 - frame.values, -frame.values])


def _spectrum(slopes: Array, inverses: Array, spectrum: Array) -> tuple[Array, Array, Array]:
    """Decompose the curvature in λ, relative to what the blocks give each λ by itself."""
    first, second = slopes
    a, b, c = diagonal(inverses)
    errors = np.sqrt(a * first**2 + 2.0 * b * first * second + c * second**2) + 1e-150
    values, vectors = np.linalg.eigh(spectrum * outer(errors))
    return np.maximum(values, _LEAST - 1.0), vectors, errors


def positive_spectrum(frame: Frame, curvature: Curvature) -> Curvature:
    """Return a curvature whose part in λ leaves the whole positive definite."""
    if curvature.spectrum is None:
        return curvature
    values, vectors, errors = _spectrum(
        value_slopes(frame), inverse_blocks(curvature.pairs), curvature.spectrum
    )
    return curvature._replace(spectrum=(vectors * values) @ vectors.T / outer(errors))


def solver_of(frame: Frame, curvature: Curvature, kind: type = np.float64) -> Solver:
    """Return the function that takes a canonical gradient, of that precision, to Newton's step."""
    inverses, own = inverse_blocks(curvature.pairs), np.arange(len(frame.values))
    rounded: Array = inverses.astype(kind, copy=False)
    if curvature.spectrum is None:
        return lambda gradient: blocks_times(rounded, gradient)
    # The part in λ enters by Woodbury's identity.
    slopes = value_slopes(frame)
    values, vectors, errors = _spectrum(slopes, inverses, curvature.spectrum)
    vectors, (a, b, c) = vectors / errors[:, None], diagonal(inverses)
    response = np.array([a * slopes[0] + b * slopes[1], b * slopes[0] + c * slopes[1]])

    def solve(gradient: Array) -> Array:
        step = blocks_times(rounded, gradient)
        change = (slopes * diagonal(step)).sum(axis=0) @ vectors
        step[:, own, own] -= response * (vectors @ (change * values / (1.0 + values)))
        return step

    return solve


class LeadingRows(NamedTuple):
    """The rows that enter as observed: their 2 × k loads, their counts, and k × q of scores."""

    loads: Array
    counts: Array
    scores: Array

    @classmethod
    def of(cls, scored: Scored) -> "LeadingRows":
        """Select them from all rows."""
        ratios = scored.loads[0] / scored.loads[1]
        rows = ratios > _OUTSTANDING * np.average(ratios, weights=scored.counts)
        return cls(scored.loads[:, rows], scored.counts[rows], scored.scores[rows])

    def solver(self, frame: Frame, curvature: Curvature) -> Solver:
        """Return `solver_of` a curvature, with these rows' expected information replaced.

        A row's observed information is |V^(−½) ΔV s|² less its expected one, for its scores s. The
        first part is U'U, for a map U from changes to k × q numbers. It enters by Woodbury's
        identity, with conjugate gradients at kq² a step. Single precision is ample for a direction.
        """
        loads, single = self.loads, np.float32
        precisions = 1.0 / (loads.T @ frame.variances)
        weights = self.counts * loads[[0, 0, 1]] * loads[[0, 1, 1]]
        pairs = kept_positive(
            curvature.pairs, (precisions.T * -weights[:, None]) @ precisions, _LEAST
        )
        solve = solver_of(frame, curvature._replace(pairs=pairs), single)
        loaded, roots = (loads[..., None] * self.scores).astype(single), precisions**0.5

        def forward(change: Array) -> Array:
            return (loaded @ change).sum(axis=0) * roots

        def backward(pulls: Array) -> Array:
            halves = np.broadcast_to((0.5 * pulls * roots).astype(single), loaded.shape)
            return transpose(np.hstack([loaded, halves])) @ np.hstack([halves, loaded])

        def corrected(gradient: Array) -> Array:
            first = solve(gradient := gradient.astype(single))
            right, promise = forward(first), float(np.vdot(first, gradient))
            found, left, direction = np.zeros(right.shape), right, right
            size = np.vdot(left, left)
            for _ in range(_MOST_STEPS):
                # What is left bounds the step's error, as the curvature measures it.
                if size <= _ERROR**2 * (promise - np.vdot(right, found)):
                    break
                image = direction + forward(solve(backward(direction)))
                length = size / np.vdot(direction, image)
                found, left = found + length * direction, left - length * image
                before, size = size, np.vdot(left, left)
                direction = left + size / before * direction
            return first - solve(backward(found))

        return corrected
