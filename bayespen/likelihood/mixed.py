"""The likelihood through the mixed-model equations, with a sparse or a dense solver.

Random effects are written u = Lz with LL' the term's covariance matrix. The equations for z stay
well conditioned as that matrix becomes singular, and never hold its inverse.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from bayespen.arrays import Array, pack_gradient, pooled, symmetrize, transpose, triangle
from bayespen.likelihood import mixed_kernels as compiled
from bayespen.likelihood.directions import Directions
from bayespen.likelihood.engine import (
    Centred,
    Derivatives,
    JointDerivatives,
    PointwiseEngine,
    Projection,
)
from bayespen.likelihood.equations import Equations
from bayespen.model.design import Design

# A precision this large pins the effect of a column that a trait does not use at zero.
_PINNED = 1e40


class Factorization(Protocol):
    """The factorized equations at one point."""

    @property
    def log_determinant(self) -> float:
        """log|C|, or NaN if C is not positive definite."""

    def solve(self, right: Array) -> Array:
        """Solve for a right-hand side of nodes × traits."""

    def quadratic(self, rights: Array) -> Array:
        """Return R'C⁻¹R, for right-hand sides R of nodes × traits × sides."""

    def inverse(self) -> Array:
        """Return the block of C⁻¹ for each linked pair. `solve` may not be called afterwards."""


class Solver(Protocol):
    """A way to factorize equations of one structure."""

    @property
    def name(self) -> str:
        """The name of the engine that uses it."""

    @property
    def operations(self) -> float:
        """Roughly the floating-point operations of one factorization."""

    @property
    def memory(self) -> float:
        """Roughly its bytes."""

    def factorize(self, blocks: Array) -> Factorization:
        """Factorize, given the block of each linked pair."""


@dataclass(frozen=True, eq=False)
class Solution:
    """The equations solved at one point.

    Attributes
    ----------
    determinants, squares
        log|V| + log|X'V⁻¹X|, and y'Py.
    roots
        L, L' and L⁻¹ for each group; for the fixed effects L has the traits' standard deviations.
    precisions
        E⁻¹ among the recorded traits of each pattern, padded with zeros.
    effects
        z, nodes × order.
    scores
        Py, records × traits.
    """

    determinants: float
    squares: float
    roots: Array
    precisions: Array
    factorization: Factorization
    effects: Array
    scores: Array

    @property
    def value(self) -> float:
        """The log likelihood."""
        return -0.5 * (self.determinants + self.squares)


class Ties:
    """The constraint that makes one coefficient serve all traits.

    A shared column enters the equations as any other does, with a value zₜ for each trait t. Its
    coefficient is sₜzₜ, where s has the traits' standard deviations. So z = Tγ with Tₜ = 1/sₜ, and
    the equations for γ are T'CTγ = T'r. γ takes the first trait's place, and the others are pinned.

    Shared columns are the last, so T is the identity on all but the last nodes, from ``first``.
    """

    def __init__(self, design: Design, equations: Equations) -> None:
        self.first = len(equations.groups) - len(equations.unused) // equations.channels
        self.first += design.own_columns // equations.channels
        self.ports = design.own_columns % equations.channels + np.arange(design.shared)
        self.shape = len(equations.groups) - self.first, equations.channels
        self.pairs = slice(int(np.searchsorted(equations.rows, self.first)), None)
        self.rows = equations.rows[self.pairs] - self.first
        self.both = np.flatnonzero(equations.columns >= self.first)
        self.columns = equations.columns[self.both] - self.first

    def matrices(self, scale: Array) -> Array:
        """Return the block of T for each of the last nodes."""
        (nodes, channels), traits = self.shape, len(scale)
        ports = np.tile(np.eye(traits), (nodes * channels, 1, 1))
        ports[self.ports] = np.outer(1.0 / scale, np.arange(traits) == 0)
        blocks = np.einsum(
            "ncab,cd->ncadb", ports.reshape(*self.shape, traits, -1), np.eye(channels)
        )
        return blocks.reshape(nodes, channels * traits, -1)

    def sandwich(self, matrices: Array, blocks: Array) -> Array:
        """Turn the blocks of a matrix B into those of MBM', in place."""
        blocks[self.pairs] = matrices[self.rows] @ blocks[self.pairs]
        blocks[self.both] = blocks[self.both] @ transpose(matrices)[self.columns]
        return blocks

    def times(self, matrices: Array, values: Array) -> Array:
        """Return M times an array that starts with nodes × order."""
        last = np.einsum("nab,nb...->na...", matrices, values[self.first :])
        return np.concatenate([values[: self.first], last])


