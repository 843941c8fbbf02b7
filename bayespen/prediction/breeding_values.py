"""Breeding values, other effects, fitted values and residuals, from a fit or from draws."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayespen.aliases import Matrix
from bayespen.arrays import Array, diagonal, pooled
from bayespen.display import Printable, Section, count
from bayespen.errors import InputError, unknown
from bayespen.model import Model
from bayespen.prediction.blup import Effects, own_variances
from bayespen.prediction.conditions import Conditions, Point
from bayespen.prediction.field import sites_of, spatial_slot
from bayespen.prediction.index import SelectionIndex, selection_index
from bayespen.statistics.tables import jsonable
from bayespen.statistics.variables import TRAIT, Source
from bayespen.statistics.variogram import Site

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# What stands for the trait of a coefficient that all traits have in common.
SHARED = "(shared)"
_RANDOM_COLUMNS = ["term", "level", TRAIT, "estimate", "standard_error"]


@dataclass(frozen=True, eq=False, repr=False)
class Prediction(Printable):
    """Breeding values, the other effects, fitted values and residuals. `predict` returns it.

    Attributes
    ----------
    model
        The model whose individuals are predicted.
    notes
        What the values and their errors stand for.
    """

    model: Model
    notes: tuple[str, ...]
    _values: Effects
    _variances: Effects
    # The covariances and parameters behind the values; and the records, or their latent values.
    _given: Conditions
    _y: Array

    def _frame(self, values: Array, k: int) -> pd.DataFrame:
        """Label levels × coordinates of the term at ``k``, and drop those that it lacks."""
        design, rows = self.model.design, slice(values.shape[1])
        names = design.components.names(self.model.traits, k)[rows]
        frame = pd.DataFrame(values, design.terms[k].levels.rename("id"), names, copy=True)
        return frame.loc[:, design.components.present[k, rows]]

    def _genetic(self, values: Array) -> pd.DataFrame:
        self.model.design.components.require_genetic("A breeding value")
        return self._frame(values, 0)

    @property
    def breeding_values(self) -> pd.DataFrame:
        """Individuals × traits, for everyone in the pedigree or relationship matrix.

        Maternal effects follow as ``weight[maternal]``; a regression has ``milk[0]`` and so on.
        """
        return self._genetic(self._values.genetic)

    @property
    def standard_errors(self) -> pd.DataFrame:
        """The root of each breeding value's prediction error variance."""
        return self._genetic(np.sqrt(self._variances.genetic))

    @property
    def reliability(self) -> pd.DataFrame:
        """One less the prediction error variance over the individual's genetic variance.

        With genetic groups, both are those of its deviation from its groups' mean, which does not
        depend on the group that is set to zero.
        """
        term = self.model.design.genetic
        variances = diagonal(pooled(self._given.matrices)[:, 0]).mean(axis=0)
        prior = np.outer(own_variances(term), term.share * variances)
        with np.errstate(all="ignore"):
            explained = 1.0 - self._variances.terms[0] / prior
        return self._genetic(np.clip(np.nan_to_num(explained, neginf=0.0), 0.0, 1.0))

    def index(
        self,
        weights: Mapping[str, float] | pd.Series,
        *,
        selected: float | None = None,
        candidates: Iterable[Any] | None = None,
    ) -> SelectionIndex:
        """Rank candidates on a weighted sum of their breeding values.

        Its errors include the covariances between traits, so the equations are solved again.

        Parameters
        ----------
        weights
            The economic value of a unit of each trait, named as in `breeding_values`. A trait
            that is left out has the weight 0.
        selected
            A share below 1, or a whole number of candidates. The result then has the expected
            response in each trait.
        candidates
            Their IDs. The default is everyone who has a breeding value.

        Returns
        -------
        SelectionIndex
        """
        known = self._given, self._values, self.breeding_values, self.notes
        return selection_index(*known, weights, selected, candidates)

    @property
    def fixed_effects(self) -> pd.DataFrame:
        """A row for each trait and effect, with its estimate and standard error.

        A coefficient that the traits share comes last, once, with the trait ``(shared)``.
        """
        design = self.model.design
        trait, column = design.coefficients.T.nonzero()
        order = np.argsort(column >= design.own_columns, kind="stable")
        trait, column = trait[order], column[order]
        names = np.array(self.model.traits, dtype=object)[trait]
        return pd.DataFrame(
            {
                "trait": np.where(column < design.own_columns, names, SHARED),
                "effect": np.array(self.model.fixed_columns, dtype=object)[column],
                "estimate": self._values.fixed[column, trait],
                "standard_error": np.sqrt(self._variances.fixed[column, trait]),
            }
        )

    @property
    def random_effects(self) -> pd.DataFrame:
        """A row for each level and trait of every term but the genetic one, with its BLUP."""
        tables = []
        for k, term in enumerate(self.model.design.terms):
            if not term.genetic:
                table = _long(
                    estimate=self._frame(self._values.terms[k], k),
                    standard_error=self._frame(np.sqrt(self._variances.terms[k]), k),
                )
                tables.append(table.assign(term=term.name, level=table["id"])[_RANDOM_COLUMNS])
        return pd.concat(tables or [pd.DataFrame(columns=_RANDOM_COLUMNS)], ignore_index=True)

    @property
    def fitted_values(self) -> pd.DataFrame:
        """Records × traits of Xb + Σ Zu, with the index of the data. A missing cell is NaN."""
        design = self.model.design
        fitted = design.x @ self._values.fixed
        for term, effects in zip(design.terms, self._values.terms, strict=True):
            term.add_to(fitted, effects)
        fitted[np.isnan(design.y)] = np.nan
        return pd.DataFrame(fitted, self.model._records.index, list(self.model.traits))

    @property
    def residuals(self) -> pd.DataFrame:
        """The records, or the means of their latent values, less their `fitted_values`."""
        return -self.fitted_values + self._y

    def _sites(self) -> list[Site]:
        return list(sites_of(self._given, self._values, self.residuals.to_numpy()))

    @property
    def variogram(self) -> pd.DataFrame:
        """The ``sample`` and the ``fitted`` variogram of a field's residuals: trend plus nugget.

        There is a row for each site, trait and distance that enough ``pairs`` of plots have.
        """
        return pd.concat([site.to_frame() for site in self._sites()], ignore_index=True)

    def plot(self, trait: str | None = None, site: str | None = None) -> "Figure":
        """Draw maps of a field's residuals and of its fitted trend, and their `variogram`.

        Parameters
        ----------
        trait, site
            The only trait and the only site to draw. By default there is a part for each.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayespen.report.field import MOST_FIELDS, plot_fields

        shown = self._sites()
        for kind, name in {"trait": trait, "site": site}.items():
            known = [getattr(each, kind) for each in shown]
            if name is not None and str(name) not in known:
                raise unknown(kind, name, list(dict.fromkeys(filter(None, known))))
            shown = [each for each in shown if name is None or getattr(each, kind) == str(name)]
        if len(shown) > MOST_FIELDS:
            raise InputError(
                f"{len(shown):,} fields are too many for one figure. Name a trait or a site, as in "
                f"plot({shown[0].trait!r}, {shown[0].site or None!r})."
            )
        return plot_fields(shown)

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each individual and trait, and count the records that it acts on.

        A model with no genetic term gives its `random_effects`.
        """
        design = self.model.design
        if not design.components.genetic:
            return self.random_effects
        records = np.zeros(self._values.genetic.shape, dtype=int)
        codes = design.genetic.incidence.codes
        for own, counts in zip(codes, np.split(records, len(codes), axis=1), strict=True):
            np.add.at(counts, own, ~np.isnan(design.y))
        return _long(
            breeding_value=self.breeding_values,
            standard_error=self.standard_errors,
            reliability=self.reliability,
            records=self._genetic(records[design.genetic.relationship._genotypes()]),
        )

    def _by_cell(self) -> pd.DataFrame:
        """Return a row for each recorded cell. Rows of the data that have numbers count from 1."""
        rows, traits = np.isfinite(self._y).nonzero()
        records, fitted = self.model._records, self.fitted_values.to_numpy()[rows, traits]
        labels, column = records.index.to_flat_index()[rows], self.model._settings.id
        return pd.DataFrame(
            {
                "row": labels + 1 if pd.api.types.is_integer_dtype(labels) else labels.map(str),
                **({} if column is None else {"id": records[column].to_numpy()[rows]}),
                "trait": np.array(self.model.traits, dtype=object)[traits],
                "fitted": fitted,
                "residual": self._y[rows, traits] - fitted,
            }
        )

    def _tables(self) -> dict[str, pd.DataFrame]:
        """Return the long tables, by the names of their files."""
        genetic = {"breeding_values": self.to_frame()} if self._values.genetic.size else {}
        others = {"fixed_effects": self.fixed_effects, "random_effects": self.random_effects}
        spatial = {} if spatial_slot(self.model) is None else {"variogram": self.variogram}
        return {**genetic, **others, "fitted_values": self._by_cell(), **spatial}

    def to_dict(self) -> dict[str, Any]:
        """Return the rows of each table, and the notes, in types that JSON can hold."""
        content = {name: table.to_dict("records") for name, table in self._tables().items()}
        found: dict[str, Any] = jsonable({**content, "notes": self.notes})
        return found

    def _sections(self) -> list[Section]:
        if self._values.genetic.size:
            values = self.breeding_values
            sections = [
                Section(f"Breeding values of {count(len(values), 'individual')}", list(self.notes)),
                Section("The first of them", values.head()),
                Section("Mean reliability", self.reliability.mean().to_frame("")),
            ]
        else:
            sections = [Section("Effects in a model with no genetic term", list(self.notes))]
        fixed, random = self.fixed_effects, self.random_effects
        shown = random.groupby("term").head(4).reset_index(drop=True)
        if len(random):
            sections.append(Section(f"Random effects ({len(shown)} of {len(random):,})", shown))
        title = f"Fixed effects ({min(len(fixed), 20)} of {len(fixed)})"
        return [*sections, Section(title, fixed.head(20))]


