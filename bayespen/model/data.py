"""From a file or DataFrame, and the arguments that name its columns, to a table and settings."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Array
from bayespen.display import count
from bayespen.errors import InputError, some, warn_of
from bayespen.io.source import PathLike
from bayespen.io.tables.cells import Cells, read_cells
from bayespen.io.tables.reader import typed_table
from bayespen.model.alarms import (
    find_codes,
    refuse_levels_as_traits,
    without_placeholders,
)
from bayespen.model.columns import as_factor, as_numbers, check_date_levels, is_covariate
from bayespen.model.long import Table, Widening, widen
from bayespen.model.notes import Notes, Rows
from bayespen.model.patterns import for_traits, trait_columns
from bayespen.model.response_data import read_traits
from bayespen.model.response_settings import AllBut
from bayespen.model.responses import FAMILIES, Censored, Sized
from bayespen.model.specification import Settings, listed, resolve, with_columns
from bayespen.relationship.labels import ALMOST_ALIKE, fold, look_alikes, without_missing


def load(data: Any, given: dict[str, Any], notes: Notes) -> tuple[pd.DataFrame, Settings, Rows]:
    """Return the table with text as headings, the resolved arguments, and the rows' origins."""
    given = {**given, "traits": listed(given["traits"]), "random": listed(given["random"])}
    if not isinstance(data, pd.DataFrame):
        return _from_file(data, given, notes)
    frame = data.rename(columns=str)
    index = data.index.name
    if index is not None and fold(index) not in map(fold, frame.columns):
        frame[str(index)] = data.index
    rows = Rows(np.arange(1, len(frame) + 1), None, False)
    table = Table(list(frame.columns), lambda i: frame.iloc[:, i], "the data", rows)
    settings, widening = _resolved(table, given, notes)
    if widening:
        frame, rows = widening.of_frame(frame), widening.of_rows(rows, settings)
    return frame, settings, replace(rows, ids=frame.get(settings.id))


def _resolved(
    table: Table, given: dict[str, Any], notes: Notes
) -> tuple[Settings, Widening | None]:
    """Return the settings, and for a long table the way to its wide form."""
    given = {**given, "traits": trait_columns(given, table.names, table.where, notes)}
    refuse_levels_as_traits(given["traits"], table.names, table.column)
    if given["traits_by"] is not None:
        return widen(table, given, notes)
    if given["join"] is not None:
        raise InputError(
            "join (--join, --no-join) is for a long table, with traits_by (--traits-by)."
        )
    return resolve(table.names, table.where, **for_traits(given, {})), None


def _from_file(
    path: Any, given: dict[str, Any], notes: Notes
) -> tuple[pd.DataFrame, Settings, Rows]:
    named = [*listed(given["id"]), *given["traits"]]
    if named and are_numbers(named):
        cells = read_numbered(path, named)
        given = by_heading(given, cells, notes)
    else:
        cells = read_cells(path)
    rows = Rows(cells.lines, None, True)
    try:
        settings, widening = _resolved_in_file(cells, str(path), rows, given, notes)
        if widening:
            cells, rows = widening.of_cells(cells), widening.of_rows(rows, settings)
        formulas = settings.all_formulas
        bare = {name for formula in formulas for name in formula.bare}
        coded = {name for formula in formulas for name in formula.coded}
        quantities = bare | {*settings.traits, *listed(settings.weights), *settings.along}
        quantities |= {*settings.beside, *settings.hurdles}
        labels = {*settings.ids, *settings.random, *listed(settings.residual_by)}
        # A column that is a covariate too stays numbers. That of a plain term never is one.
        labels -= {*settings.along, *(bare - {settings.id, *(t.name for t in settings.further)})}
        labels -= bare & set(settings.spatial.columns[:2] if settings.spatial else ())
        frame = typed_table(cells, labels, coded - quantities, quantities)
        for trait, response in settings.responses.items():
            if response.categorical and trait in frame:
                frame[trait] = _with_worded(frame[trait], cells, response.labels)
            elif isinstance(response, Censored) and cells.sheet is not None:
                frame[trait] = _as_stored(frame[trait], cells.sheet[cells.names.index(trait)])
    finally:
        # A guess about the file may be the cause of an error.
        warn_of(cells.notes)
    for note in cells.notes:
        notes.add(note)
    if widening:
        frame.index = pd.Index(widening.first)
    return frame, settings, replace(rows, ids=frame.get(settings.id))


