"""Simulated records with known covariance matrices."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from bayespen.aliases import Matrix
from bayespen.arrays import Array, outer
from bayespen.checks import check_count
from bayespen.errors import InputError, some
from bayespen.likelihood.simulation import Simulator, fixed_part
from bayespen.model import Model
from bayespen.model.design import Design, Incidence, Term
from bayespen.model.drawing import draw_values
from bayespen.relationship import Pedigree, RelationshipMatrix
from bayespen.relationship.base import Independent, Relationship
from bayespen.reml.result import Fit
from bayespen.statistics.labels import Labels, checked_matrices, stack_of

Seed = int | np.random.SeedSequence | np.random.Generator


def simulate(
    structure: Pedigree | RelationshipMatrix | Model | Fit,
    genetic: Matrix | None = None,
    residual: Matrix | Mapping[str, Matrix] | None = None,
    *,
    further: Mapping[str, Matrix] | None = None,
    seed: Seed,
) -> pd.DataFrame:
    """Simulate traits on related individuals.

    Normal traits have mean zero. But a fit, and a model with a ``response``, keep the fixed effects
    and thresholds that their own records give under these covariances.

    Parameters
    ----------
    structure
        A pedigree or relationship matrix, for one record on each individual; or a model, for its
        own records, with their random terms, weights, trials, exposures, limits and missing cells;
        or a fit, for its model at its estimates.
    genetic, residual
        Covariance matrices, which may be singular. DataFrames are matched by their labels and
        name the traits; otherwise the traits are the model's, or ``t1``, ``t2`` and so on.
        For a model with ``residual_by``, ``residual`` may be a dict by level. A link's variance
        is a part of it, as in a fit.
    further
        A model's other covariance matrices, by the names that a fit's ``covariances`` have.
    seed
        The same seed gives the same table.

    Returns
    -------
    pandas.DataFrame
        The column ``id`` and the traits; for a model, its ``records`` with new values, as a user
        would write them: categories by their labels, ``>28``, and a hurdle as one count.
    """
    if not isinstance(structure, Relationship | Model | Fit):
        raise InputError(
            "Expected a Pedigree, RelationshipMatrix, Model or Fit, not "
            f"{type(structure).__name__}."
        )
    given = {"genetic": genetic, **(further or {}), "residual": residual}
    named = {name: matrix for name, matrix in given.items() if matrix is not None}
    if isinstance(structure, Fit):
        if named:
            raise InputError("A fit has its own covariances. To give others, pass its model.")
        return _records(structure.model, structure._matrices, True, seed)
    if not isinstance(structure, Model):
        if further:
            raise InputError(f"Further random terms need a Model: {some(further)}.")
        if len(named) < 2:
            raise InputError("Give both the genetic and the residual covariance matrix.")
        term = Term("genetic", structure, Incidence.of(np.arange(len(structure))), True)
        return _table("id", term, named, seed)
    matrices = stack_of(structure, named)
    _check_residuals(structure, matrices)
    return _records(structure, matrices, False, seed)


def _records(model: Model, matrices: Array, fitted: bool, seed: Seed) -> pd.DataFrame:
    simulator = Simulator(model.design, matrices)
    if fitted and not model.design.responses:
        simulator.means = fixed_part(model.design, matrices)
    design = simulator.records(np.random.default_rng(seed))
    table = model._with_design(design).records
    for name, parts in model._settings.hurdles.items():
        passed, count = (design.y[:, model.traits.index(part)] for part in parts)
        table[parts[0]] = np.where(passed == 0.0, 0.0, count)
        table = table.drop(columns=[parts[1], name], errors="ignore")
        table = table.rename(columns={parts[0]: name})
    return table


def _check_residuals(model: Model, matrices: Array) -> None:
    """Refuse residual matrices that contradict the links, or a residual that was left out."""
    design, size = model.design, len(model.traits)
    for matrix in matrices[len(design.terms) :, :size, :size]:
        normal = matrix - np.diag(design.link_variances)
        for t in np.flatnonzero(~design.has_residual):
            if np.abs(normal[t]).max() > 1e-3 * matrices[:, t, t].sum():
                raise InputError(
                    f"Trait {model.traits[t]!r} has no residual, so its residual variance must be "
                    f"{design.link_variances[t]:.4g}, and its residual covariances 0."
                )
        kept = np.ix_(design.has_residual, design.has_residual)
        if design.link_variances.any() and (np.linalg.eigvalsh(normal[kept]) < -1e-6).any():
            links = zip(model.traits, design.link_variances, strict=True)
            raise InputError(
                "The residual matrix includes the variance of each link, and must be positive "
                f"semi-definite without: {some(f'{v:.4g} for {t!r}' for t, v in links if v)}."
            )


def simulate_half_sibs(
    genetic: Matrix, residual: Matrix, sires: int, progeny: int = 10, *, seed: Seed
) -> pd.DataFrame:
    """Simulate a balanced design of paternal half sibs, with mean zero.

    Parameters
    ----------
    genetic, residual
        Covariance matrices, as for `simulate`.
    sires, progeny
        The number of families, and of records in each.
    seed
        The same seed gives the same table.

    Returns
    -------
    pandas.DataFrame
        The column ``sire`` and the traits, for ``Model(..., id="sire", family="half-sib")``.
    """
    for name, size in (("sires", sires), ("progeny", progeny)):
        check_count(name, size, 1)
    levels = pd.Index([f"s{i + 1}" for i in range(sires)])
    incidence = Incidence.of(np.repeat(np.arange(sires), progeny))
    term = Term("genetic", Independent(levels), incidence, True, share=0.25)
    return _table("sire", term, {"genetic": genetic, "residual": residual}, seed)


def _table(column: str, term: Term, named: dict[str, Any], seed: Seed) -> pd.DataFrame:
    traits, matrices = checked_matrices(named)
    if column in traits:
        raise InputError(f"A trait cannot be called {column!r}: that column holds the IDs.")
    size, width = len(term.codes), len(traits)
    no_effects = sparse.csr_array((size, 0)), np.zeros((0, width), bool)
    design = Design(np.zeros((size, width)), *no_effects, np.ones(size), (term,))
    values = draw_values(design, matrices * design.units, np.random.default_rng(seed))
    table = pd.DataFrame(values, columns=traits)
    table.insert(0, column, term.levels[term.codes])
    return table


_TRAITS = ("weight", "length", "fat")
_SIRES, _PROGENY = 50, 10
_MEAN, _MALE, _SD = np.array([[40.0, 75.0, 12.0], [3.0, 2.0, -1.0], [4.0, 3.0, 2.0]])
_HERITABILITY = np.array([0.4, 0.3, 0.25])
_GENETIC = outer(_SD * np.sqrt(_HERITABILITY)) * [[1, 0.5, 0.3], [0.5, 1, 0], [0.3, 0, 1]]
_RESIDUAL = outer(_SD * np.sqrt(1 - _HERITABILITY)) * [[1, 0.4, 0.2], [0.4, 1, 0.1], [0.2, 0.1, 1]]


def example() -> Model:
    """Return a small model of simulated data, the same at every call.

    Weight, length and fat are recorded on 500 offspring of 50 sires, with sex as a fixed effect.
    That is too few families for plain REML to estimate the genetic matrix well.

    Returns
    -------
    Model
        Its ``records`` and ``relationship`` are the table and the pedigree.
    """
    numbers = range(_SIRES * _PROGENY)
    animals = [f"animal{i + 1}" for i in numbers]
    sires, dams = [f"sire{i // _PROGENY + 1}" for i in numbers], [f"dam{i + 1}" for i in numbers]
    pedigree = Pedigree(animals, sires, dams)
    values = simulate(pedigree, _GENETIC, _RESIDUAL, seed=1).set_index("id").loc[animals]
    male = np.array(numbers) % 2
    data = pd.DataFrame(values.to_numpy() + _MEAN + np.outer(male, _MALE), columns=list(_TRAITS))
    data = data.round(2).assign(animal=animals, sex=np.where(male, "male", "female"))
    return Model(data, _TRAITS, "animal", pedigree, fixed="sex")


def example_truth() -> xr.Dataset:
    """Return the values that `example` was simulated from, named like a fit's estimates."""
    return Labels(_TRAITS, ("genetic", "residual")).dataset(np.array([_GENETIC, _RESIDUAL]))
