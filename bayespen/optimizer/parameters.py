"""Newton's method in the free parameters of structured matrices, for many traits.

Each matrix is Σ = floor + ΓΓ' + Ψ, with a diagonal Ψ ≥ 0. A factor-analytic matrix has both parts,
a diagonal one has only Ψ, and any other has only Γ. A rotation of Γ changes nothing, so Γ is
rotated to be triangular in the order of its pivots, and its zeros are no parameters. Two factors
and a diagonal residual for 100 traits then have 399 parameters θ, where there are 10,100 elements.

With J = ∂Σ/∂θ and the gradient D by Σ, the information on θ is J'HJ − 2D for each column of Γ.
Engines give J'HJ without forming H. θ travels as a stack of 1 × 1 matrices, so that `maximize`
takes it as it takes any other.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from bayespen.arrays import Array, diagonal, outer, pack, symmetrize, transpose
from bayespen.frames import Frame
from bayespen.likelihood import Engine, Evaluation
from bayespen.likelihood.directions import Directions, evaluate_along, gives_observed
from bayespen.optimizer.newton import Box, Constraint, Cost, Optimum, bfgs, maximize_subject_to
from bayespen.optimizer.space import PatternedSpace
from bayespen.optimizer.structure import Structure
from bayespen.penalties.base import Penalty
from bayespen.penalties.eigenvalues import EigenvaluePenalty
from bayespen.statistics.factors import decompose

# Pivots are chosen anew after this many evaluations.
_ROUND = 60
# BFGS uses this many earlier steps.
_MEMORY = 20
# A step that changes log L by less than this is one near a maximum.
_SHORT = 0.01


class Parts(NamedTuple):
    """Γ as (terms, order, columns) and Ψ as (terms, order), in phenotypic standard deviations."""

    loadings: Array
    specific: Array


@dataclass(frozen=True, eq=False)
class Form:
    """How many ``columns`` each matrix's Γ has, and whether it has ``specific`` variances."""

    space: PatternedSpace
    columns: Array
    specific: Array

    @classmethod
    def of(cls, space: PatternedSpace, structure: Structure) -> "Form":
        """Return the form of the built-in structures."""
        factors, apart = np.array(structure.factors), structure.uncorrelated
        columns = np.where(factors > 0, factors, np.array(space.ranks) * ~apart)
        return cls(space, columns, apart | (factors > 0))

    @cached_property
    def present(self) -> Array:
        """(terms, order): the rows that vary."""
        return diagonal(self.space.pattern)

    @cached_property
    def deviations(self) -> Array:
        """(terms, order): the units of the `Parts`."""
        return np.sqrt(diagonal(self.space.frames))

    @property
    def reduced(self) -> Array:
        """Marks the matrices whose Γ has fewer columns than rows."""
        return np.asarray(self.columns < self.present.sum(axis=1))

    def parts(self, matrices: Array) -> Parts:
        """Return the parts that are nearest to a stack of matrices."""
        excess = self.space.excess(matrices) / outer(self.deviations)
        found = Parts(np.zeros((*self.present.shape, self.columns.max())), 0.0 * self.deviations)
        for k, (rows, count) in enumerate(zip(self.present, self.columns, strict=True)):
            own = excess[k][np.ix_(rows, rows)]
            if count and self.specific[k]:
                # The floor is put back, since a trait without variance has no correlations.
                floor = self.space.floors[k]
                loadings, specific = decompose(own + floor * np.eye(len(own)), count)
                found.loadings[k, rows, :count], found.specific[k, rows] = (
                    loadings,
                    specific - floor,
                )
            elif count:
                values, vectors = np.linalg.eigh(own)
                found.loadings[k, rows, :count] = (vectors * np.maximum(values, 0.0) ** 0.5)[
                    :, -count:
                ]
            else:
                found.specific[k, rows] = np.diag(own)
        return found._replace(specific=np.maximum(found.specific, 0.0))

    def matrices(self, parts: Parts) -> Array:
        """Return the stack of matrices."""
        excess = parts.loadings @ transpose(parts.loadings)
        excess += parts.specific[..., None] * np.eye(self.space.traits)
        return self.space.restore(excess * outer(self.deviations))

    def tangents(self, matrices: Array, fixed: Array) -> Directions:
        """Return the ways in which a point can move, for its standard errors.

        A matrix that may have any rank moves in every element, even where it is singular.
        """
        few = replace(self, columns=self.columns * self.reduced)
        own, point = Parameters.at(few, few.parts(matrices))
        marks = self.space.pattern & ~fixed & ~self.reduced[:, None, None]
        return own.directions(point).joined(Directions.of_elements(marks))


