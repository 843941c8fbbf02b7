"""Reading one column of the data as numbers or as a factor."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api.types import is_numeric_dtype

from bayespen.arrays import Array
from bayespen.display import count
from bayespen.errors import InputError, some
from bayespen.io.tables import numbers
from bayespen.model.notes import Notes, Rows
from bayespen.relationship.labels import encode

ANSWERS = (("no", "yes"), ("n", "y"), ("false", "true"), ("f", "t"), ("absent", "present"))
# The signs before a censored value, as in >28 and <0.1.
ABOVE, BELOW = "[>＞≥≧⩾]=?", "[<＜≤≦⩽]=?"


def as_trait(column: pd.Series, missing: Sequence[float | str], rows: Rows, notes: Notes) -> Array:
    """Return a trait as floats. Answers such as no and yes become 0 and 1."""
    if column.dtype.kind in "mM":
        raise InputError(f"Trait {column.name!r} holds dates or times. Convert it to a number.")
    if not is_numeric_dtype(column):
        codes, labels = encode(column)
        gaps = labels.isin([c if isinstance(c, str) else f"{c:.15g}" for c in missing])
        words = labels.str.lower()
        cut = np.append(labels.str.match(rf"(?:{ABOVE}|{BELOW})\s*\S") & ~gaps, False)[codes]
        if cut.any():
            raise InputError(
                f"Column {column.name!r} must hold numbers, but {rows.name(cut.argmax())} has "
                f"{labels[codes[cut.argmax()]]!r} ({count(int(cut.sum()), 'such value')}). For "
                f'values beyond a limit, give response={{"{column.name}": "censored"}} (--response '
                f"{column.name}=censored). Leaving them out would bias the estimates."
            )
        for no, yes in ANSWERS:
            if (words.isin([no, yes]) | gaps).all() and not gaps.all():
                notes.add(f"In trait {column.name!r}, {yes} was read as 1 and {no} as 0.")
                return np.append(np.where(gaps, np.nan, words == yes), np.nan)[codes]
    return as_numbers(column, missing, rows)


def as_numbers(column: pd.Series, missing: Sequence[float | str], rows: Rows) -> Array:
    """Return a column as floats, with NaN for gaps and for the ``missing`` codes."""
    if is_numeric_dtype(column):
        values = column.to_numpy(float, na_value=np.nan)
    else:
        values, bad, text = _parse(column, [code for code in missing if isinstance(code, str)])
        if bad.any():
            example = text[int(np.argmax(bad))].as_py()
            advice = "Correct it, or declare it as a code for missing values."
            if re.match(numbers.AMBIGUOUS, example):
                advice = (
                    "Its comma could mark decimals or thousands: save the file with decimal "
                    "points, or load it with bayespen.io.read_table and give decimal."
                )
            elif re.match(numbers.pattern(","), example):
                advice = "The column mixes decimal commas and points."
            elif np.isnan(values).all():
                advice = "For classes, give response (--response): binary or ordinal."
            raise InputError(
                f"Column {column.name!r} must hold numbers, but {rows.name(bad.argmax())} has "
                f"{example!r} ({count(int(bad.sum()), 'such value')}). {advice}"
            )
    codes = [code for code in missing if not isinstance(code, str)]
    if codes:
        values = np.where(np.isin(values, codes), np.nan, values)
    if np.isinf(values).any():
        row = rows.first(np.isinf(values))
        raise InputError(f"Column {column.name!r} has an infinite value in {row}.")
    return values


def as_factor(column: pd.Series) -> pd.Categorical:
    """Return a column as levels: in the order of a Categorical, else of numbers, else of text."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        positions, levels = encode(column.cat.categories)
        return pd.Categorical.from_codes(np.append(positions, -1)[column.cat.codes], levels)
    codes, levels = encode(column)
    text = pa.array(levels.array, pa.large_string())
    if (values := numbers.plain_numbers(text)) is None:
        values = numbers.plain_numbers(pc.replace_substring(text, ",", "."))
    if values is None:
        order = levels.argsort()
    elif not (np.diff(values[order := np.argsort(values, kind="stable")]) > 0).all():
        order = np.lexsort((levels.argsort().argsort(), values))
    ranks = np.full(len(order) + 1, -1)
    ranks[order] = np.arange(len(order))
    return pd.Categorical.from_codes(ranks[codes], levels[order])


def is_covariate(column: pd.Series, missing: list[str]) -> bool:
    """Tell whether a column that a formula names without C() holds numbers and not levels."""
    if is_numeric_dtype(column) or (column.dtype == object and _holds_numbers(column)):
        return column.dtype.kind != "b"
    if column.dtype.kind in "mM":
        raise date_error(column.name)
    if not isinstance(column.dtype, pd.CategoricalDtype):
        # One slip of the keyboard must not turn a covariate into a factor with a level per value.
        values, bad, text = _parse(column.drop_duplicates(), missing)
        wrong = text.filter(bad).to_pylist()
        if not wrong and column.isin(missing).any():
            return bool(np.isfinite(values).any())
        numeric = np.isfinite(values).sum() + sum(
            bool(re.match(numbers.AMBIGUOUS, w)) for w in wrong
        )
        if wrong and numeric > 2 * len(text) / 3 and (numeric > 10 or (values % 1 > 0).any()):
            raise InputError(
                f"Column {column.name!r} holds numbers, but also {some(map(repr, wrong), 3)}. "
                f"Correct that for a covariate, or write C({column.name}) for a factor."
            )
    return False


