"""Results on standard output and under ``--out``."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bayespen.cli.messages import say
from bayespen.cli.options import RunOptions
from bayespen.errors import InputError

if TYPE_CHECKING:
    from bayespen.model import Model
    from bayespen.report import Comparison

_FILES = ("results.json", "estimates.csv", "comparison.png")


def check_folder(run: RunOptions) -> None:
    """Fail now, not after the work, if the results could not be written. Nothing is created."""
    if run.out is None:
        return
    folder = run.out.expanduser().absolute()
    try:
        nearest = next(path for path in (folder, *folder.parents) if path.exists())
        if not nearest.is_dir():
            raise InputError(f"--out needs a folder, and {nearest} is a file.")
        for path in (folder / name for name in _FILES):
            if path.exists() and not path.is_file():
                raise InputError(f"Cannot write {path}: it exists and is not an ordinary file.")
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(f"Cannot write to {run.out}: {error.strerror or error}.") from None


def deliver(
    run: RunOptions,
    model: "Model",
    comparison: "Comparison",
    content: dict[str, Any],
    shown: Sequence[object],
) -> None:
    """Print ``content`` as JSON, or else the objects ``shown``, and write the files."""
    from bayespen.io.export import json_text

    content = {**content, "model": model.to_dict()}
    # A closed pipe must not cost the files, nor a full disk the printed results.
    try:
        print(json_text(content) if run.json else "\n\n".join(map(str, shown)), flush=True)
    finally:
        if run.out is not None:
            _write(run.out, content, comparison)


def _write(folder: Path, content: dict[str, Any], comparison: "Comparison") -> None:
    from bayespen.io import atomic_write
    from bayespen.io.export import write_csv, write_json

    results, estimates, figure = (folder / name for name in _FILES)
    write_json(content, results)
    write_csv(comparison.to_frame(), estimates)
    with atomic_write(figure) as temporary:
        comparison.plot().savefig(temporary, dpi=150)
    say(f"Wrote {', '.join(_FILES)} to {folder}.")
