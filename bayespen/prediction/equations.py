"""Predictions from the mixed-model equations, which suit any model."""

import numpy as np

from bayespen.arrays import Array, diagonal
from bayespen.likelihood.dense import DenseFactor, DenseSolver
from bayespen.likelihood.fixed_effects import FixedEffects
from bayespen.likelihood.mixed import MixedModelEngine, Solution, TiedFactor
from bayespen.model.design import Design, Term
from bayespen.prediction.blup import Effects, Predictor, own_variances

# Combinations of levels get their error variances this many at a time.
_AT_ONCE = 50


class _Nodes:
    """A term whose every level is a node of the equations, as with a pedigree."""

    def __init__(self, term: Term, nodes: slice) -> None:
        self.term, self.nodes = term, nodes

    def values(self, effects: Array) -> Array:
        """Return z for every level, given that of every node."""
        return effects[self.nodes]

    def prepare(self, solution: Solution) -> Array | None:
        """Return the part of the errors that needs solves, which the selected inverse ends."""
        return None

    def errors(self, blocks: Array, prepared: Array | None) -> Array:
        """Return the error covariances of z at every level, given the block of every node."""
        return blocks[self.nodes]


class _Regressed(_Nodes):
    """A term with a dense K, whose levels are regressed on some recorded ones b, its nodes.

    Level i has the effect Kᵢ_b K_bb⁻¹ z_b, plus a part of its own that the data say nothing of.
    """

    def __init__(self, term: Term, nodes: slice, basis: Array, precision: Array) -> None:
        super().__init__(term, nodes)
        across = term.relationship._dense[:, basis] / term.scale
        self.basis, self.loadings = basis, across @ precision
        self.loadings[basis] = np.eye(len(basis))
        self.unexplained = _unexplained(term, np.sum(self.loadings * across, axis=1))

    def values(self, effects: Array) -> Array:
        return self.loadings @ effects[self.nodes]

    def prepare(self, solution: Solution) -> Array:
        count, size = solution.effects.shape
        errors = self.unexplained[:, None, None] * np.eye(size)
        others = np.setdiff1d(np.arange(len(errors)), self.basis)
        for start in range(0, len(others), _AT_ONCE):
            part = others[start : start + _AT_ONCE]
            rights = np.zeros((count, size, len(part), size))
            rights[self.nodes] = self.loadings[part].T[:, None, :, None] * np.eye(size)[:, None]
            found = solution.factorization.quadratic(rights.reshape(count, size, -1))
            errors[part] += np.einsum("iaib->iab", found.reshape((len(part), size) * 2))
        return errors

    def errors(self, blocks: Array, prepared: Array | None) -> Array:
        assert prepared is not None
        prepared[self.basis] = blocks[self.nodes]
        return prepared


class _Held(_Nodes):
    """The same for the term whose K = FF' the dense solver holds, by regression on F."""

    def __init__(self, term: Term, nodes: slice, solver: DenseSolver) -> None:
        super().__init__(term, nodes)
        self.dual = solver.loadings / solver.values
        self.loadings = term.relationship._dense[:, term.in_use()[0]] @ self.dual / term.scale
        self.unexplained = _unexplained(term, np.sum(self.loadings**2, axis=1))

    def values(self, effects: Array) -> Array:
        return self.loadings @ (self.dual.T @ effects[self.nodes])

    def prepare(self, solution: Solution) -> Array:
        factor = solution.factorization
        factor = factor.inner if isinstance(factor, TiedFactor) else factor
        assert isinstance(factor, DenseFactor)
        own = self.unexplained[:, None, None] * np.eye(solution.effects.shape[1])
        return factor.variances(self.loadings) + own

    def errors(self, blocks: Array, prepared: Array | None) -> Array:
        assert prepared is not None
        return prepared


def _unexplained(term: Term, explained: Array) -> Array:
    return np.maximum(own_variances(term) - explained, 0.0)


def _layout(engine: MixedModelEngine, k: int, term: Term) -> _Nodes:
    nodes = slice(*np.searchsorted(engine.equations.groups, [k, k + 1]))
    levels = engine.equations.levels[k]
    if not k and isinstance(engine.solver, DenseSolver):
        return _Held(term, nodes, engine.solver)
    if levels.basis is not None:
        return _Regressed(term, nodes, term.in_use()[0][levels.basis], levels.precision.toarray())
    return _Nodes(term, nodes)