@dataclass(frozen=True, eq=False)
class Parameters:
    """The map from θ to the matrices. θ has the ``free`` loadings, then the specific variances."""

    form: Form
    free: Array

    @classmethod
    def at(cls, form: Form, parts: Parts) -> tuple["Parameters", Array]:
        """Choose the pivots that suit a point. Return its θ too."""
        loadings, free = np.zeros(parts.loadings.shape), np.zeros(parts.loadings.shape, bool)
        for k in np.flatnonzero(form.columns):
            rows, count = np.flatnonzero(form.present[k]), form.columns[k]
            upper, pivots = linalg.qr(parts.loadings[k, rows, :count].T, mode="r", pivoting=True)
            loadings[k, rows[pivots], :count] = upper.T
            free[k, rows[pivots], :count] = np.tri(len(rows), count, dtype=bool)
        found = cls(form, free)
        return found, np.append(loadings[free], parts.specific[found.bounded])[None, :, None, None]

    @cached_property
    def bounded(self) -> Array:
        """(terms, order): the specific variances."""
        return self.form.present & self.form.specific[:, None]

    @cached_property
    def box(self) -> Box:
        """The bounds of θ."""
        return Box(np.repeat([-np.inf, 0.0], [self.free.sum(), self.bounded.sum()]))

    def parts(self, point: Array) -> Parts:
        """Arrange θ."""
        found = Parts(np.zeros(self.free.shape), np.zeros(self.bounded.shape))
        found.loadings[self.free], found.specific[self.bounded] = np.split(
            point.ravel(), [self.free.sum()]
        )
        return found

    def matrices(self, point: Array) -> Array:
        """Return the stack of matrices."""
        return self.form.matrices(self.parts(point))

    def directions(self, point: Array) -> Directions:
        """Return J. Loading (i, c) has the direction eᵢγ' + γeᵢ', where γ is column c of Γ."""
        units, shape = self.form.deviations, self.form.space.pattern.shape
        slot, row, column = self.free.nonzero()
        loads = self.parts(point).loadings[slot, :, column] * units[slot] * units[slot, row, None]
        slots, rows = self.bounded.nonzero()
        halves = 0.5 * np.eye(shape[-1])[rows] * units[slots] ** 2
        return Directions(np.r_[slot, slots], np.r_[row, rows], np.vstack([loads, halves]), shape)

    def gradient(self, point: Array, gradient: Array) -> Array:
        """Return J'D, for the gradient D by the matrices."""
        scaled = gradient * outer(self.form.deviations)
        by_loadings = 2.0 * scaled @ self.parts(point).loadings
        return np.append(by_loadings[self.free], diagonal(scaled)[self.bounded]).reshape(
            point.shape
        )

    def curvature(self, gradient: Array) -> Array:
        """Return the second-order term of ΓΓ': 2Dᵢⱼ for loadings i and j of one column."""
        slot, row, column = self.free.nonzero()
        i, j = ((slot == slot[:, None]) & (column == column[:, None])).nonzero()
        result = np.zeros((len(self.box.lower),) * 2)
        result[i, j] = 2.0 * (gradient * outer(self.form.deviations))[slot[i], row[i], row[j]]
        return result

    def restated(self, constraint: Constraint) -> Constraint:
        """Return a constraint on the matrices as one on θ."""

        def on_parameters(point: Array) -> tuple[Array, Array]:
            values, rows = constraint(self.matrices(point)[None])
            return values, (rows[0] @ self.directions(point).jacobian)[None]

        return on_parameters


def _in_frame(
    cost: EigenvaluePenalty, matrices: Array, directions: Directions, caution: float
) -> Array:
    """Return J'HJ for a penalty on the canonical eigenvalues, whose H is a `Curvature`."""
    frame = Frame.of(np.array([matrices[0], matrices[1:].sum(axis=0)]))
    (a, b, c), spectrum = cost.exact_curvature(frame, caution)
    i, j = np.tril_indices(len(a))
    units, vectors = frame.transform.T[directions.rows], directions.vectors @ frame.transform.T
    changes, genetic = (
        units[:, i] * vectors[:, j] + units[:, j] * vectors[:, i],
        directions.slots == 0,
    )
    a, b, c = (block[i, j] * (2.0 - (i == j)) for block in (a, b, c))
    hessian = np.empty((len(changes),) * 2)
    for rows, with_genetic, with_other in (genetic, a, b), (~genetic, b, c):
        hessian[rows] = (
            changes[rows] @ (changes * np.where(genetic[:, None], with_genetic, with_other)).T
        )
    if spectrum is not None:
        shifts = changes[:, i == j] * (genetic[:, None] - frame.values)
        hessian += shifts @ spectrum @ shifts.T
    return symmetrize(hessian)


