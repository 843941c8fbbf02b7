"""Heritabilities and then genetic correlations as one plain vector, with its derivatives."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from bayespen.arrays import Array, correlation, diagonal, unpack
from bayespen.statistics.labels import Labels
from bayespen.statistics.variables import MATRIX, TRAIT

RATIOS = ("heritability", "genetic_correlation")


def ratios(matrices: Array) -> Array:
    """Return the vector for each of a stack of `Components.summary`. Pairs come row by row."""
    variances = diagonal(matrices)
    pairs = correlation(matrices[..., 0, :, :])[..., *np.tril_indices(matrices.shape[-1], -1)]
    return np.concatenate([variances[..., 0, :] / variances.sum(axis=-2), pairs], axis=-1)


def ratio_jacobian(matrices: Array) -> sparse.csr_array:
    """Return the vector's derivatives by the elements, at one point."""
    terms, size, _ = matrices.shape
    count, (i, j) = terms * size * (size + 1) // 2, np.tril_indices(size, -1)
    places, variances = unpack(np.arange(count), size), diagonal(matrices)
    (shares, pairs), genetic = np.split(ratios(matrices), [size]), variances[0]
    by_variance = (np.eye(terms)[0, :, None] - shares) / variances.sum(axis=0)
    by_pair = [(genetic[i] * genetic[j]) ** -0.5, *(-0.5 * pairs / genetic[[i, j],])]
    rows = np.append(np.tile(np.arange(size), terms), np.tile(size + np.arange(len(i)), 3))
    columns = np.append(diagonal(places), places[0, [i, i, j], [j, i, j]])
    return sparse.csr_array(
        (np.append(by_variance, by_pair), (rows, columns)), shape=(size + len(i), count)
    )


def ratio_lists(labels: Labels, vector: Array) -> dict[str, Array]:
    """Lay out a number for each ratio as `RATIOS`; NaN on the diagonal and for unknown pairs."""
    size = len(labels.traits)
    square, (i, j) = np.full((size, size), np.nan), np.tril_indices(size, -1)
    square[i, j] = square[j, i] = vector[size:]
    if labels.unknown is not None:
        square[labels.unknown[0, :size, :size]] = np.nan
    return dict(zip(RATIOS, (vector[:size], square), strict=True))


def ratio_dataset(traits: Any, lists: Mapping[str, Any]) -> xr.Dataset:
    """Name what `ratio_lists` returns, or its JSON."""
    pairs = zip(RATIOS, ((TRAIT,), MATRIX), strict=True)
    variables = {name: (dims, np.array(lists[name], float)) for name, dims in pairs}
    return xr.Dataset(variables, {dim: list(traits) for dim in MATRIX})
