"""Joint draws of the fixed and random effects, given the records.

The error of a BLUP does not depend on the records. So it can be simulated: draw effects u* and
records y* from the model, with all fixed effects at zero. Then

    u* + BLUP(y − y*)

has the mean BLUP(y) and the whole covariance matrix of the prediction errors, C⁻¹. The same goes
for the fixed effects. A draw costs one solve of equations that are already factorized.
"""

import json
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayespen.arrays import Array, pooled
from bayespen.checks import check_count, settle_seed
from bayespen.memory import require
from bayespen.model import Model
from bayespen.model.drawing import draw_with_effects
from bayespen.prediction.blup import Effects, Predictor
from bayespen.prediction.conditions import Conditions
from bayespen.progress import report_stage, showing_progress
from bayespen.statistics.variables import EFFECTS, SAMPLE, TRAIT, Source, parts_of


def draw_effects(
    predictor: Predictor, solution: Any, matrices: Array, y: Array, rng: np.random.Generator
) -> Effects:
    """Return one draw, given the records and the solution of the equations at some matrices."""
    simulated, true = draw_with_effects(predictor.design, matrices, rng)
    found = predictor.values(solution, y - simulated)
    terms = tuple(own + change for own, change in zip(true, found.terms, strict=True))
    return predictor.with_groups(found.fixed, terms)


class _Variable(NamedTuple):
    """Some columns of one of `Effects.arrays`, with the labels of both dimensions."""

    place: int
    columns: slice
    coords: dict[str, list[str]]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.coords.values()))


def _variables(model: Model) -> dict[str, _Variable]:
    """Name the draws as the covariance matrices of their terms are named."""
    design, traits = model.design, list(model.traits)
    fixed = _Variable(0, slice(None), {"effect": list(model.fixed_columns), TRAIT: traits})
    variables, taken = {"fixed_effects": fixed}, {"id", "effect", "breeding_values"}
    for part in parts_of(model.terms, design.components):
        if part.slot >= len(design.terms) or not part.symmetric:
            continue
        term, name = design.terms[part.slot], part.name
        if term.genetic:
            name, dim = "breeding_values" if name == "genetic" else name, "id"
        else:
            # A term is named after its column, which may well be called id.
            while {name, f"{name}_level"} & {*taken, *variables}:
                name += "_effects"
            taken.add(dim := f"{name}_level")
        coordinates = design.components.names(traits, part.slot)[part.rows]
        labels = traits if part.dims[0] == TRAIT else coordinates
        coords = {dim: list(term.levels), part.dims[0]: labels}
        variables[name] = _Variable(1 if term.genetic else 2 + part.slot, part.rows, coords)
    return variables


def _each_draw(given: Conditions, each: int, seed: int) -> Iterator[Effects]:
    rng, total = np.random.default_rng(seed), each * len(pooled(given.matrices))
    for k, point in enumerate(given.points()):
        for done in range(k * each, (k + 1) * each):
            report_stage(f"Draws of the effects: {done:,} of {total:,}")
            yield draw_effects(point.predictor, point.solution, point.matrices, point.y, rng)


def sample_effects(
    source: Source,
    model: Model | None = None,
    draws: int = 1000,
    seed: int | None = None,
    *,
    progress: bool = True,
) -> xr.DataTree:
    """Draw the fixed effects and those of every random term, jointly, given the records.

    Any function of the effects, such as a genetic trend or a contrast, gets its interval from its
    values at the draws.

    Parameters
    ----------
    source
        A fit, whose covariances are taken as known. Or a posterior or other draws: each draw of
        the effects then goes with one of the covariances, whose chain and draw number it keeps.
    model
        The data. Draws need it; for a fit it defaults to the fitted model.
    draws
        How many to make. From a posterior they are evenly spaced, and at most as many as it has.
    seed
        The same seed gives the same draws. It is recorded in the result's ``attrs``.
    progress
        As in `fit`.

    Returns
    -------
    xarray.DataTree
        Its group ``posterior`` has ``breeding_values`` along chain, draw, id and trait;
        ``fixed_effects`` along effect and trait, NaN where a trait lacks the effect; and a variable
        for each further term, such as ``pen`` along ``pen_level`` and trait.
    """
    check_count("draws", draws, 1)
    seed, given = settle_seed(seed), Conditions.of(source, model, draws, "sample_effects")
    model, each = given.model, 1 if "draw" in given.coords else draws
    lead, variables = (len(given.matrices), given.matrices.shape[1] * each), _variables(model)
    size = sum(np.prod(variable.shape, dtype=float) for variable in variables.values())
    require(
        # Any summary of the draws, or saving them, makes a copy.
        16.0 * size * lead[0] * lead[1],
        f"Keeping {lead[0] * lead[1]:,} draws of {size:,.0f} effects",
        "Ask for fewer draws. predict gives each effect's mean and standard error without any.",
    )
    values = {name: np.empty(lead + variable.shape) for name, variable in variables.items()}
    with showing_progress(progress):
        for at, effects in zip(np.ndindex(lead), _each_draw(given, each, seed), strict=True):
            for name, variable in variables.items():
                values[name][at] = effects.arrays[variable.place][:, variable.columns]
    values["fixed_effects"][:, :, ~model.design.active] = np.nan

    coords = {**dict(zip(SAMPLE, map(np.arange, lead), strict=True)), **given.coords}
    for variable in variables.values():
        coords |= {dim: np.array(labels, object) for dim, labels in variable.coords.items()}
    named = {name: ((*SAMPLE, *own.coords), values[name]) for name, own in variables.items()}
    how = (
        "Each draw goes with one of the covariances, so it includes the uncertainty in G."
        if "draw" in given.coords
        else "The draws take the covariances as known."
    )
    attributes = {
        "method": EFFECTS,
        "seed": seed,
        "converged": int(given.converged),
        "model": json.dumps(model.to_dict()),
        "notes": json.dumps([how, *given.notes]),
    }
    return xr.DataTree.from_dict(
        {"/": xr.Dataset(attrs=attributes), "posterior": xr.Dataset(named, coords)}
    )
