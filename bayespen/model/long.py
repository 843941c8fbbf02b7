"""Long tables, in which each level of a column makes a trait.

The table is made wide before anything else reads it, so a model and its saved fits know only the
wide form. What must be decided is which rows are one *record*, with one vector of residuals:

    animal  trait  value              gen  site  rep  yield
    7       wt     43.4               G1   A     1    9.8
    7       fat    20.7               G1   B     1    7.1

The rows on the left are of one animal, and are *joined*: (wt, fat) = (43.4, 20.7). Those on the
right are two plots, and stay apart: (A, B) = (9.8, –) and (–, 7.1). The numbers cannot tell the
cases apart, so the headings and the model must; `_unasked` has the rule.
"""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from bayespen.arrays import Array
from bayespen.display import count
from bayespen.errors import InputError, some
from bayespen.io.tables.cells import Cells
from bayespen.memory import require
from bayespen.model.alarms import TRAIT_HEADINGS
from bayespen.model.columns import as_factor
from bayespen.model.fixed import parse
from bayespen.model.individuals import names_individuals
from bayespen.model.notes import Notes, Rows
from bayespen.model.patterns import for_traits, other_uses
from bayespen.model.response_settings import hurdle_parts
from bayespen.model.specification import Settings, listed, resolve
from bayespen.relationship.labels import ALMOST_ALIKE, encode, find_column, fold, look_alikes

_SITES = re.compile(r"site|env|^loc|trial|county|field|farm|station|place|region|countr|experim")
_VARIETIES = re.compile(r"line|geno|variet|clone|hybrid")
# With fewer values than this for each trait, the column is hardly one of levels.
_FEWEST = 3
_ADVICE = (
    "If several rows are of one individual or plot, name the columns that identify it in join "
    "(--join), or their residual covariance is taken for genetic."
)
_CONFIRM = "Otherwise confirm with join=False (--no-join)."


@dataclass(frozen=True, eq=False)
class Table:
    """The headings of a table, its columns by position, and words for it and for its rows."""

    names: list[str]
    column: Callable[[int], pd.Series]
    where: str
    rows: Rows

    def __getitem__(self, name: str) -> pd.Series:
        return self.column(self.names.index(name))


class Source(NamedTuple):
    """A column of the wide table: the long one that it is from, and the row of each cell or −1."""

    name: str
    column: int
    rows: Array


