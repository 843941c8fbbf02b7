"""The engine for dense relationship matrices and few recorded cells: it factorizes their V."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from bayespen.arrays import Array, symmetrize, unpack
from bayespen.kernels.compiler import kernel
from bayespen.likelihood.directions import Directions
from bayespen.likelihood.engine import (
    Centred,
    Derivatives,
    JointDerivatives,
    PointwiseEngine,
    Projection,
)
from bayespen.model.design import Design, by_cell

_INDEPENDENT = np.empty((0, 0))
# The step of the central difference that gives dK. It leaves about ten digits.
_STEP = 1e-6


class Piece(NamedTuple):
    """A part of V that is linear in the matrix at ``slot``.

    The next three are coefficients × cells: the coordinate, the level and the multiple.
    """

    slot: int
    coordinates: Array
    codes: Array
    values: Array
    related: Array


@kernel
def _exchange(piece: Piece, square: Array, matrix: Array, assemble: bool) -> None:
    """Add the piece to a lower triangle; or, as the adjoint, add that triangle to ``matrix``."""
    for c in range(len(piece.codes)):
        for d in range(len(piece.codes)):
            coordinates, codes, values = piece.coordinates[d], piece.codes[d], piece.values[d]
            for i in range(len(square)):
                own, level, row = piece.values[c, i], piece.codes[c, i], square[i]
                entries = matrix[piece.coordinates[c, i]]
                for j in range(i + 1 if own else 0):
                    if len(piece.related):
                        load = own * values[j] * piece.related[level, codes[j]]
                    elif codes[j] == level:
                        load = own * values[j]
                    else:
                        continue
                    if assemble:
                        row[j] += load * entries[coordinates[j]]
                    else:
                        entries[coordinates[j]] += load * row[j]


class _Solution(NamedTuple):
    """log L; U with V = U'U; an orthonormal basis of U'⁻¹X; and the residuals of U'⁻¹y."""

    value: float
    factor: Array
    basis: Array
    rest: Array


class Cells(PointwiseEngine):
    """An engine that works on the list of recorded cells, and not on records × traits."""

    share_along = 1.0

    def __init__(self, design: Design, centred: Centred) -> None:
        super().__init__(design, centred)
        self.records, traits = self.seen.nonzero()
        # A copy, so that the engine that is kept for a design does not keep that design alive.
        self.traits, self.design = traits, replace(design)
        self.x = by_cell(centred.x, design.active, design.shared, self.seen)
        self.offset = centred.offset

    @cached_property
    def pieces(self) -> list[Piece]:
        """`Design.pieces`, by cell in place of by record."""
        pieces = []
        for slot, term in self.design.pieces:
            used, codes = term.in_use()
            places = self.traits + self.y.shape[1] * np.arange(term.width)[:, None]
            values = (
                term.incidence.values.take(self.records, 1) * self.pattern[slot, places, places]
            )
            related = term.among(used) if term.related else _INDEPENDENT
            pieces.append(Piece(slot, places, codes.take(self.records, 1), values, related))
        return pieces

    def holding(self, y: Array, error_variances: Array | None = None) -> Self:
        """Return the engine for other values, with the same `pieces`."""
        other = super().holding(y, error_variances)
        other.pieces = self.pieces
        return other

    def _incidence(self, piece: Piece) -> sparse.csr_array:
        """Return Z', with a row for each coordinate and level in turn."""
        order, cells = self.pattern.shape[-1], len(self.traits)
        count = len(piece.related) or piece.codes.max() + 1
        rows = (piece.coordinates * count + piece.codes).ravel()
        places = rows, np.tile(np.arange(cells), len(piece.codes))
        return sparse.csr_array((piece.values.ravel(), places), shape=(order * count, cells))

    def _variates(self, scores: Array, directions: Directions) -> sparse.csr_array:
        """Return cells × parameters of dV Py."""
        order, total = self.pattern.shape[-1], sparse.csr_array((len(scores), len(directions)))
        for slot, coordinates, codes, values, related in self.pieces:
            places = codes.ravel(), coordinates.ravel()
            shape = len(related) or codes.max() + 1, order
            sums = sparse.csr_array(((values * scores).ravel(), places), shape)
            sums = sparse.csr_array(related @ sums.toarray()) if len(related) else sums
            for rows, own, levels in zip(coordinates, values, codes, strict=True):
                # Entry (a, b) of the matrix gives a cell of trait a its level's sum for trait b.
                part = sums[levels]
                cell = np.repeat(np.arange(len(scores)), np.diff(part.indptr))
                entries = (slot * order + rows[cell]) * order + part.indices
                given = part.data * own[cell], entries, part.indptr
                by_entry = sparse.csr_array(given, (len(scores), self.pattern.size))
                total += by_entry @ directions.entries
        return total

    @abstractmethod
    def along(self, matrices: Array, directions: Directions | None) -> Derivatives | None:
        """Return log L, its gradient, and the average information along any directions."""

    @cached_property
    def _elements(self) -> Directions:
        return Directions.of_elements(self.pattern)

    def derivatives(self, matrices: Array, inform: bool) -> Derivatives | None:
        """Return the log likelihood, its gradient and, if asked, the average information."""
        return self.along(matrices, self._elements if inform else None)


