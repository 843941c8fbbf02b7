"""The options of ``predict`` that rank candidates on an index."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from bayespen.cli.values import assignments, option, split_names
from bayespen.errors import InputError


@dataclass(frozen=True)
class IndexOptions:
    """The economic weights, the candidates, and how many are selected."""

    index: Annotated[
        list[str] | None, option("A=X,B=Y", "Rank on an index with these economic weights.")
    ] = None
    select: Annotated[
        float | None, option("X", "Give the response if this share or number is selected.")
    ] = None
    candidates: Annotated[
        Path | None, option("FILE", "A table whose --id column has the candidates. Default: all.")
    ] = None

    def request(self, column: str | None) -> dict[str, Any]:
        """Return the arguments of `Prediction.index`, if any. ``column`` is that of the IDs."""
        from bayespen.io import read_table
        from bayespen.relationship.labels import find_column

        if not self.index:
            if self != IndexOptions():
                raise InputError("--select and --candidates need --index, as in milk=1,fat=20.")
            return {}
        if column is None:
            raise InputError("--index needs breeding values, and so --id.")
        given = assignments("--index", "TRAIT=WEIGHT", split_names(self.index))
        try:
            request: dict[str, Any] = {"weights": {k: float(text) for k, text in given.items()}}
        except ValueError:
            raise InputError(
                f"--index takes numbers, as in milk=1,fat=20; not {','.join(self.index)!r}."
            ) from None
        if self.select is not None:
            request["selected"] = int(self.select) if self.select.is_integer() else self.select
        if self.candidates is not None:
            table = read_table(self.candidates, labels=[column])
            request["candidates"] = table[find_column(column, table.columns, str(self.candidates))]
        return request
