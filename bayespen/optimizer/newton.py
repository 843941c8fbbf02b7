"""Newton's method for log L − ½ψ𝒫, over positive semi-definite matrices.

With g the gradient by the elements of the matrices and H minus the Hessian, the step is H⁻¹g, and
the quadratic model predicts the *gain* ½g'H⁻¹g. H is the average information of AI-REML plus half
the penalty's Hessian; near the maximum the observed information takes its place. A step that would
leave the parameter space is taken in the Cholesky factors instead, where the boundary is an
ordinary point. Equality constraints, such as a covariance of zero, use an augmented Lagrangian.

Arrays start with an axis of *problems*: data sets of one design, as in a bootstrap, which are
solved together.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self

import numpy as np

from bayespen.arrays import (
    Array,
    diagonal,
    outer,
    pack,
    pack_gradient,
    transpose,
    unpack,
    unpack_gradient,
)
from bayespen.kernels.lapack import solve_positive
from bayespen.likelihood import Engine
from bayespen.optimizer.space import Space
from bayespen.progress import report_iteration

# Iteration stops when Newton's step promises less than this rise in log L. Estimates are then
# within about 1e-5 standard errors of the maximum.
TOLERANCE = 1e-10
# A rough fit stops at this rise instead, and takes its last step on trust.
ROUGH = 1e-4
MOST_EVALUATIONS = 400
# Where a step promises more than this, the average information is safer than the observed one.
_NEAR = 2.0
# The longest step in any parameter of a `Box`.
_LONGEST = 0.25


class Cost(Protocol):
    """Something of which half is subtracted from log L: a penalty or a constraint."""

    def value_and_gradient(self, matrices: Array) -> tuple[Array, Array]:
        """Return the cost and its derivative by each matrix."""

    def hessian(self, matrices: Array, caution: Array | float = 0.0) -> Array:
        """Return its Hessian by element. ``caution``, from 0 to 1, adds curvature at kinks."""

    def take(self, index: Array) -> Self:
        """Select problems."""


class Box(NamedTuple):
    """A space of parameters of the order of 1, as 1 × 1 matrices, each with a ``lower`` bound."""

    lower: Array


class Optimum(NamedTuple):
    """Where each problem ended. ``log_likelihood`` is without the penalty."""

    matrices: Array
    log_likelihood: Array
    converged: Array
    evaluations: Array


@dataclass(eq=False)
class _Point:
    """A point of each problem, with the objective and its derivatives."""

    matrices: Array
    log_likelihood: Array
    score: Array
    information: Array
    value: Array
    gradient: Array

    def take(self, index: Array) -> "_Point":
        return _Point(*(array[index] for array in vars(self).values()))

    def put(self, chosen: Array, other: "_Point") -> None:
        for name, array in vars(other).items():
            if chosen.all():
                setattr(self, name, array)
            else:
                getattr(self, name)[chosen] = array[chosen]


def _evaluate(engine: Engine, costs: Sequence[Cost], matrices: Array, observed: Array) -> _Point:
    log_likelihood, score, information = engine.evaluate(matrices, observed)
    value, gradient = log_likelihood.copy(), score.copy()
    for cost in costs:
        amount, derivative = cost.value_and_gradient(matrices)
        value -= 0.5 * amount
        gradient -= 0.5 * derivative
    return _Point(matrices, log_likelihood, score, information, value, gradient)


def bfgs(information: Array, history: list[tuple[Array, Array]]) -> Array:
    """Make the average information agree with the last changes in the gradient, by BFGS updates.

    In small samples it is far from the observed information, and convergence would be linear.
    """
    for move, change in history:
        expected = (information @ move[..., None])[..., 0]
        assumed, found = (move * expected).sum(axis=1), (move * change).sum(axis=1)
        usable = (found > 0.02 * assumed) & (found < 10.0 * assumed) & (assumed < 4.0)
        weight = usable / np.where(usable, [found, assumed], 1.0)
        information = information + outer(change) * weight[0][:, None, None]
        information -= outer(expected) * weight[1][:, None, None]
    return information


def _misleads(information: Array, history: list[tuple[Array, Array]]) -> bool:
    """Say whether the last change in the gradient was far from what the information predicts."""
    if not history:
        return False
    move, change = history[-1]
    assumed = (move * (information @ move[..., None])[..., 0]).sum()
    return bool(abs((move * change).sum() - assumed) > 0.25 * assumed)


def _extrapolation(gain: Array, before: Array) -> Array:
    """Return the multiple of a step that extrapolates linear convergence, as Aitken's method does.

    If each step is r times the last, all that remain add up to 1/(1 − r) times this one. That
    happens along a boundary, where the observed curvature can be negative and BFGS cannot help.
    """
    rate = np.sqrt(gain / before)
    return np.where((rate > 0.7) & (rate < 1.0), np.minimum(1.0 / (1.0 - rate), 4.0), 1.0)


def adjust(length: Array, caution: Array, improved: Array) -> tuple[Array, Array]:
    """Lengthen the next step and lower its caution if this one rose; otherwise do the reverse."""
    return (
        np.where(improved, np.minimum(4.0 * length, 1.0), np.minimum(0.35 * length, 1.0)),
        np.where(improved, 0.4 * caution, np.clip(8.0 * caution, 0.05, 1.0)),
    )


@np.errstate(all="ignore")
def maximize(
    engine: Engine,
    costs: Sequence[Cost],
    space: Space | Box,
    start: Array,
    *,
    near: bool = False,
    rough: bool = False,
    most: int = MOST_EVALUATIONS,
) -> Optimum:
    """Maximize log L less half the costs, from ``start`` of shape (problems, terms, q, q).

    Each round evaluates every unfinished problem once: at a new step, or at a shorter one if the
    last did not rise. ``near`` says that the start is close, so the observed information is used
    at once; far from the maximum the average information is safer. A ``rough`` fit is for
    scanning; its log likelihood is that of the point before its last step. A problem ends
    where it has got to after ``most`` evaluations.

    Where the observed information is costly, it is used only after the engine's ``patience`` of
    slow steps. Those come where few contrasts are free of all random terms, and the residual matrix
    becomes singular: the average information then overstates some curvatures a thousandfold.
    """
    count, tolerance = len(start), ROUGH if rough else TOLERANCE
    result = Optimum(start.copy(), np.empty(count), np.zeros(count, bool), np.zeros(count, int))
    index = np.arange(count)
    exact, slow_steps, last = engine.patience == 0.0, 0, np.inf
    point = _evaluate(engine, costs, start.copy(), np.full(count, float(near and exact)))
    length, caution = np.ones(count), np.full(count, 0.1 if near else 1.0)
    history: list[tuple[Array, Array]] = []
    before = np.full(count, np.nan)
    for evaluations in range(1, most + 1):
        report_iteration(point.log_likelihood[0])
        hessian = bfgs(point.information, history)
        for cost in costs:
            hessian = hessian + 0.5 * cost.hessian(point.matrices, caution)
        valid = np.isfinite(point.value + hessian.sum(axis=(1, 2)))
        if not valid.all():
            hessian = np.where(valid[:, None, None], hessian, np.eye(hessian.shape[-1]))
            point.gradient[~valid] = 0.0
        linear, quadratic, gain = propose(space, point.matrices, point.gradient, hessian)

        # Rounding in a large sum hides smaller rises than this.
        noise = 1e-9 + 1e-12 * np.abs(point.value) + getattr(engine, "noise", 0.0)
        stuck = length < 1e-6
        converged = valid & ((gain < tolerance) | (stuck & (gain < 1e-5 + 100.0 * noise)))
        done = converged | stuck | ~valid | (evaluations == most)
        if done.any():
            ended = (
                point.matrices,
                point.log_likelihood,
                converged,
                np.full(len(done), evaluations),
            )
            for target, source in zip(result, ended, strict=True):
                target[index[done]] = source[done]
            if rough:
                result.matrices[index[done]] += (
                    (linear + quadratic) * (gain < ROUGH)[:, None, None, None]
                )[done]
            if done.all():
                break
            keep = np.flatnonzero(~done)
            engine, costs, point = (
                engine.take(keep),
                [c.take(keep) for c in costs],
                point.take(keep),
            )
            index, length, caution = index[keep], length[keep], caution[keep]
            linear, quadratic, gain, noise = linear[keep], quadratic[keep], gain[keep], noise[keep]
            before = before[keep]
            history = [(move[keep], change[keep]) for move, change in history]

        # Near a maximum, a good Hessian makes each step's promise a small share of the last one's.
        # Steps that at least halve it reach the tolerance within 35 more, and need no help.
        slow_steps += 0.5 * last < gain.min() < _NEAR and _misleads(point.information, history)
        exact, last = slow_steps >= engine.patience, gain.min()
        if not exact:
            # Only a step along the factors stays in the space at any length.
            whole = (length == 1.0) & quadratic.any(axis=(1, 2, 3)) & (gain < 1e-2)
            length = np.where(whole, _extrapolation(gain, before), length)
            before = np.where(whole & (length == 1.0), gain, np.nan)
        t = length[:, None, None, None]
        moved = point.matrices + t * (linear + t * quadratic)
        trial = _evaluate(engine, costs, moved, exact * (gain < _NEAR))
        rose = trial.value - point.value >= 0.05 * length * gain - noise
        if exact and rose.all():
            history = []
        elif rose.all():
            move = pack(trial.matrices - point.matrices)
            history = [*history[-5:], (move, pack_gradient(point.score - trial.score))]
        point.put(rose, trial)
        length, caution = adjust(length, caution, rose)
    return result


class Step(NamedTuple):
    """The path Σ + t·linear + t²·quadratic for t in [0, 1], and the predicted rise in log L.

    A step Δ in a Cholesky factor gives (L + tΔ)(L + tΔ)' = Σ + t(ΔL' + LΔ') + t²ΔΔ'.
    """

    linear: Array
    quadratic: Array
    gain: Array


def _along_factors(
    space: Space, matrices: Array, score: Array, hessian: Array, frame: tuple[Array, ...]
) -> Step:
    """Take a Newton step in the Cholesky factors, which can reach and follow the boundary."""
    whiten, values, vectors = frame
    factors = space.factors(matrices)
    jacobian = factors.jacobian(space.coupling)
    directions = transpose(whiten) @ vectors
    # The exact second-order term is −2 × gradient. At a maximum of full rank the gradient is
    # negative semi-definite, so its absolute value is exact there and is safe everywhere else.
    # At reduced rank it may keep positive parts, and the exact term is tried first.
    curvature = 2.0 * (directions * np.abs(values)[..., None, :]) @ transpose(directions)
    system = transpose(jacobian) @ hessian @ jacobian
    right = (score[:, None] @ jacobian)[:, 0]
    change = np.full(right.shape, np.nan)
    if space.reduced:
        exact = -2.0 * (directions * values[..., None, :]) @ transpose(directions)
        change = solve_positive(system + factors.columnwise(exact), right)
    system += factors.columnwise(curvature)
    metric = factors.columnwise(np.broadcast_to(transpose(whiten) @ whiten, curvature.shape))
    damping = np.full(len(right), 1e-8)
    for attempt in range(40):
        failed = np.isnan(change[:, 0])
        if not failed.any():
            break
        damped = system[failed] + damping[failed, None, None] * metric[failed]
        change[failed] = solve_positive(damped, right[failed])
        # A matrix that is barely positive definite gives a wild step.
        length = (change[:, None] @ metric @ change[..., None])[:, 0, 0]
        change[failed & (length > 0.25 * space.traits)] = np.nan
        damping *= 4.0 if attempt else 1e7
    move = factors.scatter(np.nan_to_num(change))
    cross = move @ transpose(factors.factors)
    return Step(
        space.moved(cross + transpose(cross)),
        space.moved(move @ transpose(move)),
        0.5 * (change * right).sum(axis=1),
    )


def _off_boundary(
    space: Space, matrices: Array, score: Array, hessian: Array, root: Array, vectors: Array
) -> Step:
    """Add variance in the one direction that gains most.

    A factor with a zero on its diagonal is a stationary point whatever the gradient says, so
    Newton's method alone could not leave a boundary that it should not be on.
    """
    count, terms = matrices.shape[:2]
    leading = root @ vectors[..., -1:]
    each = np.eye(terms)[:, :, None, None] * (leading @ transpose(leading))[:, None]
    moves = pack(space.moved(each))
    rise = np.maximum((moves @ score[..., None])[..., 0], 0.0)
    if space.reduced:
        rise *= space.attained_ranks(matrices) < np.array(space.ranks)
    curvature = ((moves @ hessian) * moves).sum(axis=-1)
    length = np.minimum(rise / np.maximum(curvature, 1e-300), 0.2)
    gains = length * (rise - 0.5 * length * np.maximum(curvature, 0.0))
    best = np.arange(count), gains.argmax(axis=1)
    linear = unpack(moves[best] * length[best][:, None], space.traits)
    return Step(linear, np.zeros(linear.shape), gains[best])


def _bounded_maximum(score: Array, hessian: Array, low: Array) -> Array:
    """Maximize g'd − ½d'Hd subject to d ≥ low, by projected Newton steps (Bertsekas 1982)."""
    step, height = np.zeros(len(score)), 0.0
    for _ in range(20):
        slope, change = score - hessian @ step, np.zeros(len(score))
        free = (step > low + 1e-12) | (slope > 0.0)
        if free.any():
            change[free] = solve_positive(hessian[np.ix_(free, free)][None], slope[None, free])[0]
        if not change @ slope > 1e-4 * height:
            break
        for length in 0.5 ** np.arange(30):
            trial = np.maximum(step + length * change, low)
            if (found := trial @ (score - 0.5 * hessian @ trial)) > height:
                step, height = trial, found
                break
    return step


def _in_box(box: Box, point: Array, score: Array, hessian: Array) -> tuple[Array, float]:
    """Return one problem's step and its gain. The step is damped until it is short and uphill."""
    room, step = point - box.lower, np.zeros(len(point))
    free = (room > 0.0) | (score > 0.0)
    # A variance comes down to its floor in a few steps, since the quadratic is no guide so far.
    low = -np.minimum(room, 0.6 * room + 0.02)[free]
    right, system, small, large = score[free], hessian[np.ix_(free, free)], 0.0, np.inf
    damping, longest = 1e-6, (_LONGEST + np.abs(point) * np.isfinite(room))[free]
    for _ in range(40 * free.any()):
        damped, trial = system + damping * np.eye(len(right)), None
        if not np.isnan(solve_positive(damped[None], right[None])[0, 0]):
            trial = _bounded_maximum(right, damped, low)
        if trial is not None and (np.abs(trial) < longest).all():
            step[free], large = trial, damping
        else:
            small = damping
        if not small or large < 1.3 * small:
            break
        damping = max(10.0 * small, 0.1) if large == np.inf else np.sqrt(small * large)
    # A rise that rests on upward curvature is not promised, as a shorter step would not keep it.
    return step, float(step @ score - 0.5 * max(float(step @ hessian @ step), 0.0))