class EquationPredictor(FixedEffects, Predictor):
    """The mixed-model equations of a normal design, with every level of its relationships."""

    def __init__(self, design: Design, columns: tuple[str, ...]) -> None:
        Predictor.__init__(self, design, columns)
        FixedEffects.__init__(self, design, everyone=True)
        self.layouts = [_layout(self.engine, k, term) for k, term in enumerate(design.terms)]

    def _root(self, solution: Solution, k: int) -> Array:
        """Return the rows of a term's L that are its coordinates."""
        return solution.roots[0, k, : self.design.terms[k].width * self.traits]

    def values(self, solution: Solution, y: Array | None = None) -> Effects:
        """Return the solutions, for the model's records or for other values of them."""
        centred, effects = self.centred, solution.effects
        if y is not None:
            effects = self.engine.effects_for(solution, y - centred.x @ centred.coefficients)
        terms = tuple(
            (layout.values(effects) @ self._root(solution, k).T)[self.genotypes[k]]
            for k, layout in enumerate(self.layouts)
        )
        return self.with_groups(self.estimates(solution, effects), terms)

    def _covariances(self, solution: Solution, column: int, trait: int) -> tuple[Array, Array]:
        """Return the error covariances of one fixed effect with all others, and with z."""
        return self.covariances(solution, np.eye(1, len(self.design.active), column)[0], trait)

    def _of_groups(self, solution: Solution, weights: Array) -> Array:
        """Return what genetic groups add to each level's error variance of a weighted sum."""
        added, shares, own = np.zeros(self.shares.shape[0]), self.shares, weights[: self.traits]
        for k, column in enumerate(self.groups):
            rows = np.zeros(self.design.active.shape)
            rows[column] = own * self.design.active[column]
            fixed, solved = self.error_covariances(solution, rows)
            across = 2.0 * self.layouts[0].values(solved) @ (weights @ self._root(solution, 0))
            added += shares[:, [k]].toarray()[:, 0] * (across + shares @ fixed[self.groups] @ own)
        return added[self.genotypes[0]]

    def index_variances(self, solution: Solution, weights: Array) -> Array:
        """Return the error variances of a weighted sum, without groups and with."""
        layout, root = self.layouts[0], weights @ self._root(solution, 0)
        added, prepared = self._of_groups(solution, weights), layout.prepare(solution)
        errors = layout.errors(solution.factorization.inverse()[self.engine.own], prepared)
        own = (errors @ root @ root)[self.genotypes[0]]
        return np.maximum([own, own + added], 0.0)

    def variances(self, solution: Solution) -> Effects:
        """Return the error variances. That uses up the solution."""
        basis = self.centred.basis
        # The centring has mixed some columns, whose variances the selected inverse lacks.
        mixed = {
            (column, trait): self._covariances(solution, column, trait)[0][column]
            for column in np.flatnonzero(np.diff(basis.indptr) > 1).tolist()
            for trait in range(self.traits)
        }
        each = np.eye(self.traits, len(self._root(solution, 0))) if self.genetic else np.eye(0)
        added = [self._of_groups(solution, weights) for weights in each]
        prepared = [layout.prepare(solution) for layout in self.layouts]
        blocks = solution.factorization.inverse()[self.engine.own]
        scales = np.outer(basis.diagonal(), self._scale(solution))
        fixed = self._of_columns(diagonal(blocks)) * scales**2
        for place, variance in mixed.items():
            fixed[place] = variance
        terms = []
        for k, layout in enumerate(self.layouts):
            root, errors = self._root(solution, k), layout.errors(blocks, prepared[k])
            terms.append(((root @ errors) * root).sum(axis=-1)[self.genotypes[k]])
        genetic = np.empty((0, 0))
        if self.genetic:
            genetic = terms[0].copy()
            genetic[:, : self.traits] += np.transpose(added)
        return Effects.of([np.maximum(part, 0.0) for part in (fixed, genetic, *terms)])
