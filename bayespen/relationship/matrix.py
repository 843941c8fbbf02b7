"""A dense relationship matrix with labels, and the checks that it is one.

The entries also show whether the matrix is centred, and whether it is an inverse given by mistake.
Those tests are of ratios, so none depends on the matrix's scale.
"""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from bayespen import memory
from bayespen.aliases import Ids, Matrix
from bayespen.arrays import Array, symmetrize
from bayespen.display import Frozen, Section, count, number
from bayespen.errors import InputError, some, warn_of
from bayespen.relationship.base import Relationship
from bayespen.relationship.labels import locate, unique_labels

# The error of an entry, relative to the largest, that printing to about six digits can leave.
_ROUNDING = 1e-5
DISTANCES = (
    "The matrix has a diagonal of zeros, so it holds distances, not relationships. Give "
    "similarities, such as PLINK's --make-rel or --distance ibs, or the genotypes."
)


class IndefiniteError(InputError):
    """A relationship matrix with a clearly negative eigenvalue."""


class RelationshipMatrix(Frozen, Relationship):
    """The covariance between individuals' breeding values, in units of the genetic covariance.

    Parameters
    ----------
    values
        A square DataFrame labelled by ID, or an array. It must be symmetric and positive
        semi-definite, up to rounding. It may be singular and have negative entries. One that
        looks like an inverse draws a warning.
    ids
        The ID of each row. Needed for an array; replaces the labels of a DataFrame.
    genetic_scale
        The genetic variance among these individuals over the variance component, by which
        heritability multiplies that component. By default the mean diagonal, which is 1 + f
        (Endelman and Jannink 2012, Eq. 32). Give 1 to refer it to a pedigree's base population.
        Where even the least related pairs are clearly related, as in identity by state, the
        default is the mean diagonal less the mean of all entries, with a warning.

    Attributes
    ----------
    ids : pandas.Index
    values : numpy.ndarray
    genetic_scale : float
    """

    ids: pd.Index
    values: Array
    genetic_scale: float

    def __init__(
        self, values: Matrix, ids: Ids | None = None, *, genetic_scale: float | None = None
    ) -> None:
        if genetic_scale is not None and not (
            isinstance(genetic_scale, Real) and 0 < float(genetic_scale) < np.inf
        ):
            raise InputError(f"genetic_scale must be a positive number, not {genetic_scale!r}.")
        matrix, labels = _labelled(values, ids)
        matrix, notes = _checked(matrix, labels), list[str]()
        if looks_inverted(matrix):
            notes.append(
                "The relationship matrix looks like the inverse of one, so estimates from it would "
                "be wrong. Read an inverse, and nothing else, with --inverse or "
                "read_relationship(inverse=True); invert an array or DataFrame first."
            )
            genetic_scale = genetic_scale or matrix.diagonal().mean()
        scale = float(genetic_scale or default_scale(matrix, notes))
        self.__setstate__({"ids": labels, "values": matrix, "genetic_scale": scale})
        warn_of(notes)

    def among(self, positions: Array) -> Array:
        """Return the relationships of some individuals.

        Parameters
        ----------
        positions
            Their places in ``ids``.
        """
        everyone = np.array_equal(positions, np.arange(len(self)))
        return self.values if everyone else self.values[np.ix_(positions, positions)]

    def to_frame(self) -> pd.DataFrame:
        """Return a copy as a DataFrame labelled by ID."""
        return pd.DataFrame(self.values, index=self.ids, columns=self.ids, copy=True)

    def _with_dams(self, labels: pd.Index, young: Array) -> "RelationshipMatrix":
        whole = super()._with_dams(labels, young)
        state = {"ids": whole.ids, "values": whole._dense, "genetic_scale": self.genetic_scale}
        return RelationshipMatrix._trusted(**state)

    @property
    def _dense(self) -> Array:
        return self.values

    def _sections(self) -> list[Section]:
        return [
            Section(
                f"Relationship matrix of {count(len(self), 'individual')}",
                f"mean diagonal {number(self.values.diagonal().mean())}; the first rows:",
            ),
            Section(body=pd.DataFrame(self.values[:5, :5], self.ids[:5], self.ids[:5])),
        ]


