"""Each measure of the difference between the groups, in the data and under the null.

Arrays here have a first axis of data sets: the observed one, and then the replicates. So one
computation serves both.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np
import pandas as pd
import xarray as xr

from bayespen.arrays import Array, diagonal, outer
from bayespen.comparison.groups.matching import Groups
from bayespen.errors import InputError, unknown
from bayespen.statistics import similarity
from bayespen.statistics.tables import KEYS
from bayespen.statistics.variables import COMPONENT, MATRIX, TRAIT

GROUP = "group"
# The columns that name a row: a quantity, and the pair of groups if it has one.
ROW = [*KEYS, GROUP, "other"]
STANDARDS = {
    "phenotypic": "Each trait is divided by the root of the groups' mean phenotypic variance.",
    "mean": "Each trait is divided by the mean of the groups' means.",
    "none": "The traits keep their own units, so those with large variances dominate.",
}
# The side of the null distribution on which groups differ: 1 for large values.
_SIDES = {"likelihood_ratio": 1, "angle": 1, "skewers": -1, "subspace": -1, "tensor": 1}


def against_null(values: Array, sides: Array | int) -> pd.DataFrame:
    """Summarize data sets × quantities: the estimate, the central 95% of the null, and p.

    p = (1 + replicates as extreme as the data)/(1 + replicates). Where the side is 0, it is twice
    the smaller of the two.
    """
    observed, null = values[0], values[1:] if len(values) > 1 else np.nan * values
    above, below = (
        (1 + far.sum(0)) / (1 + len(null)) for far in (null >= observed, null <= observed)
    )
    either = np.minimum(2.0 * np.minimum(above, below), 1.0)
    p = np.where(sides > 0, above, np.where(sides < 0, below, either))
    lower, upper = np.quantile(null, [0.025, 0.975], axis=0)
    p = np.where(np.isnan(observed + lower), np.nan, p)
    return pd.DataFrame(
        {"estimate": observed, "null_lower": lower, "null_upper": upper, "p_value": p}
    )


@dataclass(frozen=True, eq=False)
class Measures:
    """How the groups' matrices are put on one scale and compared.

    ``dimensions`` is the k of Krzanowski's subspaces.
    """

    groups: Groups
    standardize: str
    dimensions: int

    @classmethod
    def checked(cls, groups: Groups, standardize: str, dimensions: int | None) -> "Measures":
        """Check the arguments of `compare_groups` that have these names."""
        if not isinstance(standardize, str) or standardize not in STANDARDS:
            raise unknown("standardization", standardize, STANDARDS)
        size = len(groups.rows)
        if dimensions is not None and not (
            isinstance(dimensions, Integral) and 1 <= dimensions <= size // 2
        ):
            raise InputError(
                f"dimensions must be a whole number from 1 to half the order of G, {size}, "
                f"not {dimensions!r}. Larger subspaces overlap whatever the groups are like."
            )
        for name, model in groups.models.items() if standardize == "mean" else ():
            if model.design.responses:
                raise InputError(
                    "A latent scale has no true zero, so traits that are not normal cannot be "
                    'standardized by their means. Use "phenotypic" or "none".'
                )
            for trait, least in zip(model.traits, np.nanmin(model.design.y, axis=0), strict=True):
                if least < 0.0:
                    raise InputError(
                        f"Only a trait with a true zero can be standardized by its mean, and "
                        f"{trait!r} has negative values in the group {name!r}."
                    )
        return cls(groups, standardize, int(dimensions or size // 2))

    def scales(self, stacks: Sequence[Array]) -> Array:
        """Return what each trait is divided by. It is the same for all groups."""
        groups = self.groups
        scales = np.sqrt(diagonal(groups.phenotypic(stacks)).mean(axis=-2))
        if self.standardize == "mean":
            means = [m.records[list(groups.traits)].mean() for m in groups.models.values()]
            return np.broadcast_to(np.mean(means, axis=0), scales.shape)
        return scales if self.standardize == "phenotypic" else np.ones(scales.shape)

    def standardized(self, stacks: Sequence[Array]) -> Array:
        """Return (..., groups, rows, rows): each G on the common scale."""
        genetic, scales = self.groups.genetic(stacks), self.scales(stacks)
        scales = np.tile(scales, genetic.shape[-1] // scales.shape[-1])
        return genetic / outer(scales)[..., None, :, :]

    def of(self, ratios: Array, stacks: Sequence[Array] | None) -> tuple[pd.DataFrame, Array]:
        """Return the table of the measures, and their values as data sets × rows.

        Without ``stacks`` there is only the likelihood ratio.
        """
        found, names = {"likelihood_ratio": ratios[:, None]}, self.groups.names
        if stacks is not None:
            genetic = self.standardized(stacks)
            if self.dimensions:
                found["angle"] = similarity.leading_angles(genetic)
                found["skewers"] = similarity.random_skewers(genetic)
                found["subspace"] = similarity.common_subspace(genetic, self.dimensions).values
            found["tensor"] = similarity.covariance_tensor(genetic).values
        rows = []
        for name, values in found.items():
            if name in ("angle", "skewers"):
                rows += [
                    (name, "", "", names[i], names[j]) for i, j in similarity.pairs(len(names))
                ]
            elif name in ("subspace", "tensor"):
                rows += [(name, str(k + 1), "", "", "") for k in range(values.shape[1])]
            else:
                rows.append((name, "", "", "", ""))
        table, values = pd.DataFrame(rows, columns=ROW), np.hstack(list(found.values()))
        return table.join(against_null(values, table["statistic"].map(_SIDES).to_numpy())), values

    def details(self, stacks: Sequence[Array]) -> dict[str, xr.Dataset]:
        """Name the standardized matrices of one data set, their tensor and their subspace."""
        genetic, rows = self.standardized(stacks), self.groups.rows

        def named(**variables: tuple[tuple[str, ...], Array]) -> xr.Dataset:
            data = xr.Dataset(variables)
            coords = {GROUP: self.groups.names, **dict.fromkeys(MATRIX, rows)}
            data = data.assign_coords({d: own for d, own in coords.items() if d in data.dims})
            if COMPONENT in data.dims:
                data[COMPONENT] = 1 + np.arange(data.sizes[COMPONENT])
            return data

        tensor, scales = similarity.covariance_tensor(genetic), self.scales(stacks)
        found = {
            "standardized": named(
                genetic=((GROUP, *MATRIX), genetic), scale=((TRAIT,), np.resize(scales, len(rows)))
            ),
            "tensor": named(
                eigenvalues=((COMPONENT,), tensor.values),
                eigentensors=((COMPONENT, *MATRIX), tensor.eigentensors),
                leading_vectors=(
                    (COMPONENT, TRAIT),
                    similarity.leading_axes(tensor.eigentensors, 1)[..., 0],
                ),
                coordinates=((GROUP, COMPONENT), tensor.coordinates),
            ),
        }
        if self.dimensions:
            subspace = similarity.common_subspace(genetic, self.dimensions)
            found["subspace"] = named(
                eigenvalues=((COMPONENT,), subspace.values),
                vectors=((TRAIT, COMPONENT), subspace.vectors),
                angles=((GROUP, COMPONENT), subspace.angles),
            )
        return found
