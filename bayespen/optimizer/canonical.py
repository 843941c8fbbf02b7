"""The search of `newton`, for many traits: no matrix over all elements is formed.

The objective, the space and the test of convergence are the same. In place of the Hessian stand its
2 × 2 blocks in the canonical `Frame` of each point, and limited-memory BFGS learns the rest from
the last few gradients. So a step costs about as much as a gradient, nq² + q³.

In that frame the space is a box, ε ≤ λ ≤ 1 − ε. An eigenvalue that the gradient presses against its
bound is *active*, and stays there. With μ that pressure, turning its axis towards a free one at the
distance s from the bound costs μ/s more curvature. Without that term, a search along the boundary
takes thousands of steps.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayespen.arrays import Array, diagonal, outer, transpose
from bayespen.frames import Curvature, Frame, blocks_times, inverse_blocks, kept_positive, relative
from bayespen.likelihood.canonical import CanonicalEngine
from bayespen.optimizer.newton import Optimum, adjust
from bayespen.optimizer.space import Space
from bayespen.penalties.base import Penalty
from bayespen.progress import report_iteration

# The steps that BFGS remembers, and those after which a penalty's blocks are estimated again.
_MEMORY, _REFRESH = 8, 8
# A penalty may take away all but this share of the likelihood's curvature.
_LEAST = 0.3


def curvature_of(information: Array, penalty: Curvature | None) -> Curvature:
    """Return the curvature of −log L + ½ψ𝒫, given both parts. It is positive definite."""
    if penalty is None:
        return Curvature(information)
    pairs = kept_positive(information, 0.5 * penalty.pairs, _LEAST)
    return Curvature(pairs, None if penalty.spectrum is None else 0.5 * penalty.spectrum)


def _slopes(frame: Frame) -> Array:
    """Return 2 × q: the derivatives of each λ by the diagonals of ΔG and ΔE."""
    return np.array([1.0 - frame.values, -frame.values])


def _spectrum(frame: Frame, inverses: Array, spectrum: Array) -> tuple[Array, Array, Array]:
    """Decompose the curvature in λ, relative to what the blocks give each λ by itself."""
    first, second = _slopes(frame)
    a, b, c = diagonal(inverses)
    errors = np.sqrt(a * first**2 + 2.0 * b * first * second + c * second**2)
    values, vectors = np.linalg.eigh(spectrum * outer(errors))
    return np.maximum(values, _LEAST - 1.0), vectors, errors


def positive_spectrum(frame: Frame, curvature: Curvature) -> Curvature:
    """Return a curvature whose part in λ leaves the whole positive definite."""
    if curvature.spectrum is None:
        return curvature
    values, vectors, errors = _spectrum(frame, inverse_blocks(curvature.pairs), curvature.spectrum)
    return curvature._replace(spectrum=(vectors * values) @ vectors.T / outer(errors))


def solver_of(frame: Frame, curvature: Curvature) -> Callable[[Array], Array]:
    """Return the function that takes a canonical gradient to Newton's step."""
    inverses, own = inverse_blocks(curvature.pairs), np.arange(len(frame.values))
    if curvature.spectrum is None:
        return lambda gradient: blocks_times(inverses, gradient)
    # The part in λ enters by Woodbury's identity.
    values, vectors, errors = _spectrum(frame, inverses, curvature.spectrum)
    vectors, (a, b, c), slopes = vectors / errors[:, None], diagonal(inverses), _slopes(frame)
    response = np.array([a * slopes[0] + b * slopes[1], b * slopes[0] + c * slopes[1]])

    def solve(gradient: Array) -> Array:
        step = blocks_times(inverses, gradient)
        change = (slopes * diagonal(step)).sum(axis=0) @ vectors
        step[:, own, own] -= response * (vectors @ (change * values / (1.0 + values)))
        return step

    return solve


class _Point(NamedTuple):
    """A point, with the objective and its canonical gradient by the excesses over the floors."""

    frame: Frame
    log_likelihood: float
    value: float
    gradient: Array


