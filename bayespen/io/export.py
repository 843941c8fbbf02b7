"""Write CSV and JSON, and replace any file whole or not at all."""

import json
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from bayespen.errors import InputError
from bayespen.io.source import PathLike


def as_text(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky else cell


def from_text(cell: str) -> str:
    """Undo `as_text`."""
    return cell[1:] if as_text(cell[1:]) == cell else cell


def _as_texts(column: pd.Series) -> pd.Series:
    if pd.api.types.is_numeric_dtype(column):
        return column
    # A long table repeats a few names, and as a rule none of them needs a change.
    names = isinstance(column.dtype, pd.StringDtype)
    return (
        column if names and all(as_text(c) is c for c in column.unique()) else column.map(as_text)
    )


def write_csv(table: pd.DataFrame, path: PathLike) -> None:
    """Write a table as UTF-8 CSV, whole or not at all, so that names stay text in a spreadsheet.

    Parameters
    ----------
    table
        Any DataFrame, such as a result's ``to_frame()``. Numbers keep all their digits. Row labels
        are written unless they only number the rows.
    path
        The file.
    """
    if any(table.index.names) or not pd.api.types.is_integer_dtype(table.index):
        table = table.reset_index(allow_duplicates=True)
    safe = table.apply(_as_texts)
    with atomic_write(path) as temporary:
        # With CRLF as the line end, a cell that holds either character is quoted.
        safe.rename(columns=as_text).to_csv(temporary, index=False, lineterminator="\r\n")


def json_text(content: Any) -> str:
    """Return strict JSON in ASCII, which any terminal or pipe can carry."""
    return _indented(content, "\n")


def _indented(value: Any, start: str) -> str:
    """Do as ``json.dumps(indent=2)``, but hand whole rows of a matrix to the compiled encoder."""
    inner = start + "  "
    if isinstance(value, dict) and value:
        items = (json.dumps({key: 0})[1:-2] + _indented(own, inner) for key, own in value.items())
        return "{" + inner + f",{inner}".join(items) + start + "}"
    if not isinstance(value, list | tuple) or not value:
        return json.dumps(value, allow_nan=False)
    if set(map(type, value)) <= {float, type(None)}:
        body = json.dumps(value, allow_nan=False, separators=(f",{inner}", ":"))[1:-1]
    else:
        body = f",{inner}".join(_indented(item, inner) for item in value)
    return f"[{inner}{body}{start}]"


def write_json(content: Any, path: PathLike) -> None:
    """Write an object as JSON."""
    with atomic_write(path) as temporary:
        temporary.write_text(json_text(content) + "\n", encoding="utf-8")


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path that replaces ``path`` if the block ends without an error.

    The temporary name ends like the final one, so writers that go by the suffix still work.
    Missing folders are created.
    """
    target = Path(os.path.realpath(Path(path).expanduser()))
    temporary = target.parent / f".{secrets.token_hex(4)}.{target.name}"
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"Cannot write {path}: it exists and is not an ordinary file.")
        target.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        with suppress(OSError):
            temporary.unlink()
