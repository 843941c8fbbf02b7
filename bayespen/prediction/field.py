"""The residuals of a field trial by position, and their variogram.

The residuals are e = y − Xb̂ − Σ Zû over all terms but the spatial one: the fitted trend plus the
nugget. Under AR1 × AR1, the true residuals of plots i rows and j columns apart have the variogram

    γ(i, j) = nugget variance + spatial variance × (1 − ρ_rowⁱ ρ_columnʲ).
"""

from collections.abc import Iterator
from typing import cast

import numpy as np

from bayespen.arrays import Array, diagonal, pooled
from bayespen.errors import InputError
from bayespen.model import Model
from bayespen.prediction.blup import Effects
from bayespen.prediction.conditions import Conditions
from bayespen.relationship.field import Field
from bayespen.statistics.variogram import Site, sample_variogram

# A distance is shown if so many pairs of plots have it; in a small field, half as many as plots.
_FEWEST_PAIRS = 30


def spatial_slot(model: Model) -> int | None:
    """Return the place of the spatial term, if there is one."""
    each = enumerate(model.design.terms)
    return next((k for k, term in each if isinstance(term.relationship, Field)), None)


def _fitted_variogram(
    given: Conditions, slot: int, records: Array, trait: int, shape: tuple[int, ...]
) -> Array:
    """Return γ for a trait on the records of one field, averaged over any draws."""
    design = given.model.design
    term, variances = design.terms[slot], diagonal(pooled(design.normal_parts(given.matrices)))
    field = cast(Field, term.relationship)
    # What a family's levels do not carry of their variance is left in each record, too.
    own = (1.0 - design.shares) @ variances[:, : len(design.terms), trait].mean(axis=0)
    nuggets = own + variances[..., trait].mean(axis=0)[design.residual_of[records]]
    nuggets = nuggets / design.relative_weights[records]
    if design.error_variances is not None:
        nuggets += design.error_variances[records, trait]
    by_row, by_column = (
        np.power.outer(
            [at.get(f"{term.name}.{name}", rho) for at in given.parameters or [{}]], np.arange(size)
        )
        for name, rho, size in zip(field.names, field.autocorrelations, shape, strict=True)
    )
    spatial = variances[:, slot, trait, None]
    shared = (spatial * by_row).T @ np.broadcast_to(by_column, (len(spatial), shape[1]))
    return nuggets.mean() + spatial.mean() - shared / len(spatial)


def sites_of(given: Conditions, effects: Effects, nuggets: Array) -> Iterator[Site]:
    """Yield each field and trait with a trend. ``nuggets`` is what all the effects leave of y."""
    model, design = given.model, given.model.design
    if (slot := spatial_slot(model)) is None:
        raise InputError(
            "The model does not say where its plots lie. Add a spatial term, as in "
            'random=Spatial("row", "col") or --spatial ROW,COLUMN.'
        )
    term, traits = design.terms[slot], np.flatnonzero(design.components.present[slot])
    field = cast(Field, term.relationship)
    for levels in np.split(np.arange(len(field)), np.flatnonzero(np.diff(field.sites)) + 1):
        first = int(field.rows[levels[0]]), int(field.columns[levels[0]])
        shape = np.ptp(field.rows[levels]) + 1, np.ptp(field.columns[levels]) + 1
        site = "".join(field.ids[levels[0]].rsplit(":", 2)[:-2])
        here = field.sites[term.codes] == field.sites[levels[0]]
        for t in traits.tolist():
            if not len(records := np.flatnonzero(here & np.isfinite(nuggets[:, t]))):
                continue
            codes, maps = term.codes[records], np.full((2, len(levels)), np.nan)
            maps[:, codes - levels[0]] = effects.terms[slot][codes, t]
            maps[0, codes - levels[0]] += nuggets[records, t]
            residuals, trend = maps.reshape(2, *shape)
            sample, pairs = sample_variogram(residuals)
            shown = pairs >= max(min(_FEWEST_PAIRS, len(records) // 2), 1)
            part = tuple(slice(each.max(initial=0) + 1) for each in shown.nonzero())
            sample = np.where(shown, sample, np.nan)[part]
            fitted = _fitted_variogram(given, slot, records, t, sample.shape)
            labels = site, model.traits[t], field.names, first
            yield Site(*labels, residuals, trend, sample, fitted, pairs[part])
