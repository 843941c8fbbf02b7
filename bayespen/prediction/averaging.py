"""The fixed part of predicted means: rows of X, averaged over the other factors.

A mean is Lb. Its row of L is the mean row of X over a grid, in which the chosen columns have the
mean's own levels, each covariate has its mean, and all levels of other factors have equal weight.

Factors that are nested, or that interact, take only the combinations that occur. With two
replicates at one site and three at another, the sites weigh ½ each, and the replicates ¼ and ⅙.

A value is held as the position of a record that has it.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import permutations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bayespen.arrays import Array
from bayespen.errors import some
from bayespen.likelihood.engine import centre
from bayespen.memory import require
from bayespen.model import Model
from bayespen.model.fixed import Coded, coded_formulas, group_names

# Keys that no column can have, as the headings of records are text.
_MEAN, _WEIGHT, _ROW = 0, 1, 2
# What rounding may leave of an estimable function's error, where each effect is about 1.
_ROUNDING = 1e-7


def first_alike(column: pd.Series) -> Array:
    """Return, for each record, the position of the first that has its value."""
    codes = pd.factorize(column, use_na_sentinel=False)[0]
    return np.unique(codes, return_index=True)[1][codes]


def is_within(inner: Array, outer: Array) -> bool:
    """Tell whether each level of one factor occurs with only one of another's several levels."""
    pairs = np.unique(inner.astype(np.int64) * (outer.max() + 1) + outer)
    return bool(len(pairs) == len(np.unique(inner)) and np.ptp(outer))


def factors_of(model: Model, coded: Sequence[Coded]) -> list[str]:
    """Return the columns that some formulas treat as factors."""
    return list(dict.fromkeys(n for each in coded for n in each.formula.factors(model._records)))


