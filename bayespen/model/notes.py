"""What a model tells the user about the data."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Array
from bayespen.errors import some


@dataclass
class Notes:
    """Sentences in order. The serious ones are also raised as warnings."""

    all: list[str] = field(default_factory=list)
    serious: list[str] = field(default_factory=list)

    def add(self, sentence: str, *, serious: bool = False) -> None:
        """Keep a sentence, once."""
        if sentence not in self.all:
            self.all.append(sentence)
            if serious:
                self.serious.append(sentence)


@dataclass(frozen=True, eq=False)
class Rows:
    """Where each record came from: its row in the file or, from 1, in the DataFrame; and its ID.

    Where a record was joined from rows of a long table, ``cells`` has the rows of some columns.
    """

    numbers: Array
    ids: pd.Series | None
    in_file: bool
    cells: dict[str, Array] = field(default_factory=dict)

    def __getitem__(self, mask: Array) -> "Rows":
        ids = None if self.ids is None else self.ids.iloc[mask]
        cells = {name: numbers[mask] for name, numbers in self.cells.items()}
        return Rows(self.numbers[mask], ids, self.in_file, cells)

    def of(self, column: object) -> "Rows":
        """Return where the cells of one column came from."""
        return replace(self, numbers=self.cells.get(str(column), self.numbers))

    def name(self, position: Any) -> str:
        """Return words such as "row 12 of the file (animal 107)"."""
        who = ""
        if self.ids is not None and not pd.isna(label := self.ids.iloc[position]):
            who = f" ({'ID' if str(self.ids.name).isdecimal() else self.ids.name} {label})"
        return f"row {self.numbers[position]}{' of the file' * self.in_file}{who}"

    def first(self, mask: Array) -> str:
        """Name the first record that is marked, and count the others."""
        more = np.count_nonzero(mask) - 1
        return self.name(int(np.argmax(mask))) + (f" and {more:,} more" if more else "")

    def values(self, values: Array, positions: Array) -> str:
        """List some values, each with its record."""
        return some((f"{values[i]:.10g} in {self.name(i)}" for i in positions), 5)
