"""Read a binary or ordinal trait: put its categories in order, and rank them."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Array
from bayespen.errors import InputError, some
from bayespen.model.columns import ANSWERS, as_factor
from bayespen.model.notes import Notes, Rows
from bayespen.relationship.labels import encode, fold

_MOST_CATEGORIES = 30
# Words whose order is plain, from low to high.
_ORDERS = (
    *ANSWERS,
    ("negative", "positive"),
    ("neg", "pos"),
    ("dead", "alive"),
    ("died", "survived"),
    ("healthy", "sick"),
    ("healthy", "diseased"),
    ("control", "case"),
    ("controls", "cases"),
    ("unaffected", "affected"),
    ("uninfected", "infected"),
    ("normal", "abnormal"),
    ("fail", "pass"),
    ("failure", "success"),
    ("-", "+/-", "+", "++", "+++", "++++"),
    ("vl", "l", "m", "h", "vh"),
    ("xs", "s", "m", "l", "xl"),
    ("lo", "med", "hi"),
    ("none", "low", "med", "high"),
    ("low", "intermediate", "high"),
    ("none", "verylow", "low", "medium", "high", "veryhigh"),
    ("low", "mid", "high"),
    ("low", "moderate", "high"),
    ("small", "medium", "large"),
    ("none", "mild", "moderate", "severe"),
    ("poor", "fair", "good", "verygood", "excellent"),
)


def spelt_numbers(labels: Sequence[str]) -> Array | None:
    """Return the numbers that labels spell, if all do."""
    values = pd.to_numeric(pd.Series([text.replace(",", ".") for text in labels]), errors="coerce")
    return values.to_numpy(float) if values.notna().all() else None


def as_label(given: Any) -> str:
    """Tidy a declared category as a column's labels are, except that it cannot be missing."""
    return next(iter(encode([given])[1]), str(given).strip())


def _in_order(labels: list[str], kind: str, name: object, notes: Notes) -> list[str]:
    """Order labels that come sorted as numbers or as text."""
    words = [fold(label).translate({0x2212: "-", 0x2013: "-", 0xB1: "+/-"}) for label in labels]
    words = [word.replace("-", "") if re.search(r"\w", word) else word for word in words]
    parts = [re.fullmatch(r"(\D*)(\d+)", word) for word in words]
    orders = [order for order in _ORDERS if set(words) <= set(order)]
    sorts = {tuple(np.argsort([order.index(word) for word in words])) for order in orders}
    # L and M alone could be low and medium, or large and medium.
    ranks = [orders[0].index(word) for word in words] if len(sorts) == 1 else None
    if ranks is None and all(parts) and len({part[1] for part in parts if part}) == 1:
        ranks = [int(part[2]) for part in parts if part]
    if spelt_numbers(labels) is None and ranks is not None:
        return [labels[i] for i in np.argsort(ranks, kind="stable")]
    letters = all(len(word) == 1 and word.isalpha() for word in words)
    if (
        len(labels) < 2
        or spelt_numbers(labels) is not None
        or (kind == "binary" and len(labels) > 2)
    ):
        return labels
    advice = (
        f'List them from low to high, as in response={{"{name}": [...]}} or --response '
        f"{name}={kind}:A,B{',C' * (len(labels) > 2)}."
    )
    if len(labels) > 2 and not letters:
        raise InputError(
            f"The categories of {name!r} have no plain order: {some(labels)}. {advice}"
        )
    notes.add(
        f"The categories of {name!r} have no plain order, and were taken as in the alphabet: "
        f"{' < '.join(labels)}. The wrong order can reverse its correlations. {advice}",
        serious=True,
    )
    return labels


def as_categories(
    column: pd.Series,
    kind: str,
    listed: tuple[str, ...],
    missing: Sequence[float | str],
    rows: Rows,
    notes: Notes,
) -> pd.Categorical:
    """Return a binary or ordinal trait's categories, from low to high. Case does not count.

    A declared category is never a missing value, however it is spelt.
    """
    factor, declared = as_factor(column), [label.casefold() for label in listed]
    codes = [code if isinstance(code, str) else f"{code:.15g}" for code in missing]
    codes = [code for code in codes if code.casefold() not in declared]
    factor = factor.remove_categories(factor.categories.intersection(codes))
    ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
    if not ordered:
        factor = as_factor(pd.Series(factor.astype(object)))
    keys = factor.categories.str.casefold()
    labels = list(listed or factor.categories[~keys.duplicated()])
    if not (ordered or listed):
        labels = _in_order(labels, kind, column.name, notes)
    known = pd.Index([label.casefold() for label in labels])
    placed = np.append(known.get_indexer(keys), -1)[factor.codes]
    if (strange := (placed < 0) & (factor.codes >= 0)).any():
        raise InputError(
            f"Trait {column.name!r} has {factor[strange.argmax()]!r} in {rows.first(strange)}, "
            f"which is not among its categories: {some(labels)}."
        )
    gaps = (placed < 0) & column.notna().to_numpy()
    placed[gaps] = known.get_indexer([str(value).strip().casefold() for value in column[gaps]])
    return pd.Categorical.from_codes(placed, labels, ordered=True)


def _check_size(trait: str, kind: str, sizes: pd.Series) -> None:
    held = some(f"{label} ({size:,})" for label, size in sizes.items())
    if len(sizes) < 2:
        raise InputError(f"Trait {trait!r} has all its records in one category: {held}.")
    if len(sizes) > (2 if kind == "binary" else _MOST_CATEGORIES):
        other = "ordinal" if len(sizes) <= _MOST_CATEGORIES else "normal"
        raise InputError(
            f"Trait {trait!r} cannot be {kind}, as it has {len(sizes):,} categories: {held}. "
            f"Declare any code for missing values with missing (--missing), or make it {other}."
        )


def _note_empty(trait: str, sizes: pd.Series, notes: Notes) -> None:
    if empty := list(sizes.index[sizes == 0]):
        notes.add(
            f"Trait {trait!r} has empty categories: {some(empty)}. It is analysed with the others.",
            serious=True,
        )
    numbers = spelt_numbers(list(sizes.index))
    if numbers is not None and len(numbers) > 2 and not (numbers % 1.0).any():
        steps = np.abs(np.diff(numbers))
        if (gaps := np.flatnonzero(steps > steps.min())).size:
            ends = (f"{numbers[i]:g} and {numbers[i + 1]:g}" for i in gaps)
            notes.add(
                f"Trait {trait!r} has empty categories between {some(ends)}. It is analysed with "
                "the others. If one of those is a code, declare it with missing (--missing).",
                serious=True,
            )


def as_ranks(column: pd.Series, kind: str, notes: Notes) -> tuple[pd.Series, tuple[str, ...]]:
    """Return each record's rank, from 0, among the categories that occur; and those."""
    sizes = column.value_counts(sort=False)
    _check_size(str(column.name), kind, sizes[sizes > 0])
    _note_empty(str(column.name), sizes, notes)
    used = column.cat.remove_unused_categories()
    return used.cat.codes.where(used.notna()).astype(float), tuple(used.cat.categories)
