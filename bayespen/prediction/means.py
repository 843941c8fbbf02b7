"""Predicted means of the levels of a factor, fixed or random, and the errors of their differences.

A mean is Lb + Mu. L averages the fixed effects (`averaging`), and M picks the level's own effect in
each random term that is made of the chosen columns alone. All other random effects count as zero.
With R = (L, M)', the means have the error covariance R'C⁻¹R, where C is the matrix of the
mixed-model equations.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from bayespen.arrays import Array, diagonal
from bayespen.display import MOST_TRAITS, Printable, Section, count
from bayespen.errors import InputError, some, unknown
from bayespen.likelihood.fixed_effects import FixedEffects
from bayespen.likelihood.mixed import Solution
from bayespen.memory import require
from bayespen.model import Model
from bayespen.model.fixed import group_names
from bayespen.model.terms import basis_at
from bayespen.prediction.averaging import Averages, first_alike
from bayespen.prediction.conditions import Conditions
from bayespen.relationship.labels import find_column, fold
from bayespen.statistics.tables import jsonable
from bayespen.statistics.variables import TRAIT, Source

# Of more levels than this, printing shows only those with the highest means.
_SHOWN = 30
_ALIASED = (
    "since cells are empty or fixed effects are aliased. Make the interaction random, leave out an "
    "aliased term, or ask for the means of the cells, as in variety:site"
)
_TOO_MANY = "predict gives the effect of each level, with its standard error."


@dataclass(frozen=True, eq=False, repr=False)
class Means(Printable):
    """Predicted means, with the errors of their differences. `means` returns it.

    A mean that is not estimable is NaN.

    Attributes
    ----------
    term
        What the levels are of.
    traits
        The names of the traits.
    notes
        What was averaged, and what the errors stand for.
    """

    term: str
    traits: tuple[str, ...]
    notes: tuple[str, ...]
    _levels: pd.Index
    # Levels × traits of the means and of the counts of records; traits × levels × levels of the
    # error covariances; and the heritability for each trait, if the levels are random.
    _values: Array
    _records: Array
    _covariances: Array
    _heritability: Array | None

    def _frame(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(values, self._levels, list(self.traits), copy=True)

    @property
    def estimates(self) -> pd.DataFrame:
        """Levels × traits of the means."""
        return self._frame(self._values)

    @property
    def standard_errors(self) -> pd.DataFrame:
        """The standard error of each mean. To compare two, see `difference_errors`."""
        return self._frame(np.sqrt(diagonal(self._covariances).T))

    def difference_errors(self, trait: str | None = None) -> pd.DataFrame:
        """Return levels × levels: the standard error of the difference of two means (SED).

        Parameters
        ----------
        trait
            Which trait, if there are several.
        """
        if trait is None and len(self.traits) > 1:
            raise InputError(f"Name one of the traits: {some(self.traits)}.")
        if trait is not None and trait not in self.traits:
            raise unknown("trait", trait, self.traits)
        own = self._covariances[0 if trait is None else self.traits.index(trait)]
        variances = np.add.outer(np.diag(own), np.diag(own)) - 2.0 * own
        return pd.DataFrame(np.sqrt(np.maximum(variances, 0.0)), self._levels, self._levels)

    @property
    def sed(self) -> pd.DataFrame:
        """By trait, the ``mean``, ``least`` and ``greatest`` standard error of a difference."""
        rows, pairs = [], np.tri(len(self._levels), k=-1, dtype=bool)
        for trait in self.traits:
            errors = pd.Series(self.difference_errors(trait).to_numpy()[pairs])
            rows.append((errors.mean(), errors.min(), errors.max()))
        return pd.DataFrame(rows, pd.Index(self.traits, name=TRAIT), ["mean", "least", "greatest"])

    @property
    def heritability(self) -> pd.Series | None:
        """That of a random level's mean, by trait; None for fixed levels.

        It is 1 − v/(2σ²), where v is the mean error variance of a difference between two levels
        with records. For related levels, 2σ² is the mean variance of a true difference.
        """
        if self._heritability is None:
            return None
        traits = pd.Index(self.traits, name=TRAIT)
        return pd.Series(self._heritability, traits, name="heritability", copy=True)

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each trait and level, from the highest mean (``rank`` 1) down."""
        values = self.estimates
        columns = {
            "mean": values,
            "standard_error": self.standard_errors,
            "rank": values.rank(ascending=False, method="min"),
            "records": self._frame(self._records),
        }
        tables = (
            pd.DataFrame({"level": self._levels, TRAIT: trait})
            .assign(**{name: frame[trait].to_numpy() for name, frame in columns.items()})
            .sort_values("rank", kind="stable")
            for trait in self.traits
        )
        return pd.concat(tables, ignore_index=True).astype({"rank": "Int64"})

    def to_dict(self) -> dict[str, Any]:
        """Return the rows of `to_frame`, `sed`, `heritability` and the notes, for JSON."""
        found: dict[str, Any] = jsonable(
            {
                "term": self.term,
                "traits": self.traits,
                "rows": self.to_frame().to_dict("records"),
                "sed": self.sed.to_dict("list"),
                "heritability": self._heritability,
                "notes": self.notes,
            }
        )
        return found

    def _sections(self) -> list[Section]:
        size, table = len(self._levels), self.to_frame()
        sections = [
            Section(f"Predicted means of {self.term}: {count(size, 'level')}", list(self.notes))
        ]
        for trait in self.traits[:MOST_TRAITS]:
            own = table[table[TRAIT] == trait].drop(columns=TRAIT).set_index("level")
            title = trait + f": the highest {_SHOWN}" * (size > _SHOWN)
            sections.append(Section(title, own.head(_SHOWN)))
        sections.append(Section("Standard errors of differences", self.sed))
        if (shares := self.heritability) is not None:
            sections.append(Section("Heritability of a level's mean", shares.to_frame("")))
        return sections


