"""The engine for many traits of which each level has few, as in a series of field trials.

With independent genotypes, V₀ = Z(G ⊗ I)Z' + R is block diagonal, with a small block for the
recorded cells of each genotype. Any other term is *absorbed* as the fixed effects are, with an
unknown only for each level and trait that occur together. If W has the columns of both, and S is
the covariance matrix of those unknowns, then

    P = V₀⁻¹ − V₀⁻¹W T W'V₀⁻¹,    T = (W'V₀⁻¹W + diag(0, S⁻¹))⁻¹.

T is found without inverting S, which may be singular.
"""

from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bayespen.arrays import Array, by_size, diagonal, outer, symmetrize, transpose
from bayespen.frames import inverse_lower
from bayespen.likelihood.cells import Cells, Piece
from bayespen.likelihood.directions import Directions
from bayespen.likelihood.engine import Centred, Derivatives
from bayespen.model.design import Design, Term


class _Local(NamedTuple):
    """The rows of a sparse matrix for blocks of one size, each with only the columns it uses.

    ``values`` is blocks × cells × width, and ``columns`` is blocks × width, of ``total`` in all.
    """

    values: Array
    columns: Array
    total: int

    @classmethod
    def of(cls, matrix: sparse.csr_array, cells: Array) -> "_Local":
        own = matrix[cells.ravel()]
        block, row = np.divmod(
            np.repeat(np.arange(cells.size), np.diff(own.indptr)), cells.shape[1]
        )
        used = np.zeros((len(cells), matrix.shape[1]), bool)
        used[block, own.indices] = True
        place = used.cumsum(axis=1, dtype=np.int32)[block, own.indices] - 1
        values = np.zeros((*cells.shape, place.max(initial=-1) + 1))
        columns = np.zeros((len(cells), values.shape[-1]), int)
        values[block, row, place], columns[block, place] = own.data, own.indices
        return cls(values, columns, matrix.shape[1])

    def after(self, matrices: Array) -> "_Local":
        """Multiply each block's rows by a matrix."""
        return self._replace(values=matrices @ self.values)

    def _dense(self) -> Array:
        rows = self.total * np.arange(np.prod(self.values.shape[:2]))
        places = rows.reshape(*self.values.shape[:2], 1) + self.columns[:, None]
        summed = np.bincount(places.ravel(), self.values.ravel(), len(rows) * self.total)
        return summed.reshape(len(rows), self.total)

    def add_products(self, other: "_Local", target: Array) -> None:
        """Add A'B to ``target``."""
        size, width = self.values.shape[1:]
        # To scatter a number costs about as much as a hundred multiplications.
        if 100 * width * other.values.shape[-1] > size * target.size:
            target += self._dense().T @ other._dense()
        else:
            places = self.columns[:, :, None] * other.total + other.columns[:, None]
            products = transpose(self.values) @ other.values
            np.add.at(target.reshape(-1), places.ravel(), products.ravel())


class _Absorbed(NamedTuple):
    """A term's unknowns: their place among W's columns, their coordinates, and K among them."""

    slot: int
    place: slice
    coordinates: Array
    related: Array


class _Effects(NamedTuple):
    """Z of the terms within the blocks, by size; each column's matrix, coordinate and level."""

    local: list[_Local]
    slots: Array
    coordinates: Array
    levels: Array


class _Layout(NamedTuple):
    """``cells`` has blocks × cells for each size; ``assembly`` maps the stack to their entries."""

    cells: list[Array]
    assembly: sparse.csr_array
    columns: sparse.csr_array
    local: list[_Local]
    absorbed: list[_Absorbed]


class _Solution(NamedTuple):
    """log L and Py; L⁻¹ for each block LL' of V₀, and L⁻¹W; then W'V₀⁻¹W and T."""

    value: float
    scores: Array
    whiten: list[Array]
    columns: list[_Local]
    normal: Array
    errors: Array


def _whiten(factors: Array) -> Array:
    if factors.shape[-1] < 64:
        return np.linalg.inv(factors)
    return np.array([inverse_lower(factor) for factor in factors])