class _Move(NamedTuple):
    """An earlier step, the fall in the gradient along it, and their product."""

    step: Array
    fall: Array
    product: float


@dataclass(eq=False)
class _Search:
    """One problem, and what the search has learnt of it."""

    engine: CanonicalEngine
    penalty: Penalty | None
    space: Space
    evaluations: int = 0
    caution: float = 1.0
    # The penalty's blocks relative to G and E, which change slowly, and their age in steps.
    kept: Array | None = None
    age: int = 0

    def __post_init__(self) -> None:
        self.history: list[_Move] = []
        self.last: tuple[Array, Array] | None = None
        # Beyond the rank, λ is held at zero.
        self.held = np.arange(self.space.traits) >= self.space.ranks[0]
        self.low, self.high = self.space.floors[0], (1.0 - self.space.floors[1]) * ~self.held

    def at(self, frame: Frame) -> _Point:
        """Evaluate the objective. It is NaN outside a penalty's domain."""
        self.evaluations += 1
        value, gradient = self.engine.in_frame(frame)
        cost, by_cost = (0.0, 0.0) if self.penalty is None else self.penalty.in_frame(frame)
        by_excess = np.tensordot(self.space.coupling.T, gradient - 0.5 * by_cost, 1)
        return _Point(frame, value, value - 0.5 * cost, by_excess)

    def room(self, frame: Frame) -> Array:
        """Return 2 × q: how far G and E are above their floors."""
        return np.maximum(frame.variances - self.space.floors[:, None], 0.0)

    def aligned(self, point: _Point) -> _Point:
        """Rotate the axes that lie on a bound, so that the gradient is diagonal among them."""
        frame, gradient = point.frame, point.gradient
        for k, room in enumerate(self.room(frame)):
            if len(on := np.flatnonzero((room < 1e-12) & ~(self.held & bool(k)))) > 1:
                # The axis that would gain most from leaving the bound comes next to the free ones.
                turn = np.linalg.eigh(gradient[k][np.ix_(on, on)])[1][:, :: 2 * k - 1]
                axes, transform = frame.axes.copy(), frame.transform.copy()
                axes[:, on], transform[on] = axes[:, on] @ turn, turn.T @ transform[on]
                frame = replace(frame, axes=axes, transform=transform)
                gradient[:, on] = turn.T @ gradient[:, on]
                gradient[:, :, on] = gradient[:, :, on] @ turn
        return point._replace(frame=frame)

    def curvature(self, frame: Frame) -> Curvature:
        """Return the blocks of the objective."""
        information = self.engine.pair_information(frame)
        if self.penalty is None:
            return Curvature(information)
        if self.kept is None or self.age >= _REFRESH:
            self.kept, self.age = self.penalty.probed_curvature(frame) * relative(frame), 0
        self.age += 1
        exact = self.penalty.exact_curvature(frame, self.caution)
        both = exact._replace(pairs=exact.pairs + self.kept / relative(frame))
        return curvature_of(information, both)

    def propose(self, point: _Point) -> tuple[Array, float]:
        """Return a canonical step in the excesses, and the rise that it promises."""
        frame, own = point.frame, np.arange(self.space.traits)
        (pairs, spectrum), room, slopes = (
            self.curvature(frame),
            self.room(frame),
            diagonal(point.gradient),
        )
        stiffness = diagonal(pairs)[::2]
        if spectrum is not None:
            stiffness = stiffness + np.maximum(np.diag(spectrum), 0.0) * _slopes(frame) ** 2
        active = (slopes < 0.0) & (room * stiffness <= -slopes)
        active[0] |= self.held
        pressure = (np.abs(slopes) * active)[:, :, None] / np.maximum(room, 1e-13)[:, None]
        frozen = outer(active)
        pairs[::2] += pressure + transpose(pressure) + 1e12 * frozen * pairs[::2]
        solve, gradient = solver_of(frame, Curvature(pairs, spectrum)), point.gradient * ~frozen
        step = solve(gradient)
        gain = 0.5 * np.vdot(step, gradient) - (active * room * slopes).sum()
        if (better := self.corrected(frame, gradient, solve)) is not None:
            step = better
        step *= ~frozen
        step[:, own, own] -= active * room
        return step, float(gain)

    def corrected(
        self, frame: Frame, canonical: Array, solve: Callable[[Array], Array]
    ) -> Array | None:
        """Remember the last step, and return that of L-BFGS; None if it has nothing to add."""
        gradient, last = frame.gradient(canonical), self.last
        self.last = frame.matrices, gradient
        if last is not None:
            step, fall = frame.matrices - last[0], last[1] - gradient
            if (product := float(np.vdot(step, fall))) > 0.0:
                self.history = [*self.history[1 - _MEMORY :], _Move(step, fall, product)]
        if not self.history:
            return None
        rest, weights = gradient.copy(), []
        for move in reversed(self.history):
            weights.append(np.vdot(move.step, rest) / move.product)
            rest -= weights[-1] * move.fall
        change = frame.change(solve(frame.canonical_gradient(rest)))
        for move, weight in zip(self.history, reversed(weights), strict=True):
            change += (weight - np.vdot(move.fall, change) / move.product) * move.step
        return frame.canonical_change(change)

    def along(self, point: _Point, step: Array, length: float, most: int) -> _Point | None:
        """Return the first point along a step, from ``length`` down, that rises enough."""
        slope, change = np.vdot(step, point.gradient), self.space.moved(step)
        # Rounding in a large sum hides smaller rises than this.
        noise = 1e-9 + 1e-12 * abs(point.value)
        # A penalty may be infinite on a bound, so no step goes all the way there.
        kept = 0.0 if self.penalty is None else 0.02 * self.room(point.frame).min(axis=1)
        low, high = self.low + np.take(kept, 0), self.high - np.take(kept, -1) * ~self.held
        while slope > 0.0 and length > 1e-6 and self.evaluations < most:
            try:
                trial = self.at(point.frame.moved(length * change, low, high))
                rose = bool(trial.value - point.value >= 0.025 * length * slope - noise)
            except np.linalg.LinAlgError:
                rose = False
            length, self.caution = map(
                float, adjust(*np.array([length, self.caution]), np.array(rose))
            )
            if rose:
                return trial
        return None

    def run(self, start: Array, tolerance: float, most: int) -> tuple[_Point, bool]:
        """Climb until a step promises less than ``tolerance``; say whether that was reached."""
        frame = Frame.of(start)
        point = self.at(replace(frame, values=np.clip(frame.values, self.low, self.high)))
        while np.isfinite(point.value):
            report_iteration(point.log_likelihood)
            point = self.aligned(point)
            step, gain = self.propose(point)
            if abs(gain) < tolerance or self.evaluations >= most:
                return point, abs(gain) < tolerance
            if (trial := self.along(point, step, 1.0, most)) is not None:
                point = trial
            elif self.history:
                self.history, self.last, self.kept = [], None, None
            else:
                return point, abs(gain) < 1e-5 + 1e-10 * abs(point.value)
        return point, False


@np.errstate(all="ignore")
def maximize_in_frames(
    engines: Sequence[CanonicalEngine],
    penalties: Sequence[Penalty | None],
    space: Space,
    start: Array,
    tolerance: float,
    most: int,
) -> Optimum:
    """Maximize log L − ½ψ𝒫 for each problem in turn. ``tolerance`` is for each element."""
    found = []
    for engine, penalty, matrices in zip(engines, penalties, start, strict=True):
        search = _Search(engine, penalty, space)
        point, converged = search.run(matrices, tolerance * matrices[0].size, most)
        found.append((point.frame.matrices, point.log_likelihood, converged, search.evaluations))
    return Optimum(*map(np.array, zip(*found, strict=True)))