def _with_worded(column: pd.Series, cells: Cells, labels: tuple[str, ...]) -> pd.Series:
    """Restore the declared categories that the reader took for gaps, such as None and NA."""
    text = cells.columns[cells.names.index(str(column.name))].to_pandas().astype(str)
    lost = text.str.casefold().where(column.isna())
    if not labels and (size := int((lost == "none").sum())):
        cells.notes.append(
            f"Trait {column.name!r} is None in {count(size, 'record')}, which was taken as "
            "missing. If it is a category, list them all in response (--response)."
        )
    declared = lost.isin([label.casefold() for label in labels])
    return column.astype(object).mask(declared, text) if declared.any() else column


def _as_stored(column: pd.Series, cells: list[str]) -> pd.Series:
    """Restore the numbers that a workbook has stored among text such as >28."""
    stored = [getattr(cell, "value", None) for cell in cells]
    pairs = zip(stored, column, strict=True)
    return pd.Series([a if type(a) in (int, float) else b for a, b in pairs], column.index, object)


def _resolved_in_file(
    cells: Cells, where: str, rows: Rows, given: dict[str, Any], notes: Notes
) -> tuple[Settings, Widening | None]:
    table = Table(cells.names, lambda i: without_missing(cells.columns[i]).to_pandas(), where, rows)
    try:
        return _resolved(table, given, notes)
    except InputError as error:
        numeric = pd.to_numeric(pd.Series(cells.names), errors="coerce").notna()
        if (
            cells.headed
            and numeric.mean() >= 0.5
            and fold(given["id"] or "") not in map(fold, cells.names)
        ):
            advice = "If the file has no headings, give the columns by number, from 1."
            raise InputError(f"{error} {advice}") from None
        raise


_TOKEN = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*"|[\w.]+\s*\(|[\w.]+|\*\*|\S""")


def are_numbers(names: list[Any]) -> bool:
    """Tell whether all the names are whole numbers."""
    return all(str(name).isdecimal() for name in names)


def read_numbered(path: PathLike, named: list[Any]) -> Cells:
    """Read a table whose first row is a record, unless it evidently holds headings."""
    cells = read_cells(path, headed=False)
    if cells.headed or not len(cells.lines):
        return cells
    first = [column[0].as_py() for column in cells.columns]
    filled = [cell for cell in first if cell]
    counting = any(filled == [str(start + i) for i in range(len(filled))] for start in (0, 1))
    wanted = set(map(str, named))
    if wanted <= set(first) and (counting or not wanted <= set(cells.names)):
        cells = read_cells(path)
        cells.notes.append(f"The first row of {path} holds numbers, but was taken as headings.")
    return cells


def by_heading(given: dict[str, Any], cells: Cells, notes: Notes) -> dict[str, Any]:
    """Return the arguments of a model with headings in place of column numbers."""
    if cells.headed and str([*listed(given["id"]), *given["traits"]][0]) in cells.names:
        return given
    headings = {str(i): name for i, name in enumerate(cells.names, 1)}

    def heading(name: Any) -> Any:
        if not isinstance(name, str | int):
            return name
        # A part of a hurdle is named as 3[count].
        number, bracket, part = str(name).partition("[")
        return headings[number] + bracket + part if number in headings else name

    def kind(stated: Any) -> Any:
        name, _, rest = str(stated).partition(":")
        sized = fold(name) == "hurdle" or issubclass(FAMILIES.get(fold(name), object), Sized)
        return f"{name}:{heading(rest.strip())}" if sized and rest else stated

    def by_trait(stated: Any, change: Callable[[Any], Any]) -> Any:
        if not isinstance(stated, Mapping):
            return stated
        return {heading(trait): change(value) for trait, value in stated.items()}

    def traits(stated: Any) -> Any:
        if not isinstance(stated, str | list | tuple):
            return stated
        return (AllBut if isinstance(stated, AllBut) else list)(map(heading, listed(stated)))

    def formula(text: Any) -> Any:
        if not isinstance(text, str | int):
            return text
        code = _quote_columns(str(text), heading)
        if code.strip() == "1" and "1" not in map(str, [given["id"], *given["traits"]]):
            notes.add("In a formula, 1 is the mean. For column 1, write C(1) or I(1).")
        return code

    fixed = given["fixed"]
    return {
        **given,
        **{key: heading(given[key]) for key in ("id", "weights", "residual_by", "individual")},
        "traits_by": heading(given["traits_by"]),
        "join": traits(str(join) if type(join := given["join"]) is int else join),
        "traits": [heading(str(name)) for name in given["traits"]],
        "random": [with_columns(item, heading) for item in given["random"]],
        "regression": with_columns(given["regression"], heading),
        "response": by_trait(given["response"], kind),
        "link": by_trait(given["link"], str),
        "error_variance": by_trait(given["error_variance"], heading),
        **{key: traits(given[key]) for key in ("permanent", "residual")},
        "shared": formula(given["shared"]),
        "fixed": by_trait(fixed, formula) if isinstance(fixed, Mapping) else formula(fixed),
    }