class LevelEngine(Cells):
    """The likelihood at a cost that follows the recorded cells of each level."""

    name = "blocks"

    def __init__(self, design: Design, centred: Centred) -> None:
        super().__init__(design, centred)
        counts = {k: self._unknowns(term) for k, term in enumerate(design.terms)}
        self.outer, self.labels = set(counts), self.records
        self.operations, self.memory = self._cost(self.labels, sum(counts.values()))
        # A term joins the blocks if that is cheaper than to absorb it.
        for k in sorted(counts, key=lambda k: -counts[k]):
            if not design.terms[k].related:
                labels = self._joined(design.terms[k])
                cost = self._cost(labels, sum(counts[m] for m in self.outer - {k}))
                if cost[0] < self.operations:
                    self.outer, self.labels = self.outer - {k}, labels
                    self.operations, self.memory = cost

    def _unknowns(self, term: Term) -> int:
        pairs = term.incidence.codes[:, self.records] * self.y.shape[1] + self.traits
        return sum(len(np.unique(own)) for own in pairs)

    def _joined(self, term: Term) -> Array:
        """Return the block of each cell, once those that share a level of the term are joined."""
        levels = term.incidence.codes[:, self.records].ravel() + len(self.y)
        ends, nodes = (np.tile(self.labels, term.width), levels), levels.max() + 1
        links = sparse.coo_array((np.ones(len(levels)), ends), (nodes, nodes))
        return np.asarray(connected_components(links, directed=False)[1][self.labels])

    def _cost(self, labels: Array, absorbed: int) -> tuple[float, float]:
        sizes, unknowns = np.bincount(labels).astype(float), float(self.x.shape[1] + absorbed)
        pairs = sizes @ sizes
        operations = 12.0 * (sizes**3).sum() + 1000.0 * pairs + 8.0 * unknowns**3
        return operations, 120.0 * pairs + 64.0 * unknowns**2

    def _assembly(self, cells: list[Array], pieces: list[Piece]) -> sparse.csr_array:
        i = np.concatenate([np.repeat(own, own.shape[1], axis=1).ravel() for own in cells])
        j = np.concatenate([np.tile(own, own.shape[1]).ravel() for own in cells])
        total, order = sparse.csr_array((len(i), self.pattern.size)), self.pattern.shape[-1]
        for slot, coordinates, codes, values, _ in pieces:
            for c, d in np.ndindex(len(codes), len(codes)):
                loads = values[c, i] * values[d, j] * (codes[c, i] == codes[d, j])
                at = np.flatnonzero(loads)
                entries = (slot * order + coordinates[c, i[at]]) * order + coordinates[d, j[at]]
                total += sparse.csr_array((loads[at], (at, entries)), total.shape)
        return total

    @cached_property
    def layout(self) -> _Layout:
        """What no covariance matrix changes."""
        cells, parts, absorbed = list(by_size(self.labels)), [self.x], []
        for piece in (self.pieces[k] for k in sorted(self.outer)):
            incidence, first = self._incidence(piece), sum(part.shape[1] for part in parts)
            used = np.flatnonzero(abs(incidence).sum(axis=1))
            coordinates, levels = np.divmod(used, incidence.shape[0] // self.pattern.shape[-1])
            related = levels == levels[:, None]
            related = piece.related[np.ix_(levels, levels)] if len(piece.related) else related
            parts.append(incidence[used].T)
            place = slice(first, first + len(used))
            absorbed.append(_Absorbed(piece.slot, place, coordinates, related))
        inner = [piece for k, piece in enumerate(self.pieces) if k not in self.outer]
        columns = sparse.csr_array(sparse.hstack(parts))
        local = [_Local.of(columns, own) for own in cells]
        return _Layout(cells, self._assembly(cells, inner), columns, local, absorbed)

    @cached_property
    def effects(self) -> _Effects:
        """The levels and traits of the random terms within the blocks."""
        parts, labels, order = [], [], self.pattern.shape[-1]
        for k, piece in enumerate(self.pieces):
            if k not in self.outer and piece.slot < len(self.design.terms):
                incidence = self._incidence(piece)
                used = np.flatnonzero(np.diff(incidence.indptr))
                coordinates, levels = np.divmod(used, incidence.shape[0] // order)
                parts.append(incidence[used].T)
                labels.append([0 * used + piece.slot, coordinates, levels * len(self.pieces) + k])
        columns = sparse.csr_array(sparse.hstack(parts))
        return _Effects([_Local.of(columns, own) for own in self.layout.cells], *np.hstack(labels))

    @property
    def observed_along(self) -> bool:
        """Whether `along` can give the observed information, as it can for a term in the blocks."""
        return len(self.outer) < len(self.design.terms)

    def holding(self, y: Array, error_variances: Array | None = None) -> Self:
        """Return the engine for other values, with the same `layout`."""
        other = super().holding(y, error_variances)
        other.layout = self.layout
        return other

    def _blocks(self, matrices: Array) -> list[Array]:
        """Return the blocks of V₀, by size."""
        cells, entries = self.layout.cells, self.layout.assembly @ matrices.ravel()
        ends = np.cumsum([own.size * own.shape[1] for own in cells])[:-1]
        pairs = zip(np.split(entries, ends), cells, strict=True)
        blocks = [part.reshape(*own.shape, -1) for part, own in pairs]
        if self.error_variances is not None:
            known = self.error_variances[self.seen]
            for block, own in zip(blocks, cells, strict=True):
                block += known[own][..., None] * np.eye(own.shape[1])
        return blocks

    def _inverse_times(self, whiten: list[Array], values: Array) -> Array:
        result = np.empty(len(values))
        for root, own in zip(whiten, self.layout.cells, strict=True):
            result[own] = (transpose(root) @ (root @ values[own][..., None]))[..., 0]
        return result

    def _solve(self, matrices: Array) -> _Solution | None:
        layout, count = self.layout, self.layout.columns.shape[1]
        prior, random = np.eye(count), np.arange(count) >= self.x.shape[1]
        try:
            whiten = [_whiten(np.linalg.cholesky(block)) for block in self._blocks(matrices)]
            for slot, place, coordinates, related in layout.absorbed:
                np.linalg.cholesky(matrices[slot] + 1e-9 * np.diag(diagonal(matrices).sum(axis=0)))
                prior[place, place] = matrices[slot][np.ix_(coordinates, coordinates)] * related
            columns = [local.after(root) for local, root in zip(layout.local, whiten, strict=True)]
            normal = np.zeros((count, count))
            for local in columns:
                local.add_products(local, normal)
            system = (prior @ normal if layout.absorbed else normal) + np.diag(1.0 * random)
            errors = symmetrize(np.linalg.solve(system, prior))
        except np.linalg.LinAlgError:
            return None
        y = self.y[self.seen]
        effects = errors @ (layout.columns.T @ self._inverse_times(whiten, y))
        scores = self._inverse_times(whiten, y - layout.columns @ effects)
        value = sum(np.log(diagonal(root)).sum() for root in whiten)
        value -= 0.5 * (np.linalg.slogdet(system)[1] + y @ scores + self.offset)
        found = _Solution(value, scores, whiten, columns, normal, errors)
        return found if np.isfinite(value) else None

    def value(self, matrices: Array) -> float:
        """Return the log likelihood at one point."""
        solution = self._solve(matrices)
        return np.nan if solution is None else solution.value

    def _inverses(self, solution: _Solution) -> list[tuple[Array, Array]]:
        """Return the blocks of V₀⁻¹, and the same entries of P, by size."""
        found = []
        for root, local in zip(solution.whiten, solution.columns, strict=True):
            inverse, solved = transpose(root) @ root, transpose(root) @ local.values
            errors = solution.errors[local.columns[:, :, None], local.columns[:, None]]
            found.append((inverse, inverse - solved @ errors @ transpose(solved)))
        return found

    def _gradient(self, solution: _Solution, inverses: list[tuple[Array, Array]]) -> Array:
        """Return ½ tr((Pyy'P − P) dV), for which only the blocks of P and Z'PZ are needed."""
        layout, (_, scores, _, _, normal, errors) = self.layout, solution
        pairs = zip(layout.cells, inverses, strict=True)
        parts = [(outer(scores[own]) - blocks[1]).ravel() for own, blocks in pairs]
        gradient = (layout.assembly.T @ np.concatenate(parts)).reshape(self.pattern.shape)
        sums = layout.columns.T @ scores
        for slot, place, coordinates, related in layout.absorbed:
            part = outer(sums[place]) - normal[place, place]
            part += normal[place] @ errors @ normal[:, place]
            own = np.eye(gradient.shape[-1])[coordinates]
            gradient[slot] += own.T @ (part * related) @ own
        return 0.5 * symmetrize(gradient)

    def _expected(self, inverses: list[tuple[Array, Array]], directions: Directions) -> Array:
        """Return ½ tr(V₀⁻¹ dVᵢ P dVⱼ) for the random terms within the blocks.

        It stands for ½ tr(P dVᵢ P dVⱼ), which would need P between blocks. At each level that has
        its row, a direction adds Z(eᵢv' + veᵢ')Z' to V. So the trace is a sum of four products.
        """
        (each, slots, coordinates, levels), count = self.effects, len(directions)
        total, order = np.zeros(count * count), self.pattern.shape[-1]
        keys = directions.slots * order + directions.rows
        acting = sparse.csr_array(
            (np.ones(count), (keys, np.arange(count))), (self.pattern.size, count)
        )
        for (z, columns, _), both in zip(each, inverses, strict=True):
            # A place for each effect of a block and each direction whose row that is.
            own = acting[(slots * order + coordinates)[columns].ravel()].tocoo()
            block, effect = np.divmod(own.row, columns.shape[1])
            place = np.arange(len(block)) - np.searchsorted(block, block)
            rows, which, real = np.zeros((3, len(z), place.max(initial=0) + 1), int)
            rows[block, place], which[block, place], real[block, place] = effect, own.col, 1
            every = np.arange(len(z))[:, None]
            vectors = directions.vectors[which[..., None], coordinates[columns][:, None]]
            vectors *= levels[columns][every, rows, None] == levels[columns][:, None]
            vectors *= real[..., None]
            products = []
            for matrix in (transpose(z) @ blocks @ z for blocks in both):
                picked, turned = matrix[every, rows], transpose(vectors)
                units = transpose(picked)[every, rows]
                products.append((units, picked @ turned, vectors @ matrix @ turned))
            (ee, ev, vv), (pee, pev, pvv) = products
            traces = ee * pvv + vv * pee + 2.0 * ev * transpose(pev)
            np.add.at(total, (which[..., None] * count + which[:, None]).ravel(), traces.ravel())
        return 0.5 * symmetrize(total.reshape(count, count))

    def along(
        self, matrices: Array, directions: Directions | None, observed: bool = False
    ) -> Derivatives | None:
        """Return log L, its gradient, and the average information along any directions.

        With few levels to a trait, that is far from the ``observed`` one. The latter is given for
        the random terms within the blocks, as twice the average less the expected information.
        """
        if (solution := self._solve(matrices)) is None:
            return None
        gradient = self._gradient(solution, inverses := self._inverses(solution))
        if directions is None:
            return solution.value, gradient, None
        variates = self._variates(solution.scores, directions)
        squares = np.zeros((len(directions),) * 2)
        taken = np.zeros((len(solution.errors), len(directions)))
        for root, local, own in zip(*solution[2:4], self.layout.cells, strict=True):
            whitened = _Local.of(variates, own).after(root)
            whitened.add_products(whitened, squares)
            local.add_products(whitened, taken)
        information = 0.5 * symmetrize(squares - taken.T @ solution.errors @ taken)
        if observed:
            within = outer(np.isin(directions.slots, self.effects.slots))
            information += within * information - self._expected(inverses, directions)
        return solution.value, gradient, information