class CellEngine(Cells):
    """The likelihood at a cost that follows the number of recorded cells."""

    name = "dense"

    def __init__(self, design: Design, centred: Centred) -> None:
        super().__init__(design, centred)
        count, columns = map(float, self.x.shape)
        self.operations = count**2 * (count + 4.0 * columns + 100.0)
        # The elements of very many traits are never all parameters.
        self.memory = 8.0 * count * (count + 4.0 * (columns + min(len(self.live), count)))

    def _solve(self, matrices: Array) -> _Solution | None:
        v = np.zeros((len(self.traits),) * 2)
        for piece in self.pieces:
            _exchange(piece, v, matrices[piece.slot].copy(), True)
        if self.error_variances is not None:
            v[np.diag_indices_from(v)] += self.error_variances[self.seen]
        factor, failed = lapack.dpotrf(v.T, overwrite_a=True, clean=False)
        if failed:
            return None
        data = np.column_stack([self.x.toarray(), self.y[self.seen]])
        whitened = blas.dtrsm(1.0, factor, data, trans_a=True)
        basis, upper = np.linalg.qr(whitened[:, :-1])
        rest = whitened[:, -1] - basis @ (whitened[:, -1] @ basis)
        pivots = np.abs(np.append(np.diag(factor), np.diag(upper)))
        value = -np.log(pivots).sum() - 0.5 * (rest @ rest + self.offset)
        return _Solution(value, factor, basis, rest) if np.isfinite(value) else None

    def value(self, matrices: Array) -> float:
        """Return the log likelihood at one point."""
        solution = self._solve(matrices)
        return np.nan if solution is None else solution.value

    def projection(self, matrices: Array) -> Projection | None:
        """Return log L, Py and the diagonal of P."""
        if (solution := self._solve(matrices)) is None:
            return None
        root = np.triu(lapack.dtrtri(solution.factor, overwrite_c=True)[0])
        scores, diagonal = np.zeros((2, *self.y.shape))
        scores[self.seen], fitted = root @ solution.rest, root @ solution.basis
        diagonal[self.seen] = np.einsum("ij,ij->i", root, root) - (fitted**2).sum(axis=1)
        return Projection(solution.value, scores, diagonal)

    def at(self, values: Mapping[str, float]) -> Self:
        """Return the engine at other parameters, with the same `pieces` for other terms."""
        self.pieces = self.pieces
        return super().at(values)

    def _relate(self) -> None:
        self.design, self.pieces = replace(self.design, terms=self.terms), list(self.pieces)
        for k, term in enumerate(self.terms):
            if term.relationship.parameters:
                self.pieces[k] = self.pieces[k]._replace(related=term.among(term.in_use()[0]))

    def _slopes(self) -> Iterator[Piece]:
        """Yield for each parameter its term's piece, with dK in place of K."""
        for term, piece in zip(self.terms, self.pieces, strict=False):
            for name, value in term.relationship.parameters.items():
                ends = (term.relationship.at(**{name: value + h}) for h in (_STEP, -_STEP))
                ahead, behind = (each.among(term.in_use()[0]) for each in ends)
                yield piece._replace(related=(ahead - behind) / (2.0 * _STEP * term.scale))

    def joint_derivatives(self, matrices: Array, inform: bool) -> JointDerivatives | None:
        """Do as `derivatives`, with those by the relationships' parameters too."""
        return self._derivatives(matrices, self._elements if inform else None, [*self._slopes()])

    def along(self, matrices: Array, directions: Directions | None) -> Derivatives | None:
        """Return log L, its gradient, and the average information along any directions."""
        found = self._derivatives(matrices, directions, [])
        return None if found is None else (found.value, found.gradient, found.information)

    def _derivatives(
        self, matrices: Array, directions: Directions | None, changes: list[Piece]
    ) -> JointDerivatives | None:
        if (solution := self._solve(matrices)) is None:
            return None
        value, factor, basis, rest = solution
        back = blas.dtrsm(1.0, factor, np.column_stack([basis, rest]))
        information = None
        if directions is not None:
            variates = self._variates(back[:, -1], directions).toarray()
            for piece in changes:
                _exchange(
                    piece, change := np.zeros(factor.shape), matrices[piece.slot].copy(), True
                )
                variates = np.column_stack([variates, blas.dsymv(1.0, change.T, back[:, -1])])
            information = self._information(solution, variates)
        # Py is among the columns of ``back``, so this is P − Pyy'P.
        projection = lapack.dpotri(factor, overwrite_c=True)[0]
        projection = blas.dsyrk(-1.0, back, 1.0, projection, overwrite_c=True)
        projection[np.diag_indices_from(projection)] *= 0.5
        sums = np.zeros(matrices.shape)
        for piece in self.pieces:
            _exchange(piece, projection.T, sums[piece.slot], False)
        slopes = np.zeros(len(changes))
        for k, piece in enumerate(changes):
            _exchange(piece, projection.T, own := np.zeros(matrices.shape[1:]), False)
            slopes[k] = -np.vdot(own, matrices[piece.slot])
        return JointDerivatives(value, -symmetrize(sums), slopes, information)

    def _information(self, solution: _Solution, variates: Array) -> Array:
        """Return ½F'PF, for the working variates F."""
        whitened = blas.dtrsm(1.0, solution.factor, variates, trans_a=True)
        whitened -= solution.basis @ (solution.basis.T @ whitened)
        return 0.5 * whitened.T @ whitened

    @property
    def cost_of_expected(self) -> tuple[float, float]:
        """Roughly the operations and the bytes that `expected_information` takes."""
        terms, order = [term for _, term in self.design.pieces], self.pattern.shape[-1]
        counts = np.array([len(term.in_use()[0]) for term in terms], float)
        pairs = (order * counts.sum()) ** 2
        dense = [term.related for term in terms]
        products = pairs * (order**2 + 100.0 + 2.0 * counts @ dense)
        return self.operations + products, self.memory + 32.0 * (order * counts.max()) ** 2

    def expected_information(self, matrices: Array) -> Array:
        """Return ½ tr(P dVᵢ P dVⱼ) for all elements.

        Entry (a, b) of a term has dV = Z_a K Z_b'. With M_ac = Z_a' P Z_c between two terms, the
        trace for (a, b) and (c, d) is the inner product of K M_bc K and M_ad.
        """
        (slots, order, _), size = self.pattern.shape, len(self.live)
        if (solution := self._solve(matrices)) is None:
            return np.full((size, size), np.nan)
        back = blas.dtrsm(1.0, solution.factor, solution.basis)
        upper = np.triu(lapack.dpotri(solution.factor, overwrite_c=True)[0])
        projection = upper + np.triu(upper, 1).T - back @ back.T
        units = unpack(np.eye(size // slots), order).reshape(size // slots, -1)
        information, rows = (
            np.zeros((slots, len(units)) * 2),
            list(map(self._incidence, self.pieces)),
        )
        for k, (first, left) in enumerate(zip(self.pieces, rows, strict=True)):
            projected = np.ascontiguousarray((left @ projection).T)
            for m, (second, right) in enumerate(zip(self.pieces[: k + 1], rows, strict=False)):
                blocks = (right @ projected).reshape(order, -1, order, left.shape[0] // order)
                blocks = related = np.ascontiguousarray(blocks.transpose(2, 0, 1, 3))
                related = second.related @ related if len(second.related) else related
                related = related @ first.related if len(first.related) else related
                traces = related.reshape(order**2, -1) @ blocks.reshape(order**2, -1).T
                traces = traces.reshape((order,) * 4).transpose(2, 0, 1, 3).reshape(order**2, -1)
                part = 0.5 * units @ traces @ units.T
                information[first.slot, :, second.slot] += part
                information[second.slot, :, first.slot] += part.T * (m < k)
        return information.reshape(size, size)
