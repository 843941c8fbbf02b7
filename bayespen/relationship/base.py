"""What every relationship can do, and the two that need no data: the identity, and a derived one.

A random term adds Z(Σ ⊗ K)Z' to the covariance of the records. A `Relationship` is its K. A new
kind needs only ``ids`` and `Relationship.among`. Everything else has a default that rests on those
two, which a kind replaces where it knows a quicker way: a pedigree never forms K.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import scipy  # Its larger parts load on first use, which keeps them out of most commands.
from scipy import sparse
from scipy.sparse.linalg import splu

from bayespen.arrays import Array, square_root
from bayespen.errors import InputError
from bayespen.memory import require
from bayespen.relationship.cholesky import CholeskyFactor

# Groups of levels that are unrelated to one another, in batches of one size: the members as
# groups × size, and K within each as groups × size × size.
Blocks = Iterator[tuple[Array, Array]]
# Beyond this many related levels, sparse equations are cheaper than diagonalizing their block.
LARGEST_BLOCK = 1500
_CLUSTERS_PER_FOLD = 5
# The columns that are multiplied by K together.
_BATCH = 32


class Relationship(ABC):
    """The covariance K between the levels of a random term, in units of its covariance matrix.

    A subclass sets ``ids`` and writes `among`. It may write `precision`, so that large models stay
    sparse; and `parameters`, `bounds` and `at`, so that `fit` estimates parameters of its own.

    Attributes
    ----------
    ids : pandas.Index
        The label of each level, as text.
    genetic_scale : float
        The variance Kᵢᵢ of a typical level. The term adds that multiple of its matrix to P.
    """

    ids: pd.Index
    genetic_scale: float = 1.0
    _kind: ClassVar[str] = "matrix"
    _independent: ClassVar[bool] = False
    # Whether the kind has `_precision_slope`, and a `precision` whose pattern never changes.
    _differentiable: ClassVar[bool] = False

    @abstractmethod
    def among(self, positions: Array) -> Array:
        """Return the dense K among some levels.

        Parameters
        ----------
        positions
            Their places in ``ids``.
        """

    def precision(self) -> tuple[sparse.csr_array, float]:
        """Return the sparse inverse of K for all levels, and log|K|."""
        raise NotImplementedError(f"{type(self).__name__} has no sparse inverse.")

    @property
    def parameters(self) -> Mapping[str, float]:
        """The values of the parameters that are to be estimated, such as an autocorrelation."""
        return {}

    @property
    def bounds(self) -> Mapping[str, tuple[float, float]]:
        """The finite ends of the open interval that each parameter lies in."""
        return {}

    def at(self, **parameters: float) -> "Relationship":
        """Return the relationship with other values of its parameters.

        Parameters
        ----------
        **parameters
            A value for each. By default they replace the fields of a dataclass.
        """
        own: Any = self
        return replace(own, **parameters) if parameters else self

    def __len__(self) -> int:
        return len(self.ids)

    def _check(self) -> None:
        """Refuse a user's own kind that breaks the rules above."""
        name, ids = type(self).__name__, getattr(self, "ids", None)
        if not isinstance(ids, pd.Index) or ids.inferred_type != "string" or not ids.is_unique:
            raise InputError(f"{name}.ids must be a pandas Index of distinct labels, as text.")
        for key, value in self.parameters.items():
            low, high = self.bounds.get(key, (np.nan, np.nan))
            if not -np.inf < low < value < high < np.inf:
                raise InputError(f"{name}.bounds must have two finite ends around {key}={value:g}.")
        part = np.asarray(self.among(np.arange(size := min(len(ids), 200))), float)
        sound = part.shape == (size, size) and np.isfinite(part).all() and np.allclose(part, part.T)
        if not sound or np.linalg.eigvalsh(part)[0] < -1e-6 * part.max():
            raise InputError(f"{name}.among must give a symmetric, positive semi-definite matrix.")

    @property
    def _sparse(self) -> bool:
        """Whether the kind has a `precision`."""
        return type(self).precision is not Relationship.precision

    def _precision_slope(self, name: str) -> tuple[sparse.csr_array, float]:
        """Return the derivatives of both parts of `precision` by a parameter."""
        raise NotImplementedError

    @property
    def _clique(self) -> int:
        """The order of any large dense block in `precision`, which sparse equations must hold."""
        return 0

    def _grids(self) -> list[Array]:
        """Return any rectangles of levels in which `precision` links only neighbours."""
        return []

    @cached_property
    def _dense(self) -> Array:
        require(24.0 * len(self) ** 2, f"The relationships of {len(self):,} levels")
        return self.among(np.arange(len(self)))

    @cached_property
    def _root(self) -> Array:
        return square_root(self._dense)

    def _times(self, values: Array) -> Array:
        """Return K times levels × columns."""
        if self._sparse:
            return splu(sparse.csc_array(self.precision()[0])).solve(values)
        return self._dense @ values

    def _batches(self, columns: int) -> list[Array]:
        """Split some columns into the sets that `_times` takes at once."""
        return np.split(np.arange(columns), range(_BATCH, columns, _BATCH))

    def _by_products(self, positions: Array) -> Array:
        """Return `among` as K times unit vectors, for a kind with its own `_times`."""
        part, positions = self._covering(positions)
        values = np.empty((len(positions), len(positions)))
        for block in part._batches(len(positions)):
            units = np.zeros((len(part), len(block)))
            units[positions[block], np.arange(len(block))] = 1.0
            values[block] = part._times(units)[positions].T
        return values

    def _links(self, held: Array) -> Array:
        """Return H'|K|H, which is zero for two sets of levels, marked in H, that are unrelated."""
        return held.T @ (np.abs(self._times(held)) if self._sparse else np.abs(self._dense) @ held)

    def _diagonal(self) -> Array:
        parts = np.array_split(np.arange(len(self)), len(self) // 500 + 1)
        return np.concatenate([self.among(part).diagonal() for part in parts])

    def _genotypes(self, positions: Array | slice = slice(None)) -> Array:
        """Return the level that stands for each in the equations: itself, unless it is a clone."""
        return np.arange(len(self))[positions]

    def _groups(self) -> list[str]:
        """Return the names of the genetic groups."""
        return []

    def _contributions(self) -> sparse.csr_array:
        """Return levels × groups: the expected share of each one's genes from each group."""
        return sparse.csr_array((len(self), 0))

    def _covering(self, used: Array) -> tuple["Relationship", Array]:
        """Return the least part that relates some levels, and their positions in it."""
        if self._sparse:
            return self, used
        return Derived(self.ids[used], self, used), np.arange(len(used))

    def _cholesky(self) -> CholeskyFactor:
        """Return a root of K / ``genetic_scale``."""
        return CholeskyFactor.of_matrix(self._dense / self.genetic_scale)

    def _factor_for(self, used: Array) -> tuple[CholeskyFactor, Array]:
        """Return such a root for no more levels than some need, and their rows in it."""
        part, places = self._covering(used)
        return part._cholesky(), places

    def _correlated(self, deviates: Array) -> Array:
        """Turn independent columns, levels × traits, into ones with the covariance K."""
        return self._root @ deviates

    def _blocks(self, used: Array) -> Blocks | None:
        """Split some levels into unrelated groups; None if sparse equations are cheaper."""
        if self._sparse and len(used) > LARGEST_BLOCK:
            return None
        require(
            40 * len(used) ** 2, f"Diagonalizing the relationships of {len(used):,} individuals"
        )
        return iter([(np.arange(len(used))[None], self.among(used)[None])])

    def _families(self, codes: Array, folds: int) -> Array:
        """Label records by family, for cross-validation with a number of folds.

        The families are Ward's clusters on the genetic distance √(Kᵢᵢ + Kⱼⱼ − 2Kᵢⱼ).
        """
        used, codes = np.unique(codes, return_inverse=True)
        related = self.among(used)
        squares = np.diag(related) + np.diag(related)[:, None] - 2.0 * related
        # Markers give many equal distances, whose order must not be left to rounding.
        squares = np.round(squares / squares.max(), 9)
        tree = scipy.cluster.hierarchy.linkage(
            scipy.spatial.distance.squareform(np.sqrt(np.maximum(squares, 0.0)), checks=False),
            "ward",
        )
        return scipy.cluster.hierarchy.fcluster(tree, _CLUSTERS_PER_FOLD * folds, "maxclust")[codes]

    def _dams(self) -> Array:
        """Return the position of each level's dam, or −1."""
        return np.full(len(self), -1)

    def _with_dams(self, labels: pd.Index, young: Array) -> "Relationship":
        """Return the relationship with a new dam for each of some levels.

        Nothing is known of her but her young. So her value is half of its value, plus one of her
        own with the variance ¾.
        """
        places = np.append(np.arange(len(self)), young)
        new = np.arange(len(places)) >= len(self)
        return Derived(self.ids.append(labels), self, places, None, 1.0 - 0.5 * new, 0.75 * new)

    def _with_members(self, labels: pd.Index, family: Array, share: float) -> "Relationship":
        """Return the relationship of the levels, taken as families, and then of their members.

        Families have the covariance cK, where c is ``share``. A member has the value of its
        ``family``, plus one of its own with the variance 1 − c.
        """
        places = np.append(np.arange(len(self)), family)
        own = (1.0 - share) * (np.arange(len(places)) >= len(self))
        loadings = np.full(len(places), np.sqrt(share))
        return Derived(self.ids.append(labels), self, places, None, loadings, own)

    def _content(self) -> list[Array]:
        """Return arrays that determine K."""
        return (
            [self.precision()[0] @ np.sqrt(np.arange(len(self)))] if self._sparse else [self._dense]
        )


@dataclass(frozen=True, eq=False)
class Independent(Relationship):
    """K = sI: unrelated levels. The variance s is 2 for fully inbred lines, and otherwise 1."""

    ids: pd.Index
    genetic_scale: float = 1.0
    _independent = True

    def among(self, positions: Array) -> Array:
        """Return a multiple of the identity."""
        return self.genetic_scale * np.equal.outer(positions, positions)

    def precision(self) -> tuple[sparse.csr_array, float]:
        """Return I/s, and n log s."""
        scale = self.genetic_scale
        return sparse.eye_array(len(self), format="csr") / scale, len(self) * np.log(scale)

    def _times(self, values: Array) -> Array:
        return self.genetic_scale * values

    def _diagonal(self) -> Array:
        return np.full(len(self), self.genetic_scale)

    def _covering(self, used: Array) -> tuple["Independent", Array]:
        return replace(self, ids=self.ids[used]), np.arange(len(used))

    def _cholesky(self) -> CholeskyFactor:
        return CholeskyFactor.independent(len(self))

    def _correlated(self, deviates: Array) -> Array:
        return np.sqrt(self.genetic_scale) * deviates

    def _blocks(self, used: Array) -> Blocks:
        return iter(
            [(np.arange(len(used))[:, None], np.full((len(used), 1, 1), self.genetic_scale))]
        )

    def _families(self, codes: Array, folds: int) -> Array:
        return codes

    def _content(self) -> list[Array]:
        return []


@dataclass(frozen=True, eq=False)
class Derived(Relationship):
    """Levels that take their effects from the levels of another relationship, B.

    Kᵢⱼ = lᵢlⱼ B[pᵢ, pⱼ] for two levels in the same cell, and 0 for others; Kᵢᵢ has vᵢ typical
    variances more. For example, lines within sites have a level for each line at each site. There
    ``places`` p are the lines and ``cells`` the sites. The ``loadings`` l and the ``own``
    variances v default to 1 and 0.
    """

    ids: pd.Index
    base: Relationship
    places: Array
    cells: Array | None = None
    loadings: Array | None = None
    own: Array | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "genetic_scale", self.base.genetic_scale)

    def among(self, positions: Array) -> Array:
        """Return K from the relationships of the levels behind these."""
        require(24.0 * len(positions) ** 2, f"Relating {len(positions):,} levels")
        used, places = np.unique(self.places[positions], return_inverse=True)
        values = self.base.among(used)[np.ix_(places, places)]
        if self.cells is not None:
            values *= np.equal.outer(self.cells[positions], self.cells[positions])
        if self.loadings is not None:
            values *= np.outer(self.loadings[positions], self.loadings[positions])
        if self.own is not None:
            values[np.diag_indices_from(values)] += self.genetic_scale * self.own[positions]
        return values

    @property
    def parameters(self) -> Mapping[str, float]:
        """Those of B."""
        return self.base.parameters

    @property
    def bounds(self) -> Mapping[str, tuple[float, float]]:
        """Those of B."""
        return self.base.bounds

    def at(self, **parameters: float) -> "Derived":
        """Return the same levels on B at other parameters."""
        return replace(self, base=self.base.at(**parameters))
