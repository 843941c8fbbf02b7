"""Read each trait with what goes with its records: trials, exposures, censoring, error variances.

`written_back` is the way back, to a table from which a model can be built again.
"""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from bayespen.arrays import Array
from bayespen.display import count
from bayespen.errors import InputError, some
from bayespen.model.alarms import note_declared
from bayespen.model.categories import as_ranks
from bayespen.model.columns import ABOVE, ANSWERS, BELOW, as_numbers
from bayespen.model.design import Design
from bayespen.model.notes import Notes, Rows
from bayespen.model.responses import (
    Binary,
    Binomial,
    Censored,
    Normal,
    Ordered,
    Poisson,
    ResponseFamily,
    Sized,
)
from bayespen.model.specification import Settings
from bayespen.relationship.labels import encode

_MARKS = {word: float(k) for pair in (("0", "1"), *ANSWERS[:4]) for k, word in enumerate(pair)}


def read_traits(
    data: pd.DataFrame, settings: Settings, origins: Rows, notes: Notes
) -> tuple[dict[str, Any], Array]:
    """Return the traits and the columns that go with them, and records × traits of sizes."""
    columns: dict[str, Any] = {}
    sizes = np.ones((len(data), len(settings.traits)))
    for name, (first, second) in settings.hurdles.items():
        if first not in data or second not in data:
            rows = origins.of(name)
            whole = _read(Poisson(), data[name], settings, rows, notes)
            ranks = np.nan_to_num(np.sign(whole), nan=-1.0).astype(int)
            answers = pd.Categorical.from_codes(ranks, settings.responses[first].labels)
            data = data.assign(**{first: answers, second: np.where(whole > 0.0, whole, np.nan)})
            _check_hurdle(name, whole)
            if hours := settings.size_columns.get(second):
                # The zeros need their exposure too, to be simulated or predicted.
                size = _beside(data[hours], settings, rows)
                _sized(data[name], Poisson(column=hours), size, settings, rows, notes)
    for t, trait in enumerate(settings.traits):
        family, rows = settings.responses.get(trait, Normal()), origins.of(trait)
        if isinstance(family, Censored):
            columns[trait], sizes[:, t] = _censored(data[trait], settings, rows)
            if family.column:
                columns[family.column] = _marks(data[family.column], columns[trait], rows)
                sizes[:, t] = _with_marks(trait, family.column, columns, sizes[:, t], rows, notes)
        elif isinstance(family, Sized) and family.column:
            columns[family.column] = size = _beside(data[family.column], settings, rows)
            columns[trait] = _sized(data[trait], family, size, settings, rows, notes)
            sizes[:, t] = np.where(family.invalid_size(size) | np.isnan(size), 1.0, size)
        else:
            columns[trait] = _read(family, data[trait], settings, rows, notes)
        if known := settings.error_variances.get(trait):
            columns[known] = variances = _beside(data[known], settings, rows)
            alone = trait in settings.without_residual
            takes = "positive, as it has no residual" if alone else "0 or more"
            wrong = variances <= 0.0 if alone else variances < 0.0
            what = f"error variances of {trait!r}, in column {known!r},"
            _check_beside(what, takes, variances, wrong, ~np.isnan(columns[trait]), rows)
    return columns, sizes


def _read(
    family: ResponseFamily, column: pd.Series, settings: Settings, rows: Rows, notes: Notes
) -> Any:
    codes = [code for code in settings.missing if not isinstance(code, str)]
    if codes and not family.labels:
        given = pd.to_numeric(column.astype(object), errors="coerce")
        counts = family.kind in ("poisson", "binomial")
        note_declared(
            str(column.name), given.to_numpy(float, na_value=np.nan), codes, counts, notes
        )
    return family.read(column, settings.missing, rows, notes)