def inverted(values: Any, ids: Any) -> tuple[Array, pd.Index]:
    """Return the relationships and IDs that an inverse stands for."""
    matrix, labels = _labelled(values, ids)
    matrix = _checked(matrix, labels)
    norm = np.abs(matrix).sum(axis=0).max()
    factor, failed = linalg.lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failed or linalg.lapack.dpocon(factor, norm, uplo="L")[0] < 1e-13:
        raise InputError(
            "The matrix is singular, so it is not the inverse of a relationship matrix. If it has "
            "rows for genetic groups, make it without them."
        )
    lower = linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    return lower + np.tril(lower, -1).T, labels


def _labelled(values: Any, ids: Any) -> tuple[Array, pd.Index]:
    """Return a square array, with its columns in the order of its rows, and their IDs."""
    try:
        matrix = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"A relationship matrix holds only numbers, with IDs as its labels ({error})."
        ) from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(f"A relationship matrix must be square, not of shape {matrix.shape}.")
    memory.require(32.0 * matrix.size, f"A relationship matrix of {len(matrix):,} individuals")
    if ids is not None:
        labels = unique_labels(ids, "the relationship matrix")
    elif isinstance(values, pd.DataFrame):
        labels, order = _frame_labels(values)
        matrix = matrix if (np.diff(order) == 1).all() else matrix[:, order]
    else:
        raise InputError("A relationship matrix needs IDs: give ids, or a labelled DataFrame.")
    if len(labels) != len(matrix):
        raise InputError(
            f"The relationship matrix has {len(matrix):,} rows but {len(labels):,} IDs."
        )
    return matrix, labels


def _frame_labels(frame: pd.DataFrame) -> tuple[pd.Index, Array]:
    """Return the IDs of the rows, and the column that belongs to each."""
    rows = unique_labels(frame.index, "the rows of the relationship matrix")
    columns = unique_labels(frame.columns, "the columns of the relationship matrix")
    order = locate(columns, rows)
    if (order >= 0).all():
        return rows, order
    for axis, other in ((frame.index, columns), (frame.columns, rows)):
        if axis.equals(pd.RangeIndex(len(frame))):
            return other, np.arange(len(frame))
    raise InputError(
        f"These rows of the relationship matrix have no column: {some(rows[order < 0])}. "
        f"The columns are {some(columns)}."
    )


def _checked(matrix: Array, ids: pd.Index) -> Array:
    """Return a symmetric copy of a matrix that is a covariance matrix up to rounding."""
    rounding = _ROUNDING * np.maximum(matrix.max(), -matrix.min())
    if not np.isfinite(rounding):
        i, j = np.argwhere(~np.isfinite(matrix))[0]
        raise InputError(f"The relationship of {ids[i]} and {ids[j]} is missing or infinite.")
    if rounding == 0:
        raise InputError("The relationship matrix is all zeros.")
    if np.abs(matrix.diagonal()).max() <= rounding:
        raise InputError(DISTANCES)
    symmetric = symmetrize(matrix)
    shifted = np.subtract(matrix, symmetric, order="C")
    i, j = np.unravel_index(np.argmax(shifted), matrix.shape)
    if matrix[i, j] - matrix[j, i] > 2 * rounding:
        raise InputError(
            f"The relationship matrix is not symmetric. The worst pair is {ids[i]} and {ids[j]}, "
            f"with {matrix[i, j]:.6g} one way and {matrix[j, i]:.6g} the other."
        )
    # Independent errors in the entries move eigenvalues by about their size times √n.
    shifted[...] = symmetric
    shifted[np.diag_indices(len(ids))] += 2 * rounding * np.sqrt(len(ids))
    try:
        linalg.cholesky(shifted.T, lower=True, overwrite_a=True, check_finite=False)
    except linalg.LinAlgError:
        smallest = linalg.eigvalsh(symmetric, subset_by_index=(0, 0))[0]
        raise IndefiniteError(
            "The relationship matrix is not positive semi-definite: its smallest eigenvalue is "
            f"{smallest:.4g}. If it was rounded, save it with at least six digits."
        ) from None
    return np.ascontiguousarray(symmetric)


# Relative to the mean diagonal: an entry that counts as 0, and the relationship of the least
# related pairs above which a matrix may not be centred, or plainly is not.
_ZERO, _DOUBTFUL, _PLAIN = 1e-7, 0.05, 0.25
# The share of the pairs that are "the least related", and the rows that stand for a large matrix.
_LEAST, _ROWS = 0.01, 500


