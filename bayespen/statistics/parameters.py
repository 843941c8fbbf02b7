"""The parameters of relationships as variables, and back.

`Design.parameters` names them ``term.name``. Those of a field become ``autocorrelations``, labelled
by the two columns of the plots' positions. All others become ``correlation_parameters``.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr

from bayespen.arrays import Array
from bayespen.errors import InputError, some
from bayespen.statistics.variables import sample_dims

# Each variable's dimension, what its labels leave out of the names, and its title.
_VARIABLES = {
    "autocorrelations": ("direction", "spatial.", "Spatial autocorrelations"),
    "correlation_parameters": ("parameter", "", "Correlation parameters"),
}
PARAMETERS = {name: title for name, (_, _, title) in _VARIABLES.items()}


def named_parameters(names: Iterable[str], values: Array, lead: Sequence[str] = ()) -> xr.Dataset:
    """Label values of shape (*lead, parameters)."""
    left, found = {name: place for place, name in enumerate(names)}, {}
    for variable, (dim, prefix, _) in _VARIABLES.items():
        if own := [name for name in left if name.startswith(prefix)]:
            labels = {dim: [name.removeprefix(prefix) for name in own]}
            places = [left.pop(name) for name in own]
            found[variable] = xr.DataArray(values[..., places], labels, (*lead, dim))
    return xr.Dataset(found)


def parameters_in(variables: xr.Dataset, names: Iterable[str]) -> list[dict[str, float]]:
    """Return the values of a model's parameters at each draw, chain after chain.

    The list is empty if the variables have none, as with draws that took them as known.
    """
    names, found = list(names), {}
    for variable, (dim, prefix, _) in _VARIABLES.items():
        if variable in variables:
            values = variables[variable].transpose(dim, *sample_dims(variables))
            for label, own in zip(values[dim].to_numpy(), values.to_numpy(), strict=True):
                found[f"{prefix}{label}"] = np.ravel(own).tolist()
    if not (found and names):
        return []
    if set(found) != set(names):
        raise InputError(f"The draws are of {some(found)}, but the model has {some(names)}.")
    return [dict(zip(found, each, strict=True)) for each in zip(*found.values(), strict=True)]