def _check_hurdle(name: str, counts: Array) -> None:
    zeros, positive = (counts == 0.0).any(), counts[counts > 0.0]
    if len(positive) and not zeros:
        raise InputError(
            f"Trait {name!r} has no zeros, so it has no hurdle. If zeros cannot be recorded, make "
            "it positive-poisson, and otherwise poisson."
        )
    if zeros and len(np.unique(positive)) < 2:
        raise InputError(
            f"Trait {name!r} is always {' or '.join(f'{y:g}' for y in [0, *positive[:1]])}, so it "
            "has no count beyond its hurdle. With two values, make it binary."
        )


def _beside(column: pd.Series, settings: Settings, rows: Rows) -> Array:
    """Read sizes or variances. Of the codes for missing values, those that could be one are not."""
    codes = [code for code in settings.missing if isinstance(code, str) or code < 0.0]
    return as_numbers(column, codes, rows)


def _check_beside(
    what: str, takes: str, values: Array, wrong: Array, seen: Array, rows: Rows
) -> None:
    if (gaps := seen & np.isnan(values)).any():
        raise InputError(
            f"The {what} are missing in {rows.first(gaps)}, where the trait is recorded. Fill "
            "them in, or leave the trait empty there too."
        )
    if (bad := np.flatnonzero(seen & wrong)).size:
        raise InputError(f"The {what} must be {takes}: {rows.values(values, bad)}.")


def _sized(
    column: pd.Series, family: Sized, size: Array, settings: Settings, rows: Rows, notes: Notes
) -> Array:
    values = as_numbers(column, settings.missing, rows)
    empty = (values == 0.0) & (size == 0.0) & isinstance(family, Binomial)
    if empty.any():
        notes.add(
            f"Trait {column.name!r} is 0 out of 0 in {count(int(empty.sum()), 'record')}, which "
            f"was taken as missing: {rows.first(empty)}."
        )
    what = f"{family.size_name} of {column.name!r}, in column {family.column!r},"
    seen = ~np.isnan(values) & ~empty
    _check_beside(what, family.size_takes, size, family.invalid_size(size), seen, rows)
    return np.where(empty, np.nan, _read(family.sized(size), column, settings, rows, notes))


def _censored(column: pd.Series, settings: Settings, rows: Rows) -> tuple[Array, Array]:
    """Return a column's numbers, and 1 where they are written as >28, or −1 where as <0.1."""
    if is_numeric_dtype(column):
        return as_numbers(column, settings.missing, rows), np.zeros(len(column))
    column, words = column.astype(object), [c for c in settings.missing if isinstance(c, str)]
    # A number that is stored as one says nothing of the decimal mark in the text beside it.
    stored = np.array([isinstance(cell, Real) for cell in column], bool)
    text = column.mask(stored).astype("string").str.strip()
    text = text.mask(text.isin(words))
    above, below = (text.str.match(sign, na=False).to_numpy(bool) for sign in (ABOVE, BELOW))
    cut = above | below
    bare = text.str.replace(f"^(?:{ABOVE}|{BELOW})", "", regex=True).str.strip()
    if (vague := cut & ~bare.str.match(r"[-+−]?[.,]?\d", na=False).to_numpy(bool)).any():
        raise InputError(
            f"Trait {column.name!r} has {text.iloc[vague.argmax()]!r} in {rows.first(vague)}. "
            "Write the limit itself after the sign, as in <0.1 or >28."
        )
    numbers = as_numbers(column.where(stored).astype(float), (), rows)
    values = np.where(stored, numbers, as_numbers(bare, (), rows))
    codes = [code for code in settings.missing if not isinstance(code, str)]
    return np.where(np.isin(values, codes) & ~cut, np.nan, values), 1.0 * above - below


def _marks(column: pd.Series, values: Array, rows: Rows) -> Array:
    """Return a column that marks censored records as 1 and 0."""
    codes, labels = encode(column)
    marks = np.array([*(_MARKS.get(label.casefold(), np.nan) for label in labels), np.nan])[codes]
    if (strange := np.isnan(marks) & (codes >= 0) & ~np.isnan(values)).any():
        raise InputError(
            f"Column {column.name!r} must mark the censored records with 1, yes or TRUE, and the "
            f"others with 0, no or FALSE. It has {labels[codes[strange.argmax()]]!r} in "
            f"{rows.first(strange)}."
        )
    return marks