def propose(space: Space | Box, matrices: Array, gradient: Array, hessian: Array) -> Step:
    """Return the step for each problem; ``hessian`` is minus the second derivative by element."""
    if isinstance(space, Box):
        each = zip(pack(matrices), pack(gradient), hessian, strict=True)
        steps, gains = zip(*(_in_box(space, *own) for own in each), strict=True)
        return Step(np.reshape(steps, matrices.shape), np.zeros(matrices.shape), np.array(gains))
    gradient, hessian = space.confine(gradient, hessian)
    score = pack_gradient(gradient)
    change = solve_positive(hessian, score)
    linear = unpack(change, space.traits)
    step = Step(linear, np.zeros(linear.shape), 0.5 * (change * score).sum(axis=1))
    # The plain step is best where it keeps clear of the boundary and at most doubles a matrix.
    plain = space.is_inside(0.8 * matrices + linear) & space.is_inside(matrices - linear)
    rest = np.flatnonzero(~plain | space.reduced)
    if len(rest):
        matrices, score, hessian = matrices[rest], score[rest], hessian[rest]
        root = np.linalg.cholesky(space.frame(matrices))
        by_excess = np.einsum("kl,bkij->blij", space.coupling, gradient[rest])
        values, vectors = np.linalg.eigh(transpose(root) @ by_excess @ root)
        frame = (np.linalg.inv(root), values, vectors)
        along = _along_factors(space, matrices, score, hessian, frame)
        off = _off_boundary(space, matrices, score, hessian, root, vectors)
        leave = off.gain > 2.0 * along.gain
        for target, first, second in zip(step, along, off, strict=True):
            first[leave] = second[leave]
            target[rest] = first
    return step