@dataclass(frozen=True, eq=False)
class TiedFactor:
    """A `Factorization` in which T(T'CT)⁻¹T' stands for C⁻¹. ``inner`` is that of T'CT."""

    inner: Factorization
    ties: Ties
    matrices: Array

    @property
    def log_determinant(self) -> float:
        """log|T'CT|."""
        return self.inner.log_determinant

    def _gathered(self, rights: Array) -> Array:
        return self.ties.times(transpose(self.matrices), rights)

    def solve(self, right: Array) -> Array:
        """Solve for a right-hand side of nodes × traits."""
        return self.ties.times(self.matrices, self.inner.solve(self._gathered(right)))

    def quadratic(self, rights: Array) -> Array:
        """Return R'C⁻¹R, for right-hand sides R of nodes × traits × sides."""
        return self.inner.quadratic(self._gathered(rights))

    def inverse(self) -> Array:
        """Return the block of C⁻¹ for each linked pair."""
        return self.ties.sandwich(self.matrices, self.inner.inverse())


def _csr(matrix: sparse.sparray) -> compiled.Csr:
    rows = sparse.csr_array(matrix)
    return rows.indptr.astype(np.intp), rows.indices.astype(np.intp), rows.data


def _elements(design: Design) -> Array:
    """Return the table that `compiled.working_variates` takes."""
    components, terms = design.components, len(design.terms)
    ends = triangle(components.order)
    slot, entry = np.divmod(np.flatnonzero(components.live), len(ends[0]))
    columns = [np.where(slot < terms, -1, slot)]
    for end in ends:
        channel, trait = np.divmod(end[entry], components.traits)
        columns += [np.minimum(slot, terms) * components.width + channel, trait, end[entry]]
    return np.ascontiguousarray(np.column_stack(columns))


class _Moving(NamedTuple):
    """A term whose K has parameters.

    Its ``nodes`` are linked in ``pairs``. Each has one of the ``entries`` of the sparse K⁻¹, and
    stands for ``counts`` of them: 1 on the diagonal and 2 off it.
    """

    nodes: slice
    pairs: Array
    entries: Array
    counts: Array

    @classmethod
    def of(cls, equations: Equations, term: int) -> "_Moving":
        own, count = equations.levels[term].precision.tocoo(), len(equations.groups)
        first, entries = np.searchsorted(equations.groups, term), np.flatnonzero(own.row >= own.col)
        rows, columns = (first + part[entries].astype(np.int64) for part in (own.row, own.col))
        pairs = np.searchsorted(equations.rows * count + equations.columns, rows * count + columns)
        return cls(slice(first, first + own.shape[0]), pairs, entries, 2.0 - (rows == columns))