def hessian_along(
    cost: Cost, matrices: Array, directions: Directions, caution: float = 0.0
) -> Array:
    """Return J'HJ for a cost. A penalty's H is not formed."""
    if not isinstance(cost, Penalty):
        hessian = cost.hessian(matrices[None], caution)
        return directions.form(hessian.reshape(hessian.shape[-2:]))
    if isinstance(own := cost.simplest, EigenvaluePenalty) and cost.unpenalized.shape is None:
        return _in_frame(own, matrices, directions, caution)
    # Differences of the gradient, with steps that are small beside each matrix's least eigenvalue.
    here, rows = cost.value_and_gradient(matrices[None])[1], []
    ridge = 1e-6 * np.diag(diagonal(matrices).sum(axis=0))
    whiten = np.linalg.inv(np.linalg.cholesky(matrices + ridge))
    for stack in directions.stacks():
        sizes = np.sqrt(np.square(whiten @ stack @ transpose(whiten)).sum(axis=(1, 2, 3)))
        steps = 1e-5 / np.maximum(sizes, 1e-5)[:, None, None, None]
        changes = (cost.value_and_gradient(matrices + steps * stack)[1] - here) / steps
        rows.append(changes.reshape(len(stack), -1) @ directions.entries)
    return symmetrize(np.concatenate(rows))


@dataclass(eq=False)
class _Likelihood:
    """An engine as a function of θ, for one problem.

    Where there is no observed information, BFGS corrects J'HJ. That is done here, and not by
    `maximize`, since the sum with the second-order term need not be positive definite. It is so
    near a maximum, and there BFGS mends what an approximate observed information lacks.
    """

    engine: Engine
    parameters: Parameters
    last: tuple[Array, Array] | None = None
    history: list[tuple[Array, Array]] = field(default_factory=list)

    patience = 0.0

    def _remember(self, point: Array, gradient: Array, whole: bool) -> None:
        """Note the step, and the change in the gradient: the ``whole`` one, or that from J'HJ."""
        (before, earlier), by_parameters = self.last or (point, gradient), self.parameters.gradient
        if whole:
            change = by_parameters(before, earlier) - by_parameters(point, gradient)
        else:
            change = by_parameters(0.5 * (point + before), earlier - gradient)
        self.history = [*self.history[-_MEMORY:], (pack(point - before), pack(change))]
        if whole and not 0.0 < np.vdot(point - before, change) < _SHORT:
            self.history = []
        self.last = point, gradient

    def evaluate(self, point: Array, observed: Array | float = 0.0) -> Evaluation:
        own, directions = self.parameters, self.parameters.directions(point)
        exact = gives_observed(self.engine, directions)
        near = exact and bool(np.any(observed) or own.form.reduced[own.form.columns > 0].any())
        value, gradient, information = evaluate_along(
            self.engine, own.matrices(point), directions, near
        )
        if np.isfinite(value):
            self._remember(point, gradient, exact)
        if exact:
            information = bfgs((information - own.curvature(gradient))[None], self.history)
        else:
            information = bfgs(information[None], self.history) - own.curvature(gradient)
        return Evaluation(value.reshape(1), own.gradient(point, gradient), information)


@dataclass(frozen=True, eq=False)
class _Cost:
    """A cost as a function of θ, for one problem."""

    inner: Cost
    parameters: Parameters

    def value_and_gradient(self, point: Array) -> tuple[Array, Array]:
        value, gradient = self.inner.value_and_gradient(self.parameters.matrices(point)[None])
        return value, self.parameters.gradient(point, gradient[0])

    def hessian(self, point: Array, caution: Array | float = 0.0) -> Array:
        own, matrices = self.parameters, self.parameters.matrices(point)
        hessian = hessian_along(self.inner, matrices, own.directions(point), np.max(caution))
        return (hessian + own.curvature(self.inner.value_and_gradient(matrices[None])[1][0]))[None]


