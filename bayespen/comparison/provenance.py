"""Check that a result is of the model that it is given with."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from bayespen.errors import InputError
from bayespen.likelihood import engine_for
from bayespen.model import Model, check_model
from bayespen.reml.result import Fit
from bayespen.uncertainty.subsample import models_at, subsample

_PARTS = {"terms": "random terms", "relatedness": "kind of family", "regression": "regression"}


def _differences(theirs: dict[str, Any], ours: dict[str, Any]) -> Iterator[str]:
    """Name what differs between two results of `Model.to_dict`, in any order of rows and traits."""
    if set(theirs["traits"]) != set(ours["traits"]):
        yield "traits"
    for key, name in _PARTS.items():
        if theirs.get(key, ours[key]) != ours[key]:
            yield name
    if (theirs["relationship"] is None) != (ours["relationship"] is None):
        yield "relationships"
    if theirs.get("shared", {}).get("columns") != ours.get("shared", {}).get("columns"):
        yield "shared fixed effects"
    for trait, own in ours["traits"].items():
        other = theirs["traits"][trait]
        gap = abs(other["mean"] - own["mean"]) + abs(other["sd"] - own["sd"])
        if other["records"] != own["records"] or gap > 1e-6 * own["sd"]:
            yield f"records of {trait!r}"
        if other["fixed_columns"] != own["fixed_columns"]:
            yield f"fixed effects of {trait!r}"
        if any(other.get(key) != own.get(key) for key in ("response", "categories", "link")):
            yield f"response of {trait!r}"


def _same_likelihood(result: Fit | xr.DataTree, model: Model) -> bool:
    """Compare log L at one point, which shows any other weight, covariate or relationship."""
    point: Any = result
    if isinstance(result, Fit):
        value = result.log_likelihood
    elif "log_likelihood" in result.children and "draw" in result["posterior"].dims:
        point = result["posterior"].to_dataset().isel(chain=[0], draw=[0])
        recorded = result["log_likelihood"]["reml"].reindex_like(point["phenotypic"])
        value = recorded.item()
    else:
        return True
    found = engine_for(next(models_at(point, model, 1)).design).value(
        subsample(point, model, 1)[0, 0]
    )
    return bool(np.isnan(value) or abs(found - value) <= 1e-3 + 1e-8 * abs(value))


def check_source(result: Any, model: Model, name: str = "The posterior") -> None:
    """Refuse a fit or draws of other data or of another model. Given values record neither."""
    check_model(model)
    if isinstance(result, Fit):
        if result.model is model:
            return
        theirs, model = result.model.to_dict(), model._like(result.model)
    elif isinstance(result, xr.DataTree) and "model" in result.attrs:
        theirs = json.loads(result.attrs["model"])
    else:
        return
    found = next(_differences(theirs, model.to_dict()), None)
    if found is None and not _same_likelihood(result, model):
        found = "likelihood, as other relationships, weights or fixed effects would make them"
    if found:
        raise InputError(
            f"{name} is not of this model: the two differ in their {found}. Give the model that "
            "it came from."
        )
