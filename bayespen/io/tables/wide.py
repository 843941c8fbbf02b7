"""Read very wide tables, such as genotypes and relationship matrices, some rows at a time."""

import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import chain, islice, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bayespen.arrays import Array
from bayespen.errors import InputError
from bayespen.io.source import PathLike, text_parts
from bayespen.io.tables import numbers
from bayespen.io.tables.cells import SUMMARIES
from bayespen.io.tables.layout import Row, find_separator, find_start, split, usual_width
from bayespen.relationship.labels import fold

_QUOTED_ID = re.compile(rb'"([\w.-]+)"(?!")')
_ID_HEADINGS = ("id", "iid", "animal", "individual", "line", "taxa", "taxon", "sample", "name")


@dataclass(frozen=True, eq=False)
class Part:
    """Some rows of a table, as an Arrow array with a list of cells for each."""

    rows: pa.Array

    def column(self, index: int) -> list[str]:
        """Return the cells of one column."""
        return pc.list_element(self.rows, index).to_pylist()

    def body(self, columns: slice) -> pa.Array:
        """Return the cells of a range of columns, row after row."""
        return pc.list_slice(self.rows, columns.start, columns.stop).flatten()


class WideTable:
    """A table whose first row is known and whose others can be read once.

    Attributes
    ----------
    headings
        The first row below any title. Where R left out the first heading, it is blank.
    sample
        A few of the rows below it.
    """

    def __init__(
        self, path: PathLike, notes: list[str], texts: Iterator[bytes] | None = None
    ) -> None:
        self.name, self._notes = str(path), notes
        # A pipe cannot be opened twice, so a caller that has looked at it hands on its text.
        self._parts = text_parts(path, notes) if texts is None else texts
        lines: list[bytes] = []
        while len(lines) < 8 and (part := next(self._parts, None)) is not None:
            lines += [x for x in part.split(b"\n") if x.strip() and not x.startswith(b"##")]
        few = int(np.clip(300_000 // max(map(len, lines[:50]), default=1), 8, 50))
        text = [line.decode() for line in lines[:few]]
        self._separator = find_separator([line[:400] for line in text])
        numbered = list(split(text, self._separator, self.name))
        rows = [row for _, row in numbered]
        start = 0 if not rows else find_start(rows, self._separator == " ", True)[0]
        self.sample = [row for row in rows[start + 1 :] if row[0][:1] != "#" or len(row) > 2]
        if not self.sample:
            raise InputError(f"{self.name} has no rows below its headings.")
        self.headings = self._completed(rows[start])
        self._first = b"\n".join(lines[numbered[start][0] :])

    def _completed(self, row: Row) -> Row:
        width = usual_width(self.sample)
        row = row[1:] if row[0] == "#" and len(row) > width else row
        if width == len(row) + 1 and any(cells[-1] for cells in self.sample):
            row = ["", *row]
        while len(row) > 1 and not row[-1] and not any(any(r[len(row) - 1 :]) for r in self.sample):
            row.pop()
        return ["" if row[0] == "Unnamed: 0" else row[0], *row[1:]]

    def layout(self) -> tuple[int, slice]:
        """Return the column of IDs and the columns of values.

        The IDs come first, or after an unnamed column of row numbers, or last if so headed.
        """
        if names_ids(self.headings[-1]) and self.headings[0] and not names_ids(self.headings[0]):
            return len(self.headings) - 1, slice(0, len(self.headings) - 1)
        column = int(self._has_row_numbers())
        return column, slice(column + 1, None)

    def _has_row_numbers(self) -> bool:
        if self.headings[0] or len(self.headings) < 3:
            return False
        if not all(row[0].isdigit() and len(row) > 1 for row in self.sample):
            return False
        second = [row[1] for row in self.sample]
        words = to_numbers(pa.array(second)) is None and max(map(len, second)) > 2
        return names_ids(self.headings[1]) or (words and len(set(second)) == len(second))

    def parts(self, headed: bool = True) -> Iterator[Part]:
        """Yield the rows, and before them the first row if it is not ``headed`` after all."""
        if not headed:
            yield Part(pa.array([self.headings], pa.list_(pa.string())))
        first, self._first = self._first, b""
        texts = (text for text in chain([first], self._parts) if text.strip())
        for text, following in pairwise(chain(texts, [b""])):
            rows = self._quick(text)
            rows = self._careful(text) if rows is None else rows
            labels = Part(rows).column(0)
            doubtful = (i for i, label in enumerate(labels) if label in ("", self.headings[0]))
            kept = np.ones(len(rows), dtype=bool)
            for i in doubtful:
                cells = rows[i].as_py()
                kept[i] = any(cells) and not (headed and cells == self.headings)
            if not following and labels and labels[-1].lower().rstrip(":") in SUMMARIES:
                kept[-1] = False
                self._notes.append(
                    f"The last row of {self.name}, {labels[-1]!r}, is a summary and was left out."
                )
            if kept.any():
                yield Part(rows if kept.all() else rows.filter(kept))

    def _quick(self, text: bytes) -> pa.Array | None:
        """Split regular rows with Arrow, or return None if they need a closer look."""
        # Most programs quote only the IDs, and then the other cells need no trimming.
        plain = [_unquoted(line) for line in text.split(b"\n") if line]
        quoted = any(b'"' in line for line in plain)
        if quoted and b'""' in text:
            return None
        lines = pa.array(plain, pa.string())
        if self._separator == " ":
            rows = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines))
        else:
            rows = pc.split_pattern(lines, self._separator)
        if (np.diff(rows.offsets) != len(self.headings)).any():
            return None
        if quoted or any(b != self._separator and b.encode() in text for b in " \t"):
            rows = pa.ListArray.from_arrays(rows.offsets, pc.ascii_trim(rows.values, ' \t"'))
        return rows

    def _careful(self, text: bytes) -> pa.Array:
        width, rows = len(self.headings), []
        for _, row in split(text.decode().split("\n"), self._separator, f"a part of {self.name}"):
            if len(row) >= width and not any(islice(row, width, None)):
                rows.append(row[:width])
            elif row[0][:1] != "#" and row != self.headings[1:]:
                raise InputError(
                    f"The row of {self.name} that starts with {row[0][:40]!r} has {len(row):,} "
                    f"values where {width:,} are expected. Write NA for a missing value."
                )
        return pa.array(rows, pa.list_(pa.string()))


def read_ahead(parts: Iterator[Part]) -> Iterator[Part]:
    """Split each part on a second thread, while the caller converts the one before."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, parts, None)
        while (part := coming.result()) is not None:
            coming = pool.submit(next, parts, None)
            yield part


def _unquoted(line: bytes) -> bytes:
    found = _QUOTED_ID.match(line)
    return found[1] + line[found.end() :] if found else line


def names_ids(heading: object) -> bool:
    """Tell whether a heading is a usual one for IDs."""
    return fold(heading) in _ID_HEADINGS


def to_numbers(text: pa.Array) -> Array | None:
    """Convert small numbers, which have no thousands to separate; return None for other text."""
    values = numbers.plain_numbers(text)
    if values is None and numbers.might_be_numbers(text[:256]):
        plain = pc.replace_substring(pc.replace_substring(text, ",", "."), "−", "-")
        return numbers.plain_numbers(plain)
    return values


def first_non_number(text: pa.Array) -> int:
    """Return the position of the first cell that `to_numbers` fails on."""
    low, high = 0, len(text)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if to_numbers(text[low:middle]) is None else (middle, high)
    return low
