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
    """Changes in a stack of this ``shape``, each of the form eᵢv' + veᵢ' in one matrix.

    A loading has this form, with its factor's loadings as v. So has an element (i, j), with v = eⱼ.
    ``slots`` has the place of each matrix, ``rows`` has each i, and ``vectors`` each v.
    """

    slots: Array
    rows: Array
    vectors: Array
    shape: tuple[int, ...]

    @classmethod
    def of_elements(cls, marks: Array) -> "Directions":
        """Return a unit change in each marked element of a stack, in the order of `pack`."""
        slots, i, j = np.tril(marks).nonzero()
        vectors = np.eye(marks.shape[-1])[j] * np.where(i == j, 0.5, 1.0)[:, None]
        return cls(slots, i, vectors, marks.shape)

    def __len__(self) -> int:
        return len(self.rows)

    def joined(self, other: "Directions") -> "Directions":
        """Return these directions and the others, without any that are zero."""
        vectors = np.vstack([self.vectors, other.vectors])
        slots, rows, kept = (
            np.r_[self.slots, other.slots],
            np.r_[self.rows, other.rows],
            vectors.any(1),
        )
        return Directions(slots[kept], rows[kept], vectors[kept], self.shape)

    @cached_property
    def entries(self) -> sparse.csr_array:
        """Each direction, flattened, as a column."""
        each, j = self.vectors.nonzero()
        i, values = self.rows[each], np.tile(self.vectors[each, j], 2)
        at = np.tile(self.slots[each], 2), np.r_[i, j], np.r_[j, i]
        places = np.ravel_multi_index(at, self.shape), np.tile(each, 2)
        return sparse.csr_array((values, places), (np.prod(self.shape), len(self)))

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


def gives_observed(engine: Any, directions: Directions) -> bool:
    """Say whether `evaluate_along` has the observed information at little cost."""
    if takes_directions(engine, len(directions), directions.jacobian.shape[0]):
        return bool(getattr(engine, "observed_along", False))
    return bool(engine.patience == 0.0)


def evaluate_along(
    engine: Any, matrices: Array, directions: Directions, observed: bool = False
) -> Evaluation:
    """Return log L at one point, its gradient by the matrices, and the parameters' information.

    That is the average one, or the ``observed`` one of an engine that `gives_observed`.
    """
    if not takes_directions(engine, len(directions), directions.jacobian.shape[0]):
        value, gradient, information = engine.evaluate(matrices[None], float(observed))
        return Evaluation(value[0], gradient[0], directions.form(information[0]))
    given = (matrices, directions, True) if observed else (matrices, directions)
    if (found := engine.along(*given)) is None:
        found = np.nan, np.zeros(matrices.shape), np.zeros((len(directions),) * 2)
    return Evaluation(*map(np.asarray, found))
