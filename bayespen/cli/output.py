"""Results on standard output and under ``--out``."""

import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

import bayespen as bp
from bayespen.cli.means import Further
from bayespen.cli.messages import say, working
from bayespen.cli.options import RunOptions
from bayespen.errors import InputError

if TYPE_CHECKING:
    from bayespen.model import Model

_RESULTS = ("reml", "map", "adaptive", "posterior")
_FILES = (
    *(f"{name}.nc" for name in (*_RESULTS, "study", "sensitivity")),
    "report.html",
    "results.json",
    "estimates.csv",
    "comparison.png",
    "breeding_values.csv",
    "fixed_effects.csv",
    "random_effects.csv",
    "fitted_values.csv",
    "variogram.csv",
    "field.png",
    "means.csv",
    "wald.csv",
)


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


def deliver_so_far(
    run: RunOptions, model: "Model", results: dict[str, Any], output: TextIO
) -> None:
    """Print the last of the results, and save it, so that a run that is stopped keeps it."""
    from bayespen.io.export import write_csv, write_json

    name, result = list(results.items())[-1]
    if run.out is not None:
        summary = bp.compare(**results)
        bp.save(result, run.out / f"{name}.nc")
        content = {**summary.to_dict(), "model": model.to_dict(), "unfinished": True}
        write_json(content, run.out / "results.json")
        write_csv(summary.to_frame(), run.out / "estimates.csv")
    shown = [model, result] if len(results) == 1 else [result]
    # A closed pipe must not stop the work. The final print will report it.
    with suppress(OSError):
        print(*shown, "", sep="\n\n", end="", file=output, flush=True)


def deliver(
    run: RunOptions,
    model: "Model | None",
    results: dict[str, Any],
    summary: Any,
    shown: Sequence[object],
    by_name: bool = False,
    page: Callable[[Path], None] | None = None,
    further: Further | None = None,
) -> None:
    """Print the summary as JSON, or else the objects ``shown``, and write the files.

    ``results`` holds the fits and posteriors by name; breeding values come from the last.
    ``summary`` has their table and figure. Unless ``by_name``, one result is the whole JSON.
    ``page`` writes the report of a summary that is of several models.
    """
    from bayespen.io.export import json_text

    evidence, further = None, further or Further()
    shown = [*shown, *further.shown]
    if model is not None and "psi_grid" in getattr(results.get("posterior"), "attrs", {}):
        with working():
            evidence = bp.psi_evidence(results["posterior"], model)
        shown = [*shown, evidence]
    content: dict[str, Any] = {}
    # With many traits, the errors of all estimates take longer than a printed summary.
    if run.json or run.out is not None:
        content = summary.to_dict()
        if evidence is not None:
            content["posterior"]["psi_evidence"] = evidence.to_dict()
        if list(content) == list(results)[:1] and not by_name:
            content = content[next(iter(results))]
        content = {**({"simulated": True} if "truth" in content else {}), **content}
        content |= further.content
        if model is not None:
            content["model"] = model.to_dict()
    # A closed pipe must not cost the files, nor a full disk the printed results.
    try:
        print(json_text(content) if run.json else "\n\n".join(map(str, shown)), flush=True)
    finally:
        if run.out is not None:
            say("Writing the report and the results.")
            with working():
                further.write(run.out)
                _write(run.out, model, results, summary, content, page)
            say(f"Wrote the results to {run.out}.")


def _write(
    folder: Path,
    model: "Model | None",
    results: dict[str, Any],
    summary: Any,
    content: dict[str, Any],
    page: Callable[[Path], None] | None,
) -> None:
    from bayespen.comparison.report import write_page, write_summary
    from bayespen.comparison.sensitivity_result import Sensitivity
    from bayespen.io import atomic_write
    from bayespen.io.export import write_csv, write_json

    write_json(content, folder / "results.json")
    write_csv(summary.to_frame(), folder / "estimates.csv")
    with atomic_write(folder / "comparison.png") as temporary:
        summary.plot().savefig(temporary, dpi=150)
    if model is not None and isinstance(summary, Sensitivity):
        bp.save(summary, folder / "sensitivity.nc")
        bp.write_report(folder / "report.html", model, sensitivity=summary)
        return
    if page is not None:
        page(folder / "report.html")
        return
    if model is None or not results:
        if model is None:
            bp.save(summary, folder / "study.nc")
        write_summary(folder / "report.html", model, summary)
        return
    for name, result in results.items():
        bp.save(result, folder / f"{name}.nc")
    if stale := [f"{n}.nc" for n in _RESULTS if n not in results and (folder / f"{n}.nc").exists()]:
        say(f"Warning: {', '.join(stale)} in {folder} came from an earlier run.")
    made: dict[int, Any] = {}

    def predicted(source: Any) -> Any:
        if id(source) not in made:
            made[id(source)] = bp.predict(source, model)
        return made[id(source)]

    write_page(folder / "report.html", model, results, predicted)
    try:
        prediction = predicted(result)
    except InputError as error:
        say(f"Warning: no breeding values or other effects were written. {error}")
        return
    write_prediction(folder, prediction, name)


def write_prediction(folder: Path, prediction: Any, name: str) -> None:
    """Write the effects, fitted values and residuals, with the name of their source."""
    from bayespen.io import atomic_write
    from bayespen.io.export import write_csv

    for stem, table in (tables := prediction._tables()).items():
        write_csv(table.assign(source=name), folder / f"{stem}.csv")
    if "variogram" in tables:
        from bayespen.report.field import MOST_FIELDS, plot_fields

        if len(sites := prediction._sites()) > MOST_FIELDS:
            say(f"field.png has the first {MOST_FIELDS} of {len(sites):,} fields and traits.")
        with atomic_write(folder / "field.png") as temporary:
            plot_fields(sites[:MOST_FIELDS]).savefig(temporary)