# The function c of a constraint c(Σ) = 0. From (problems, terms, q, q) it returns c, scaled to be
# free of the traits' units, and its Jacobian as (problems, constraints, elements).
Constraint = Callable[[Array], tuple[Array, Array]]


def zeros(fixed: Array, phenotypic: Array) -> Constraint:
    """Hold at zero the covariances marked in ``fixed``, of shape (terms, q, q)."""
    scale = np.broadcast_to(outer(np.sqrt(diagonal(phenotypic))), fixed.shape)
    rows = (np.flatnonzero(pack(fixed))[:, None] == np.arange(len(pack(fixed)))) / pack(scale)

    def constraint(matrices: Array) -> tuple[Array, Array]:
        return pack(matrices) @ rows.T, np.broadcast_to(rows, (len(matrices), *rows.shape))

    return constraint


@dataclass(frozen=True, eq=False)
class AugmentedLagrangian:
    """The cost weight × |c + shift|², whose shift stands for the Lagrange multipliers."""

    constraints: Sequence[Constraint]
    weight: float
    shift: Array

    def gaps(self, matrices: Array) -> tuple[Array, Array]:
        """Return the values and derivatives of all constraints."""
        values, rows = zip(*(constraint(matrices) for constraint in self.constraints), strict=True)
        return np.concatenate(values, axis=1), np.concatenate(rows, axis=1)

    def value_and_gradient(self, matrices: Array) -> tuple[Array, Array]:
        """Return the cost and its derivative by each matrix."""
        values, rows = self.gaps(matrices)
        values, size = values + self.shift, matrices.shape[-1]
        gradient = unpack_gradient(2.0 * self.weight * (values[:, None] @ rows)[:, 0], size)
        return self.weight * (values**2).sum(axis=1), gradient

    def hessian(self, matrices: Array, caution: Array | float = 0.0) -> Array:
        """Return the Gauss–Newton Hessian 2 × weight × J'J, with J the Jacobian of c."""
        rows = self.gaps(matrices)[1]
        return 2.0 * self.weight * transpose(rows) @ rows

    def take(self, index: Array) -> "AugmentedLagrangian":
        """Select problems."""
        return replace(self, shift=self.shift[index])


