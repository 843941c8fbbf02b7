"""What goes into the HTML report."""

import json
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from bayespen.comparison.methods_text import diagnosis, methods_text
from bayespen.comparison.path import path as penalty_path
from bayespen.comparison.provenance import check_source
from bayespen.comparison.psi_evidence import has_hyperprior, psi_evidence, recorded_penalty
from bayespen.comparison.sensitivity_result import Sensitivity, study_chapter
from bayespen.comparison.side_by_side import compare, once, without_cure
from bayespen.display import MOST_TRAITS, Section, count, to_html
from bayespen.errors import BayespenWarning, ConvergenceWarning, InputError, some
from bayespen.io.source import PathLike
from bayespen.likelihood import engine_for
from bayespen.model import Model
from bayespen.penalties.auto import RELEASE
from bayespen.penalties.base import Penalty
from bayespen.penalties.names import NAMES, resolve
from bayespen.prediction.breeding_values import Prediction, predict
from bayespen.prediction.conditions import effect_notes
from bayespen.prediction.field import spatial_slot
from bayespen.reml.result import Fit
from bayespen.report import page
from bayespen.report.field import MOST_FIELDS, plot_fields
from bayespen.report.page import Chapter
from bayespen.report.plots import plot_chains
from bayespen.statistics.parameters import PARAMETERS
from bayespen.statistics.tables import draws_by_label
from bayespen.statistics.variables import (
    HERITABILITIES,
    SHARES,
    Source,
    as_dataset,
    leading,
    those_in,
)
from bayespen.uncertainty.intervals import quantity_table
from bayespen.uncertainty.summaries import (
    Entry,
    FitEntry,
    entries_of,
    prior_release,
    recorded_structure,
)

# Beyond this many operations an evaluation takes seconds, and a path far longer than the fit.
_COSTLY = 5e9


def _path(fit: Fit) -> str:
    assert fit.penalty is not None
    large = len(fit.traits) > MOST_TRAITS or engine_for(fit.model.design).operations > _COSTLY
    if large or fit._structure.names(fit.model.terms):
        return page.paragraph(
            "The path is left out for a model this large, or with zeros or factors."
        )
    if not fit.penalty.psi and fit.penalty.psi_residual:
        return page.paragraph("The path is left out, as only the residual part is penalized.")
    middle = fit.penalty.psi or 1.0
    values = [0.0, *(middle * np.geomspace(1 / 64, 64, 13))]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            found = penalty_path(fit.model, fit.penalty, values, rank=fit._structure.ranks[0])
    except InputError as error:
        return page.paragraph(f"There is no path. {error}")
    text = "ψ = 0 is plain REML. An estimate that moves far along the path leans on the penalty."
    if not found.estimates["converged"].all():
        text += " Some of these fits DID NOT CONVERGE."
    return page.paragraph(text) + page.image(found.plot(), "The estimates along ψ")


# Of more fixed effects than this, as with a factor of many herds, each trait shows its first.
_MOST_FIXED = 200