def looks_like_code(values: Array) -> bool:
    """Tell whether numbers are whole and few enough to be labels of groups."""
    distinct = pd.unique(values)
    return bool((distinct % 1 == 0).all() and len(distinct) <= max(len(values) / 3, 3))


def _holds_numbers(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column) in ("integer", "floating", "mixed-integer-float")


def _parse(column: pd.Series, missing: list[str]) -> tuple[Array, Array, pa.Array]:
    words = column.astype("string").str.strip()
    text = pa.array(words.mask(words.isin(missing)).to_numpy(object, na_value=None), pa.string())
    marks = numbers.decimal_marks(text)
    return *numbers.parse(text, "," if marks == {","} else None), text


_YEAR, _MONTH, _DAY = r"(?:1[89]|20)\d\d", r"(?:0?[1-9]|1[0-2])", r"(?:0?[1-9]|[12]\d|3[01])"
_MONTHS = "jan|f[eé][bv]|m[aä]r|a[bpv]r|ma[iy]|jui?[nl]|a[uog]|sep|o[ck]t|nov|d[eéi][cz]|ene"
_NAME = rf"(?:{_MONTHS})[a-zéû]*\.?"
_ANY_YEAR, _GAP = rf"(?:{_YEAR}|\d\d)", r"(?:[-/. ]|[.,] | de )"
_DATE = "|".join(
    [
        _GAP.join([_ANY_YEAR, f"(?:{_MONTH}|{_NAME})", _DAY]),
        _GAP.join([_DAY, _DAY, _ANY_YEAR]),
        rf"{_DAY}(?:st|nd|rd|th)?{_GAP}?{_NAME}(?:{_GAP}?{_ANY_YEAR})?",
        rf"{_NAME}{_GAP}{_DAY}(?:st|nd|rd|th)?{_GAP}{_ANY_YEAR}",
        rf"{_NAME}{_GAP}{_DAY}|{_DAY}/{_DAY}",
        rf"{_YEAR}年{_MONTH}月{_DAY}日",
    ]
)
_TIME = r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)? ?(?:[ap]m|z|utc|[-+]\d\d:?\d\d)?"
_SPELLINGS = rf"(?:(?:[a-z]+day,? |[a-z]{{3}},? )?(?:{_DATE})(?:(?:t|,? ){_TIME})?|{_TIME})"
# Other spellings may be codes: 2019-2-5 for year, season and herd, or Jan-20 for a month.
_PLAIN = r"\D\d{4}|[:年]|\d.*[A-Za-z]|[A-Za-z].*\d\D+\d|\d\d\D\d\d\D\d\d|\d/\d+/\d"
_LATE_DAY = r"\b(?:2[6-9]|3[01])\b"
_FEW = 12


def date_error(name: object) -> InputError:
    """Build the error for a column of dates that a formula names without C()."""
    return InputError(
        f"Column {name!r} holds dates or times. Convert it to a number, such as days, "
        f"or write C({name}) for a factor."
    )


def check_date_levels(name: str, factor: pd.Categorical, notes: Notes) -> None:
    """Refuse dates written as text, or warn if they may be meant as groups."""
    levels = factor.categories
    if not len(levels) or levels[:500].str.lower().str.fullmatch(_SPELLINGS).mean() < 0.8:
        return
    plain = levels[:500].str.contains(_PLAIN).mean() > 0.8
    many = len(levels) > max(_FEW, len(factor) / 10)
    if plain and many:
        raise date_error(name)
    if not plain and not (many and levels.str.contains(_LATE_DAY).any()):
        return
    notes.add(
        f"{name!r} {'holds' if plain else 'seems to hold'} dates or times, and is fitted as a "
        f"factor of {len(levels)} levels. For a trend, convert it to a number, such as days. To "
        f"confirm the factor, write C({name}).",
        serious=True,
    )


def note_date_numbers(name: str, values: Array, notes: Notes) -> None:
    """Warn of a covariate such as 20210423, which leaps at the end of each month."""
    values = values[values > 9999]
    if not len(values) or (values[:64] % 1).any():
        return
    distinct = pd.Series(pd.unique(values)[:500]).map("{:.0f}".format)
    month, day = r"(?:0[1-9]|1[0-2])", r"(?:0[1-9]|[12]\d|3[01])"
    # The shorter forms need more values before chance is ruled out.
    forms = {
        "yyyymmdd": (rf"{_YEAR}{month}{day}(?:\d{{4}}|\d{{6}})?", 2),
        "ddmmyyyy or mmddyyyy": (rf"{_DAY}{day}{_YEAR}", 3),
        "yyyymm": (rf"{_YEAR}{month}", 6),
        "yymmdd": (rf"\d\d?{month}{day}", 10),
    }
    for form, (pattern, least) in forms.items():
        if len(distinct) >= least and distinct.str.fullmatch(pattern).mean() > 0.95:
            notes.add(
                f"Column {name!r} seems to hold dates written as {form}, such as {distinct[0]}, "
                "and is fitted as that number. Convert it to days, or write "
                f"C({name}) for a factor.",
                serious=True,
            )
            return