class MixedModelEngine(PointwiseEngine):
    """The engine for missing traits, further random terms and large pedigrees."""

    share_along = 0.3

    def __init__(
        self, design: Design, centred: Centred, equations: Equations, solver: Solver
    ) -> None:
        super().__init__(design, centred)
        self.name, self.operations, self.memory = solver.name, solver.operations, solver.memory
        self.equations, self.solver = equations, solver
        components, traits = design.components, design.y.shape[1]
        self.unit, self.block = map(compiled.unit_for, (traits, components.order))
        self.present, self.elements = (
            components.present[: len(design.terms)].copy(),
            _elements(design),
        )
        self.records = compiled.Records(
            _csr(equations.incidence),
            _csr(equations.incidence.T * design.relative_weights),
            np.array(design.relative_weights, dtype=float),
            equations.pattern,
            equations.groups,
            design.residual_of,
        )
        self.counts = np.bincount(equations.pattern).astype(float)
        own = equations.rows == equations.columns
        self.own = np.flatnonzero(own)
        # A pair stands for both of its orientations, which for a node with itself are one.
        self.halved = equations.coefficient * np.where(own[equations.pair], 0.5, 1.0)
        unused = equations.unused.reshape(-1, components.order)
        node, place = unused.nonzero()
        self.pinned = (self.own[len(self.own) - len(unused) + node], place, place)
        # The part (1 − c)Σ of a family term joins the residual, which its padding must not.
        self.counted = np.ones(self.pattern.shape)
        for k in np.flatnonzero(self.shares < 1.0):
            self.counted[k] = self.pattern[k]
        self.used = design.active[: design.own_columns].sum(axis=0).astype(float)
        self.ties = Ties(design, equations) if design.shared else None
        cells = equations.patterns.sum(axis=1)[equations.pattern]
        self.offset = (
            centred.offset
            + components.order * equations.log_determinant
            - cells @ np.log(design.relative_weights)
            - len(place) * np.log(_PINNED)
        )
        self.moving = {
            k: _Moving.of(equations, k)
            for k, term in enumerate(design.terms)
            if term.relationship._differentiable
        }

    def _relate(self) -> None:
        prior, levels = self.equations.prior.copy(), list(self.equations.levels)
        for k, moving in self.moving.items():
            precision, determinant = self.terms[k].relationship.precision()
            prior[moving.pairs] = precision.data[moving.entries]
            levels[k] = replace(levels[k], precision=precision, log_determinant=determinant)
        total = float(sum(part.log_determinant for part in levels))
        self.offset += len(self.block) * (total - self.equations.log_determinant)
        self.equations = replace(
            self.equations, prior=prior, levels=tuple(levels), log_determinant=total
        )

    def _factorize(self, blocks: Array, scale: Array) -> Factorization:
        if self.ties is None:
            blocks[self.pinned] = _PINNED
            return self.solver.factorize(blocks)
        matrices = self.ties.matrices(scale)
        self.ties.sandwich(transpose(matrices), blocks)[self.pinned] = _PINNED
        return TiedFactor(self.solver.factorize(blocks), self.ties, matrices)

    def _known_by_pattern(self) -> Array:
        """Return the error variances, on the scale of a record of weight 1."""
        if self.error_variances is None:
            return np.zeros(self.equations.patterns.shape)
        return self.error_variances * self.weights[:, None]

    def solve(self, matrices: Array) -> Solution | None:
        """Factorize and solve at one point; None outside the parameter space."""
        system = self.equations
        deviance, roots, precisions, products = compiled.prepare(
            np.ascontiguousarray(matrices * self.counted),
            self.present,
            self.shares,
            system.patterns,
            system.residual,
            self._known_by_pattern(),
            self.counts,
            self.used,
        )
        if not abs(deviance) < np.inf:
            return None
        assembled = compiled.assemble(
            self.block, system.prior, system.pair, system.kind, system.coefficient, products
        )
        factorization = self._factorize(assembled, np.diag(roots[0, -1])[: len(self.unit)])
        deviance += factorization.log_determinant + self.offset
        if not abs(deviance) < np.inf:
            return None
        given = (self.unit, self.block, self.records, precisions)
        effects = factorization.solve(compiled.right_side(*given, roots[1], self.y))
        scores, squares = compiled.scores_of(*given, roots[0], self.y, effects)
        return Solution(deviance, squares, roots, precisions, factorization, effects, scores)

    def effects_for(self, solution: Solution, y: Array) -> Array:
        """Return z for other values of the records, without factorizing again."""
        data = np.ascontiguousarray(np.where(self.seen, y, 0.0))
        given = (self.unit, self.block, self.records, solution.precisions, solution.roots[1], data)
        return solution.factorization.solve(compiled.right_side(*given))

    def _solved_for(self, solution: Solution, y: Array) -> Solution:
        if y is self.y:
            return solution
        effects = self.effects_for(solution, y)
        given = (self.unit, self.block, self.records, solution.precisions, solution.roots[0])
        scores, squares = compiled.scores_of(*given, y, effects)
        return replace(solution, squares=squares, effects=effects, scores=scores)

    def _of_elements(self, solution: Solution, carried: Array) -> tuple[Array, Array]:
        """Return W'R⁻¹F and F'R⁻¹F, for the working variates F = dV Py of all elements."""
        work = np.empty((len(self.unit) + 2, len(self.elements)))
        given = self.records, solution.precisions, carried, self.elements
        return compiled.working_variates(*given, work)

    def _of_directions(
        self, solution: Solution, carried: Array, directions: Directions
    ) -> tuple[Array, Array]:
        """Return the same for some directions."""
        (slots, order, _), traits, system = self.pattern.shape, len(self.unit), self.equations
        count, terms = len(directions), len(self.present)
        squares, rights = (
            np.zeros((count, count)),
            np.zeros((system.incidence.shape[1], traits * count)),
        )
        for rows in directions.chunks(len(carried)):
            own, variates = carried[rows], np.zeros(())
            for c in range(system.channels):
                vectors = np.zeros((len(own), slots, order))
                vectors[:, :terms] = own[:, c : -1 : system.channels]
                vectors[np.arange(len(own)), self.records.residual[rows]] = own[:, -1] * (c == 0)
                variates = variates + directions.times(vectors)[:, c * traits : (c + 1) * traits]
            weighted = solution.precisions[system.pattern[rows]] @ variates
            weighted *= self.weights[rows, None, None]
            squares += pooled(variates).T @ pooled(weighted)
            ports = np.unique((incidence := system.incidence[rows]).indices)
            rights[ports] += incidence[:, ports].T @ weighted.reshape(len(own), -1)
        return rights, squares

    def _information(self, solution: Solution, carried: Array, along: Directions | None) -> Array:
        """Return ½F'PF, by default for all elements."""
        for k in np.flatnonzero(self.shares < 1.0):
            side, share = k * self.equations.channels, self.shares[k]
            carried[:, side] = share * carried[:, side] + (1.0 - share) * carried[:, -1]
        rights, squares = (
            self._of_elements(solution, carried)
            if along is None
            else self._of_directions(solution, carried, along)
        )
        rights = rights.reshape(len(self.equations.groups), -1, len(squares))
        ends = np.searchsorted(self.equations.groups, np.arange(1, solution.roots.shape[1]))
        for root, part in zip(solution.roots[1], np.split(rights, ends), strict=True):
            part[:] = root @ part
        return 0.5 * symmetrize(squares - solution.factorization.quadratic(rights))

    def along(self, matrices: Array, directions: Directions) -> Derivatives | None:
        """Return log L, its gradient, and the average information along some directions."""
        found = self.derivatives_for([self.y], matrices, True, directions)
        return found[0] if found else None

    def derivatives(self, matrices: Array, inform: bool) -> Derivatives | None:
        """Return the log likelihood, its gradient and, if asked, the average information."""
        found = self.derivatives_for([self.y], matrices, inform)
        return found[0] if found else None

    def derivatives_for(
        self,
        values: Sequence[Array],
        matrices: Array,
        inform: bool,
        along: Directions | None = None,
    ) -> list[Derivatives]:
        """Return the `derivatives` of several data sets; none outside the parameter space.

        The factorization and the selected inverse, which are most of the work, serve them all.
        """
        if (first := self.solve(matrices)) is None:
            return []
        inverses, each = np.ascontiguousarray(transpose(first.roots[2])), []
        for solution in (self._solved_for(first, y) for y in values):
            carried, squares = compiled.carried_by(
                self.unit,
                self.block,
                self.records,
                inverses,
                solution.effects,
                solution.scores,
                len(matrices),
            )
            information = self._information(solution, carried, along) if inform else None
            each.append((solution.value, squares, information))
        traces = self._traces(first)[0]
        return [
            (value, compiled.gradient_from(traces, squares, self.shares) * self.pattern, matrix)
            for value, squares, matrix in each
        ]

    def _across(self, carried: Array, projected: Array) -> Array:
        """Return ½ f'P dV Py for every element, given Pf for one working variate f."""
        (slots, order, _), terms = self.pattern.shape, len(self.present)
        sums = np.zeros((slots, order, order))
        by_side = np.tensordot(projected, carried[:, :-1], (0, 0)).swapaxes(0, 1)
        sums[:terms] = by_side.reshape(terms, order, order)
        for k in range(terms, slots):
            own = self.records.residual == k
            sums[k, : len(self.unit)] = projected[own].T @ carried[own, -1]
        gradient = compiled.gradient_from(np.zeros(sums.shape), sums, self.shares)
        return pack_gradient(gradient)[self.live]

    def joint_derivatives(self, matrices: Array, inform: bool) -> JointDerivatives | None:
        """Do as `derivatives`, with those by the relationships' parameters too.

        If a parameter changes Q = K⁻¹ by dQ, then −2 log L changes by z'dQz + tr(C⁻¹dQ) + d log|K|
        for each coordinate of the effects z. Its working variate is dV Py = −ZK dQ û.
        """
        if (solution := self.solve(matrices)) is None:
            return None
        inverses = np.ascontiguousarray(transpose(solution.roots[2]))
        given = self.unit, self.block, self.records, inverses, solution.effects, solution.scores
        carried, squares = compiled.carried_by(*given, len(matrices))
        changes, variates, information = [], [], None
        for k, moving in self.moving.items():
            term, effects = self.terms[k], solution.effects[moving.nodes]
            for name in term.relationship.parameters:
                slope, determinant = term.relationship._precision_slope(name)
                pulled = slope @ effects
                known = np.vdot(effects, pulled) + len(self.block) * determinant
                changes.append((moving.pairs, slope.data[moving.entries] * moving.counts, known))
                if inform:
                    loadings = solution.roots[0, k, : term.width * len(self.unit)]
                    term.add_to(variate := np.zeros(self.y.shape), -term.times(pulled @ loadings.T))
                    variates.append(variate * self.seen)
        if inform:
            projected = np.array([self._solved_for(solution, own).scores for own in variates])
            across = np.array([self._across(carried, own) for own in projected])
            corner = 0.5 * symmetrize(np.tensordot(projected, variates, ((1, 2), (1, 2))))
            elements = self._information(solution, carried, None)
            information = np.block([[elements, across.T], [across, corner]])
        inverse = solution.factorization.inverse()
        traces = np.einsum("pii->p", inverse)
        slopes = np.array([-0.5 * (known + traces[at] @ slope) for at, slope, known in changes])
        gradient = compiled.gradient_from(self._traces(solution, inverse)[0], squares, self.shares)
        return JointDerivatives(solution.value, gradient * self.pattern, slopes, information)

    def _traces(self, solution: Solution, inverse: Array | None = None) -> tuple[Array, Array]:
        """Return what `compiled.traces_from` does. That uses up the solution."""
        system = self.equations
        inverse = solution.factorization.inverse() if inverse is None else inverse
        sums = compiled.collect(
            self.block, inverse, system.pair, system.kind, self.halved,
            len(self.counts) * system.sides**2,
        )  # fmt: skip
        given = solution.roots, solution.precisions, system.residual, self.counts
        return compiled.traces_from(sums, *given, len(self.pattern))

    def projection(self, matrices: Array) -> Projection | None:
        """Return log L, Py and the diagonal of P, for a design with error variances."""
        if (solution := self.solve(matrices)) is None:
            return None
        diagonal = self._traces(solution)[1] * self.weights[:, None]
        return Projection(solution.value, solution.scores, diagonal)

    def value(self, matrices: Array) -> float:
        """Return the log likelihood at one point."""
        solution = self.solve(matrices)
        return np.nan if solution is None else solution.value