class Levels(NamedTuple):
    """What the means are of.

    Attributes
    ----------
    columns, terms
        The chosen columns, and the places of the random terms that are a part of the means.
    labels, rows
        The name of each level, and a record that has it.
    records
        Levels × traits: how many there are.
    """

    name: str
    columns: list[str]
    terms: list[int]
    labels: pd.Index
    rows: Array
    records: Array

    @classmethod
    def of(cls, model: Model, term: str) -> "Levels":
        """Resolve a column, several joined by colons, or the name of a random term."""
        name, columns, terms = _resolved(model, term)
        data = model._records[columns].reset_index(drop=True)
        keys = pd.DataFrame({column: first_alike(data[column]) for column in columns})
        complete = data.notna().all(axis=1)
        first = data[complete & ~keys.duplicated()].sort_values(columns)
        rows, codes = first.index.to_numpy(), keys.groupby(columns).ngroup().to_numpy()
        seen = ~np.isnan(model.design.y)
        records = np.column_stack([np.bincount(codes, own)[codes[rows]] for own in seen.T])
        labels = [
            ":".join(f"{value:.15g}" if isinstance(value, float) else str(value) for value in row)
            for row in first.itertuples(index=False)
        ]
        return cls(name, columns, terms, pd.Index(labels, name=name), rows, records.astype(int))


def _resolved(model: Model, term: str) -> tuple[str, list[str], list[int]]:
    if not isinstance(term, str):
        raise InputError(f'Name a factor, as "variety" or "variety:site", and not {term!r}.')
    settings = model._settings
    further = {each.name: list(each.columns) for each in settings.further}
    own = [settings.individual] if settings.individual else settings.ids
    random = {each.name: further.get(each.name, own) for each in model.design.terms}
    factors = [name for each in settings.all_formulas for name in each.factors(model._records)]
    factors = list(dict.fromkeys([*factors, *(name for each in random.values() for name in each)]))
    parts = [term] if fold(term) in map(fold, factors) else [p.strip() for p in term.split(":")]
    for part in (part for part in parts if fold(part) not in map(fold, factors)):
        if term in random:
            return term, random[term], [list(random).index(term)]
        if any(fold(part) in map(fold, formula.columns) for formula in settings.all_formulas):
            raise InputError(f"{part!r} is a covariate. For means of its values, fit C({part}).")
        raise unknown("factor or random term", part, [*factors, *random], "the model")
    columns = list(dict.fromkeys(find_column(part, factors, "the model") for part in parts))
    terms = [k for k, each in enumerate(random.values()) if set(each) <= set(columns)]
    used = {name for formula in settings.all_formulas for name in formula.columns}
    used.update(*(list(random.values())[k] for k in terms))
    for name in (name for name in columns if name not in used):
        within = [key for key, each in random.items() if name in each]
        raise InputError(f"{name!r} is in the model only as a part of {some(within)}. Name that.")
    return ":".join(columns), columns, terms