def _long(**frames: pd.DataFrame) -> pd.DataFrame:
    """Turn tables of levels × traits into the columns of one, beside ``id`` and ``trait``."""
    stacked = {name: frame.rename_axis(columns=TRAIT).stack() for name, frame in frames.items()}
    return pd.DataFrame(stacked).reset_index()


def _average(points: Iterator[Point]) -> tuple[Effects, Effects, Array]:
    """Return the mean of the values over draws, and their mean variance plus that between draws.

    The mean of the records' latent values comes last.
    """
    found = (
        (predictor.values(solution, y), predictor.variances(solution), latent)
        for predictor, solution, _, y, latent in points
    )
    values, errors, records = next(found)
    means, variances = list(values.arrays), list(errors.arrays)
    for size, (values, errors, latent) in enumerate(found, 2):
        records = records + (latent - records) / size
        # Welford's updates lose no digits to a large mean.
        for k, (value, error) in enumerate(zip(values.arrays, errors.arrays, strict=True)):
            gap = value - means[k]
            means[k] += gap / size
            variances[k] += (error + gap * (value - means[k]) - variances[k]) / size
    return Effects.of(means), Effects.of(variances), records


def predict(
    source: Source | Model,
    model: Model | None = None,
    *,
    draws: int = 200,
    covariances: Mapping[str, Matrix] | None = None,
) -> Prediction:
    """Predict the breeding values of all individuals, and the effects of every other term.

    For a trait that is not normal they are on the latent scale, and a probit liability has a
    phenotypic variance of 1. They are exact from a posterior, and otherwise approximate.

    Parameters
    ----------
    source
        A fit, whose covariances are taken as known; or a posterior or other draws, in which case
        the values are averaged over them and the errors include the uncertainty in G. Or a model,
        with ``covariances``.
    model
        The data to predict from. Draws need it; for a fit it defaults to the fitted model.
    draws
        How many of the draws to use, evenly spaced.
    covariances
        Every matrix of the model, named as in a fit's ``covariances``. Nothing is fitted.

    Returns
    -------
    Prediction
    """
    if isinstance(source, Model):
        if model is not None or not isinstance(covariances, Mapping):
            raise InputError(
                'A model needs its matrices: predict(model, covariances={"genetic": g, ...}).'
            )
        given = Conditions.given(source, covariances)
    elif covariances is not None:
        raise InputError("Give covariances with a model, and not with a fit or draws.")
    else:
        given = Conditions.of(source, model, draws, "predict")
    model, points = given.model, pooled(given.matrices)
    notes = [
        f"Averaged over {len(points)} draws, so the errors include the uncertainty in G."
        if len(points) > 1
        else "The errors take the covariances as known.",
        *given.notes,
    ]
    if isinstance(source, Model) and (along := model._settings.regression) and along.range:
        notes.append(
            "The covariances were taken to be of Legendre terms for {} from {:g} to {:g}. If they "
            "were estimated on another range, give that to Legendre.".format(
                along.column, *along.range
            )
        )
    if len(getattr(model.relationship, "groups", ())):
        notes.append("Reliabilities are those of each one's deviation from its groups' mean.")
    values, variances, y = _average(given.points())
    return Prediction(model, tuple(notes), values, variances, given, y)