def _with_marks(
    trait: str, name: str, columns: dict[str, Array], sides: Array, rows: Rows, notes: Notes
) -> Array:
    """Return the sides of censoring, given both those written in the cells and the marks."""
    values, marks = columns[trait], columns[name]
    seen, what = ~np.isnan(values), f"marks of censoring of {trait!r}, in column {name!r},"
    differ = (sides != 0.0) & (marks != (sides > 0.0))
    _check_beside(what, "1 beside a > and 0 beside a <", marks, differ, seen, rows)
    marked, plain = values[seen & (marks == 1.0)], values[seen & (marks == 0.0)]
    if (
        len(marked)
        and len(plain) > 2
        and np.ptp(marked) > 0.0
        and plain.min() >= values[seen].max()
    ):
        notes.add(
            f"All records that {name!r} does not mark have the highest {trait!r}, {plain[0]:g}, so "
            "it seems to mark events, such as deaths. It must be 1 where a record was censored.",
            serious=True,
        )
    return np.where(marks == 1.0, 1.0, sides)


def settled(
    records: pd.DataFrame, settings: Settings, sizes: Array, notes: Notes
) -> tuple[pd.DataFrame, Settings, tuple[ResponseFamily, ...]]:
    """Fit the families to the records that are used, and rank categories from 0.

    Return the family of each trait, unless all are normal.
    """
    found: list[ResponseFamily] = []
    for t, trait in enumerate(settings.traits if settings.responses else ()):
        family, own = settings.responses.get(trait, Normal()), sizes[records[trait].notna(), t]
        if not len(own):
            raise InputError(f"Trait {trait!r} has no records that can be used.")
        if isinstance(family, Binomial) and (own == 1.0).all():
            notes.add(f"Each record of {trait!r} has one trial, so it is analysed as binary.")
            records, settings = _as_binary(records, settings, trait, family.logit)
            family = settings.responses[trait]
        if isinstance(family, Ordered):
            ranks, labels = as_ranks(records[trait], family.kind, notes)
            records, family = records.assign(**{trait: ranks}), replace(family, labels=labels)
        elif isinstance(family, Censored):
            _check_censoring(trait, own, notes)
        elif isinstance(family, Sized):
            family = family.sized(family.sized(own).typical)
        found.append(family)
    for name, (first, second) in settings.hurdles.items():
        exposure = settings.size_columns.get(second)
        if exposure and exposure not in settings.fixed_of(first):
            notes.add(
                f"The exposure {exposure!r} scales only the count of {name!r}. If it also changes "
                f"the chance of any, add its logarithm to the fixed effects of {first!r}."
            )
    return records, settings, tuple(found)


def _as_binary(
    records: pd.DataFrame, settings: Settings, trait: str, logit: bool
) -> tuple[pd.DataFrame, Settings]:
    """Restate a binomial trait whose records have one trial each."""
    family, trials = Binary(("0", "1"), logit), settings.size_columns[trait]
    labels = pd.Categorical.from_codes(records[trait].fillna(-1).astype(int), family.labels)
    settings = replace(
        settings,
        responses={**settings.responses, trait: family},
        without_residual=tuple(t for t in settings.without_residual if logit or t != trait),
    )
    needed = set(settings.beside).union(*map(settings.needed_by, settings.traits))
    return records.assign(**{trait: labels}).drop(columns=list({trials} - needed)), settings


def _check_censoring(trait: str, sides: Array, notes: Notes) -> None:
    if sides.all():
        raise InputError(
            f"All the records of {trait!r} are censored, so they cannot show its variance. If "
            "they lie on both sides of one limit, make it binary."
        )
    if not sides.any():
        notes.add(
            f"No record of {trait!r} is censored. Write such values as >28 or <0.1, or name a "
            f"column that marks them, as in {trait}=censored:COLUMN.",
            serious=True,
        )


