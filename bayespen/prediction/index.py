"""Rank candidates on an index of their breeding values, and predict the response to selection.

With economic weights a, an individual's merit is H = a'u, and its best predictor is I = a'û. The
error variance of I is a'Ca, where C has the covariances of the individual's prediction errors
between traits. For an unrelated individual with one record of each trait and known means, I is the
Smith–Hazel index (P⁻¹Ga)'y.

The response in a trait is c'u, where c takes the mean of those selected less that of all
candidates. Selection depends on the records alone, so c'û is its expectation given them.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from bayespen.arrays import Array, pooled
from bayespen.display import Printable, Section, count
from bayespen.errors import InputError, some, unknown
from bayespen.likelihood.fixed_effects import FixedEffects
from bayespen.prediction.blup import Effects, own_variances
from bayespen.prediction.conditions import Conditions, Point
from bayespen.relationship.labels import locate, unique_labels
from bayespen.statistics.tables import jsonable
from bayespen.statistics.variables import TRAIT

# The error of each response costs a solve. Beyond this many traits, only the index gets one.
_MOST_ERRORS = 50
_SHOWN = 10


@dataclass(frozen=True, eq=False, repr=False)
class SelectionIndex(Printable):
    """Candidates in the order of their index. `Prediction.index` returns it.

    Attributes
    ----------
    notes
        What the values and their errors stand for.
    """

    notes: tuple[str, ...]
    _weights: pd.Series
    _ranking: pd.DataFrame
    _response: pd.DataFrame | None

    @property
    def weights(self) -> pd.Series:
        """The economic weight of each trait."""
        return self._weights.copy()

    @property
    def ranking(self) -> pd.DataFrame:
        """The ``rank``, ``index``, ``standard_error`` and ``accuracy`` of each, best first.

        The accuracy is the correlation of the index with true merit. ``selected`` marks any chosen.
        """
        return self._ranking.copy()

    @property
    def response(self) -> pd.DataFrame | None:
        """The mean breeding value of those selected less that of all candidates; or None.

        Each trait has a row with ``response`` and ``standard_error``, and the index has the last.
        """
        return None if self._response is None else self._response.copy()

    def to_frame(self) -> pd.DataFrame:
        """Return the `ranking`, with the IDs as a column."""
        return self._ranking.reset_index()

    def _tables(self) -> dict[str, pd.DataFrame]:
        """Return the tables, by the names of their files."""
        response = {} if self._response is None else {"response": self._response.reset_index()}
        return {"ranking": self.to_frame(), **response}

    def to_dict(self) -> dict[str, Any]:
        """Return the weights, the rows of each table and the notes, in types that JSON can hold."""
        content = {name: table.to_dict("records") for name, table in self._tables().items()}
        found: dict[str, Any] = jsonable(
            {"weights": self._weights.to_dict(), **content, "notes": self.notes}
        )
        return found

    def _sections(self) -> list[Section]:
        table, terms = self._ranking, [f"{a:+g} {name}" for name, a in self._weights.items() if a]
        head = f"Index = {some(terms, 12).replace(', ', ' ').removeprefix('+')}"
        sections = [
            Section(f"Selection index of {count(len(table), 'candidate')}", [head, *self.notes]),
            Section("The best of them", table.head(_SHOWN)),
        ]
        if self._response is not None:
            title = f"Expected response, with {table['selected'].sum():,} selected"
            sections.append(Section(title, self._response))
        return sections


def _economic(weights: Mapping[str, float] | pd.Series, names: pd.Index) -> pd.Series:
    if not isinstance(weights, Mapping | pd.Series):
        raise InputError(f"Give the weights of an index by trait, as in {{{names[0]!r}: 1}}.")
    found = pd.Series(0.0, names, name="weight")
    for name, weight in weights.items():
        if str(name) not in names:
            raise unknown("trait", name, names, "the breeding values")
        if not (isinstance(weight, Real) and np.isfinite(float(weight))):
            raise InputError(f"The weight of {name!r} must be a number, not {weight!r}.")
        found[str(name)] = float(weight)
    if not found.any():
        raise InputError("An index needs a weight other than 0.")
    return found


def _places(candidates: Iterable[Any] | None, ids: pd.Index) -> Array:
    if candidates is None:
        return np.arange(len(ids))
    if isinstance(candidates, str | pd.DataFrame) or not isinstance(candidates, Iterable):
        raise InputError("candidates must be a list of IDs.")
    # A column of repeated records names an individual several times.
    if not (listed := list(dict.fromkeys(candidates))):
        raise InputError("The list of candidates is empty.")
    wanted = unique_labels(listed, "the candidates")
    if ((places := locate(ids, wanted)) < 0).any():
        raise InputError(
            f"These candidates have no breeding value: {some(wanted[places < 0])}. Add them to the "
            "pedigree or the genotypes."
        )
    return places


def _number_selected(selected: float, candidates: int) -> int:
    if isinstance(selected, Real) and not isinstance(selected, bool):
        if 0.0 < selected < 1.0:
            return max(int(selected * candidates + 0.5), 1)
        if isinstance(selected, Integral) and 1 <= selected <= candidates:
            return int(selected)
    raise InputError(
        f"Select a share between 0 and 1, or a whole number from 1 to {candidates:,}; not "
        f"{selected!r}."
    )


def _genetic_matrix(point: Point) -> Array:
    """Return the covariance matrix of the genetic term's effects at a level with Kᵢᵢ = 1."""
    design = point.predictor.design
    own = slice(design.genetic.width * design.y.shape[1])
    return design.genetic.share * (point.matrices * design.components.pattern)[0, own, own]


