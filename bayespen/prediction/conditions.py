"""What effects are predicted from: a model, its covariance matrices, and any latent values.

A trait that is not normal is made so in one of two ways. A posterior has draws of its latent
values, which is exact. At any other matrices, expectation propagation gives normal pseudo-records
with known error variances.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import repeat
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayespen.aliases import Matrix
from bayespen.arrays import Array, diagonal
from bayespen.errors import InputError, some
from bayespen.likelihood.choice import linearized
from bayespen.model import Design, Model
from bayespen.model.design import ABSENT
from bayespen.prediction.blup import Predictor
from bayespen.prediction.canonical import CanonicalPredictor
from bayespen.prediction.equations import EquationPredictor
from bayespen.reml.result import Fit
from bayespen.statistics.labels import stack_of
from bayespen.statistics.parameters import parameters_in
from bayespen.statistics.variables import SAMPLE, Source, as_dataset
from bayespen.uncertainty.subsample import latent_draws, spaced, subsample

# Equations that take fewer operations than this are solved before any other way is laid out.
_QUICK = 1e9


def _operations(design: Design) -> float:
    """Return roughly what the mixed-model equations of one term cost, in blocks of q × q."""
    term, (records, q), border = design.terms[0], design.y.shape, float(design.x.shape[1])
    used, levels = len(np.unique(term.codes)), len(term.levels)
    if term.relationship._sparse:
        return q**3 * (100.0 * levels + (border + term.relationship._clique) ** 3)
    # The dense solver treats the individuals with unusual records as it does the fixed effects.
    alike = records == used and not np.ptp(design.weights)
    border += np.isnan(design.y).any(axis=1).sum() if alike else used
    return 10.0 * used**3 + 2.0 * used * q**2 * (border * (used + border * q) + levels)


def predictor_for(model: Model, design: Design | None = None) -> Predictor:
    """Return the predictor that takes the fewest operations.

    Traits that are not normal are taken as normal. They need their latent values as ``y``, or
    else the ``design`` of their pseudo-records.
    """
    design = replace(design or model.design, responses=())
    if design.one_term and (operations := _operations(design)) > _QUICK:
        predictor = CanonicalPredictor(design, model.fixed_columns)
        if predictor.operations < operations:
            return predictor
    return EquationPredictor(design, model.fixed_columns)


class Point(NamedTuple):
    """A normal model with known covariances, solved.

    ``y`` has its records. ``latent`` has the model's own, with the mean of the latent value in
    place of each that is not normal.
    """

    predictor: Predictor
    solution: Any
    matrices: Array
    y: Array
    latent: Array

    @classmethod
    def linearized(cls, model: Model, matrices: Array) -> "Point":
        """Return the point of the pseudo-records for some matrices."""
        design, normal = model.design, linearized(model.design, matrices)
        predictor, own = predictor_for(model, normal.design), slice(model.n_records)
        solution, y = predictor.solve(normal.matrices), normal.design.y
        # A pseudo-record's error has the mean D·Py, where D is its variance.
        assert normal.design.error_variances is not None
        errors = normal.design.error_variances[own] * solution.scores[own]
        return cls(predictor, solution, normal.matrices, y, _with_records(design, y[own] - errors))


class Conditions(NamedTuple):
    """Points at each of which the model is a normal one with known covariances.

    Attributes
    ----------
    matrices
        Chains × draws of the stack, with each liability at a phenotypic variance of 1. Estimates
        are one draw of one chain.
    latent
        Chains × draws × records × traits, from a posterior of traits that are not all normal.
    coords
        The numbers of the chains and draws in their source. Empty for estimates.
    parameters
        Those of the relationships at each draw, chain after chain, or a fit's. Empty if the source
        has none, so that the model's own values stand.
    """

    model: Model
    matrices: Array
    latent: Array | None = None
    coords: Mapping[str, Array] = {}
    converged: bool = True
    parameters: Sequence[Mapping[str, float]] = ()

    @classmethod
    def at(cls, model: Model, matrices: Array) -> "Conditions":
        """Return the one point of a stack."""
        return cls(model, model.design.at_unit_variance(matrices)[None, None])

    @classmethod
    def given(cls, model: Model, covariances: Mapping[str, Matrix]) -> "Conditions":
        """Return the one point of some named matrices. A held residual need not be given."""
        design, held = model.design, model.design.held_residuals
        free = np.isnan(held).any() or (~design.held_zero).sum() > len(held)
        matrices = stack_of(model, {**({} if free else {"residual": np.diag(held)}), **covariances})
        variances = diagonal(design.components.each(matrices))
        gaps = np.abs(variances[len(design.terms) :].sum(axis=0) - held) / variances.sum(axis=0)
        for t in np.flatnonzero((gaps > 1e-3) & ~design.liabilities):
            raise InputError(
                f"The model holds the residual variance of {model.traits[t]!r} at {held[t]:.4g}, "
                "and the covariances have another. Give it the links and residuals that they had."
            )
        return cls.at(model, matrices)

    @classmethod
    def of(cls, source: Source, model: Model | None, draws: int, caller: str) -> "Conditions":
        """Return the estimates of a fit, or about ``draws`` evenly spaced draws."""
        variables = source._estimates if isinstance(source, Fit) else as_dataset(source)
        model = getattr(source, "model", None) if model is None else model
        if not isinstance(model, Model):
            raise InputError(f"Draws do not hold the data: call {caller}(posterior, model).")
        if isinstance(source, Fit):
            model = model._like(source.model)
            _check_scales(source.model, model)
        design, values = model.design, None
        if design.responses and isinstance(source, xr.DataTree) and "latent" in source.children:
            latent = latent_draws(source, model, draws)
            matrices, variables = latent.matrices, variables.sel(draw=latent.numbers)
            scale = np.sqrt(diagonal(design.components.summary(matrices)).sum(axis=-2))
            scale = np.where(design.liabilities, scale, 1.0)
            values = _with_records(design, latent.values / scale[:, :, None])
        else:
            matrices = subsample(source, model, draws)
            variables = spaced(variables, draws) if "draw" in variables.dims else variables
        coords = {dim: variables[dim].to_numpy() for dim in SAMPLE if dim in variables.dims}
        sound = getattr(source, "converged", getattr(source, "attrs", {}).get("converged", True))
        if isinstance(source, Fit):
            drawn = [{name: own[0] for name, own in design.parameters.items()}]
        elif drawn := parameters_in(variables, design.parameters):
            model = model._at({name: fmean(at[name] for at in drawn) for name in drawn[0]})
        # At E = 1, the rare draws whose heritability is near 1 would outweigh all the others.
        return cls(model, design.at_unit_variance(matrices), values, coords, bool(sound), drawn)

    @property
    def approximate(self) -> bool:
        """Whether pseudo-records stand for some traits."""
        return bool(self.model.design.responses) and self.latent is None

    def points(self) -> Iterator[Point]:
        """Yield the point of each chain and draw."""
        model, places = self.model, np.ndindex(self.matrices.shape[:2])
        if self.approximate:
            yield from (Point.linearized(model, self.matrices[at]) for at in places)
            return
        predictors = (
            (predictor_for(model._at(values)) for values in self.parameters)
            if self.parameters[1:]
            else repeat(predictor_for(model))
        )
        for at, predictor in zip(places, predictors, strict=False):
            matrices, y = self.matrices[at], model.design.y
            if self.latent is not None:
                matrices, y = _of_latent_values(model.design, matrices), self.latent[at]
            yield Point(predictor, predictor.solve(matrices), matrices, y, y)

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
        if (own := model.design.parameters) and not self.parameters:
            values = some(f"{name} = {each[0]:.3g}" for name, each in own.items())
            notes.append(
                f"The model's own {values} were taken as known. They are estimates only if they "
                "come from a fit: its model, or its file."
            )
        if not self.converged:
            notes.append("The covariances behind these values DID NOT CONVERGE.")
        if self.approximate:
            notes.append("The values and their errors are approximate, by expectation propagation.")
        return notes + effect_notes(model)


def effect_notes(model: Model) -> list[str]:
    """Say what the scale of the effects is, where it is not that of the records."""
    if not model.design.responses:
        return []
    notes = ["Where a trait is not normal, its effects are on the latent scale."]
    if liabilities := list(np.array(model.traits)[model.design.liabilities]):
        notes.append(
            f"Those of {some(liabilities)} are in phenotypic standard deviations of the liability, "
            "so Φ(Xb) is the share of such records above the lowest category. Covariances and "
            "thresholds refer to a residual variance of 1: for that scale, multiply effects by √P."
        )
    return notes


def _check_scales(fitted: Model, model: Model) -> None:
    """Refuse a fit's covariances for a model that puts a trait on another latent scale."""
    theirs = dict(zip(fitted.traits, fitted.design.families, strict=True))
    for trait, own in zip(model.traits, model.design.families, strict=True):
        other = theirs.get(trait, own)
        if (other.kind, other.link_variance) != (own.kind, own.link_variance):
            raise InputError(
                f"The fit and the model differ in the response or the link of {trait!r}, so the "
                "covariances are on another scale. Give the model the same as the fit's."
            )


def _with_records(design: Design, latent: Array) -> Array:
    """Put back the gaps, and the records of normal traits."""
    as_recorded = np.isnan(design.y) | [own.observed == "exactly" for own in design.families]
    return np.where(as_recorded, design.y, latent)


def _of_latent_values(design: Design, matrices: Array) -> Array:
    """Return the matrices of the latent values, with a trace of any residual that they lack."""
    absent, parts = list(design.without_residual), design.normal_parts(matrices).copy()
    variances = diagonal(design.components.summary(matrices)).sum(axis=0)
    parts[len(design.terms) :, absent, absent] = ABSENT * variances[absent]
    return parts
