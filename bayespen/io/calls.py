"""From genotype calls, as numbers or letters, to allele counts."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from bayespen.arrays import Array
from bayespen.errors import InputError, unknown
from bayespen.io.numbers import without_gaps
from bayespen.io.wide import first_non_number, to_numbers

# The lowest and highest value of each coding.
CODINGS = {"012": (0, 2), "-101": (-1, 1), "01": (0, 1)}
# H stands for either allele of a heterozygote, D and I for a deletion and an insertion.
ALLELES = "ABCDGITH"
_IUPAC = {"R": "AG", "Y": "CT", "S": "CG", "W": "AT", "K": "GT", "M": "AC"}


def letter_code(call: str | None) -> float | None:
    """Return 8a + b for the places of a call's two alleles, NaN for a gap, or None if no call."""
    letters = re.sub("[/|:_ ]", "", (call or "").upper())
    if len(letters) <= 2 and (not letters or set(letters) & set("N.-?") or set(letters) == {"0"}):
        return np.nan
    letters = _IUPAC.get(letters, letters * 2 if len(letters) == 1 else letters)
    if len(letters) != 2 or not set(letters) <= set(ALLELES):
        return None
    return 8 * ALLELES.index(letters[0]) + ALLELES.index(letters[1])


def count_letters(codes: Array) -> tuple[Array, Array, Array]:
    """Count, in markers by individuals, each marker's alphabetically later allele.

    Also returns that allele's place in `ALLELES`, and which markers have at most two.
    """
    gaps = np.isnan(codes)
    first, second = np.divmod(np.where(gaps, 63, codes).astype(np.int8), 8)
    seen = np.array([((first == a) | (second == a)).any(axis=1) for a in range(7)])
    # Where only A and H occur, the later allele is the B that H implies.
    counted = np.maximum(6 - np.argmax(seen[::-1], axis=0), 1)
    counts = (first == counted[:, None]).astype(np.float32) + (second == counted[:, None])
    counts[first == 7] = 1
    counts[gaps] = np.nan
    return counts, counted, seen.sum(axis=0) <= 2


class Calls:
    """Decodes the cells of one table, and tells its coding once all have been seen."""

    def __init__(self, name: str, coding: str | None, missing: Sequence[Any]) -> None:
        if coding is not None and coding not in CODINGS:
            raise unknown("coding", coding, CODINGS)
        self.name, self.coding, self.lettered = name, coding, False
        self._words = [str(code) for code in missing]
        coded = (to_numbers(pa.array([word])) for word in self._words)
        self._numbers = [code[0] for code in coded if code is not None]
        self._low, self._high = np.inf, -np.inf

    def from_text(self, text: pa.Array, rows: Sequence[str], columns: Sequence[str]) -> Array:
        """Return a matrix of numbers, or of letter codes, from cells given row after row."""
        encoded = text.dictionary_encode()
        distinct, places = encoded.dictionary, np.asarray(encoded.indices)
        if self._words:
            words = distinct.to_pylist()
            distinct = pa.array(["" if word in self._words else word for word in words], text.type)
        shape = len(rows), len(columns)
        if not self.lettered and (values := to_numbers(distinct)) is not None:
            return self.from_numbers(values[places].reshape(shape), rows, columns)
        codes = [letter_code(call) for call in without_gaps(distinct).to_pylist()]
        if None not in codes and self._low > self._high:
            self.lettered = True
            return np.array(codes, dtype=np.float32)[places].reshape(shape)
        lettered = self.lettered or (self._low > self._high and to_numbers(distinct[:1]) is None)
        wrong = codes.index(None) if lettered else first_non_number(distinct)
        cell = int(np.argmax(places == wrong))
        raise self._error(repr(text[cell].as_py()), cell, rows, columns)

    def from_numbers(self, values: Array, rows: Sequence[str], columns: Sequence[str]) -> Array:
        """Return a matrix with NaN for the missing codes, having checked its range."""
        if self._numbers:
            values = np.where(np.isin(values, self._numbers), np.nan, values)
        low, high = CODINGS[self.coding] if self.coding else (-1, 2)
        wrong = (values < low) | (values > high)
        if wrong.any():
            cell = int(np.argmax(wrong))
            raise self._error(f"{values.flat[cell]:g}", cell, rows, columns)
        self._low = np.fmin.reduce(values, axis=None, initial=self._low)
        self._high = np.fmax.reduce(values, axis=None, initial=self._high)
        return values

    def limits(self) -> tuple[int, int]:
        """Return the numbers that stand for the two homozygotes."""
        low, high = self._low, self._high
        if self.coding or low > high:
            return CODINGS[self.coding or "012"]
        if low < 0 and high > 1:
            raise InputError(
                f"The genotypes in {self.name} run from {low:g} to {high:g}, which fits neither "
                "0/1/2 nor −1/0/1. If −1 is a missing call, declare it with missing=-1, or with "
                "`bayespen kinship --missing -1`."
            )
        if high - low <= 1 and high > low:
            raise InputError(
                f"The genotypes in {self.name} only run from {low:g} to {high:g}, so their coding "
                "is ambiguous. Give coding= (or `bayespen kinship --coding`): 01 if 0 and 1 are "
                "the two homozygotes, 012 for allele counts, or -101."
            )
        return CODINGS["-101" if low < 0 else "012"]

    def _error(
        self, value: str, cell: int, rows: Sequence[str], columns: Sequence[str]
    ) -> InputError:
        row, column = divmod(cell, len(columns))
        return InputError(
            f"{self.name} has {value} in row {rows[row]!r}, column {columns[column]!r}. Genotypes "
            "are all numbers (0 to 2, or −1 to 1) or all letters (AG, A/G). If this is a missing "
            "call, declare it with missing=, or with `bayespen kinship --missing`."
        )
