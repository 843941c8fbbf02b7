"""From the columns of a pedigree table to each individual's parents."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Array
from bayespen.errors import BayespenWarning, InputError, some
from bayespen.relationship.labels import encode, find_column, fold, near_miss

_UNKNOWN = r"0+|-1|-9+|unknown|unk|none|missing"
# Few pedigrees have more columns than this, and two markers have no more kinds of call.
_WIDE, _CALLS = 20, 8
_NAMES = {
    "id": "id iid animal individual indiv ind progeny offspring calf label genotype line tree self",
    "sire": "sire father fathers pat paternal dad male parent1 par1 p1 pere vater padre",
    "dam": "dam mother mothers mat maternal mum mom female parent2 par2 p2 mere mutter madre",
}


def role_of(name: object) -> str | None:
    """Tell whether a heading is a usual one for the ``id``, ``sire`` or ``dam`` column."""
    key = fold(name).lstrip("#")
    for role, names in _NAMES.items():
        if {key, key.removesuffix("id"), key.removeprefix("id")} & set(names.split()):
            return role
    return None


def choose_columns(frame: pd.DataFrame, given: dict[str, Any]) -> list[pd.Series]:
    """Find the id, sire and dam columns: as given, else by their headings, else by position."""
    columns = list(frame.columns)
    if len(columns) < 3 or not frame.columns.is_unique:
        raise InputError(
            "A pedigree needs three columns, each with its own name: individual, sire and dam. "
            f"Found: {some(columns)}."
        )
    chosen = {
        role: find_column(name, columns, "the pedigree")
        for role, name in given.items()
        if name is not None
    }
    if len(set(chosen.values())) < len(chosen):
        raise InputError("id, sire and dam must name three different columns of the pedigree.")
    for role in _NAMES:
        named = [c for c in columns if role_of(c) == role and c not in chosen.values()]
        if role not in chosen and named:
            # Of "line" and "id", or "male" and "sire", the more usual heading is the one meant.
            usual = _NAMES[role].split()
            chosen[role] = min(named, key=lambda c: usual.index(fold(c)) if fold(c) in usual else 2)
    others = [column for column in columns if column not in chosen.values()]
    if len(others) > 1 and "id" not in chosen and len(chosen) == 2:
        others = _likely_ids(frame, others, list(chosen.values()))
    found = [frame[chosen[role] if role in chosen else others.pop(0)] for role in _NAMES]
    if len(columns) > _WIDE and not {"sire", "dam"} & chosen.keys():
        _question_wide(len(columns), *found)
    return found


def _question_wide(width: int, ids: pd.Series, sires: pd.Series, dams: pd.Series) -> None:
    """Refuse or query a wide table whose parents were found only by position: genotypes, often."""
    facts = f"The pedigree has {width:,} columns, and none is headed sire or dam."
    advice = "If these are genotypes, use --genotypes or bayespen.genomic_relationship."
    parents = encode(pd.concat([sires, dams]))[1]
    if len(parents) <= _CALLS < len(ids) / 2:
        raise InputError(
            f"{facts} Those in their place hold only {some(parents)}. {advice} Otherwise head "
            "the columns id, sire and dam."
        )
    taken = f"{sires.name} and {dams.name} were taken as the parents."
    warnings.warn(f"{facts} Columns {taken} {advice}", BayespenWarning, stacklevel=5)


def _likely_ids(frame: pd.DataFrame, columns: list[Any], parents: list[Any]) -> list[Any]:
    """Put first the column that lists most of the parents."""
    known = encode(pd.concat([frame[column] for column in parents]))[1]
    return sorted(columns, key=lambda column: -encode(frame[column])[1].isin(known).sum())


def parentage(ids: Any, sires: Any, dams: Any) -> tuple[pd.Index, Array, Array]:
    """Return every individual that is named, and the positions of its sire and dam."""
    columns = [
        pd.Series(values) if hasattr(values, "dtype") else pd.Series(list(values), dtype=object)
        for values in (ids, sires, dams)
    ]
    if len({len(column) for column in columns}) > 1:
        raise InputError(f"ids, sires and dams differ in length: {some(map(len, columns))}.")
    if len({column.dtype for column in columns}) > 1:
        # A common numeric type would round long integer IDs.
        columns = [column.astype(object) for column in columns]
    codes, labels = encode(pd.concat(columns, ignore_index=True))
    rows = codes.reshape(3, -1)

    # A code such as 0 means "unknown" unless it has a row of its own, as when IDs count from 0.
    # Labels that start with another digit, often all but one, are spared the slower search.
    real = np.asarray((labels >= "1") & (labels < ":"))
    real[~real] = ~np.asarray(labels[~real].str.fullmatch(_UNKNOWN, case=False), dtype=bool)
    for code in np.flatnonzero(~real):
        own = rows[1:, rows[0] == code]
        real[code] = own.size > 0 and not (own == code).any()
    rows = np.append(np.where(real, np.cumsum(real) - 1, -1), -1).astype(np.int32)[rows]
    labels = labels[real]

    named = rows[0] >= 0
    nameless = ~named & (rows[1:] >= 0).any(axis=0)
    if nameless.any():
        numbers = some(np.flatnonzero(nameless) + 1)
        raise InputError(f"These rows of the pedigree have parents but no ID: {numbers}.")
    if labels.empty:
        raise InputError("The pedigree has no individuals.")
    rows = rows.compress(named, axis=1)
    parents = np.full((2, len(labels)), -1, np.int32)
    parents[0, rows[0]], parents[1, rows[0]] = rows[1:]
    clashes = np.flatnonzero((parents.take(rows[0], axis=1) != rows[1:]).any(axis=0))
    if len(clashes):
        culprits = some(labels[np.unique(rows[0, clashes])])
        who, *pair = rows[:, clashes[0]]
        first, second = (
            " × ".join(labels[p] if p >= 0 else "unknown" for p in both)
            for both in (pair, parents[:, who])
        )
        raise InputError(
            f"The pedigree gives two sets of parents for {culprits}. For example, {labels[who]} "
            f"is from {first} and from {second}."
        )
    listed = np.zeros(len(labels), dtype=bool)
    listed[rows[0]] = True
    if not listed.all() and columns[0].dtype.kind not in "iu":
        _question_founders(labels[listed], labels[~listed])
    return labels, parents[0], parents[1]


def _question_founders(listed: pd.Index, added: pd.Index) -> None:
    """Warn of parents without a row that look like misspellings."""
    odd = added[~added.str.fullmatch("[0-9]+")]
    if pair := near_miss(listed, added):
        doubt = f"{pair[0]!r} has no row, but {pair[1]!r} has"
    elif len(odd) and listed.str.isdigit().all():
        doubt = f"the individuals have numbers, but some parents do not: {some(map(repr, odd))}"
    else:
        return
    message = f"In the pedigree, {doubt}. Parents without a row were added as founders."
    warnings.warn(message, BayespenWarning, stacklevel=4)
