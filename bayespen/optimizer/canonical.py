"""The search of `newton`, for many traits: no matrix over all elements is formed.

The objective, the space and the test of convergence are the same. In place of the Hessian stands
what `curvature` builds in the canonical `Frame` of each point, and limited-memory BFGS learns the
rest from the last few gradients. So a step costs about as much as a gradient, nq² + q³.

Steps are taken in factors L of the excesses over the floors, S = LL'. Turning an axis then leaves a
small eigenvalue as it is, where a straight step in S would destroy it. In the frame S is diagonal,
with entries s. The step L → (I + W)L, for a symmetric W, changes entry (t, u) by (sₜ + sᵤ)Wₜᵤ. If
the gradient presses on the eigenvalues with the forces μ, it also meets the curvature μₜsᵤ + μᵤsₜ.
Without that term, a search along the boundary takes thousands of steps. An eigenvalue that is
pressed to its floor is *active*, and stays there until the gradient lifts it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayespen.arrays import Array, diagonal, symmetrize, transpose
from bayespen.frames import Curvature, Frame, relative
from bayespen.likelihood.canonical import CanonicalEngine
from bayespen.optimizer.curvature import LeadingRows, Solver, curvature_of, solver_of, value_slopes
from bayespen.optimizer.newton import Optimum, adjust
from bayespen.optimizer.space import Space
from bayespen.penalties.base import Penalty
from bayespen.progress import report_iteration

# The steps that BFGS remembers, and those after which a penalty's blocks are estimated again.
_MEMORY, _REFRESH = 8, 8
# An eigenvalue this near its floor is on it.
_ON_BOUND = 1e-9
# The curvature that holds an entry still.
_RIGID = 1e20


class _Point(NamedTuple):
    """A point: its factors L, the objective, and its canonical gradient by the excesses."""

    factors: Array
    frame: Frame
    log_likelihood: float
    value: float
    gradient: Array
    leading: LeadingRows


class _Move(NamedTuple):
    """An earlier step, the fall in the gradient along it, and their product."""

    step: Array
    fall: Array
    product: float


class _Step(NamedTuple):
    """A change in L, the objective's derivative along it, and the rise that the blocks promise."""

    change: Array
    slope: float
    gain: float