@dataclass(eq=False)
class Search:
    """The search for one problem's maximum. It counts its ``evaluations``, up to ``most``."""

    engine: Engine
    costs: Sequence[Cost]
    constraints: Sequence[Constraint]
    weight: float
    most: int
    evaluations: int = 0

    def _round(self, form: Form, parts: Parts, near: bool, rough: bool) -> tuple[Parts, Optimum]:
        own, start = Parameters.at(form, parts)
        given: Any = [_Likelihood(self.engine, own), *(_Cost(cost, own) for cost in self.costs)]
        held, left = [*map(own.restated, self.constraints)], max(self.most - self.evaluations, 1)
        most = left if held else min(left, _ROUND)
        found = maximize_subject_to(
            held, self.weight, given[0], given[1:], own.box, start, near, rough, most
        )
        self.evaluations += int(found.evaluations[0])
        return own.parts(found.matrices), found

    def _gradient(self, form: Form, parts: Parts) -> Array:
        """Return the objective's gradient by the matrices, in the units of the parts."""
        matrices, engine = form.matrices(parts)[None], self.engine
        self.evaluations += 1
        own: Callable[[Array], Any] = getattr(engine, "value_and_gradient", engine.evaluate)
        gradient = own(matrices)[1]
        for cost in self.costs:
            gradient = gradient - 0.5 * cost.value_and_gradient(matrices)[1]
        return np.asarray(gradient[0] * outer(form.deviations) * form.space.pattern)

    def _off_boundary(self, form: Form, parts: Parts) -> Parts | None:
        """Fill an empty column of Γ, if that gains. It is stationary, whatever the gradient."""
        loadings, gradient = parts.loadings.copy(), None
        for k in np.flatnonzero(form.columns):
            axes, lengths, _ = np.linalg.svd(loadings[k, :, : form.columns[k]], False)
            if lengths[-1] < 1e-3:
                gradient = self._gradient(form, parts) if gradient is None else gradient
                values, vectors = np.linalg.eigh(gradient[k])
                if values[-1] > 1e-4 * self.weight**0.5:
                    axes[:, -1], lengths[-1] = vectors[:, -1], 0.1
                    loadings[k, :, : len(lengths)] = axes * lengths
        return None if (loadings == parts.loadings).all() else parts._replace(loadings=loadings)

    def _climb(self, form: Form, parts: Parts, near: bool, rough: bool) -> Optimum:
        """Go to the nearest maximum."""
        height = -np.inf
        while True:
            parts, found = self._round(form, parts, near, rough)
            ended = found.converged[0] or found.evaluations[0] < _ROUND
            if self.evaluations >= self.most or (ended and self.constraints):
                break
            if ended:
                if abs(found.log_likelihood[0] - height) < 1e-6 or not np.isfinite(found[1][0]):
                    break
                height, filled = found.log_likelihood[0], self._off_boundary(form, parts)
                if filled is None and found.converged[0]:
                    break
                parts = filled or parts
            near = True
        evaluations = np.array([self.evaluations])
        return found._replace(matrices=form.matrices(parts)[None], evaluations=evaluations)

    def _with_factors(self, form: Form, parts: Parts, columns: Array) -> Parts:
        """Move specific variance to new factors, along the leading eigenvectors of the gradient."""
        gradient, (loadings, specific) = self._gradient(form, parts), map(np.copy, parts)
        for k in np.flatnonzero(columns > form.columns):
            roots = np.sqrt(specific[k] + 0.02) * form.present[k]
            count = columns[k] - form.columns[k]
            vectors = np.linalg.eigh(gradient[k] * outer(roots))[1][:, -count:]
            new = roots[:, None] * 0.7 * np.tanh(vectors * np.sqrt(len(roots))) / np.sqrt(count)
            loadings[k, :, form.columns[k] : columns[k]] = new
            specific[k] = np.maximum(specific[k] - np.square(new).sum(axis=1), 0.0)
        return Parts(loadings, specific)

    def _first_parts(self, form: Form, start: Array) -> Parts:
        """Fit diagonal matrices in place of any with few factors; then add the factors by turns."""
        few = form.reduced
        stage = replace(form, columns=form.columns * ~few, specific=form.specific | few)
        loadings, specific = stage.parts(start)
        room = form.columns.max() - loadings.shape[-1]
        parts = Parts(np.pad(loadings, [(0, 0), (0, 0), (0, room)]), specific)
        while (stage.columns < form.columns).any() and self.evaluations < self.most:
            parts = self._round(stage, parts, False, True)[0]
            columns = np.minimum(np.maximum(2 * stage.columns, 1), form.columns)
            parts, stage = (
                self._with_factors(stage, parts, columns),
                replace(stage, columns=columns),
            )
        return parts._replace(specific=parts.specific * form.specific[:, None])

    def run(self, form: Form, start: Array, near: bool, rough: bool, fresh: bool) -> Optimum:
        """Maximize from one stack of matrices. A ``fresh`` one has no estimate of any factors."""
        parts = self._first_parts(form, start) if fresh else form.parts(start)
        return self._climb(form, parts, near, rough)