def _coordinates(model: Model, k: int, trait: int) -> Array:
    """Return the multiples of a term's coordinates that make a level's own effect on a trait.

    A regression is taken at the mean of its covariate. Maternal effects are left out.
    """
    settings, shape = model._settings, model.design.components
    multiples = np.zeros((shape.width, shape.traits))
    multiples[0, trait] = 1.0
    if settings.along and shape.widths[k] > 1:
        along = model._records[settings.along[0]].to_numpy()[~np.isnan(model.design.y[:, trait])]
        multiples[: shape.own, trait] = basis_at(along.mean(keepdims=True), settings)[:, 0]
    return multiples.ravel() * shape.present[k]


def _predicted(
    model: Model,
    equations: FixedEffects,
    solution: Solution,
    y: Array,
    levels: Levels,
    averages: Averages,
) -> tuple[Array, Array]:
    """Return traits × levels of the means, and their error covariances."""
    engine, centred, size = equations.engine, equations.centred, len(levels.rows)
    system, effects = (
        engine.equations,
        engine.effects_for(solution, y - centred.x @ centred.coefficients),
    )
    require(
        24.0 * effects.size * size,
        f"Comparing {size:,} levels of {levels.name!r}",
        _TOO_MANY,
    )
    fixed, values, covariances = equations.estimates(solution, effects), [], []
    for t, weights in enumerate(averages.weights):
        rights = np.zeros((*effects.shape, size))
        for k in levels.terms:
            own, start = system.levels[k], np.searchsorted(system.groups, k)
            codes, root = (
                own.codes[0, levels.rows],
                _coordinates(model, k, t) @ solution.roots[0, k],
            )
            picks = (
                sparse.eye_array(own.precision.shape[0]) if own.loadings is None else own.loadings
            )
            nodes = sparse.coo_array(sparse.csr_array(picks)[codes])
            rights[start + nodes.col, :, nodes.row] = np.outer(nodes.data, root)
        values.append(weights @ fixed[:, t] + np.tensordot(effects, rights, 2))
        equations.add_functions(solution, weights, t, rights)
        covariances.append(solution.factorization.quadratic(rights))
    return np.array(values), np.array(covariances)


def _difference_variance(covariance: Array, among: Array) -> float:
    """Return the mean variance of a difference between two of the levels that are marked."""
    own = covariance[np.ix_(among, among)]
    size = len(own)
    return 2.0 * (size * np.trace(own) - own.sum()) / (size * (size - 1)) if size > 1 else np.nan


def _true_differences(model: Model, levels: Levels) -> Array | None:
    """Return the weights that turn a stack into each trait's mean variance of a true difference.

    There are none if the levels differ in fixed effects.
    """
    design, settings = model.design, model._settings
    fixed = {name for formula in settings.all_formulas for name in formula.columns}
    if fixed & set(levels.columns) or any(group_names(design.terms[k]) for k in levels.terms):
        return None
    weights = np.zeros((len(model.traits), *design.components.pattern.shape))
    for k in levels.terms:
        term = design.terms[k]
        related = term.share * term.among(term.codes[levels.rows])
        for t, counts in enumerate(levels.records.T):
            own = _coordinates(model, k, t)
            weights[t, k] = np.outer(own, own) * _difference_variance(related, counts > 0)
    return weights