def _in_factors(solve: Solver, frame: Frame, rows: Array, turning: Array) -> Solver:
    """Return the function that takes a gradient by L to a step in L, given L's canonical rows.

    Only the axes can be ill-conditioned, so the rest is in single precision.
    """
    rows, turning = rows.astype(np.float32), turning.astype(np.float32)

    def step(gradient: Array) -> Array:
        by_turns = symmetrize((frame.axes.T @ gradient).astype(np.float32) @ transpose(rows))
        turns = (solve(by_turns * turning) * turning).astype(np.float32, copy=False)
        return frame.axes @ (turns @ rows).astype(float)

    return step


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
        self.held = np.arange(self.space.traits) >= np.array(self.space.ranks)[:, None]

    def room(self, frame: Frame) -> Array:
        """Return 2 × q of s: how far G and E are above their floors."""
        return np.maximum(frame.variances - self.space.floors[:, None], 0.0) * ~self.held

    def at(self, factors: Array) -> _Point | None:
        """Evaluate the objective. It is NaN outside a penalty's domain."""
        self.evaluations += 1
        try:
            frame = Frame.of(self.space.restore(np.array([part @ part.T for part in factors])))
            scored = self.engine.in_frame(frame)
            cost, by_cost = (0.0, 0.0) if self.penalty is None else self.penalty.in_frame(frame)
        except np.linalg.LinAlgError:
            return None
        by_excess = np.tensordot(self.space.coupling.T, scored.gradient - 0.5 * by_cost, 1)
        value = scored.value - 0.5 * cost
        return _Point(factors, frame, scored.value, value, by_excess, LeadingRows.of(scored))

    def aligned(self, point: _Point) -> _Point:
        """Rotate the axes that lie on a bound, so that the gradient is diagonal among them."""
        frame, gradient, scores = point.frame, point.gradient, point.leading.scores
        for k, room in enumerate(self.room(frame)):
            if len(on := np.flatnonzero(room < _ON_BOUND)) > 1:
                # The axis that would gain most from leaving the bound comes next to the free ones.
                turn = np.linalg.eigh(gradient[k][np.ix_(on, on)])[1][:, :: 2 * k - 1]
                frame = frame.turned(on, turn)
                gradient[:, on] = turn.T @ gradient[:, on]
                gradient[:, :, on] = gradient[:, :, on] @ turn
                scores[:, on] = scores[:, on] @ turn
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

    def propose(self, point: _Point) -> _Step:
        """Return the next step, and remember the last."""
        frame, curvature = point.frame, self.curvature(point.frame)
        room, slopes = self.room(frame), diagonal(point.gradient)
        stiffness = diagonal(curvature.pairs)[::2]
        if (spectrum := curvature.spectrum) is not None:
            stiffness = stiffness + np.maximum(np.diag(spectrum), 0.0) * value_slopes(frame) ** 2
        active = (room * stiffness <= -slopes) | ((slopes <= 0.0) & (room < _ON_BOUND)) | self.held
        lifted = (slopes > 0.0) & (room < _ON_BOUND) & ~self.held
        free = ~(active | lifted)
        moving = free[:, :, None] | free[:, None]
        # An entry of W is that of the change in S, times this.
        turning = moving / (room[:, :, None] + room[:, None] + ~moving)
        forces, pairs = np.abs(slopes)[:, :, None] * room[:, None], curvature.pairs.copy()
        pairs[::2] += (forces + transpose(forces)) * turning**2 + _RIGID * ~moving
        solve, pull = solver_of(frame, Curvature(pairs, spectrum)), point.gradient * moving
        gain = 0.5 * np.vdot(solve(pull), pull) - (active * room * slopes).sum()
        gain += 0.5 * (lifted * slopes**2 / stiffness).sum()
        if len(point.leading.scores):
            solve = point.leading.solver(frame, Curvature(pairs, spectrum))
        rows = frame.transform @ point.factors
        gradient = frame.transform.T @ (2.0 * point.gradient @ rows)
        step = self.corrected(point.factors, gradient, _in_factors(solve, frame, rows, turning))
        for k in np.flatnonzero(~free.all(axis=1)):
            # The step stays within the columns of L that the free eigenvalues span.
            basis = rows[k, free[k]] / np.sqrt(room[k, free[k], None])
            step[k] = (step[k] @ basis.T) @ basis
            # A penalty may be infinite on a bound, so under one no step goes all the way there.
            share = 1.0 if self.penalty is None else 0.9
            step[k] -= share * frame.axes[:, active[k]] @ rows[k, active[k]]
            if count := int(lifted[k].sum()):
                new = np.random.default_rng(0).normal(size=(self.space.traits, count))
                new = np.linalg.qr(new - basis.T @ (basis @ new))[0].T
                lengths = np.sqrt(0.5 * slopes[k, lifted[k]] / stiffness[k, lifted[k]])
                step[k] += (frame.axes[:, lifted[k]] * lengths) @ new
        return _Step(step, float(np.vdot(step, gradient)), float(gain))

    def corrected(self, factors: Array, gradient: Array, plain: Solver) -> Array:
        """Remember the last step, and return that of L-BFGS."""
        last, self.last = self.last, (factors, gradient)
        if last is not None:
            step, fall = factors - last[0], last[1] - gradient
            if (product := float(np.vdot(step, fall))) > 0.0:
                self.history = [*self.history[1 - _MEMORY :], _Move(step, fall, product)]
        rest, weights = gradient.copy(), []
        for move in reversed(self.history):
            weights.append(np.vdot(move.step, rest) / move.product)
            rest -= weights[-1] * move.fall
        change = plain(rest)
        for move, weight in zip(self.history, reversed(weights), strict=True):
            change += (weight - np.vdot(move.fall, change) / move.product) * move.step
        return change

    def along(self, point: _Point, step: _Step, most: int) -> _Point | None:
        """Return the first point along a step that rises enough."""
        # Rounding in a large sum hides smaller rises than this.
        noise, length = 1e-9 + 1e-12 * abs(point.value), 1.0
        while step.slope > -noise and length > 1e-6 and self.evaluations < most:
            trial, straight = self.at(point.factors + length * step.change), length * step.slope
            rise = np.nan if trial is None else trial.value - point.value
            rose = np.array(rise >= 0.025 * straight - noise)
            self.caution = float(adjust(np.array(length), np.array(self.caution), rose)[1])
            if rose:
                return trial
            # What misled this step would mislead the next.
            self.history, self.kept = [], None
            # The next try is at the top of a parabola through what is known.
            length *= float(np.clip(np.nan_to_num(0.5 * straight / (straight - rise)), 0.1, 0.5))
        return None

    def run(self, start: Array, tolerance: float, most: int) -> tuple[Array, float, bool]:
        """Climb until a step promises less than ``tolerance``; say whether that was reached."""
        frame = Frame.of(start)
        point, converged = self.at(frame.axes * np.sqrt(self.room(frame))[:, None]), False
        if point is None or not np.isfinite(point.value):
            return start, np.nan, False
        while True:
            report_iteration(point.log_likelihood)
            step = self.propose(point := self.aligned(point))
            if (converged := abs(step.gain) < tolerance) or self.evaluations >= most:
                break
            remembered = bool(self.history)
            if (trial := self.along(point, step, most)) is not None:
                point = trial
            elif remembered:
                self.history, self.last, self.kept = [], None, None
            else:
                converged = abs(step.gain) < 1e-5 + 1e-10 * abs(point.value)
                break
        return point.frame.matrices, point.log_likelihood, converged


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
        found.append(
            (*search.run(matrices, tolerance * matrices[0].size, most), search.evaluations)
        )
    return Optimum(*map(np.array, zip(*found, strict=True)))