def _fixed_effects(name: str, prediction: Prediction) -> str:
    table = prediction.fixed_effects
    reach = ndtri(0.975) * table["standard_error"]
    table = table.assign(lower=table["estimate"] - reach, upper=table["estimate"] + reach)
    text = (
        f"These are from {name!r}. The 95% intervals reach 1.96 standard errors to either side. "
        "An effect such as sex[T.M] is the difference of level M from the factor's reference level."
    )
    lines = [text, prediction.notes[0], *effect_notes(prediction.model)]
    if len(table) > _MOST_FIXED:
        first = table["trait"].unique()[:MOST_TRAITS]
        shown = table[table["trait"].isin(first)].groupby("trait").head(_MOST_FIXED // len(first))
        lines.append(f"The table has {len(shown)} of the {len(table):,}. predict gives them all.")
        table = shown.reset_index(drop=True)
    return to_html(
        [Section(body=lines), Section(body=table.rename(columns={"standard_error": "SE"}))]
    )


def _fields(name: str, prediction: Prediction) -> str:
    sites = prediction._sites()
    text = (
        f"These are from {name!r}. A plot's residual is its record less all effects but the "
        "spatial one. The variogram is half the mean squared difference between the residuals of "
        "plots at some distance. It should level off, near the model's curve. A steady climb "
        "suggests a trend that needs a covariate; a sawtooth, an effect of alternate rows or "
        "columns; and a face that stays low, a random effect of whole rows or columns."
    )
    if len(sites) > MOST_FIELDS:
        text += f" Of {len(sites):,}, these are the first. The plot of a prediction draws any."
    each = (page.image(plot_fields([site]), "A field, mapped") for site in sites[:MOST_FIELDS])
    return page.paragraph(text) + "".join(each)


def _effect_chapters(
    model: Model, name: str, predicted: Callable[[], Prediction]
) -> Iterator[Chapter]:
    chapters = {"The field": _fields} if spatial_slot(model) is not None else {}
    chapters |= {"Fixed effects": _fixed_effects} if model.fixed_columns else {}
    for title, write in chapters.items():
        try:
            text = write(name, predicted())
        except InputError as error:
            text = page.paragraph(f"They are left out. {error}")
        yield title, text


def _leading(variables: xr.Dataset) -> list[str]:
    """Name the variables whose draws are shown. Many traits have too many pairs for that."""
    first = leading(variables)[: 1 if variables.sizes["trait"] > MOST_TRAITS else None]
    return [*first, *those_in(variables, *PARAMETERS)]


def _chapters(
    model: Model, results: Mapping[str, Any], predicted: Callable[[Source], Prediction]
) -> Iterator[Chapter]:
    comparison = compare(**results)
    if sorted(comparison.traits) != sorted(model.traits):
        raise InputError("The results are of other traits than the model's.")
    for name, result in results.items():
        check_source(result, model, f"The result {name!r}")
    yield "Findings", page.paragraph(" ".join(findings(comparison._entries)))
    notes = without_cure({name: diagnosis(r) for name, r in results.items()}, results.values())
    yield "Diagnostics and warnings", page.bullets(once({**notes, "the data": model.notes}))
    yield "Model and data", to_html([part for part in model._sections() if part.title != "Notes"])
    tables = [section for section in comparison._sections() if section.title != "Notes"]
    # A terminal shows the end of the output, and a page its start: here the long tables go last.
    tables.sort(key=lambda section: section.title.startswith("Covariance: "))
    yield (
        "Estimates",
        page.image(comparison.plot(), "Estimates with 95% intervals") + to_html(tables),
    )
    if 1 < len(model.traits) <= MOST_TRAITS and all(
        "position" in e.variables.dims for e in comparison._entries
    ):
        yield "Along the regression", page.image(comparison.plot("trajectory"), "The trajectory")
    fits = [result for result in results.values() if isinstance(result, Fit)]
    draws = [r for r in results.values() if getattr(r, "attrs", {}).get("method") == "posterior"]
    if draws or fits:
        main = (draws or fits)[-1]
        name = next(name for name, result in results.items() if result is main)
        yield from _effect_chapters(model, name, cache(lambda: predicted(main)))
    if fits and draws:
        names = _leading(as_dataset(draws[-1]))
        text = (
            "Curves are the draws, and vertical lines the point estimates. Where a line lies far "
            "out on a curve, that estimate and the posterior disagree. For REML, that shows how "
            "much the prior has changed, and not which of the two is nearer the truth."
        )
        figures = [page.image(comparison.plot("density", name), name) for name in names]
        yield "MAP against posterior", page.paragraph(text) + "".join(figures)
    if draws:
        yield from posterior_chapters(draws[-1], model, [f.penalty for f in fits if f.penalty])
    if penalized := [fit for fit in fits if fit.penalty and model.design.components.genetic]:
        yield "The path over ψ", _path(penalized[0])
    paragraph, sources = methods_text(model, results)
    yield "Methods", page.paragraph(paragraph) + page.bullets(sources)


def write_report(path: PathLike, model: Model, /, **results: Source | Sensitivity) -> None:
    """Write one HTML file with the findings, estimates, plots, diagnostics and methods.

    Parameters
    ----------
    path
        The file. It needs nothing else to be shown.
    model
        The model that the results are of.
    **results
        Fits and draws by name, as for `compare`. A result of `sensitivity` gets a chapter.
    """
    write_page(path, model, results, lambda source: predict(source, model))


def write_page(
    path: PathLike,
    model: Model,
    results: Mapping[str, Any],
    predicted: Callable[[Source], Prediction],
) -> None:
    """Do as `write_report`, for a caller that needs the prediction too and would make it once."""
    studies = {name: each for name, each in results.items() if isinstance(each, Sensitivity)}
    others = {name: each for name, each in results.items() if name not in studies}
    alone = studies and not others
    chapters = (
        [("Model and data", model._repr_html_())]
        if alone
        else [*_chapters(model, others, predicted)]
    )
    chapters[-1:-1] = [study_chapter(study, name, model) for name, study in studies.items()]
    failed = [entry.name for entry in entries_of(others, copy=False) if entry.failed]
    failed += [f"part of {name}" for name, study in studies.items() if study._failures]
    page.write(path, chapters, f"Did not converge: {', '.join(failed)}." if failed else "")


def write_summary(path: PathLike, model: Model | None, summary: Any) -> None:
    """Write the page of a result that has its own table and figure, such as a study."""
    chapters = [("Results", summary._repr_html_() + page.image(summary.plot(), "The results"))]
    page.write(path, chapters + ([("Model and data", model._repr_html_())] if model else []))


# Up to this many values are listed. Of more, the extremes are.
_LISTED = 4


def _rows(entry: Entry, statistic: str) -> pd.DataFrame:
    return quantity_table([entry], statistic).dropna(subset="estimate")


def _value(row: Any, least: float) -> str:
    ends = np.clip([row.lower, row.upper], least, 1.0)
    form = "z.2g" if least == 0.0 and 1e-7 < row.estimate < 0.01 else "z.2f"
    interval = f" ({ends[0]:{form}} to {ends[1]:{form}})" * bool(np.isfinite(ends).all())
    return f"{row.estimate:{form}}{interval}"


def _shares(entry: Entry, name: str) -> str:
    rows, title = _rows(entry, name), HERITABILITIES.get(name, "Heritability")
    each = [f"{_value(row, 0.0)} for {row.first}" for row in rows.itertuples()]
    if len(each) <= _LISTED:
        return f"{title} is {', '.join(each)}."
    values = rows["estimate"].to_numpy()
    return f"{title} runs from {each[values.argmin()]} to {each[values.argmax()]}."


def _correlations(entry: Entry) -> Iterator[str]:
    rows = _rows(entry, "genetic_correlation")
    clear = rows[rows["lower"] * rows["upper"] > 0.0]
    pool = clear if len(clear) else rows
    for row in pool.iloc[np.argsort(pool["estimate"].abs().to_numpy())[-1:]].itertuples():
        pair = f"{row.first} with {row.second}"
        if len(rows) == 1:
            yield f"The genetic correlation of {pair} is {_value(row, -1.0)}."
        else:
            number = f"{len(clear):,}" if len(clear) else "none"
            yield (
                f"The interval excludes zero for {number} of the "
                f"{count(len(rows), 'genetic correlation')}. The strongest"
                f"{' of those' * bool(len(clear))} is that of {pair}, {_value(row, -1.0)}."
            )


def _prior_shares(entry: Entry) -> Iterator[str]:
    if (shares := entry.prior_share) is None:
        return
    largest = {
        name.replace("_", " "): float(values.max())
        for name, values in shares.items()
        if isinstance(name, str) and values.notnull().any()
    }
    if largest:
        parts = (f"{share:.0%} of a {name}" for name, share in largest.items())
        yield f"The prior accounts for at most {' and '.join(parts)}."


def findings(entries: Sequence[Entry]) -> list[str]:
    """Describe the posterior if there is one, else the last fit, else the last result."""

    def weight(entry: Entry) -> tuple[bool, bool]:
        method = getattr(entry.source, "attrs", {}).get("method")
        return method == "posterior", isinstance(entry, FitEntry)

    main = max(reversed(entries), key=weight)
    said = [f"These are the estimates of {main.name!r}, with 95% intervals."]
    if main.failed:
        said.append("It did not converge, so they cannot be trusted yet.")
    if "observed_heritability" in main.variables:
        said.append("They are on the latent scale unless said otherwise.")
    if isinstance(main, FitEntry) and main.source.model.design.responses:
        said.append("They rest on an approximate likelihood.")
    said += [_shares(main, name) for name in SHARES if name in main.variables]
    if "genetic" not in main.variables:
        said.append("The model has no genetic term, and so no heritability.")
    elif len(main.traits) > 1:
        said += _correlations(main)
    said += _prior_shares(main)
    if edge := [e.name for e in entries if isinstance(e, FitEntry) and e.source.on_boundary]:
        said.append(f"On the boundary, where intervals are a rough guide: {some(edge)}.")
    return said


# The most traces, and the most traits whose correlations are shown against their prior.
_MOST = 6


def _chains(posterior: xr.DataTree) -> str:
    from arviz_stats.base import array_stats

    variables = as_dataset(posterior)
    shape = variables.sizes["chain"], -1
    draws = {
        f"{name.replace('_', ' ')} of {label}": values.to_numpy().reshape(shape)
        for name in _leading(variables)
        for label, values in draws_by_label(variables[name]).items()
    }
    draws = {name: values for name, values in draws.items() if values.std() > 0.0}
    text = "Each colour is a chain. They should overlap, with no drift, and their ranks lie level."
    if len(draws) > _MOST:
        worst = sorted(draws, key=lambda name: array_stats.ess(draws[name]))[:_MOST]
        draws = {name: draws[name] for name in worst}
        text += f" These are the {_MOST} with the fewest effective draws."
    return page.paragraph(text) + page.image(plot_chains(draws), "Traces and rank plots")


def _prior(posterior: xr.DataTree, model: Model, fitted: Iterable[Penalty]) -> xr.Dataset:
    """Draw from the prior that a posterior records."""
    from bayespen.bayes.result import options_text
    from bayespen.bayes.sampling import sample_prior

    attrs, penalty, tuning = posterior.attrs, None, None
    if len(model.traits) > MOST_TRAITS:
        raise InputError("With so many traits that takes long: sample_prior draws from it.")
    if (release := prior_release(posterior)) not in (None, RELEASE):
        raise InputError(f"It is auto as release {release} defined it.")
    if (stated := json.loads(attrs["penalty"]))["name"] is not None:
        wanted, known = (attrs["prior"], attrs.get("penalty_options")), list(fitted)
        if stated["name"] in NAMES:
            second = stated.get("psi_residual")
            known.append(
                resolve(
                    stated["name"], stated["psi"] if second is None else (stated["psi"], second)
                )
            )
        penalty = next((p for p in known if (repr(p), options_text(p)) == wanted), None)
        if has_hyperprior(posterior):
            penalty, tuning = recorded_penalty(posterior, known), "hyperprior"
        if penalty is None:
            raise InputError("It has options of its own: give write_report the fit under it too.")
    structure = recorded_structure(posterior)
    with warnings.catch_warnings():
        # A curve needs fewer effective draws than an interval.
        warnings.simplefilter("ignore", BayespenWarning)
        draws = sample_prior(
            model, penalty, tuning=tuning, draws=400, seed=0, progress=False, structure=structure
        )
    return as_dataset(draws)


def posterior_chapters(
    posterior: xr.DataTree, model: Model, fitted: Iterable[Penalty]
) -> Iterator[Chapter]:
    """Yield the chapters. The prior is among the ``fitted`` penalties, or is made from its name."""
    try:
        both = compare(posterior=posterior, prior=_prior(posterior, model, fitted))
    except InputError as error:
        text = page.paragraph(f"The prior is not drawn. {error}")
    else:
        text = page.paragraph("Where a posterior looks like its prior, the data have said little.")
        for name in leading(as_dataset(posterior))[: 1 + (len(model.traits) <= _MOST)]:
            text += page.image(both.plot("density", name), f"Prior and posterior of {name}")
    yield "Prior against posterior", text
    if has_hyperprior(posterior):
        penalty = recorded_penalty(posterior, fitted)
        quick = penalty is not None and engine_for(model.design).operations <= _COSTLY
        found = psi_evidence(posterior, model, penalty, rules=("L5%", "CV3") * quick)
        yield "The evidence for ψ", page.image(found.plot(), "Evidence for ψ") + found._repr_html_()
    yield "Chains", _chains(posterior)