def _contrast_variance(point: Point, contrast: Array, weights: Array) -> float:
    """Return the error variance of c'ua, for a contrast c of individuals and weights a of traits.

    With v = Cov(y, c'ua), that is its prior variance less v'Py at y = v: its prediction from the
    records v. Genetic groups add l'b, with the variance l'(X'V⁻¹X)⁻¹l − 2l'b̂(v).
    """
    predictor, solution = point.predictor, point.solution
    design, by_trait = predictor.design, _genetic_matrix(point) @ weights
    own = np.bincount(predictor.genotypes[0], contrast, len(design.genetic.levels))
    across = np.outer(design.genetic.times(own[:, None]), by_trait)
    records = np.where(np.isnan(design.y), np.nan, 0.0)
    design.genetic.add_to(records, across)
    found = predictor.values(solution, records)
    variance = own @ across @ weights - contrast @ (2.0 * found.genetic - found.terms[0]) @ weights
    if len(predictor.groups):
        if not isinstance(predictor, FixedEffects):
            return np.nan
        rows = np.zeros(design.active.shape)
        rows[predictor.groups] = np.outer(contrast @ predictor.shares, weights[: predictor.traits])
        rows *= design.active
        variance += np.vdot(rows, predictor.error_covariances(solution, rows)[0])
    return max(float(variance), 0.0)


def _errors(
    given: Conditions, means: Effects, weights: Array, contrast: Array, responses: Array
) -> tuple[Array, Array, Array]:
    """Return each individual's error variance and reliability, and the variance of each response.

    Over draws, a variance is the mean of those at each draw plus that of the predictions.
    """
    errors, of_responses, prior = np.zeros((2, len(contrast))), np.zeros(len(responses)), 0.0
    for point in given.points():
        found = point.predictor.values(point.solution, point.y)
        gaps = np.array([found.terms[0] - means.terms[0], found.genetic - means.genetic])
        of_responses += (responses @ (contrast @ gaps[1])) ** 2
        of_responses += [_contrast_variance(point, contrast, row) for row in responses]
        errors += (gaps @ weights) ** 2 + point.predictor.index_variances(point.solution, weights)
        prior += weights @ _genetic_matrix(point) @ weights
    with np.errstate(all="ignore"):
        explained = 1.0 - errors[0] / (prior * own_variances(given.model.design.genetic))
    draws, reliability = len(pooled(given.matrices)), np.nan_to_num(explained, neginf=0.0)
    return errors[1] / draws, np.clip(reliability, 0.0, 1.0), of_responses / draws


def selection_index(
    given: Conditions,
    means: Effects,
    values: pd.DataFrame,
    notes: Iterable[str],
    by_trait: Mapping[str, float] | pd.Series,
    selected: float | None,
    candidates: Iterable[Any] | None,
) -> SelectionIndex:
    """Do as `Prediction.index`, given its effects, and its breeding values as a table."""
    economic, places = _economic(by_trait, values.columns), _places(candidates, values.index)
    size, said = means.genetic.shape[1], list(notes)
    columns = np.eye(size)[given.model.design.components.present[0, :size]]
    weights, index = economic.to_numpy() @ columns, (values @ economic).to_numpy()
    order = places[np.argsort(-index[places], kind="stable")]
    contrast, rows = np.zeros(len(index)), np.empty((0, size))
    if selected is not None:
        chosen = _number_selected(selected, len(order))
        contrast[order] = (np.arange(len(order)) < chosen) / chosen - 1.0 / len(order)
        rows = np.vstack([columns[: len(columns) * (len(columns) <= _MOST_ERRORS)], weights])
        tied = np.abs(index[order] - index[order[chosen - 1]]) <= 1e-9 * np.ptp(index)
        if tied[chosen:].any():
            said.append(
                f"{tied.sum():,} candidates have the index of the last one selected, and "
                f"{tied[chosen:].sum():,} of them were left out."
            )
        if candidates is None:
            said.append("Everyone counts as a candidate, any ancestors included.")
    errors, reliability, of_responses = _errors(given, means, weights, contrast, rows)
    ranking = pd.DataFrame(
        {"index": index, "standard_error": np.sqrt(errors), "accuracy": np.sqrt(reliability)},
        values.index,
    ).iloc[order]
    ranking.insert(0, "rank", np.arange(1, len(order) + 1))
    if selected is None:
        return SelectionIndex(tuple(said), economic, ranking, None)
    ranking["selected"] = ranking["rank"] <= chosen
    names = pd.Index([*values.columns, "(index)"], name=TRAIT)
    response = pd.DataFrame({"response": [*(contrast @ values), contrast @ index]}, names)
    response["standard_error"] = pd.Series(np.sqrt(of_responses), names[-len(rows) :])
    if response["standard_error"].isna().any():
        said.append("With so many traits, a response's error must come from sample_effects.")
    return SelectionIndex(tuple(said), economic, ranking, response)