class _Grid:
    """The grid for the traits that have the same records and formulas.

    Attributes
    ----------
    known
        A row for each mean: its own levels, and those of any factor that they lie within.
    averaged
        For each set of factors that go together: the known ones that they lie within, and the
        combinations that occur, with their weights.
    """

    def __init__(
        self, model: Model, coded: list[Coded], seen: Array, chosen: Sequence[str], rows: Array
    ) -> None:
        self.records, self.seen = model._records, seen
        terms = [term.columns for each in coded for term in each.coding.terms]
        used = set().union(*terms)
        own = [name for name in chosen if name in used]
        factors = list(dict.fromkeys([*own, *(n for n in factors_of(model, coded) if n in used)]))
        codes = pd.DataFrame({name: first_alike(self.records[name]) for name in factors})
        self.known = codes.iloc[rows][own] if own else pd.DataFrame(index=range(len(rows)))
        self.known = self.known.reset_index(drop=True).rename_axis(_MEAN).reset_index()
        cells, self.notes = codes[seen].drop_duplicates() if factors else codes, []
        outer: dict[str, set[str]] = {name: set() for name in factors}
        for inner, name in permutations(factors, 2):
            if is_within(cells[inner].to_numpy(), cells[name].to_numpy()):
                outer[inner].add(name)
                if inner in own and name not in self.known:
                    self.known = self.known.merge(cells[[inner, name]].drop_duplicates(), on=inner)
                    self.notes.append(
                        f"Each level of {inner!r} occurs with one level of {name!r}, whose effect "
                        "is a part of its mean."
                    )
            # As rep is in site + site:rep, even if every site has an R1.
            elif {t for t in terms if inner in t} < {t for t in terms if name in t}:
                outer[inner].add(name)
        rest = [name for name in factors if name not in self.known]
        links = [[b in outer[a] or any({a, b} <= t for t in terms) for b in rest] for a in rest]
        sets = connected_components(np.array(links), directed=False)[1] if rest else np.zeros(0)
        self.averaged = [
            self._weighted(cells, [n for n, s in zip(rest, sets, strict=True) if s == k], outer)
            for k in np.unique(sets)
        ]

    def _weighted(
        self, cells: pd.DataFrame, names: list[str], outer: dict[str, set[str]]
    ) -> tuple[list[str], pd.DataFrame]:
        """Share out the weight equally, from the outermost factors inwards."""
        keys = [n for n in cells if n in self.known and any(n in outer[own] for own in names)]
        table = cells[[*keys, *names]].drop_duplicates()
        depths = {name: len(outer[name] & set(names)) for name in names}
        weights, above = np.ones(len(table)), list(keys)
        for depth in sorted(set(depths.values())):
            below = above + [name for name in names if depths[name] == depth]
            parents = (
                table.groupby(above).ngroup().to_numpy() if above else np.zeros(len(table), int)
            )
            weights /= np.bincount(parents, ~table.duplicated(below))[parents]
            above = below
        if len(table) < table.nunique().astype(float).prod():
            self.notes.append(f"Only the combinations of {some(table)} that occur are averaged.")
        return keys, pd.concat([table, pd.Series(weights, table.index, name=_WEIGHT)], axis=1)

    def _points(self, columns: frozenset[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the part of the grid that a term depends on, and the part of each mean."""
        touched = [
            (keys, table)
            for keys, table in self.averaged
            if (columns - set(keys)) & set(table.columns)
        ]
        needed = [n for n in self.known if n in columns.union(*(keys for keys, _ in touched))]
        kinds = self.known.groupby(needed).ngroup() if needed else 0 * self.known[_MEAN]
        whose = pd.concat([self.known[[_MEAN, *needed]], kinds.rename(_ROW)], axis=1)
        points = whose.drop_duplicates(_ROW).drop(columns=_MEAN)
        points[_WEIGHT] = 1.0
        for keys, table in touched:
            part = table.groupby([n for n in table if n in {*keys, *columns}])[_WEIGHT].sum()
            if not keys:
                require(200.0 * len(points) * len(part), f"Averaging over {some(sorted(columns))}")
            how = {"on": keys} if keys else {"how": "cross"}
            points = points.merge(part.rename(-1).reset_index(), **how)
            points[_WEIGHT] *= points.pop(-1)
        return points, whose

    def averages(self, coded: Coded, size: int) -> tuple[sparse.csr_array, list[str]]:
        """Return a formula's part of L, and its columns' names. What is not on the grid is NaN."""
        terms, first = coded.coding.terms, int(self.seen.argmax())
        if not terms:
            return sparse.csr_array((size, 0)), []
        parts = [self._points(term.columns) for term in terms]
        stacked = pd.concat([points for points, _ in parts], ignore_index=True)
        values = pd.DataFrame(index=stacked.index)
        for name in coded.formula.columns:
            column = self.records[name]
            if name in stacked or isinstance(column.dtype, pd.CategoricalDtype):
                places = stacked.get(name, pd.Series(first, stacked.index)).fillna(first)
                values[name] = column.array.take(places.to_numpy(int))
            else:
                values[name] = column[self.seen].mean()
        on_grid = coded.formula.coding(values, coded.coding)
        x, places = on_grid.matrix.tocsr(), {term.factors: term.places for term in on_grid.terms}
        names: list[str] = []
        blocks, start = [], 0
        for term, (points, whose) in zip(terms, parts, strict=True):
            own, count = places[term.factors], len(points)
            each = sparse.csr_array(
                (points[_WEIGHT], (points[_ROW], np.arange(count))), (len(whose) + 1, count)
            )
            kinds = np.full(size, len(whose))
            kinds[whose[_MEAN]] = whose[_ROW]
            lost = np.where(np.isclose(each.sum(axis=1), 1.0), 0.0, np.nan)[:, None]
            block = sparse.csr_array(sparse.hstack([each @ x[start : start + count, own], lost]))
            require(40.0 * np.diff(block.indptr)[kinds].sum(), f"The means of {size:,} levels")
            blocks.append(block[kinds])
            names, start = [*names, *on_grid.names[own], ""], start + count
        return sparse.csr_array(sparse.hstack(blocks)), names


class _Block(NamedTuple):
    """Some columns of X with the aliased ones, and their averages, which may have more columns."""

    x: sparse.csc_array
    names: list[str]
    averages: sparse.csr_array
    averaged: list[str]
    places: dict[str, int]
    shared: bool = False


def _formula_block(model: Model, coded: Coded, grid: _Grid, size: int) -> _Block:
    columns, split = model.fixed_columns, model.design.own_columns
    places = {name: k for k, name in enumerate(columns) if (k >= split) == coded.shared}
    # `fixed_matrix` adds the trait to the name of a column that differs between formulas.
    mark = f" ({model.traits[coded.traits[0]]})"
    places |= {name.removesuffix(mark): k for name, k in places.items() if name.endswith(mark)}
    kept = [k for term in coded.coding.terms for k in range(term.places.stop)[term.places]]
    x, names = coded.coding.matrix[:, kept], [coded.coding.names[k] for k in kept]
    return _Block(x, names, *grid.averages(coded, size), places, coded.shared)


def _group_block(model: Model, seen: Array, rows: Array, own_groups: bool) -> _Block:
    term = model.design.first
    x, names = term.relationship._contributions()[term.codes], group_names(term)
    mean = sparse.csr_array(x[seen].mean(axis=0)[None])
    places = {name: k for k, name in enumerate(model.fixed_columns)}
    return _Block(x.tocsc(), names, x[rows] if own_groups else mean[0 * rows], names, places)


def _estimable(model: Model, blocks: list[list[_Block]], weights: list[sparse.csr_array]) -> Array:
    """Mark the means × traits that do not depend on which aliased columns were dropped.

    Every column gets an arbitrary effect, and records with no error follow from those. A function
    is estimable if least squares on the columns that were kept finds its true value.
    """
    design, sound = model.design, np.ones((weights[0].shape[0], len(weights)), bool)
    for seed in range(2):
        y, truth = np.where(np.isnan(design.y), np.nan, 0.0), np.zeros(sound.shape)
        for t, own in enumerate(blocks):
            for k, block in enumerate(own):
                rng = np.random.default_rng([seed, k * (not block.shared), block.shared])
                sizes = abs(block.x).max(axis=0).toarray().ravel()
                effects = rng.uniform(1.0, 2.0, len(sizes)) / np.where(sizes > 0.0, sizes, 1.0)
                named = dict(zip(block.names, effects, strict=True))
                # A column that only the grid has is that of an empty cell.
                wanted = np.array([named.get(name, np.nan) for name in block.averaged])
                y[:, t] += block.x @ effects
                truth[:, t] += block.averages @ wanted
        centred = centre(replace(design, y=y, responses=()))
        found = centred.basis @ centred.coefficients
        for t, own in enumerate(weights):
            sound[:, t] &= np.abs(own @ found[:, t] - truth[:, t]) < _ROUNDING
    return sound


def _on_kept_columns(block: _Block, active: Array) -> sparse.csr_array:
    places = np.array([block.places.get(name, -1) for name in block.averaged], int)
    kept = np.flatnonzero(np.append(active, False)[places])
    entries = np.ones(len(kept)), (kept, places[kept])
    return block.averages @ sparse.csr_array(entries, shape=(len(places), len(active)))


class Averages(NamedTuple):
    """L for each trait, as means × the columns of X; and marks on the estimable means × traits."""

    weights: list[sparse.csr_array]
    estimable: Array
    notes: list[str]

    @classmethod
    def of(cls, model: Model, chosen: Sequence[str], rows: Array, own_groups: bool) -> "Averages":
        """Average for the levels that the records ``rows`` have in the ``chosen`` columns.

        With ``own_groups`` each has its own genetic groups, and otherwise the records' mean.
        """
        design, settings = model.design, model._settings
        formulas = coded_formulas(model._records, settings.formulas, settings.shared)
        made: dict[tuple[object, bytes], list[_Block]] = {}
        blocks, weights, notes = [], [], []
        for t, seen in enumerate(~np.isnan(design.y.T)):
            coded = [each for each in formulas if t in each.traits]
            if (key := (coded[0].formula, seen.tobytes())) not in made:
                grid = _Grid(model, coded, seen, chosen, rows)
                made[key] = [_formula_block(model, each, grid, len(rows)) for each in coded]
                if group_names(design.first):
                    made[key].append(_group_block(model, seen, rows, own_groups))
                notes += grid.notes
            blocks.append(made[key])
            parts = [_on_kept_columns(block, design.active[:, t]) for block in made[key]]
            weights.append(sparse.csr_array(sum(parts[1:], parts[0])))
        for name in (n for n in chosen if all(n not in each.formula.columns for each in formulas)):
            levels = first_alike(model._records[name])
            notes += [
                f"Each level of {name!r} occurs with one level of {other!r}, whose effect is "
                f"averaged out. To keep it, ask for the means of {other}:{name}."
                for other in factors_of(model, formulas)
                if other not in chosen
                and len(rows) < len(levels)
                and is_within(levels, first_alike(model._records[other]))
            ]
        return cls(weights, _estimable(model, blocks, weights), list(dict.fromkeys(notes)))