def observation(records: pd.DataFrame, settings: Settings, sizes: Array) -> dict[str, Any]:
    """Return the fields of `Design` that say how the records were observed."""
    traits, responses = settings.traits, settings.responses
    sized = settings.size_columns or any(isinstance(f, Censored) for f in responses.values())
    variances = np.zeros(sizes.shape)
    for trait, name in settings.error_variances.items():
        variances[:, traits.index(trait)] = records[name].where(records[trait].notna(), 0.0)
    lost = set(settings.without_residual)
    # A logit trait has a normal residual only so that it can covary with those of other traits.
    if len(traits) == 1 + len(settings.hurdles) <= 2:
        lost |= {t for t, own in responses.items() if own.categorical and not own.liability}
    return {
        "sizes": sizes if sized else None,
        "error_variances": variances if settings.error_variances else None,
        "without_residual": tuple(t for t, trait in enumerate(traits) if trait in lost),
        "hurdles": tuple(tuple(map(traits.index, pair)) for pair in settings.hurdles.values()),
    }


def check_variances_left(design: Design, settings: Settings) -> None:
    """Refuse to leave out the residual of a trait that has no other variance."""
    shape = design.components
    acts = shape.present[: len(design.terms)].reshape(-1, shape.traits).sum(axis=0)
    if bare := [t for t in settings.without_residual if not acts[settings.traits.index(t)]]:
        raise InputError(
            f"Without a residual, {some(map(repr, bare))} would have no variance to estimate. Add "
            "a random term, or keep the residual."
        )


def with_values(design: Design, y: Array, records: pd.DataFrame, settings: Settings) -> Design:
    """Return the design with other values, which `Model.with_values` describes."""
    seen = ~np.isnan(design.y)
    for first, second in design.hurdles:
        needs = records[sorted(settings.needed_by(settings.traits[second]))]
        usable = needs.notna().to_numpy().all(axis=1) & np.isfinite(y[:, second])
        seen[:, second] = np.where(seen[:, first], (y[:, first] == 1.0) & usable, seen[:, second])
    if not np.isfinite(y[seen]).all():
        raise InputError("The new values must be finite wherever the model has a record.")
    new = replace(design, y=np.ascontiguousarray(np.where(seen, y, np.nan)))
    for t, trait in enumerate(settings.traits if design.responses else ()):
        rows, values, family = new.records_of(t)
        if family.invalid(values).any():
            raise InputError(f"Trait {trait!r} is {family}, so it takes {family.takes}.")
        if isinstance(family := design.records_of(t)[2], Censored) and new.sizes is not None:
            sizes = new.sizes.copy()
            new.y[rows, t], sizes[rows, t] = np.clip(values, *family.limits), family.sides(values)
            new = replace(new, sizes=sizes)
    return new


def written_back(records: pd.DataFrame, design: Design, traits: tuple[str, ...]) -> pd.DataFrame:
    """Return a copy of the records with the design's values, as categories and as >28."""
    records = records.copy()
    records[list(traits)] = design.y
    for t, (trait, family) in enumerate(zip(traits, design.responses, strict=False)):
        if family.categorical:
            ranks = records[trait].fillna(-1).astype(int)
            records[trait] = pd.Categorical.from_codes(ranks, family.labels, ordered=True)
        elif isinstance(family, Censored) and design.sizes is not None:
            y, sides = design.y[:, t], design.sizes[:, t] * ~np.isnan(design.y[:, t])
            if family.column:
                records[family.column] = records[family.column].where(
                    np.isnan(y), 1.0 * (sides > 0.0)
                )
                sides = np.minimum(sides, 0.0)
            if sides.any():
                cells = y.astype(object)
                for i in np.flatnonzero(sides):
                    cells[i] = "<>"[int(sides[i] > 0.0)] + f"{cells[i]!r}".removesuffix(".0")
                records[trait] = pd.Series(cells, records.index, dtype=object)
    return records
