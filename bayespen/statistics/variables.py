"""The names and dimensions of the variables that fits and draws have.

Each covariance matrix that a result reports is a `Part`: a block of one matrix of the stack. For
example, the genetic matrix of a maternal model has the parts ``genetic``, ``maternal`` and
``direct_maternal``.
"""

import json
from collections.abc import Mapping, Sequence
from itertools import product
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
import xarray as xr

from bayespen.arrays import Array
from bayespen.errors import InputError
from bayespen.kernels.completion import completed
from bayespen.model.components import Components

TRAIT, OTHER, MATERNAL = "trait", "trait_other", "maternal_trait"
MATRIX, COEFFICIENTS = (TRAIT, OTHER), ("coefficient", "coefficient_other")


class Part(NamedTuple):
    """A named block of the matrix at ``slot``, with the dimensions that label it."""

    name: str
    slot: int
    rows: slice
    columns: slice
    dims: tuple[str, str]

    @property
    def symmetric(self) -> bool:
        """Whether the block lies on the diagonal."""
        return self.rows == self.columns

    @property
    def correlation(self) -> str:
        """The name of the variable with its correlations."""
        return self.name + "_coefficient" * (self.dims == COEFFICIENTS) + "_correlation"

    def of(self, matrices: Array) -> Array:
        """Return a view of the block, in a stack or in marks on one."""
        return matrices[..., self.slot, self.rows, self.columns]

    def put(self, matrices: Array, values: Array | bool) -> None:
        """Write the block and its mirror image."""
        self.of(matrices.swapaxes(-1, -2))[...] = self.of(matrices)[...] = values


def parts_of(terms: Sequence[str], components: Components) -> list[Part]:
    """List the parts. A genetic matrix with maternal effects has three."""
    size, parts = components.traits, []
    for slot, (name, width) in enumerate(zip(terms, components.widths, strict=True)):
        own = min(width, components.own)
        rows, dims = slice(own * size), COEFFICIENTS if own > 1 else MATRIX
        parts.append(Part(name, slot, rows, rows, dims))
        if width > own:
            dams = slice(own * size, None)
            parts.append(Part("maternal", slot, dams, dams, MATRIX))
            parts.append(Part("direct_maternal", slot, rows, dams, (dims[0], MATERNAL)))
    return parts


def slots_named(term: str, terms: Sequence[str]) -> list[int]:
    """Return the places of a term's matrices: ``residual`` stands for that of every level."""
    if term in terms:
        return [terms.index(term)]
    return [
        k for k, name in enumerate(terms) if term == "residual" and name.startswith("residual[")
    ]


COMPONENT, THRESHOLD, HURDLE, SAMPLE = "component", "threshold", "hurdle", ("chain", "draw")
# The attribute ``method`` of draws that hold effects, and no covariances.
EFFECTS = "effects"
BROAD = "broad_sense_heritability"
# The heritabilities that only some models have.
HERITABILITIES = {
    BROAD: "Broad-sense heritability",
    "maternal_heritability": "Maternal heritability",
    "total_heritability": "Total heritability",
    "heritability_trajectory": "Heritability along the trajectory",
    "heritability_by_level": "Heritability by level",
    "observed_heritability": "Heritability on the observed scale",
    "hurdle_heritability": "Heritability of the whole count, on the observed scale",
}
# Those of one trait, or of one hurdle, that lie between 0 and 1.
SHARES = (
    "heritability",
    BROAD,
    "maternal_heritability",
    "observed_heritability",
    "hurdle_heritability",
)


class Estimated(Protocol):
    """A result with named estimates, such as a `Fit`."""

    @property
    def estimates(self) -> xr.Dataset:
        """The variables."""


# A fit, draws, or a dataset of their variables.
Source: TypeAlias = Estimated | xr.DataTree | xr.Dataset


