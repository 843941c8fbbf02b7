"""One description of an object, shown as aligned text in a terminal and as HTML in a notebook."""

import html
import locale
import math
import re
import sys
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
import pandas as pd

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")
# Beyond this many traits, printing and figures give summaries in place of whole matrices.
MOST_TRAITS = 12
_SIGNS = {"−": "-", "×": "x", "≤": "<=", "≥": ">=", "∞": "inf", "…": "...", "½": "1/2"}


@dataclass(frozen=True, eq=False)
class Section:
    """A titled paragraph, list of lines or table. A table shows its index unless it is a range."""

    title: str = ""
    body: str | list[str] | pd.DataFrame = field(default="")


class Printable:
    """Gives text and HTML forms to a class that implements ``_sections``."""

    def _sections(self) -> list[Section]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return encodable(to_text(self._sections()))

    def _repr_html_(self) -> str:
        return to_html(self._sections())


def number(value: float) -> str:
    """Format to four significant digits, keeping all digits before the point. NaN is blank."""
    if isinstance(value, Integral):
        return f"{value:,}"
    if math.isnan(value):
        return ""
    if value == 0:
        return "0"
    if 999.95 <= abs(value) < 1e9:
        return f"{value:.0f}"
    return f"{value:#.4g}"


def numbers(values: Any) -> str:
    """Write a number, or nested lists of them, for a sentence: ``0.25``, ``(1, 0.5)``."""
    if np.ndim(values) == 0:
        return f"{float(values):.4g}"
    return numbers(values[0]) if len(values) == 1 else f"({', '.join(map(numbers, values))})"


def count(size: int, noun: str) -> str:
    """Write a count with its noun: ``1 record``, ``1,200 records``."""
    return f"{size:,} {noun}{'' if size == 1 else 's'}"


def _spelt_out(character: str) -> str:
    name = unicodedata.name(character, "")
    if name.startswith("GREEK"):
        return name.split()[-1].lower().replace("lamda", "lambda")
    plain = unicodedata.normalize("NFKD", _SIGNS.get(character, character))
    return plain if plain.isascii() else character.encode("ascii", "backslashreplace").decode()


def encodable(text: str) -> str:
    """Spell out what standard output or a new text file could not hold: ψ as psi, on Windows."""
    encodings = {
        getattr(sys.stdout, "encoding", None) or "utf-8",
        locale.getpreferredencoding(False),
    }
    lost = {c for c in set(text) for name in encodings if not c.encode(name, "ignore")}
    return text.translate({ord(character): _spelt_out(character) for character in lost})


def to_text(sections: Iterable[Section]) -> str:
    """Lay out sections as plain text. The body of a titled section is indented."""
    blocks = []
    for section in sections:
        body = section.body
        lines = _table_lines(body) if isinstance(body, pd.DataFrame) else _lines(body)
        if section.title:
            lines = [_cell(section.title), *(f"  {line}".rstrip() for line in lines)]
        if lines:
            blocks.append("\n".join(lines))
    return "\n\n".join(blocks)


def to_html(sections: Iterable[Section]) -> str:
    """Lay out sections as an HTML fragment in which all text is escaped."""
    parts = []
    for section in sections:
        if section.title:
            parts.append(f"<h4>{html.escape(_cell(section.title))}</h4>")
        if isinstance(section.body, pd.DataFrame):
            parts.append(_table_html(section.body))
        elif lines := _lines(section.body):
            parts.append(f"<p>{'<br>'.join(map(html.escape, lines))}</p>")
    # These two classes stop notebooks from typesetting names that contain dollar signs.
    return f'<div class="bayespen tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _cell(value: object) -> str:
    if value is None or value is pd.NA:
        return ""
    if isinstance(value, tuple):
        return " ".join(map(_cell, value)).strip()
    if isinstance(value, Real) and not isinstance(value, bool):
        return number(value)  # type: ignore[arg-type]
    # A name from a file must not be able to steer the terminal.
    return _CONTROL.sub(" ", str(value))


def _lines(body: str | list[str]) -> list[str]:
    return [_cell(line) for line in (body.splitlines() if isinstance(body, str) else body)]


def _columns(frame: pd.DataFrame) -> list[tuple[list[str], bool]]:
    """Return the cells of each column, heading first, and whether to align them right."""
    columns = []
    if not isinstance(frame.index, pd.RangeIndex):
        for level, name in enumerate(frame.index.names):
            labels = map(str, frame.index.get_level_values(level))
            columns.append(([_cell(name), *map(_cell, labels)], False))
    for name, values in frame.items():
        words = any(isinstance(value, str) and value[:1].isalpha() for value in values)
        heading = _cell(name if isinstance(name, tuple) else str(name))
        columns.append(([heading, *map(_cell, values)], not words))
    return columns


def _table_lines(frame: pd.DataFrame) -> list[str]:
    padded = []
    for cells, right in _columns(frame):
        width = max(map(len, cells))
        padded.append([cell.rjust(width) if right else cell.ljust(width) for cell in cells])
    return ["  ".join(row).rstrip() for row in zip(*padded, strict=True)]


def _table_html(frame: pd.DataFrame) -> str:
    tagged = []
    for cells, right in _columns(frame):
        style = f'style="text-align:{"right" if right else "left"}"'
        heading, *body = map(html.escape, cells)
        tagged.append([f"<th {style}>{heading}</th>", *(f"<td {style}>{c}</td>" for c in body)])
    rows = [f"<tr>{''.join(row)}</tr>" for row in zip(*tagged, strict=True)]
    return f"<table><thead>{''.join(rows[:1])}</thead><tbody>{''.join(rows[1:])}</tbody></table>"


class Frozen(Printable):
    """Refuses assignment and keeps its arrays read-only, also after pickling."""

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A {type(self).__name__} cannot be changed. Build a new one.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        for value in state.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        self.__dict__.update(state)

    @classmethod
    def _trusted(cls, **state: Any) -> Self:
        """Build an instance from attributes that are known to be valid."""
        instance = cls.__new__(cls)
        instance.__setstate__(state)
        return instance

    def _changed(self, **changes: Any) -> Self:
        """Return a copy with other attributes, which are known to be valid."""
        return self._trusted(**self.__dict__ | changes)