def _quote_columns(text: str, heading: Callable[[str], str]) -> str:
    """Put backticks around the numbers that stand as a term or as a function's first argument."""
    calls: list[bool] = []
    previous = ""

    def rewrite(match: re.Match[str]) -> str:
        nonlocal previous
        token, before = match[0], previous
        previous = token
        if token.endswith("("):
            calls.append(token != "(")
        elif token == ")" and calls:
            calls.pop()
        elif token.strip("`").isdecimal():
            if any(calls):
                column = before.endswith("(") and "treatment" not in before.lower()
            else:
                column = int(token.strip("`")) > 1 and before not in ("^", "**")
            if column or token.startswith("`"):
                return f"`{heading(token.strip('`'))}`"
        return token

    return _TOKEN.sub(rewrite, text)


def typed_columns(
    data: pd.DataFrame, settings: Settings, known: pd.Index | None, rows: Rows, notes: Notes
) -> tuple[pd.DataFrame, Array]:
    """Return the columns as floats or Categoricals of labels, and `Design.sizes` for all rows.

    ``known`` are the related IDs.
    """
    formulas = settings.all_formulas
    fixed = [name for formula in formulas for name in formula.columns]
    groups = (*settings.ids, *settings.random, *listed(settings.residual_by))
    numeric = [*listed(settings.weights), *settings.along]
    others = [*numeric, *(name for name in fixed if name not in groups), *groups]
    names = list(dict.fromkeys([*settings.traits, *settings.beside, *others]))
    bare = {name for formula in formulas for name in formula.bare}
    labels = set(names) - {*settings.traits, *settings.beside, *numeric, *bare}
    # The records of a model, as from a saved fit, have been through this, and stay as they are.
    censored = [name for name, own in settings.responses.items() if isinstance(own, Censored)]
    fresh = set(data.columns) != set(names) or not all(
        isinstance(kind, pd.CategoricalDtype)
        or (kind == "float64" and name not in labels)
        or name in censored
        for name, kind in data.dtypes.items()
    )
    words = [code for code in settings.missing if isinstance(code, str)]
    columns, sizes = read_traits(data, settings, rows, notes)
    for name in [name for name in names if name not in columns]:
        column = data[name]
        if name in numeric or (name in bare and is_covariate(column, words)):
            values = as_numbers(column, words, rows.of(name))
            columns[name] = _without_codes(name, values, settings, notes) if fresh else values
        else:
            factor = as_factor(column)
            if name not in groups:
                _note_alike(name, factor.categories, notes)
            if name in bare and not isinstance(column.dtype, pd.CategoricalDtype):
                check_date_levels(name, factor, notes)
            columns[name] = without_placeholders(name, factor, settings, known, fresh, notes)
    return pd.DataFrame({name: columns[name] for name in names}, index=data.index), sizes


def _without_codes(name: str, values: Array, settings: Settings, notes: Notes) -> Array:
    """Blank the declared codes in a covariate or weight, unless they could be ordinary values."""
    declared = tuple(c for c in settings.missing if not isinstance(c, str) and c in values)
    apart = find_codes(values, False, declared) if declared else []
    for code in declared:
        if code in apart or (name == settings.weights and code <= 0):
            values = np.where(values == code, np.nan, values)
        else:
            notes.add(
                f"In {name!r}, {code:g} is like the other values, so it is not missing there."
            )
    return values


def _note_alike(name: str, levels: pd.Index, notes: Notes) -> None:
    if alike := look_alikes(levels):
        notes.add(f"These levels of {name!r} {ALMOST_ALIKE}: {some(alike)}.", serious=True)