def default_scale(matrix: Array, notes: list[str]) -> float:
    """Return the mean diagonal, less the mean of all entries if those are plainly not centred."""
    n, own = len(matrix), float(matrix.diagonal().mean())
    centred = own - float(matrix.mean())

    def related(level: float) -> bool:
        return bool(np.count_nonzero(matrix < level * own) <= _LEAST * n * (n - 1))

    if n < 4 or centred < _ZERO * own or not related(_DOUBTFUL) or _is_from_pedigree(matrix):
        return own
    value = f"the mean diagonal less the mean of all entries, {centred:.6g}"
    option = "genetic_scale= or --genetic-scale"
    if related(_PLAIN) and matrix.min() > _DOUBTFUL * own:
        notes.append(
            "The relationship matrix is not centred: even the least related pairs are related, as "
            f"in identity by state. So heritability uses {value}, not the mean diagonal, "
            f"{own:.6g}. Choose another scale with {option}."
        )
        return centred
    notes.append(
        "The relationship matrix may not be centred: nearly all pairs are related. Heritability "
        f"uses the mean diagonal, {own:.6g}. Unless the matrix is from a pedigree, give {value}, "
        f"with {option}."
    )
    return own


def _is_from_pedigree(matrix: Array) -> bool:
    """Look for what markers do not give: exact zeros, simple fractions or exact full sibs."""
    diagonal = matrix.diagonal()
    tiny = _ZERO * diagonal.mean()
    if matrix.min() < -tiny or diagonal.min() < tiny:
        return False
    if np.count_nonzero(matrix < tiny) > 2:
        return True
    parts = 32 * matrix[:: len(matrix) // _ROWS + 1] / diagonal.min()
    if np.abs(parts - parts.round()).max() < 1e-4:
        return True
    sums = matrix.sum(axis=1)
    order = np.argsort(sums)
    for k in np.flatnonzero(np.diff(sums[order]) < tiny)[:_ROWS]:
        # The rows of full sibs differ only where they meet the diagonal; those of clones, nowhere.
        if np.count_nonzero(np.abs(matrix[order[k]] - matrix[order[k + 1]]) > tiny) == 2:
            return True
    return False


def looks_inverted(matrix: Array) -> bool:
    """Tell whether a symmetric matrix seems to be the inverse of a relationship matrix."""
    if _is_from_pedigree(matrix):
        return False
    return _inverts_a_pedigree(matrix) or _opposes_relatives(matrix)


def _inverts_a_pedigree(matrix: Array) -> bool:
    """Tell whether the matrix is sparse, with negative entries where its inverse has none."""
    tiny, sums = _ZERO * matrix.diagonal().mean(), matrix.sum(axis=1)
    sparse = np.count_nonzero(np.abs(matrix) < tiny) > 0.15 * matrix.size
    # A centred matrix with a little added to its diagonal has a positive inverse too.
    centred = np.ptp(sums) < 0.05 * matrix.diagonal().min()
    if not sparse or centred or matrix.min() > -100 * tiny:
        return False
    try:
        factor = linalg.cho_factor(matrix, check_finite=False)
    except linalg.LinAlgError:
        return False
    rows = np.arange(0, len(matrix), len(matrix) // _ROWS + 1)
    columns = linalg.cho_solve(factor, np.equal.outer(np.arange(len(matrix)), rows).astype(float))
    return bool(columns.min() > -1e-3 * columns.max())


def _opposes_relatives(matrix: Array) -> bool:
    """Tell whether most rows are skewed downwards: an inverse gives relatives negative entries."""
    n, means = len(matrix), matrix.mean(axis=1)
    own = matrix.diagonal() - 2 * means + means.mean()
    if n < 20 or own.min() <= _ZERO * own.mean():
        return False
    rows = np.arange(0, n, n // _ROWS + 1)
    r = (matrix[rows] - means[rows, None] - means + means.mean()) / np.sqrt(own[rows, None] * own)
    r = r[np.not_equal.outer(rows, np.arange(n))].reshape(len(rows), n - 1)
    r -= r.mean(axis=1, keepdims=True)
    skewness = (r * r**2).mean(axis=1) / np.maximum(r.std(axis=1), 1e-3) ** 3
    return bool(np.median(skewness) < -0.3 - 10 / n)
