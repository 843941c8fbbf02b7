"""The engine for complete records with one random term.

After a rotation of the records (see `spectral_engine`), row r has covariance dᵣG + eᵣE and is
independent of the others. In canonical coordinates that matrix is diagonal for every row at once,
so an evaluation is q univariate problems.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from bayespen.arrays import Array, outer, pack_gradient, pooled, transpose
from bayespen.frames import Frame
from bayespen.kernels.compiler import kernel
from bayespen.kernels.linalg import (
    add_squares,
    add_to,
    bilinear,
    cholesky,
    diagonalize,
    invert_lower,
    log_determinant,
    product,
    sandwich,
    stacked,
    transposed,
)
from bayespen.likelihood.canonical import Scored, expected_pairs, on_grid, score_rows
from bayespen.likelihood.directions import Directions
from bayespen.likelihood.engine import Centred, Derivatives, Evaluation
from bayespen.model.design import Design
from bayespen.relationship.base import LARGEST_BLOCK


@kernel
def _absorb(x: Array, precision: Array, rotated: Array, freedom: Array, t: int) -> float:
    """Fit X to canonical trait t: leave residuals, subtract leverages, return log|X'V⁻¹X|."""
    rows, columns = x.shape
    normal = np.zeros((columns, columns))
    for r in range(rows):
        for i in range(columns):
            entry = x[r, i] * precision[r, t]
            for j in range(i + 1):
                normal[i, j] += entry * x[r, j]
    factor = cholesky(normal)
    basis = product(x.copy(), transposed(invert_lower(factor)))
    effects = np.zeros(columns)
    for r in range(rows):
        for i in range(columns):
            effects[i] += basis[r, i] * precision[r, t] * rotated[r, t]
    for r in range(rows):
        for i in range(columns):
            rotated[r, t] -= basis[r, i] * effects[i]
            freedom[r, t] -= basis[r, i] * basis[r, i] * precision[r, t]
    return log_determinant(factor)


