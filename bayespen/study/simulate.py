"""Simulated records with known covariance matrices."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from bayespen.aliases import Matrix
from bayespen.arrays import outer
from bayespen.checks import check_count
from bayespen.errors import InputError, some
from bayespen.model import Model
from bayespen.model.design import Design, Incidence, Term
from bayespen.model.drawing import draw_values
from bayespen.relationship import Pedigree, RelationshipMatrix
from bayespen.relationship.base import Independent, Relationship
from bayespen.statistics.labels import Labels, checked_matrices, stack_of

Seed = int | np.random.SeedSequence | np.random.Generator


def simulate(
    structure: Pedigree | RelationshipMatrix | Model,
    genetic: Matrix,
    residual: Matrix | Mapping[str, Matrix],
    *,
    further: Mapping[str, Matrix] | None = None,
    seed: Seed,
) -> pd.DataFrame:
    """Simulate normal traits, with mean zero, on related individuals.

    Parameters
    ----------
    structure
        A pedigree or relationship matrix, for one record on each individual; or a model, for its
        own records, with their random terms, weights and missing cells.
    genetic, residual
        Covariance matrices, which may be singular. DataFrames are matched by their labels and
        name the traits; otherwise the traits are the model's, or ``t1``, ``t2`` and so on.
        For a model with ``residual_by``, ``residual`` may be a dict by level.
    further
        A model's other covariance matrices, by the names that a fit's ``covariances`` have.
    seed
        The same seed gives the same table.

    Returns
    -------
    pandas.DataFrame
        The column ``id`` and the traits; for a model, its ``records`` with new values.
    """
    if not isinstance(structure, Relationship | Model):
        raise InputError(
            f"Expected a Pedigree, RelationshipMatrix or Model, not {type(structure).__name__}."
        )
    named = {"genetic": genetic, **(further or {}), "residual": residual}
    if not isinstance(structure, Model):
        if further:
            raise InputError(f"Further random terms need a Model: {some(further)}.")
        term = Term("genetic", structure, Incidence.of(np.arange(len(structure))), True)
        return _table("id", term, named, seed)
    values = draw_values(structure.design, stack_of(structure, named), np.random.default_rng(seed))
    records = structure.records
    records[list(structure.traits)] = np.where(np.isnan(structure.design.y), np.nan, values)
    return records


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