def hide(variables: xr.Dataset, unknown: Mapping[str, list[list[str]]]) -> xr.Dataset:
    """Put NaN for the covariances of some pairs of traits, by term, and for what follows them."""
    if not unknown:
        return variables
    hidden = {name: variables[name] * np.nan for name in {"canonical_eigenvalues"} & set(variables)}
    for term, pairs in unknown.items():
        square = xr.zeros_like(variables[TRAIT] == variables[OTHER])
        i, j = (variables.indexes[TRAIT].get_indexer(names) for names in np.transpose(pairs))
        square.data[i, j] = square.data[j, i] = True
        stems = {term, "phenotypic", "residual" if term.startswith("residual[") else term}
        for stem, end in product(
            stems, ("", "_average", "_correlation", "_coefficient_correlation")
        ):
            if (values := hidden.get(stem + end, variables.get(stem + end))) is not None:
                dims = [dim for dim in values.dims if dim in (*MATRIX, *COEFFICIENTS, MATERNAL)]
                marks = np.tile(
                    square.to_numpy(), [values.sizes[dim] // len(square) for dim in dims]
                )
                hidden[stem + end] = values.where(~xr.DataArray(marks, dims=dims))
    return variables.assign(hidden)


def as_dataset(source: Source) -> xr.Dataset:
    """Return the variables of a fit, of a posterior or of any other draws.

    Draws hold a value for each unknown covariance, which only their prior sets. Here it is NaN.
    """
    if isinstance(source, xr.DataTree):
        if source.attrs.get("method") == EFFECTS:
            raise InputError(
                "These are draws of effects, and hold no covariances. Give the fit or posterior "
                "that they came from, or summarize them with xarray, as by quantile."
            )
        for group in ("posterior", "prior"):
            if group in source.children:
                unknown = json.loads(source.attrs.get("unknown", "{}"))
                return hide(source[group].to_dataset(), unknown)
        source = source.to_dataset()
    found = source if isinstance(source, xr.Dataset) else getattr(source, "estimates", None)
    if not isinstance(found, xr.Dataset) or not {"genetic", "phenotypic"} & set(found):
        raise InputError(f"Expected a fit or draws from bayespen, not {type(source).__name__}.")
    return found


def variable(source: Source, name: str) -> xr.DataArray:
    """Return a copy of a variable that only a model with a genetic term has."""
    variables = as_dataset(source)
    if name not in variables:
        raise InputError(f"There is no {name!r}, as the model has no genetic term.")
    return variables[name].copy()


def those_in(variables: xr.Dataset, *names: str) -> dict[str, xr.DataArray]:
    """Return those of the named variables that there are."""
    return {name: variables[name] for name in names if name in variables}


def leading(variables: xr.Dataset) -> list[str]:
    """Name what to show first: the genetic ratios, or else the matrix of the first term."""
    if "genetic" not in variables:
        return [terms_of(variables)[0]]
    return ["heritability", "genetic_correlation"][: variables.sizes[TRAIT]]


def is_share(name: object) -> bool:
    """Tell whether a variable is a heritability, a correlation or a canonical eigenvalue."""
    return "heritability" in str(name) or str(name).endswith(
        ("correlation", "autocorrelations", "canonical_eigenvalues")
    )


def sample_dims(variables: xr.Dataset | xr.DataArray) -> list[str]:
    """Return the dimensions that run over draws."""
    return [dim for dim in SAMPLE if dim in variables.dims]


def terms_of(variables: xr.Dataset) -> tuple[str, ...]:
    """Return the names of the covariance matrices among some variables, in the model's order."""
    found = [str(name) for name in variables if f"{name}_correlation" in variables]
    residuals = [
        name for name in found if name.startswith("residual[") and "level" in variables.dims
    ] or ["residual"]
    further = [
        name for name in found if name not in ("genetic", "residual", "phenotypic", *residuals)
    ]
    return (*["genetic"] * ("genetic" in variables), *further, *residuals)


def correlation_of(variables: xr.Dataset, term: str) -> xr.DataArray:
    """Return the correlations of a covariance matrix, in its own shape."""
    return variables[
        term + "_coefficient" * (COEFFICIENTS[1] in variables[term].dims) + "_correlation"
    ]


def further_heritabilities(variables: xr.Dataset) -> list[str]:
    """Return those of `HERITABILITIES` that some variables have."""
    return [
        name for name in HERITABILITIES if name in variables and OTHER not in variables[name].dims
    ]


def further_labels(variables: xr.Dataset) -> dict[str, xr.DataArray]:
    """Return, for JSON, the labels of the dimensions that only some models have."""
    dims = (dim for dim in (COEFFICIENTS[0], "position", "level", HURDLE) if dim in variables.dims)
    found = {f"{dim}s": variables[dim] for dim in dims}
    return found | (
        {"threshold_names": variables[THRESHOLD]} if THRESHOLD in variables.dims else {}
    )


def matrices_of(variables: xr.Dataset) -> Array:
    """Return a plain model's reported matrices as (..., terms, q, q), with gaps filled in."""
    parts = [variables[term].transpose(..., *MATRIX).to_numpy() for term in terms_of(variables)]
    return completed(np.stack(parts, axis=-3))