@kernel
def _evaluate(
    matrices: Array, y: Array, x: Array, loads: Array, counts: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """Return values and gradients; also T, and precisions and Py in canonical coordinates."""
    stack, (rows, size) = len(matrices), y.shape[1:]
    values = np.empty(stack)
    gradients = np.zeros(matrices.shape)
    transforms = np.zeros((stack, size, size))
    precisions = np.empty((stack, rows, size))
    scores = np.empty((stack, rows, size))
    freedom = np.empty((rows, size))
    for b in range(stack):
        total = matrices[b, 0].copy()
        add_to(total, matrices[b, 1], 1.0)
        shares, transform, determinant = diagonalize(matrices[b, 0], total)
        add_to(transforms[b], transform, 1.0)
        back = transposed(transform)
        rotated = product(y[b % len(y)].copy(), back)
        precision, score = precisions[b], scores[b]
        deviance = -x.shape[1] * determinant
        for r in range(rows):
            joint = 1.0
            for t in range(size):
                variance = loads[0, r] * shares[t] + loads[1, r] * (1.0 - shares[t])
                joint *= variance if variance > 0.0 else np.nan
                if not 1e-200 < joint < 1e200:
                    deviance, joint = deviance + counts[r] * math.log(joint), 1.0
                precision[r, t] = 1.0 / variance
                freedom[r, t] = counts[r]
            deviance += counts[r] * (math.log(joint) + determinant)
        if x.shape[1]:
            for t in range(size):
                deviance += _absorb(x, precision, rotated, freedom, t)
        inner = np.zeros((2, size, size))
        for r in range(rows):
            for t in range(size):
                score[r, t] = rotated[r, t] * precision[r, t]
                deviance += rotated[r, t] * score[r, t]
            for k in range(2):
                for t in range(size):
                    inner[k, t, t] -= loads[k, r] * freedom[r, t] * precision[r, t]
        for k in range(2):
            add_squares(inner[k], score, loads[k])
            add_to(gradients[b, k], sandwich(back, inner[k]), 0.5)
        values[b] = -0.5 * deviance
    return values, gradients, transforms, precisions, scores


@kernel
def spectral_point(
    matrices: Array, y: Array, x: Array, loads: Array, counts: Array
) -> tuple[float, Array]:
    """Evaluate one point for the sampler, to which handing back arrays is a real cost."""
    shape = matrices.shape
    result = _evaluate(matrices.reshape(1, shape[0], shape[1], shape[2]), y, x, loads, counts)
    return result[0][0], result[1][0]


@dataclass(frozen=True, eq=False)
class SpectralEngine:
    """The likelihood of rotated rows.

    Attributes
    ----------
    y
        Data sets × rows × traits. Many data sets of one design can be evaluated together.
    x
        Rows × the fixed-effect columns that were not projected out.
    loads
        2 × rows: the multiples of G and of E in each row's covariance matrix.
    counts
        How many records each row stands for; pooled rows keep only the sums of squares.
    offset
        A constant of the log likelihood.
    """

    y: Array
    x: Array
    loads: Array
    counts: Array
    offset: float = 0.0

    name = "spectral"
    share_along = 0.3

    @property
    def patience(self) -> float:
        """0 if fixed effects are few beside the families, and otherwise infinite.

        The expected part of the observed information leaves them out.
        """
        related = self.counts[self.loads[0] > self.loads[0].min()].sum()
        return 0.0 if 20 * self.x.shape[1] <= related else np.inf

    def take(self, index: Array) -> "SpectralEngine":
        """Select data sets."""
        return self if len(self.y) == 1 else replace(self, y=self.y[index])

    @property
    def operations(self) -> float:
        """Roughly the floating-point operations of an evaluation."""
        rows, traits = self.y.shape[1:]
        return 6.0 * rows * traits * (traits + self.x.shape[1] ** 2)

    @property
    def memory(self) -> float:
        """Roughly the bytes that an evaluation takes."""
        return 32.0 * (self.y.size + self.x.size)

    def value(self, matrices: Array) -> float:
        """Return the log likelihood at one point."""
        return float(self.value_and_gradient(matrices)[0])

    def starting_covariance(self) -> Array:
        """Return a rough phenotypic covariance matrix for each data set."""
        squares = transpose(self.y) @ self.y / self.counts.sum()
        return squares * (0.98 + 0.02 * np.eye(self.y.shape[-1]))

    def value_and_gradient(self, matrices: Array) -> tuple[Array, Array]:
        """Return the log likelihood and its gradient."""
        if matrices.ndim == 3:
            value, gradient = spectral_point(
                matrices.copy(), self.y, self.x, self.loads, self.counts
            )
            return np.array(value + self.offset), gradient
        result = _evaluate(stacked(matrices, 3), self.y, self.x, self.loads, self.counts)
        values = (result[0] + self.offset).reshape(matrices.shape[:-3])
        return values, result[1].reshape(matrices.shape)

    def evaluate(self, matrices: Array, observed: Array | float = 0.0) -> Evaluation:
        """Return the log likelihood, its gradient and the average or observed information."""
        values, gradients, transforms, precisions, scores = _evaluate(
            stacked(matrices, 3), self.y, self.x, self.loads, self.counts
        )
        blend = np.reshape(observed, (-1, 1, 1, 1)) * (self.patience == 0.0)
        scores = scores @ transforms
        if np.count_nonzero(self.counts) <= max(scores.shape[-1], 2):
            blocks = self._by_class(transforms, precisions, scores, blend)
        else:
            blocks = self._by_trait(transforms, precisions, scores, blend)
        information = np.block([[blocks[0], blocks[1]], [blocks[1], blocks[2]]])
        if self.x.shape[1]:
            correction = self._absorbed(transforms, precisions, scores)
            information -= (1.0 + blend[..., 0]) * correction
        lead = matrices.shape[:-3]
        return Evaluation(
            (values + self.offset).reshape(lead),
            gradients.reshape(matrices.shape),
            information.reshape(*lead, *information.shape[1:]),
        )

    def along(self, matrices: Array, directions: Directions) -> Derivatives | None:
        """Return log L of the first data set, its gradient, and the information along these."""
        found = _evaluate(stacked(matrices, 3), self.y, self.x, self.loads, self.counts)
        value, gradient, transform, precisions, scores = (part[0] for part in found)
        if not np.isfinite(value):
            return None
        roots, scores, count = np.sqrt(precisions), scores @ transform, len(directions)
        # An orthonormal basis of the whitened X, for each canonical trait.
        bases = transpose(np.linalg.qr(roots.T[..., None] * self.x)[0])
        squares, taken = np.zeros((count, count)), np.zeros((*bases.shape[:2], count))
        for rows in directions.chunks(len(scores)):
            variates = directions.times(self.loads.T[rows, :, None] * scores[rows, None])
            whitened = transform @ variates * roots[rows, :, None]
            squares += pooled(whitened).T @ pooled(whitened)
            taken += bases[..., rows] @ whitened.swapaxes(0, 1)
        return value + self.offset, gradient, 0.5 * (squares - pooled(taken).T @ pooled(taken))

    def in_frame(self, frame: Frame) -> Scored:
        """Return log L of the first data set, and its derivatives by canonical changes."""
        residuals, freedom = self.y[0] @ frame.transform.T, self.counts[:, None]
        absorbed, columns = 0.0, self.x.shape[1]
        if columns:
            precisions = 1.0 / (self.loads.T @ frame.variances)
            products = outer(self.x).reshape(len(self.x), -1)
            normal = (precisions.T @ products).reshape(-1, columns, columns)
            inverses, right = np.linalg.inv(normal), (residuals * precisions).T @ self.x
            residuals -= self.x @ (inverses @ right[..., None])[..., 0].T
            freedom = freedom - products @ inverses.reshape(len(normal), -1).T * precisions
            absorbed = np.linalg.slogdet(normal)[1].sum() - columns * frame.log_determinant
        offset = self.offset - 0.5 * absorbed
        return score_rows(frame, self.loads, self.counts, residuals, freedom, offset)

    def separate_heritabilities(self) -> Array:
        """Return about the h² that a fit of each trait alone would give."""
        return on_grid(self.y[0], self.x, self.loads, self.counts)

    def pair_information(self, frame: Frame) -> Array:
        """Return the blocks of the expected information."""
        return expected_pairs(frame, self.loads, self.counts - self._leverages)

    @cached_property
    def _leverages(self) -> Array:
        """About the degrees of freedom that the fixed effects take from each row."""
        weighted = self.x / np.sqrt(self.loads.sum(axis=0))[:, None]
        return (np.linalg.qr(weighted)[0] ** 2).sum(axis=1)

    @property
    def _pairs(self) -> Array:
        """The products of the loads for the blocks GG, GE and EE."""
        return self.loads[[0, 0, 1]] * self.loads[[0, 1, 1]]

    def _by_class(
        self, transforms: Array, precisions: Array, scores: Array, blend: Array
    ) -> list[Array]:
        """Sum ½ tr(V⁻¹ dV S dV) over a few pooled classes, with S the squares of their Py."""
        first = np.flatnonzero(self.counts)
        inverses = (transpose(transforms)[:, None] * precisions[:, first, None]) @ transforms[
            :, None
        ]
        squares = np.stack(
            [transpose(part) @ part for part in np.split(scores, first[1:], axis=1)], axis=1
        )
        # Observed information is twice the average one less the expected one.
        squares += blend * (squares - self.counts[first, None, None] * inverses)
        forms = bilinear(inverses[:, :, None], 0.5 * squares[:, :, None])
        summed = self._pairs[:, first] @ forms.reshape(*forms.shape[:2], -1)
        return list(summed.reshape(len(forms), 3, *forms.shape[2:]).swapaxes(0, 1))

    def _by_trait(
        self, transforms: Array, precisions: Array, scores: Array, blend: Array
    ) -> list[Array]:
        """Form the same sum over canonical traits, which is cheaper when classes are many."""
        directions = outer(transforms)
        blocks = []
        for pair in self._pairs:
            weights = transpose(precisions) * pair
            squares = (transpose(scores)[:, None] * weights[:, :, None]) @ scores[:, None]
            expected = np.einsum("btu,buij->btij", (weights * self.counts) @ precisions, directions)
            blocks.append(bilinear(directions, 0.5 * (squares + blend * (squares - expected))))
        return blocks

    def _absorbed(self, transforms: Array, precisions: Array, scores: Array) -> Array:
        """Return the part of the average information that the fixed effects take up."""
        weighted = self.x.T * transpose(precisions)[:, :, None]
        whitened = np.linalg.solve(np.linalg.cholesky(weighted @ self.x), weighted)
        moments = np.stack([(whitened * load) @ scores[:, None] for load in self.loads], axis=3)
        products = moments[..., None] * transforms[:, :, None, None, None, :]
        rows = pack_gradient(0.5 * (products + transpose(products)))
        rows = rows.reshape(len(rows), -1, rows.shape[-1])
        return 0.5 * transpose(rows) @ rows


# Rows that keep their fixed effects cost p² each in every evaluation.
_MOST_COLUMNS = 40


def _compress(rows: Array) -> Array:
    """Return at most as many rows as there are columns, with the same sums of squares."""
    if len(rows) <= rows.shape[1]:
        return rows
    squares = rows.T @ rows
    scale = np.sqrt(np.diag(squares))
    scale[scale == 0.0] = 1.0
    values, vectors = np.linalg.eigh(squares / outer(scale))
    return np.sqrt(np.maximum(values, 0.0))[:, None] * vectors.T * scale


def _pool(rows: Array, eigenvalues: Array, counts: Array) -> tuple[Array, Array, Array]:
    """Replace rows with equal eigenvalues by their sums of squares; the first carries the count."""
    order = np.argsort(eigenvalues, kind="stable")
    gaps = np.diff(eigenvalues[order]) > 1e-11 * max(eigenvalues.max(), 1e-300)
    parts, values, weights = [], [], []
    for members in np.split(order, np.flatnonzero(gaps) + 1):
        parts.append(_compress(rows[members]))
        values.append(np.full(len(parts[-1]), eigenvalues[members].mean()))
        weights.append(np.eye(1, len(parts[-1]))[0] * counts[members].sum())
    return np.concatenate(parts), np.concatenate(values), np.concatenate(weights)


def _reflected(basis: tuple[Array, Array], matrix: Array, side: str = "L") -> Array:
    """Return Q'M, or overwrite M by MQ for the side "R". Q is a product of reflections."""
    how, work = "T" if side == "L" else "N", 64 * (max(matrix.shape) + 65)
    return linalg.lapack.dormqr(side, how, *basis, matrix, work, side == "R")[0]


def project(x: Array, y: Array, related: Array) -> tuple[Array, Array, float]:
    """Diagonalize the relationships among the error contrasts; also return log|X'X|.

    With K = QTQ' for a tridiagonal T = UDU', the rotated records are U'(Q'y). The eigenvectors QU
    are never formed, which saves over a third of the time.
    """
    columns = x.shape[1]
    determinant, related = 0.0, related.T
    if columns:
        basis, triangle = linalg.qr(x, mode="raw")
        determinant = 2.0 * np.log(np.abs(np.diag(triangle))).sum()
        related = _reflected(basis, _reflected(basis, related), "R")[columns:, columns:]
        y = _reflected(basis, y)[columns:]
    if len(y) < 2:
        return y, related.diagonal(), determinant
    reflectors, middle, beside, scalars, _ = linalg.lapack.dsytrd(related, 1, 64 * len(y))
    y = np.vstack([y[:1], _reflected((reflectors[1:, :-1], scalars), y[1:])])
    values, vectors = linalg.eigh_tridiagonal(middle, beside, check_finite=False)
    return vectors.T @ y, values, determinant


def spectral_engine(design: Design, centred: Centred) -> SpectralEngine | None:
    """Build the spectral engine, or return None where it does not apply or does not pay."""
    shared = design.active.any(axis=1)
    if not design.one_term or np.isnan(design.y).any() or not design.active[shared].all():
        return None
    term, weights = design.terms[0], design.relative_weights
    used, codes = np.unique(term.codes, return_inverse=True)
    records, traits = design.y.shape
    columns = int(shared.sum())
    dense = not term.relationship._sparse
    projected = records == len(used) and (dense or records <= LARGEST_BLOCK // 3)
    if columns > _MOST_COLUMNS and not projected:
        return None
    blocks = term.relationship._blocks(used)
    if blocks is None:
        return None

    data = np.hstack([centred.x[:, shared].toarray(), centred.y])
    totals = np.bincount(codes, weights)
    summing = sparse.csr_array((weights, (codes, np.arange(records))))
    means = summing @ data / totals[:, None]
    roots = np.sqrt(totals)
    offset = centred.offset - traits * np.log(weights).sum()
    rows, eigenvalues = [], []
    scaled = means * roots[:, None]
    if projected:
        related = np.zeros((records, records))
        for members, values in blocks:
            if members.shape[1] == records:
                related = values[0] * outer(roots)
            else:
                related[members[:, :, None], members[:, None, :]] = values * outer(roots[members])
        contrasts, values, determinant = project(scaled[:, :columns], scaled[:, columns:], related)
        rows, eigenvalues = [contrasts], [values]
        offset += traits * determinant
        columns = 0
    else:
        for members, values in blocks:
            values = values * outer(roots[members])
            alike = (values == values[0]).all()
            spectrum, vectors = np.linalg.eigh(values[:1] if alike else values)
            rows.append((transpose(vectors) @ scaled[members]).reshape(members.size, -1))
            eigenvalues.append(np.broadcast_to(spectrum, members.shape).ravel())
    counts = [np.ones(len(part)) for part in rows]
    if records > len(used):
        rows.append(_compress((data - means[codes]) * np.sqrt(weights)[:, None]))
        eigenvalues.append(np.zeros(len(rows[-1])))
        counts.append(np.eye(1, len(rows[-1]))[0] * (records - len(used)))
    kept, values, count = _pool(
        np.concatenate(rows),
        np.maximum(np.concatenate(eigenvalues), 0.0) / term.scale,
        np.concatenate(counts),
    )
    share = term.share
    return SpectralEngine(
        y=np.ascontiguousarray(kept[None, :, columns:]),
        x=np.ascontiguousarray(kept[:, :columns]),
        loads=np.stack([share * values + 1.0 - share, np.ones(len(values))]),
        counts=count,
        offset=-0.5 * float(offset),
    )
