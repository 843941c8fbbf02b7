"""The plots of a field, correlated as AR1 × AR1.

Two plots that are i rows and j columns apart have the correlation ρ_rowⁱ ρ_columnʲ, and plots at
different sites have none. So K is the product of two matrices, one for each direction, whose
inverses are tridiagonal. K⁻¹ then links a plot only to its eight neighbours, provided that every
position of the rectangle is a level, with a record or without.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import solve_banded, solveh_banded

from bayespen.arrays import Array
from bayespen.memory import require
from bayespen.relationship.base import Relationship


class _Lines(NamedTuple):
    """The levels as chains in one direction.

    ``order`` lists the chains one after another. In that order, ``follows`` marks each level that
    is not the first of its chain. ``kinds`` is levels × levels: 1, 2 or 3 on the diagonal for a
    level with 0, 1 or 2 neighbours in the chain, and 4 between neighbours.
    """

    order: Array
    follows: Array
    kinds: sparse.csr_array

    @classmethod
    def of(cls, sites: Array, along: Array, across: Array) -> "_Lines":
        order = np.lexsort((along, across, sites))
        follows = np.append(False, (np.diff(sites[order]) == 0) & (np.diff(across[order]) == 0))
        later, earlier = order[follows], order[np.roll(follows, -1)]
        kinds = np.append(1 + follows + np.roll(follows, -1), np.full(2 * len(later), 4))
        places = np.r_[order, later, earlier], np.r_[order, earlier, later]
        return cls(order, follows, sparse.csr_array((kinds, places)))

    def times(self, rho: float, values: Array) -> Array:
        """Multiply levels × columns by the correlations within the chains."""
        before, entries = np.roll(self.follows, -1), _entries(rho)
        bands = [entries[1 + self.follows + before], entries[4] * before]
        result = np.empty(values.shape)
        result[self.order] = solveh_banded(bands, values[self.order], lower=True)
        return result

    def correlated(self, rho: float, deviates: Array) -> Array:
        """Run the recursion uᵢ = ρuᵢ₋₁ + √(1 − ρ²)zᵢ down the chains."""
        bands = [np.ones(len(self.order)), -rho * np.roll(self.follows, -1)]
        fresh = np.sqrt(1.0 - rho**2 * self.follows)[:, None] * deviates[self.order]
        result = np.empty(deviates.shape)
        result[self.order] = solve_banded((1, 0), bands, fresh)
        return result


def _entries(rho: float) -> Array:
    """Return the entries of the inverse of an AR1 matrix, by `_Lines.kinds`."""
    return np.array([0.0, 1.0 - rho**2, 1.0, 1.0 + rho**2, -rho]) / (1.0 - rho**2)


def _entry_slopes(rho: float) -> Array:
    """Return their derivatives by ρ."""
    return np.array([0.0, 0.0, 2.0 * rho, 4.0 * rho, -1.0 - rho**2]) / (1.0 - rho**2) ** 2


@dataclass(frozen=True, eq=False)
class Field(Relationship):
    """AR1 × AR1 over the whole rectangle of each site. Build it with `Field.around`.

    Attributes
    ----------
    sites, rows, columns
        The site of each level, numbered from 0, and its position. Levels are sorted by these.
    names
        What the two autocorrelations are called: the headings of the rows and of the columns.
    autocorrelations
        That between neighbouring rows, and that between neighbouring columns.
    """

    ids: pd.Index
    sites: Array
    rows: Array
    columns: Array
    names: tuple[str, str]
    autocorrelations: tuple[float, float]
    _lines: tuple[_Lines, _Lines]
    # The pattern of K⁻¹. An entry is 5a + b, where a and b are its kinds in the two directions.
    _kinds: sparse.csr_array
    _kind = "field"
    _differentiable = True

    @classmethod
    def around(
        cls,
        sites: Array,
        rows: Array,
        columns: Array,
        names: tuple[str, str],
        autocorrelations: tuple[float, float],
        labels: pd.Index | None = None,
    ) -> tuple["Field", Array]:
        """Return the least rectangles that hold some plots, and the level of each plot.

        ``sites`` are codes from 0, with these ``labels``. A level is called ``row:column``, or
        ``site:row:column``.
        """
        grouped = pd.DataFrame({"row": rows, "column": columns}).groupby(sites)
        first = grouped.min().to_numpy()
        shapes = grouped.max().to_numpy() - first + 1
        sizes = shapes.prod(axis=1)
        starts, site = sizes.cumsum() - sizes, np.repeat(np.arange(len(sizes)), sizes)
        row, column = np.divmod(np.arange(len(site)) - starts[site], shapes[site, 1])
        row, column = row + first[site, 0], column + first[site, 1]
        prefixes = [""] if labels is None else [f"{label}:" for label in labels]
        each = zip(site.tolist(), row.tolist(), column.tolist(), strict=True)
        ids = pd.Index([f"{prefixes[s]}{r}:{c}" for s, r, c in each], dtype=str)
        lines = _Lines.of(site, row, column), _Lines.of(site, column, row)
        # One path leads from a plot to a neighbour: a step between rows, then one between columns.
        one, other = (line.kinds for line in lines)
        kinds = sparse.csr_array(5 * one @ other.sign() + one.sign() @ other)
        kinds.sort_indices()
        codes = starts[sites] + (rows - first[sites, 0]) * shapes[sites, 1]
        field = cls(ids, site, row, column, names, autocorrelations, lines, kinds)
        return field, codes + columns - first[sites, 1]

    def among(self, positions: Array) -> Array:
        """Return the correlations among some levels."""
        require(32.0 * len(positions) ** 2, f"Relating {len(positions):,} plots")
        same = np.equal.outer(self.sites[positions], self.sites[positions])
        values = 1.0 * same
        for rho, places in zip(self.autocorrelations, (self.rows, self.columns), strict=True):
            apart = np.abs(np.subtract.outer(places[positions], places[positions])) * same
            values *= (rho ** np.arange(apart.max(initial=0) + 1))[apart]
        return values

    def _filled(self, by_row: Array, by_column: Array) -> sparse.csr_array:
        kinds = self._kinds
        values = np.outer(by_row, by_column).ravel()[kinds.data]
        return sparse.csr_array((values, kinds.indices, kinds.indptr), kinds.shape)

    def precision(self) -> tuple[sparse.csr_array, float]:
        """Return K⁻¹, and log|K|, to which each pair of neighbours adds log(1 − ρ²)."""
        pairs = [line.follows.sum() for line in self._lines]
        determinant = pairs @ np.log1p(-np.square(self.autocorrelations))
        return self._filled(*map(_entries, self.autocorrelations)), float(determinant)

    def _precision_slope(self, name: str) -> tuple[sparse.csr_array, float]:
        axis, factors = self.names.index(name), list(map(_entries, self.autocorrelations))
        rho = self.autocorrelations[axis]
        factors[axis] = _entry_slopes(rho)
        pairs = float(self._lines[axis].follows.sum())
        return self._filled(*factors), -2.0 * rho * pairs / (1.0 - rho**2)

    @property
    def parameters(self) -> Mapping[str, float]:
        """The autocorrelations. A single row or column has none across it."""
        each = zip(self.names, self.autocorrelations, self._lines, strict=True)
        return {name: rho for name, rho, line in each if line.follows.any()}

    @property
    def bounds(self) -> Mapping[str, tuple[float, float]]:
        """Each lies between −1 and 1."""
        return dict.fromkeys(self.parameters, (-1.0, 1.0))

    def at(self, /, **parameters: float) -> "Field":
        """Return the same plots with other autocorrelations."""
        by_row, by_column = map(parameters.get, self.names, self.autocorrelations)
        return replace(self, autocorrelations=(by_row, by_column))

    def _times(self, values: Array) -> Array:
        for line, rho in zip(self._lines, self.autocorrelations, strict=True):
            values = line.times(rho, values) if line.follows.any() else values
        return values

    def _correlated(self, deviates: Array) -> Array:
        for line, rho in zip(self._lines, self.autocorrelations, strict=True):
            deviates = line.correlated(rho, deviates)
        return deviates

    def _grids(self) -> list[Array]:
        sites = np.split(np.arange(len(self)), np.flatnonzero(np.diff(self.sites)) + 1)
        return [own.reshape(np.ptp(self.rows[own]) + 1, -1) for own in sites]

    def _links(self, held: Array) -> Array:
        by_site = np.column_stack([np.bincount(self.sites, column) for column in held.T])
        return by_site.T @ by_site

    def _diagonal(self) -> Array:
        return np.ones(len(self))

    def _blocks(self, used: Array) -> None:
        """Never diagonalize K, which would have to be done anew for each autocorrelation."""
