"""What effects are predicted from: a model, its covariance matrices, and any latent values."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bayespen.aliases import Matrix
from bayespen.arrays import Array, diagonal, outer
from bayespen.errors import InputError
from bayespen.model import Model
from bayespen.reml.result import Fit
from bayespen.statistics.labels import stack_of
from bayespen.statistics.variables import SAMPLE, Source, as_dataset
from bayespen.uncertainty.subsample import LatentDraws, latent_draws, spaced, subsample


class Conditions(NamedTuple):
    """Points at each of which the model is a normal one with known covariances.

    Attributes
    ----------
    matrices
        Chains × draws of the stack. Estimates are one draw of one chain.
    latent
        Chains × draws × records × traits, if some traits are not normal.
    coords
        The numbers of the chains and draws in their source. Empty for estimates.
    """

    model: Model
    matrices: Array
    latent: Array | None = None
    coords: Mapping[str, Array] = {}
    converged: bool = True

    @classmethod
    def given(cls, model: Model, covariances: Mapping[str, Matrix]) -> "Conditions":
        """Return the one point of some named matrices."""
        model.design.require_normal()
        return cls(model, stack_of(model, covariances)[None, None])

    @classmethod
    def of(cls, source: Source, model: Model | None, draws: int, caller: str) -> "Conditions":
        """Return the estimates of a fit, or about ``draws`` evenly spaced draws."""
        variables = as_dataset(source)
        model = getattr(source, "model", None) if model is None else model
        if not isinstance(model, Model):
            raise InputError(f"Draws do not hold the data: call {caller}(posterior, model).")
        if isinstance(source, Fit):
            model = model._like(source.model)
        if model.design.responses:
            latent = latent_draws(source, model, draws)
            matrices, values = _on_unit_scale(model, latent)
            variables = variables.sel(draw=latent.numbers)
        else:
            matrices, values = subsample(source, model, draws), None
            variables = spaced(variables, draws) if "draw" in variables.dims else variables
        coords = {dim: variables[dim].to_numpy() for dim in SAMPLE if dim in variables.dims}
        sound = getattr(source, "converged", getattr(source, "attrs", {}).get("converged", True))
        return cls(model, matrices, values, coords, bool(sound))

    def y(self, at: tuple[int, ...]) -> Array:
        """Return the records at one chain and draw, with latent values in place of any others."""
        return self.model.design.y if self.latent is None else self.latent[at]

    @property
    def notes(self) -> list[str]:
        """What a reader must know of the effects, however they are summarized."""
        model, notes = self.model, []
        if model._settings.relatedness < 1.0:
            notes.append(
                "A family's value is the mean breeding value of its members. For half sibs that is "
                "half their sire's own."
                + " The members follow, as family:individual."
                * bool(model._settings.individual)
            )
        if len(getattr(model.relationship, "groups", ())):
            notes.append(
                "Breeding values and their errors include the genetic groups, of which one is set "
                "to zero: only differences between individuals have a meaning."
            )
        if not self.converged:
            notes.append("The covariances behind these values DID NOT CONVERGE.")
        if self.latent is not None:
            notes.append(
                "Where a trait is not normal, its values are on the latent scale. That of a "
                "liability has a phenotypic variance of 1."
            )
        return notes


def _on_unit_scale(model: Model, latent: LatentDraws) -> tuple[Array, Array]:
    """Return the matrices and latent values, with each liability at a phenotypic variance of 1.

    With a residual variance of 1, the rare draws whose heritability is near 1 would outweigh all
    the others.
    """
    design = model.design
    variances = diagonal(design.components.summary(latent.matrices)).sum(axis=-2)
    scale = np.where(
        [response.categorical for response in design.responses], np.sqrt(variances), 1.0
    )
    as_recorded = np.isnan(design.y) | [response.kind == "normal" for response in design.responses]
    return (
        latent.matrices / outer(np.tile(scale, design.components.width))[:, :, None],
        np.where(as_recorded, design.y, latent.values / scale[:, :, None]),
    )
