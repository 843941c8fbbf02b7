"""A dense relationship matrix with labels."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from bayespen.arrays import Array, symmetrize
from bayespen.display import Section, count, number
from bayespen.errors import InputError, some
from bayespen.relationship.frozen import Frozen
from bayespen.relationship.labels import locate, unique_labels

# The error of an entry, relative to the largest, that printing to about six digits can leave.
_ROUNDING = 1e-5


class RelationshipMatrix(Frozen):
    """The covariance between individuals' breeding values, in units of the genetic covariance.

    Parameters
    ----------
    values
        A square DataFrame labelled by ID, or an array. It must be symmetric and positive
        semi-definite, up to rounding. It may be singular and have negative entries.
    ids
        The ID of each row. Needed for an array; replaces the labels of a DataFrame.
    genetic_scale
        The genetic variance among these individuals over the variance component, by which
        heritability multiplies that component. By default the mean diagonal, which is 1 + f
        (Endelman and Jannink 2012, Eq. 32). Give 1 to refer it to a pedigree's base population.

    Attributes
    ----------
    ids : pandas.Index
    values : numpy.ndarray
    genetic_scale : float
    """

    ids: pd.Index
    values: Array
    genetic_scale: float

    def __init__(self, values: Any, ids: Any = None, *, genetic_scale: float | None = None) -> None:
        if genetic_scale is not None and not (
            isinstance(genetic_scale, Real) and 0 < float(genetic_scale) < np.inf
        ):
            raise InputError(f"genetic_scale must be a positive number, not {genetic_scale!r}.")
        try:
            matrix = np.asarray(values, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"A relationship matrix holds only numbers, with IDs as its labels ({error})."
            ) from None
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
            raise InputError(f"A relationship matrix must be square, not of shape {matrix.shape}.")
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
        matrix = _checked(matrix, labels)
        scale = float(genetic_scale or matrix.diagonal().mean())
        self.__setstate__({"ids": labels, "values": matrix, "genetic_scale": scale})

    def __len__(self) -> int:
        return len(self.ids)

    def to_frame(self) -> pd.DataFrame:
        """Return a copy as a DataFrame labelled by ID."""
        return pd.DataFrame(self.values, index=self.ids, columns=self.ids, copy=True)

    def _times(self, values: Array) -> Array:
        return self.values @ values

    def _sections(self) -> list[Section]:
        return [
            Section(
                f"Relationship matrix of {count(len(self), 'individual')}",
                f"mean diagonal {number(self.values.diagonal().mean())}; the first rows:",
            ),
            Section(body=pd.DataFrame(self.values[:5, :5], self.ids[:5], self.ids[:5])),
        ]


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
    if not np.isfinite(matrix).all():
        i, j = np.argwhere(~np.isfinite(matrix))[0]
        raise InputError(f"The relationship of {ids[i]} and {ids[j]} is missing or infinite.")
    rounding = _ROUNDING * np.abs(matrix).max()
    if rounding == 0:
        raise InputError("The relationship matrix is all zeros.")
    symmetric = symmetrize(matrix)
    i, j = np.unravel_index(np.argmax(matrix - symmetric), matrix.shape)
    if matrix[i, j] - matrix[j, i] > 2 * rounding:
        raise InputError(
            f"The relationship matrix is not symmetric. The worst pair is {ids[i]} and {ids[j]}, "
            f"with {matrix[i, j]:.6g} one way and {matrix[j, i]:.6g} the other."
        )
    # Independent errors in the entries move eigenvalues by about their size times √n.
    shifted = symmetric.copy()
    shifted[np.diag_indices(len(ids))] += 2 * rounding * np.sqrt(len(ids))
    try:
        linalg.cholesky(shifted.T, lower=True, overwrite_a=True, check_finite=False)
    except linalg.LinAlgError:
        smallest = linalg.eigvalsh(symmetric, subset_by_index=(0, 0))[0]
        raise InputError(
            "The relationship matrix is not positive semi-definite: its smallest eigenvalue is "
            f"{smallest:.4g}. If it was rounded, save it with at least six digits."
        ) from None
    return np.ascontiguousarray(symmetric)