@dataclass(frozen=True, eq=False)
class Widening:
    """The way from the long table to the wide one. ``first`` has a row of each record."""

    sources: list[Source]
    first: Array

    def of_frame(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the wide table. A record has the index of its first row."""
        columns = [
            frame.iloc[rows, column].reset_index(drop=True).where(rows >= 0)
            for _, column, rows in self.sources
        ]
        wide = pd.concat(columns, axis=1, keys=[source.name for source in self.sources])
        return wide.set_axis(frame.index[self.first])

    def of_cells(self, cells: Cells) -> Cells:
        """Return the wide table as text, so that each new column gets a type of its own."""
        columns = [
            cells.columns[column].take(pa.array(rows, mask=rows < 0)).fill_null("")
            for _, column, rows in self.sources
        ]
        sheet = cells.sheet and [
            [cells.sheet[column][i] if i >= 0 else "" for i in rows]
            for _, column, rows in self.sources
        ]
        names, lines = [source.name for source in self.sources], cells.lines[self.first]
        return replace(cells, names=names, columns=columns, sheet=sheet, lines=lines)

    def of_rows(self, rows: Rows, settings: Settings) -> Rows:
        """Return the origins of the records, and of the cells that are from other rows."""
        own = {
            name: rows.numbers[np.where(places < 0, self.first, places)]
            for name, _, places in self.sources
            if ((places >= 0) & (places != self.first)).any()
        }
        own |= {part: own[n] for n, pair in settings.hurdles.items() if n in own for part in pair}
        return replace(rows[self.first], cells=own)


def widen(table: Table, given: dict[str, Any], notes: Notes) -> tuple[Settings, Widening]:
    """Return the settings of the wide form, and the way to it. ``traits`` has no patterns left."""
    values = [find_column(name, table.names, table.where) for name in given["traits"]]
    if not isinstance(given["traits_by"], str | int):
        raise InputError("traits_by must be the name of a column.")
    by = find_column(given["traits_by"], table.names, table.where)
    if given["id"] is not None:
        ids = table[name := find_column(given["id"], table.names, table.where)].rename(name)
        table = replace(table, rows=replace(table.rows, ids=ids.reset_index(drop=True)))
    if not values:
        raise InputError("Name at least one trait.")
    used = other_uses(given, table.names, table.where)
    if both := [name for name in values if fold(name) in used or values.count(name) > 1]:
        raise InputError(
            f"With traits_by, a column of traits can have no other use: {some(sorted(set(both)))}."
        )
    codes = [code for code in map(str, listed(given["missing"])) if code]
    filled = {name: _filled(table[name], codes) for name in values}
    for name in values:
        if not filled[name].any():
            raise InputError(f"Trait {name!r} has no records.")
    recorded = np.any(list(filled.values()), axis=0)
    level, levels = _levels(table, by, recorded, codes, notes)
    traits = _traits(by, level, levels, filled, used, notes)

    kept = [i for i, name in enumerate(table.names) if name not in {*values, *traits}]
    names = [*(table.names[i] for i in kept), *traits]
    wide = for_traits({**given, "traits": list(traits)}, _groups(traits, levels))
    settings = resolve(names, table.where, **wide)
    stack = _Stack(table, by, levels, level, recorded)
    record = _records(stack, settings, given, notes)
    size = int(record.max()) + 1
    require(40.0 * size * len(traits), f"A table of {size:,} records and {len(traits):,} traits")

    first = stack.first(record)
    sources = [Source(table.names[i], i, first) for i in kept]
    sources += [
        Source(t, table.names.index(name), stack.at(record, k)) for t, (name, k) in traits.items()
    ]
    settings, own = _with_own_columns(stack, record, settings, traits, names, notes)
    sources += [
        Source(new, table.names.index(name), stack.at(record, k)) for (name, k), new in own.items()
    ]
    return settings, Widening(sources, first)


def _filled(column: pd.Series, codes: list[str]) -> Array:
    """Mark the cells that are neither empty nor a code for a missing value."""
    gaps = column.isna() | column.isin(codes)
    if len(numbers := pd.to_numeric(pd.Series(codes, dtype=object), errors="coerce").dropna()):
        gaps |= pd.to_numeric(column.astype(object), errors="coerce").isin(numbers)
    return ~gaps.to_numpy(bool)


def _levels(
    table: Table, by: str, recorded: Array, codes: list[str], notes: Notes
) -> tuple[Array, pd.Index]:
    """Return each row's level, or −1 for an empty row without one; and the levels."""
    factor = as_factor(table[by]).remove_unused_categories()
    # A site may be numbered 0 or 99, whatever stands for a missing trait.
    doubtful = factor.categories.intersection([code for code in codes if not code.isdecimal()])
    factor = factor.remove_categories(doubtful)
    level, levels = factor.codes.astype(np.intp), factor.categories
    if (lost := recorded & (level < 0)).any():
        raise InputError(
            f"{by!r} is missing in {table.rows.first(lost)}, so the value there belongs to no "
            "trait. Fill it in, or delete the value."
        )
    if len(levels) > 1 and recorded.sum() < _FEWEST * len(np.unique(level[recorded])):
        raise InputError(
            f"Each level of {by!r} would be a trait, but it has {len(levels):,} levels in "
            f"{count(len(level), 'row')}. traits_by (--traits-by) takes a column of sites or of "
            "the names of traits."
        )
    if alike := look_alikes(levels):
        notes.add(f"These levels of {by!r} {ALMOST_ALIKE}: {some(alike)}.", serious=True)
    return level, levels


def _traits(
    by: str, level: Array, levels: pd.Index, filled: dict[str, Array], used: set[str], notes: Notes
) -> dict[str, tuple[str, int]]:
    """Name the new traits, each with its column and level. ``used`` has the names to avoid."""
    taken = [name for name in levels if fold(name) in used]
    short = len(filled) == 1 and not taken
    if taken and len(filled) == 1:
        notes.add(
            f"The level {taken[0]!r} of {by!r} is also a column of the model, so the traits have "
            f"names such as '{next(iter(filled))}_{taken[0]}'."
        )
    traits, empty = {}, []
    for name, seen in filled.items():
        sizes = np.bincount(level[seen], minlength=len(levels))
        for k, label in enumerate(levels):
            trait = label if short else f"{name}_{label}"
            if not sizes[k]:
                empty.append(trait)
            elif trait in traits or fold(trait) in used:
                raise InputError(
                    f"{name!r} at the level {label!r} of {by!r} would be named {trait!r}, as "
                    "another trait or column is. Rename one of them."
                )
            else:
                traits[trait] = name, k
    if empty:
        notes.add(f"These traits would have no records, and were left out: {some(empty)}.")
    return traits


def _groups(traits: dict[str, tuple[str, int]], levels: pd.Index) -> dict[str, list[str]]:
    """Return the new traits that each column of the long table, and each level, stands for."""
    groups: dict[str, list[str]] = {}
    for trait, (name, k) in traits.items():
        pairs = [
            (name, trait),
            (levels[k], trait),
            *zip(hurdle_parts(name), hurdle_parts(trait), strict=True),
        ]
        for whole, member in pairs:
            groups.setdefault(fold(whole), []).append(member)
    return groups


@dataclass(frozen=True, eq=False)
class _Stack:
    """The rows of a long table: the level of each, and whether it has any value."""

    table: Table
    by: str
    levels: pd.Index
    level: Array
    recorded: Array

    def grouped(self, columns: Iterable[str]) -> Array:
        """Return a code for each set of rows that agree in some columns. A gap agrees with none."""
        key, alone = np.zeros(len(self.level), np.int64), self.level < 0
        for name in columns:
            codes, labels = encode(self.table[name])
            key, alone = pd.factorize(key * (len(labels) + 1) + codes + 1)[0], alone | (codes < 0)
        alone |= self.repeated(key) & ~self.recorded
        return np.asarray(pd.factorize(np.where(alone, -1 - np.arange(len(key)), key))[0])

    def repeated(self, record: Array) -> Array:
        """Mark the rows whose record has another of the same level. Those with values go first."""
        order, marks = np.argsort(~self.recorded, kind="stable"), np.empty(len(record), bool)
        marks[order] = pd.DataFrame({0: record[order], 1: self.level[order]}).duplicated()
        return marks

    def first(self, record: Array) -> Array:
        """Return each record's first row that has a value, or else its first."""
        order = np.argsort(~self.recorded, kind="stable")
        return np.asarray(order[np.unique(record[order], return_index=True)[1]])

    def at(self, record: Array, level: int) -> Array:
        """Return each record's row of one level, or −1."""
        rows, places = np.flatnonzero(self.level == level), np.full(record.max() + 1, -1)
        places[record[rows]] = rows
        return places

    def differing(self, record: Array, name: str) -> Array:
        """Mark the rows with values that differ in a column from the first of their record."""
        if record.max() + 1 == len(record):
            return np.zeros(len(record), bool)
        codes = encode(self.table[name])[0]
        return np.asarray(self.recorded & (codes != codes[self.first(record)[record]]))

    def obstacle(self, record: Array, columns: Iterable[str]) -> str | None:
        """Say why some rows cannot be one record that has one value in each of some columns."""
        name = self.table.rows.name
        if (twice := self.repeated(record)).any():
            row = int(twice.argmax())
            other = np.argmax(
                self.recorded & (record == record[row]) & (self.level == self.level[row])
            )
            return f"{name(other)} and {name(row)} have the same {self.by!r}"
        for column in columns:
            if (odd := self.differing(record, column)).any():
                row = int(odd.argmax())
                other = self.first(record)[record[row]]
                return f"{name(other)} and {name(row)} differ in {column!r}"
        return None


def _of_whole_records(settings: Settings) -> list[str]:
    """Return the columns in which a record has one value for all its traits."""
    names = [*settings.ids, *settings.random, *settings.along, settings.weights]
    names += [settings.residual_by, *(settings.shared.columns if settings.shared else ())]
    return [name for name in dict.fromkeys(names) if name is not None]


def _records(stack: _Stack, settings: Settings, given: dict[str, Any], notes: Notes) -> Array:
    """Return the record of each row, and say what was done."""
    join, table, apart = given["join"], stack.table, np.arange(len(stack.level))
    made = f"Each level of {stack.by!r} makes a trait"
    separate = f"{made}, and each row is a record with a residual of its own."
    if join is False:
        notes.add(separate)
        return apart
    if join is True:
        raise InputError('join takes the columns that name a record, such as "plot"; or False.')
    asked = [find_column(name, table.names, table.where) for name in listed(join)]
    if traits := [name for name in asked if name in (stack.by, *settings.traits)]:
        raise InputError(f"join (--join) names a record, and {traits[0]!r} is for its traits.")
    key = asked or [*settings.ids, *listed(settings.individual)]
    record = stack.grouped(key) if key else apart
    together = f"with the same {' and '.join(map(repr, key))}"
    if asked and (obstacle := stack.obstacle(record, _of_whole_records(settings))):
        raise InputError(
            f"Rows {together} cannot be one record: {obstacle}. Add a column to join (--join) "
            "that tells them apart. Of the model's columns, only fixed effects, trials, exposures, "
            "marks of censoring and error variances can differ within a record."
        )
    for name in asked:
        if (gaps := stack.recorded & (encode(table[name])[0] < 0)).any():
            notes.add(
                f"{name!r} is missing in {table.rows.first(gaps)}. Such a row stays alone.",
                serious=True,
            )
    pairs = np.unique(np.column_stack([record, stack.level])[stack.recorded], axis=0)
    if not key and fold(stack.by) in TRAIT_HEADINGS:
        notes.add(f"{separate} {_ADVICE} {_CONFIRM}", serious=True)
        return apart
    if len(np.unique(pairs[:, 0])) == len(pairs):
        notes.add(
            separate + f" No two levels are in rows {together}." * bool(asked), serious=bool(asked)
        )
        return apart
    related = given["relationship"] is not None and settings.family is None
    obstacle, doubtful = (None, False) if asked else _unasked(stack, record, settings, related)
    if obstacle is None:
        notes.add(
            f"{made}. Rows {together} were joined, {int(stack.recorded.sum()):,} into "
            f"{count(len(np.unique(pairs[:, 0])), 'record')}, so the residual covariances are "
            "estimated."
            + " If they are of different plots, give join=False (--no-join)."
            * (not asked)
        )
        return record
    reason = f"{separate} Rows {together} were not joined, as {obstacle}. {_ADVICE}"
    notes.add(reason + f" {_CONFIRM}" * doubtful, serious=doubtful)
    return apart


def _unasked(
    stack: _Stack, record: Array, settings: Settings, related: bool
) -> tuple[str | None, bool]:
    """Give any reason not to join the rows of each ID, and tell if they might still be one unit's.

    They are joined if each ID has one row of a level, and a heading says that they are one unit:
    that of the levels, as ``trait`` does; or that of related individuals, as ``animal`` does,
    unless the levels are sites or the rows differ in any column of the model.
    """
    heading, whole = fold(stack.by), _of_whole_records(settings)
    if heading in TRAIT_HEADINGS:
        return stack.obstacle(record, whole), True
    if _SITES.search(heading):
        return f"the levels of {stack.by!r} seem to be sites", False
    named = names_individuals(settings.id) and not _VARIETIES.search(fold(settings.id))
    if not (settings.individual or (related and named)):
        doubtful = related or not stack.repeated(record).any()
        return f"{settings.id!r} may name varieties or families", doubtful
    fixed = [name for formula in settings.all_formulas for name in formula.columns]
    return stack.obstacle(record, [*whole, *fixed]), True


def _with_own_columns(
    stack: _Stack,
    record: Array,
    settings: Settings,
    traits: dict[str, tuple[str, int]],
    names: list[str],
    notes: Notes,
) -> tuple[Settings, dict[tuple[str, int], str]]:
    """Give each level its own copy of a column that differs within records, such as an age.

    Return the settings that use the copies, and their names by column and level.
    """
    formulas, responses = dict(settings.formulas), dict(settings.responses)
    sizes, known = settings.size_columns, dict(settings.error_variances)
    wholes = {part: name for name, pair in settings.hurdles.items() for part in pair}
    columns = {*settings.beside, *(name for each in formulas.values() for name in each.columns)}
    varied = sorted(name for name in columns if stack.differing(record, name).any())
    copies: dict[tuple[str, int], str] = {}
    for trait, formula in settings.formulas.items():
        k, own = traits[wholes.get(trait, trait)][1], {}
        for name in varied:
            if name in (*formula.columns, sizes.get(trait), known.get(trait)):
                new = _unused(f"{name}_{stack.levels[k]}", [*names, *copies.values()])
                own[name] = copies.setdefault((name, k), new)
        if own.keys() & formula.columns:
            formulas[trait] = parse(formula.text_with(own), [*names, *own.values()], "the data")
        if sizes.get(trait) in own:
            family: Any = responses[trait]
            responses[trait] = replace(family, column=own[sizes[trait]])
        if known.get(trait) in own:
            known[trait] = own[known[trait]]
    if varied:
        notes.add(
            f"The rows of a record differ in {some(map(repr, varied))}, so each trait has the "
            f"values of its own row: {some(copies.values())}."
        )
    return replace(settings, formulas=formulas, responses=responses, error_variances=known), copies


def _unused(name: str, names: list[str]) -> str:
    return _unused(f"{name}_", names) if name in names else name