def maximize_subject_to(
    constraints: Sequence[Constraint],
    weight: float,
    engine: Engine,
    costs: Sequence[Cost],
    space: Space | Box,
    start: Array,
    near: bool = False,
    rough: bool = False,
    most: int = MOST_EVALUATIONS,
) -> Optimum:
    """Maximize under constraints. ``weight`` should be about the number of records."""
    if not constraints:
        return maximize(engine, costs, space, start, near=near, rough=rough, most=most)
    lagrangian = AugmentedLagrangian(constraints, weight, np.zeros(1))
    lagrangian = replace(lagrangian, shift=np.zeros(lagrangian.gaps(start)[0].shape))
    evaluations, before = np.zeros(len(start), int), np.inf
    for _ in range(40):
        left = most - int(evaluations.max())
        optimum = maximize(engine, [*costs, lagrangian], space, start, near=near, most=left)
        start, near, evaluations = optimum.matrices, True, evaluations + optimum.evaluations
        gaps = lagrangian.gaps(start)[0]
        worst = np.abs(gaps).max()
        if worst < 1e-7 or evaluations.max() >= most:
            break
        growth = 10.0 if worst > 0.05 * before else 1.0
        lagrangian = AugmentedLagrangian(
            constraints, lagrangian.weight * growth, (lagrangian.shift + gaps) / growth
        )
        before = worst
    met = np.abs(gaps).max(axis=1) < 1e-7
    return optimum._replace(converged=optimum.converged & met, evaluations=evaluations)
