"""The names and dimensions that estimates and draws share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bayespen.arrays import Array, diagonal
from bayespen.errors import InputError
from bayespen.kernels.spectra import canonical_values

TRAIT, OTHER, COMPONENT = "trait", "trait_other", "component"
MATRIX = (TRAIT, OTHER)
SAMPLE = ("chain", "draw")


@dataclass(frozen=True)
class Labels:
    """What turns a stack of covariance matrices into named variables.

    Attributes
    ----------
    traits, terms
        The names along the matrices' axes.
    genetic_scale
        The factor on the genetic variance in a heritability: 1 + f for a genomic matrix.
    """

    traits: tuple[str, ...]
    terms: tuple[str, ...]
    genetic_scale: float = 1.0

    @classmethod
    def of(cls, model: Any) -> "Labels":
        """Return the labels of a model."""
        scale = getattr(model.relationship, "genetic_scale", 1.0)
        return cls(model.traits, model.terms, scale)

    @property
    def coords(self) -> dict[str, list[Any]]:
        """The labels of each dimension."""
        names = list(self.traits)
        return {TRAIT: names, OTHER: names, COMPONENT: list(range(1, len(names) + 1))}

    def heritability(self, genetic: Any, phenotypic: Any) -> Any:
        """Return h² from genetic and phenotypic variances."""
        scaled = self.genetic_scale * genetic
        return scaled / (scaled + phenotypic - genetic)

    def dataset(self, matrices: Array, lead: Sequence[str] = ()) -> xr.Dataset:
        """Name matrices of shape (*lead, terms, q, q), and add what follows from them."""
        named = dict(zip(self.terms, np.moveaxis(matrices, -3, 0), strict=True))
        genetic, total = named["genetic"], matrices.sum(axis=-3)
        named["phenotypic"] = total
        named |= {f"{name}_correlation": _correlation(value) for name, value in named.items()}
        variables: dict[str, Any] = {name: ((*lead, *MATRIX), v) for name, v in named.items()}
        shares = self.heritability(diagonal(genetic), diagonal(total))
        variables["heritability"] = ((*lead, TRAIT), shares)
        variables["canonical_eigenvalues"] = ((*lead, COMPONENT), canonical_values(genetic, total))
        positions = {dim: np.arange(size) for dim, size in zip(lead, matrices.shape, strict=False)}
        return xr.Dataset(variables, {**positions, **self.coords})


def _correlation(matrices: Array) -> Array:
    """Return correlations with no temporary array, which counts for very many draws."""
    deviations = np.sqrt(diagonal(matrices))
    products = np.einsum("...i,...j->...ij", deviations, deviations)
    return np.divide(matrices, products, out=products)


def as_dataset(source: Any) -> xr.Dataset:
    """Return the variables of a fit, of a posterior or of any other draws."""
    if isinstance(source, xr.DataTree):
        for group in ("posterior", "prior"):
            if group in source.children:
                return source[group].to_dataset()
        source = source.to_dataset()
    found = source if isinstance(source, xr.Dataset) else getattr(source, "estimates", None)
    if not isinstance(found, xr.Dataset) or "genetic" not in found:
        raise InputError(f"Expected a fit or draws from bayespen, not {type(source).__name__}.")
    return found


def sample_dims(variables: xr.Dataset | xr.DataArray) -> list[str]:
    """Return the dimensions that run over draws."""
    return [dim for dim in SAMPLE if dim in variables.dims]


def terms_of(variables: xr.Dataset) -> tuple[str, ...]:
    """Return the names of the covariance matrices among some variables, in the model's order."""
    found = [str(name) for name in variables if f"{name}_correlation" in variables]
    further = [name for name in found if name not in ("genetic", "residual", "phenotypic")]
    return ("genetic", *further, "residual")


def matrices_of(variables: xr.Dataset) -> Array:
    """Return the covariance matrices as a plain array of shape (..., terms, q, q)."""
    parts = [variables[term].transpose(..., *MATRIX).to_numpy() for term in terms_of(variables)]
    return np.stack(parts, axis=-3)
