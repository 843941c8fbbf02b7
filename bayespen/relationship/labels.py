"""IDs and column names as text that matches however a program has saved it.

The ID 2793 matches "2793" and "2793.0", but not "02793". The column "Birth_Weight" matches
"birth weight".
"""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayespen.arrays import Array
from bayespen.errors import InputError, some, unknown
from bayespen.kernels.compiler import kernel

_SIGNS = ("", ".", "*", "?", "-", "--", "–", "—", "#N/A", "<NA>", "\\N")
MISSING = (*_SIGNS, "NA", "na", "N/A", "n/a", "N.A.", "n.a.", "NaN", "nan", "NAN", "NULL", "null")
ALMOST_ALIKE = "differ only in letter case, width or punctuation, and were kept apart"

# 2793.0 as pandas writes an integer column with gaps, and 1e+05 as R writes 100000. Excel's
# 1.23457E+11 has lost digits, so it is left to be reported as an ID that matches nothing.
_DISGUISED_INTEGER = r"^(-?[0-9]+\.0+|[0-9](\.[0-9]+)?(e\+[01]|E\+0)[0-9])$"


def encode(values: Any) -> tuple[Array, pd.Index]:
    """Return each value's position among the distinct labels (−1 if missing), and the labels."""
    codes, distinct = _factorize(values if hasattr(values, "dtype") else _objects(values))
    distinct = pd.Index(distinct, tupleize_cols=False)
    if isinstance(distinct, pd.CategoricalIndex):
        distinct = distinct.categories[distinct.codes]
    if distinct.dtype.kind in "iu":
        return codes, _index(pa.array(distinct.to_numpy()).cast(pa.large_string()))
    if distinct.inferred_type == "string" and len(distinct):
        original = pa.array(distinct.array, pa.large_string())
    else:
        original = pa.array([_text(value) for value in distinct], pa.large_string())
    text = _tidy(original)
    if distinct.inferred_type == "string" and text.equals(original):
        return codes, _index(text)
    merged, labels = pd.factorize(_index(text))
    return np.append(merged, -1)[codes], labels


def without_missing(text: pa.Array) -> pa.Array:
    """Replace the spellings of a missing label by nulls. Beside a plus, a minus is a label."""
    signs = pc.any(pc.equal(text, "+")).as_py()
    spellings = [word for word in MISSING if not (signs and word == "-")]
    return pc.if_else(pc.is_in(text, value_set=pa.array(spellings, text.type)), None, text)


def unique_labels(values: Any, where: str) -> pd.Index:
    """Return ``values`` as labels, none of which may be missing or repeated."""
    codes, labels = encode(values)
    if (codes < 0).any():
        raise InputError(f"ID number {np.argmin(codes) + 1} of {where} is missing.")
    if len(labels) < len(codes):
        repeated = labels[np.bincount(codes) > 1]
        raise InputError(f"These IDs occur more than once in {where}: {some(repeated)}.")
    return labels


def locate(labels: pd.Index, wanted: pd.Index) -> Array:
    """Return the position of each of ``wanted`` in ``labels``, or −1."""
    haystack, needles = (pa.array(index.array, pa.large_string()) for index in (labels, wanted))
    return np.asarray(pc.index_in(needles, value_set=haystack).fill_null(-1), dtype=np.intp)


def near_miss(labels: pd.Index, strangers: pd.Index) -> tuple[str, str] | None:
    """Return an unmatched ID and a label that differ only in case or leading zeros, if any."""
    near = locate(*(index.str.lower().str.lstrip("0") for index in (labels, strangers)))
    first = int(np.argmax(near >= 0))
    return (strangers[first], labels[near[first]]) if near[first] >= 0 else None


def fold(name: object) -> str:
    """Reduce a column name to what survives a change of case, accents, spaces and underscores."""
    return _folded(str(name))


@lru_cache(maxsize=1 << 14)
def _folded(name: str) -> str:
    letters = unicodedata.normalize("NFKD", name).casefold()
    return re.sub(r"[\s_.\u0300-\u036f]", "", letters)


def look_alikes(labels: pd.Index) -> list[str]:
    """Return the labels that would equal another but for case, width, spacing or a final stop."""
    plain = labels.str.normalize("NFKC").str.casefold().str.replace(r"[\s_-]+", " ", regex=True)
    # A leading minus is a sign, and a label of signs alone has nothing else to go by.
    plain = plain.str.replace(r"(\w)[ .,;:。]+$", r"\1", regex=True)
    signed = labels.str.startswith(("-", "_"))
    return list(labels[plain.where(~signed, labels).duplicated(keep=False)])


def find_column(name: object, columns: Iterable[Any], where: str) -> Any:
    """Return the one column that ``name`` means, however it is capitalized or spaced."""
    columns = list(columns)
    if isinstance(name, str) and columns.count(name) == 1:
        return name
    found = [column for column in columns if str(column) == str(name)]
    found = found or [column for column in columns if fold(column) == fold(name)]
    if not found:
        raise unknown("column", name, columns, where)
    if len(found) > 1:
        raise InputError(
            f"More than one column of {where} is named {name!r}: {some(found)}. Rename all but one."
        )
    return found[0]


def _factorize(values: Any) -> tuple[Array, Any]:
    """Do as `pandas.factorize`, by a table in place of hashing where integers lie close."""
    if values.dtype.kind != "i" or (gaps := np.array(pd.isna(values))).all():
        return pd.factorize(values)
    column = pd.Series(values, copy=False)
    numbers = column.to_numpy(np.int64, na_value=column.iloc[int(gaps.argmin())])
    low, high = int(numbers.min()), int(numbers.max())
    if high - low > 4 * len(numbers):
        return pd.factorize(values)
    codes, table = np.empty(len(numbers), np.int32), np.full(high - low + 1, -1, np.int32)
    distinct = np.empty(len(table), np.int64)
    return codes, distinct[: _number(numbers - low, gaps, table, codes, distinct)] + low


@kernel
def _number(numbers: Array, gaps: Array, table: Array, codes: Array, distinct: Array) -> int:
    """Fill in the codes and the distinct numbers, and count those."""
    size = 0
    for k, number in enumerate(numbers):
        if not gaps[k] and table[number] < 0:
            table[number], distinct[size] = size, number
            size += 1
        codes[k] = -1 if gaps[k] else table[number]
    return size


def _objects(values: Iterable[Any]) -> pd.Series:
    return pd.Series(list(values), dtype=object)


def _index(text: pa.Array) -> pd.Index:
    return pd.Index(text.to_pandas(), dtype=str if not text.null_count else None)


def _text(value: object) -> str:
    if isinstance(value, float | np.floating) and value.is_integer():
        return str(int(value))
    return value.decode() if isinstance(value, bytes) else str(value)


def _tidy(text: pa.Array) -> pa.Array:
    if isinstance(text, pa.ChunkedArray):
        text = text.combine_chunks()
    text = pc.utf8_trim_whitespace(text)
    disguised = pc.match_substring_regex(text, _DISGUISED_INTEGER)
    if pc.any(disguised).as_py():
        plain = [
            _text(float(label)) if "+" in label else label.partition(".")[0]
            for label in text.filter(disguised).to_pylist()
        ]
        text = pc.replace_with_mask(text, disguised, pa.array(plain, text.type))
    return without_missing(text)
