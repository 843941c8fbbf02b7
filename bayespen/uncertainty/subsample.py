"""Thin a set of draws, and turn them into the stacks of matrices that a likelihood takes."""

from collections.abc import Iterator
from itertools import repeat
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayespen.arrays import Array
from bayespen.checks import check_count
from bayespen.errors import InputError, some
from bayespen.model import Model, check_model
from bayespen.reml.result import Fit
from bayespen.statistics.labels import Labels
from bayespen.statistics.parameters import parameters_in
from bayespen.statistics.variables import TRAIT, Source, as_dataset, terms_of


def spaced(variables: xr.Dataset, most: int) -> xr.Dataset:
    """Keep about ``most`` evenly spaced draws."""
    each = -(-most // variables.sizes.get("chain", 1))
    places = np.linspace(0, variables.sizes["draw"] - 1, each).round().astype(int)
    return variables.isel(draw=np.unique(places))


def subsample(source: Source, model: Model, most: int) -> Array:
    """Return about ``most`` evenly spaced draws as (chains, draws, terms, q, q); a fit is one.

    They are in the standard units of ``model``.
    """
    if isinstance(source, Fit):
        # The fit's own values of unknown covariances suit its structure.
        variables = source._labels.whole(source._matrices)
    else:
        variables = as_dataset(source)
    check_model(model)
    check_count("draws", most, 1)
    labels, traits = Labels.of(model), variables[TRAIT].to_numpy().tolist()
    terms = tuple(part.name for part in labels.parts)
    if sorted(traits) != sorted(model.traits) or terms_of(variables) != terms:
        raise InputError(
            f"The estimates are of {some(traits)} with the terms {some(terms_of(variables))}, but "
            f"the model has {some(model.traits)} and {some(terms)}."
        )
    if "observed_heritability" in variables and not model.design.responses:
        raise InputError("The draws are on a latent scale, so the model needs its response too.")
    for dim in ("coefficient", "position"):
        given = variables[dim].to_numpy().tolist() if dim in variables.dims else []
        if sorted(given) != sorted(labels.coords.get(dim, [])):
            raise InputError(
                "The estimates and the model must have a regression of the same degree and range."
            )
    if "draw" in variables.dims:
        variables = spaced(variables, most)
    points = labels.stack(variables)
    return points.reshape(variables.sizes.get("chain", 1), -1, *points.shape[-3:])


def models_at(source: Source, model: Model, most: int) -> Iterator[Model]:
    """Yield the model at each point of `subsample`, with that draw's parameters of relationships.

    Where the source has no draws of those, it is the model itself, again and again.
    """
    values, names = [], model.design.parameters
    if names and not isinstance(source, Fit):
        variables = as_dataset(source)
        values = parameters_in(
            spaced(variables, most) if "draw" in variables.dims else variables, names
        )
    return map(model._at, values) if values else repeat(model)


class LatentDraws(NamedTuple):
    """Draws of a model whose traits are not all normal. The arrays start with chains and draws."""

    numbers: Array
    matrices: Array
    predictions: Array
    values: Array


def latent_draws(source: Source, model: Model, most: int) -> LatentDraws:
    """Return about ``most`` of the draws for which a posterior kept its latent values."""
    check_count("draws", most, 1)
    if not (isinstance(source, xr.DataTree) and "latent" in source.children):
        raise InputError("Traits that are not normal need their posterior from bayespen.sample.")
    latent = source["latent"].to_dataset()
    if not np.array_equal(latent["observed"], model.design.y, equal_nan=True):
        raise InputError(
            "The posterior holds latent values for other records than this model's. Give the "
            "model that was sampled, with its rows and traits in the same order."
        )
    variables = as_dataset(source)
    numbers = np.intersect1d(latent["draw"], variables["draw"])
    if not len(numbers):
        raise InputError("None of the draws that have latent values is left in this posterior.")
    latent = spaced(latent.sel(chain=variables["chain"], draw=numbers), most)
    matrices = subsample(variables.sel(draw=latent["draw"]), model, latent["value"].size)
    cells = (latent[name].to_numpy() for name in ("prediction", "value"))
    return LatentDraws(latent["draw"].to_numpy(), matrices, *cells)