def _each_point(
    given: Conditions, levels: Levels, averages: Averages
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield the means and their error covariances at each stack of matrices, and that stack."""
    spare = None
    for predictor, solution, matrices, y, _ in given.points():
        if isinstance(predictor, FixedEffects):
            equations: FixedEffects = predictor
        else:
            if spare is None or spare.design is not predictor.design:
                spare = FixedEffects(predictor.design)
            equations, solution = spare, spare.solve(matrices)
        yield *_predicted(given.model, equations, solution, y, levels, averages), matrices


def _notes(given: Conditions, levels: Levels, averages: Averages, draws: int) -> list[str]:
    model, lost = given.model, ~averages.estimable
    notes = ["Other fixed factors are averaged with equal weights; covariates are at their means."]
    if levels.terms:
        names = some(model.terms[k] for k in levels.terms)
        notes.append(f"The means include the predicted (shrunken) effects of: {names}.")
    notes += averages.notes
    acts = model.design.components.present[levels.terms, : len(model.traits)].sum(axis=0)
    fixed = [set(levels.columns) & set(model._settings.fixed_of(t)) for t in model.traits]
    if flat := [t for t, *own in zip(model.traits, acts, fixed, strict=True) if not any(own)]:
        notes.append(f"The model gives {levels.name} no effect on {some(flat)}.")
    for marks, reason in (
        (lost & (levels.records == 0), "which have no records of it"),
        (lost & (levels.records > 0), _ALIASED),
    ):
        notes += [
            f"Not estimable in {model.traits[t]}: {some(levels.labels[marks[:, t]])}, {reason}."
            for t in np.flatnonzero(marks.any(axis=0))
        ]
    notes.append(
        f"Averaged over {draws} draws, so the errors include the uncertainty in the covariances."
        if draws > 1
        else "The errors take the covariances as known."
    )
    if 0 in levels.terms:
        return notes + given.notes
    return notes + [note for note in given.notes if "reeding value" not in note]


def means(source: Source, term: str, model: Model | None = None, *, draws: int = 200) -> Means:
    """Predict the mean of each level of a factor, fixed or random, for each trait.

    Other fixed factors are averaged with equal weights, nested ones over the combinations that
    occur. Covariates are at their means. A trait that is not normal is on its latent scale.

    Parameters
    ----------
    source
        A fit, whose covariances are taken as known; or a posterior or other draws, in which case
        the errors include their uncertainty.
    term
        A column, such as ``"variety"``, or several as in ``"variety:site"``. The means include
        every random term that is made of those columns alone. The name of a random term, such as
        ``"genetic"``, gives means with only that one. Levels without records are left to `predict`.
    model
        The data. Draws need it; for a fit it defaults to the fitted model.
    draws
        How many of the draws to use, evenly spaced.

    Returns
    -------
    Means
    """
    if isinstance(term, Model):
        raise InputError('Name the factor before the model: means(posterior, "variety", model).')
    if model is None and not hasattr(source, "model") and hasattr(source, "attrs"):
        raise InputError(f"Draws do not hold the data: call means(posterior, {term!r}, model).")
    given = Conditions.of(source, model, draws, "means")
    model = given.model
    levels = Levels.of(model, term)
    size, traits = levels.records.shape
    require(
        8.0 * (4 * traits + 4) * size**2,
        f"Comparing {size:,} levels of {levels.name!r}",
        _TOO_MANY,
    )
    averages = Averages.of(model, levels.columns, levels.rows, 0 in levels.terms)
    true = _true_differences(model, levels)
    each, shares, covariances = [], [], np.zeros((traits, size, size))
    for values, errors, matrices in _each_point(given, levels, averages):
        each.append(values)
        covariances += errors
        if true is not None:
            left = list(map(_difference_variance, errors, levels.records.T > 0))
            with np.errstate(all="ignore"):
                shares.append(1.0 - left / np.tensordot(true, matrices, 3))
    gaps = np.moveaxis(each - np.mean(each, axis=0), 0, -1)
    covariances = (covariances + gaps @ gaps.swapaxes(1, 2)) / len(each)
    known = np.where(averages.estimable.T, 1.0, np.nan)
    return Means(
        levels.name,
        model.traits,
        tuple(_notes(given, levels, averages, len(each))),
        levels.labels,
        (np.mean(each, axis=0) * known).T,
        levels.records,
        covariances * known[:, None] * known[:, :, None],
        np.clip(np.mean(shares, axis=0), 0.0, 1.0) if shares else None,
    )
