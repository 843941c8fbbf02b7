"""The information on k parameters, at a cost that follows k and not the number of elements.

Parameter i changes the stack of matrices in the *direction* Dᵢ, and so changes V by dVᵢ. The
average information is ½F'PF, where F has the *working variate* dVᵢPy as its column i.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from bayespen.arrays import Array, pack
from bayespen.likelihood.engine import Evaluation

# Working variates are formed for this many numbers at a time.
_CHUNK = 2_000_000


@dataclass(frozen=True, eq=False)
class Directions:
    """Changes in a stack of this ``shape``. ``entries`` has each, flattened, as a column."""

    entries: sparse.csr_array
    shape: tuple[int, ...]

    @classmethod
    def of_elements(cls, marks: Array) -> "Directions":
        """Return a unit change in each marked element of a stack, in the order of `pack`."""
        slot, i, j = np.tril(marks).nonzero()
        places = np.ravel_multi_index((np.tile(slot, 2), np.r_[i, j], np.r_[j, i]), marks.shape)
        values, each = np.tile(np.where(i == j, 0.5, 1.0), 2), np.tile(np.arange(len(i)), 2)
        return cls(sparse.csr_array((values, (places, each)), (marks.size, len(i))), marks.shape)

    def __len__(self) -> int:
        return int(self.entries.shape[1])

    @cached_property
    def jacobian(self) -> sparse.csr_array:
        """Elements × parameters."""
        return self.entries[pack(np.arange(self.entries.shape[0]).reshape(self.shape))]

    def form(self, hessian: Array) -> Array:
        """Return J'HJ, for a matrix H over all elements."""
        return np.asarray(self.jacobian.T @ (self.jacobian.T @ hessian).T)

    def stacks(self) -> Iterator[Array]:
        """Yield the directions as (parameters, terms, order, order), a few at a time."""
        columns, step = sparse.csr_array(self.entries.T), max(_CHUNK // self.entries.shape[0], 1)
        for start in range(0, len(self), step):
            yield columns[start : start + step].toarray().reshape(-1, *self.shape)

    @cached_property
    def _by_row(self) -> sparse.csr_array:
        """(order × parameters) × (terms × order): the rows of every direction."""
        (terms, order, _), own = self.shape, sparse.coo_array(self.entries)
        slot, row, column = np.unravel_index(own.row, self.shape)
        places = row * len(self) + own.col, slot * order + column
        return sparse.csr_array((own.data, places), (order * len(self), terms * order))

    def times(self, vectors: Array) -> Array:
        """Return records × order × parameters of Σₜ Dₜvₜ, for v of records × terms × order."""
        product = self._by_row @ vectors.reshape(len(vectors), -1).T
        return np.ascontiguousarray(product.T).reshape(len(vectors), self.shape[1], -1)

    def chunks(self, records: int) -> Iterator[slice]:
        """Divide the records, so that `times` takes little memory."""
        step = max(_CHUNK // (self.shape[1] * len(self)), 1)
        return (slice(start, start + step) for start in range(0, records, step))


def takes_directions(engine: Any, parameters: int, elements: int) -> bool:
    """Say whether an engine can work with the parameters alone, and gains by it.

    Its ``share_along`` is the share of the elements up to which it does.
    """
    return hasattr(engine, "along") and parameters <= engine.share_along * elements


def evaluate_along(
    engine: Any, matrices: Array, directions: Directions, observed: Array | float = 0.0
) -> Evaluation:
    """Return log L at one point, its gradient by the matrices, and the parameters' information."""
    if not takes_directions(engine, len(directions), directions.jacobian.shape[0]):
        value, gradient, information = engine.evaluate(matrices[None], observed)
        return Evaluation(value[0], gradient[0], directions.form(information[0]))
    if (found := engine.along(matrices, directions)) is None:
        found = np.nan, np.zeros(matrices.shape), np.zeros((len(directions),) * 2)
    return Evaluation(*map(np.asarray, found))
