"""One self-contained HTML report."""

import base64
import html
import io
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from bayespen.display import Section, to_html
from bayespen.errors import ConvergenceWarning, InputError
from bayespen.io import atomic_write
from bayespen.io.source import PathLike
from bayespen.likelihood import engine_for
from bayespen.model import Model
from bayespen.reml.result import Fit
from bayespen.report.comparison import compare
from bayespen.report.entries import entries_of
from bayespen.report.methods import diagnosis, methods_text
from bayespen.report.path import path as penalty_path

Chapter = tuple[str, str]

# Beyond this many operations an evaluation takes seconds, and a path far longer than the fit.
_COSTLY = 5e9

_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; \
style-src 'unsafe-inline'">
<title>bayespen report</title>
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
  max-width: 64rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h2 { margin-top: 2.5rem; border-bottom: 2px solid #0072B2; }
h4 { margin: 1.4rem 0 0.3rem; }
nav a { margin-right: 1rem; color: #0072B2; white-space: nowrap; }
table { display: block; overflow-x: auto; border-collapse: collapse; font-size: 0.9rem;
  font-variant-numeric: tabular-nums; }
th, td { padding: 0.15rem 0.7rem; white-space: nowrap; }
th { border-bottom: 1px solid #777; }
tbody tr:nth-child(even) { background: #f3f3f3; }
img { max-width: 100%; margin-top: 1rem; }
.alarm { border-left: 5px solid #D55E00; background: #fdf0e6; padding: 0.6rem 1rem; }
</style></head><body><h1>bayespen report</h1>
"""


def _image(figure: Any, description: str) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    data = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{html.escape(description)}" src="data:image/png;base64,{data}">'


def _paragraph(text: str) -> str:
    return to_html([Section(body=text)])


def _bullets(lines: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{html.escape(line)}</li>' for line in lines)}</ul>"


def _path(fit: Fit) -> str:
    assert fit.penalty is not None
    if engine_for(fit.model.design).operations > _COSTLY or fit._fixed.any():
        return _paragraph("The path is left out for a model this large, or with fixed covariances.")
    if not fit.penalty.psi and fit.penalty.psi_residual:
        return _paragraph("The path is left out, as only the residual part is penalized.")
    middle = fit.penalty.psi or 1.0
    values = [0.0, *(middle * np.geomspace(1 / 64, 64, 13))]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            found = penalty_path(fit.model, fit.penalty, values, rank=fit._allowed_ranks[0])
    except InputError as error:
        return _paragraph(f"There is no path. {error}")
    text = "ψ = 0 is plain REML. An estimate that moves far along the path leans on the penalty."
    if not found.estimates["converged"].all():
        text += " Some of these fits DID NOT CONVERGE."
    return _paragraph(text) + _image(found.plot(), "The estimates along ψ")


def _chapters(model: Model, results: Mapping[str, Any]) -> Iterator[Chapter]:
    comparison = compare(**results)
    if sorted(comparison.traits) != sorted(model.traits):
        raise InputError("The results are of other traits than the model's.")
    notes = [line for name, result in results.items() for line in diagnosis(name, result)]
    yield "Diagnostics and warnings", _bullets([*notes, *(f"data: {n}" for n in model.notes)])
    yield "Model and data", model._repr_html_()
    tables = [section for section in comparison._sections() if section.title != "Notes"]
    # A terminal shows the end of the output, and a page its start: here the long tables go last.
    tables.sort(key=lambda section: section.title.startswith("Covariance: "))
    yield "Estimates", _image(comparison.plot(), "Estimates with 95% intervals") + to_html(tables)
    fits = [result for result in results.values() if isinstance(result, Fit)]
    if fits and any(getattr(r, "attrs", {}).get("method") == "posterior" for r in results.values()):
        names = ["heritability", "genetic_correlation"][: len(model.traits)]
        text = (
            "Curves are the draws, and vertical lines the point estimates. Where a line lies far "
            "out on a curve, that estimate and the posterior disagree. For REML, that shows how "
            "much the prior has changed, and not which of the two is nearer the truth."
        )
        figures = [_image(comparison.plot("density", name), name) for name in names]
        yield "MAP against posterior", _paragraph(text) + "".join(figures)
    if penalized := [fit for fit in fits if fit.penalty is not None]:
        yield "The path over ψ", _path(penalized[0])
    paragraph, sources = methods_text(model, results)
    yield "Methods", _paragraph(paragraph) + _bullets(sources)


def _write(path: PathLike, chapters: list[Chapter], alarm: str = "") -> None:
    links = "".join(f'<a href="#c{k}">{title}</a> ' for k, (title, _) in enumerate(chapters))
    body = "".join(
        f'<h2 id="c{k}">{title}</h2>{text}\n' for k, (title, text) in enumerate(chapters)
    )
    banner = f'<p class="alarm">{html.escape(alarm)}</p>' * bool(alarm)
    with atomic_write(path) as temporary:
        page = f"{_HEAD}<nav>{links}</nav>{banner}{body}</body></html>\n"
        temporary.write_text(page, encoding="utf-8")


def write_report(path: PathLike, model: Model, /, **results: Any) -> None:
    """Write one HTML file with the model, estimates, plots, diagnostics and methods.

    Parameters
    ----------
    path
        The file. It needs nothing else to be shown.
    model
        The model that the results are of.
    **results
        Fits and draws by name, as for `compare`.
    """
    chapters = list(_chapters(model, results))
    failed = [entry.name for entry in entries_of(results, copy=False) if entry.failed]
    _write(path, chapters, f"Did not converge: {', '.join(failed)}." if failed else "")


def write_summary(path: PathLike, model: Model | None, summary: Any) -> None:
    """Write the page of a sensitivity analysis or a study."""
    chapters = [("Results", summary._repr_html_() + _image(summary.plot(), "The results"))]
    _write(path, chapters + ([("Model and data", model._repr_html_())] if model else []))
