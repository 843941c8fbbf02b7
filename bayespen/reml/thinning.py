"""Take some draws back to the model that they belong to."""

from numbers import Integral
from typing import Any

import numpy as np

from bayespen.arrays import Array
from bayespen.errors import InputError, some
from bayespen.model import Model
from bayespen.statistics.variables import TRAIT, as_dataset, matrices_of, terms_of


def thinned(source: Any, model: Model, most: int) -> Array:
    """Return about ``most`` evenly spaced draws as (chains, draws, terms, q, q); a fit is one."""
    variables = as_dataset(source)
    if not isinstance(model, Model):
        raise InputError(f"Expected a bayespen Model, not {type(model).__name__}.")
    if not isinstance(most, Integral) or most < 1:
        raise InputError(f"draws must be a whole number of at least 1, not {most!r}.")
    traits = variables[TRAIT].to_numpy().tolist()
    if sorted(traits) != sorted(model.traits) or terms_of(variables) != model.terms:
        raise InputError(
            f"The estimates are of {some(traits)} with the terms {some(terms_of(variables))}, but "
            f"the model has {some(model.traits)} and {some(model.terms)}."
        )
    points = matrices_of(variables)
    points = points.reshape(variables.sizes.get("chain", 1), -1, *points.shape[-3:])
    places = np.linspace(0, points.shape[1] - 1, -(-most // len(points))).round().astype(int)
    order = [traits.index(trait) for trait in model.traits]
    return points[:, np.unique(places)][..., order, :][..., order]
