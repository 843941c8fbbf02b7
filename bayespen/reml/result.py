"""The result of a fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayespen.arrays import Array
from bayespen.display import MOST_TRAITS, Printable, Section, count
from bayespen.errors import joined
from bayespen.model import Model
from bayespen.optimizer.covariance import Estimate
from bayespen.optimizer.structure import Structure
from bayespen.penalties.base import Penalty, penalty_dict
from bayespen.reml.locations import Locations
from bayespen.reml.prior_share import share_section
from bayespen.reml.sampling_covariance import SamplingCovariance
from bayespen.statistics.labels import Labels
from bayespen.statistics.observed import free_thresholds
from bayespen.statistics.overview import overview
from bayespen.statistics.parameters import PARAMETERS, named_parameters
from bayespen.statistics.ratios import ratio_dataset, ratio_lists
from bayespen.statistics.tables import jsonable, long_table, triangle_table
from bayespen.statistics.trajectory import reported_function
from bayespen.statistics.variables import (
    BROAD,
    COEFFICIENTS,
    HERITABILITIES,
    SAMPLE,
    correlation_of,
    further_heritabilities,
    further_labels,
    terms_of,
    those_in,
    variable,
)

# The step of a central difference, in standard errors.
_STEP = 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Printable):
    """Estimates of the covariance matrices, by plain or penalized REML. `fit` returns it.

    A covariance that the data cannot inform is NaN, and so is all that depends on it.

    Attributes
    ----------
    model
        The model that was fitted, with the estimates of any parameters of its relationships.
    log_likelihood
        The unpenalized REML log likelihood at the estimate, without the 2π term. With traits that
        are not normal it is approximate.
    converged
        Whether the maximum was found.
    iterations
        The evaluations of the likelihood, those for tuning included.
    penalty
        The penalty with its ψ and hyperparameters, or None. `sample` takes it as a prior.
    tuning
        The rule that chose ψ, or None.
    ranks
        The rank of each covariance matrix.
    on_boundary
        Whether a matrix is of lower rank than the model allows, or a parameter is at its bound.
    notes
        What to know before using the estimates.
    estimator
        ``"adaptive"`` for a result of `adaptive`; otherwise None.
    """

    model: Model
    log_likelihood: float
    converged: bool
    iterations: int
    penalty: Penalty | None
    tuning: str | None
    ranks: dict[str, int]
    on_boundary: bool
    notes: tuple[str, ...]
    # The estimates as a stack in standard units, with unknown covariances filled in; the
    # sampling covariance of their elements; and the structure.
    _matrices: Array
    _covariance: SamplingCovariance
    _structure: Structure
    _rule: Any = None
    estimator: str | None = None
    _prior_share: Array | None = None
    _parameters: dict[str, Estimate] = field(default_factory=dict)
    # The `_locations` of a fit that was loaded.
    _located: Locations | None = None

    @property
    def traits(self) -> tuple[str, ...]:
        """The names of the traits."""
        return self.model.traits

    @cached_property
    def _labels(self) -> Labels:
        return Labels.of(self.model, self._structure.known(self.model.design.uninformed))

    @cached_property
    def _estimates(self) -> xr.Dataset:
        return self._labels.dataset(self._matrices)

    @cached_property
    def _locations(self) -> Locations | None:
        """They take a few more evaluations of the likelihood, and so wait until they are needed."""
        if not self.model.design.responses:
            return None
        return self._located or Locations.of(self.model, self._matrices)

    def _further(
        self, matrices: Array, lead: Sequence[str] = (), deviates: Array | None = None
    ) -> dict[Any, xr.DataArray]:
        """Return any observed heritabilities and thresholds; see `Locations.variables`."""
        if self._locations is None:
            return {}
        return dict(self._locations.variables(self.model, matrices, lead, deviates))

    def _named_draws(self, matrices: Array, seed: int) -> xr.Dataset:
        """Name chains × draws of the matrices, and draw what else the variables depend on."""
        size = 0 if self._locations is None else len(self._locations.errors)
        deviates = np.random.default_rng([seed, 1]).standard_normal((*matrices.shape[:2], size))
        further = self._further(matrices, SAMPLE, deviates)
        return self._labels.whole(matrices, SAMPLE).assign(further)

    def _related(self, moved: Any = 0.0, lead: Sequence[str] = ()) -> dict[Any, xr.DataArray]:
        """Return the parameters of any relationships as variables, moved from their estimates."""
        own = self.model.design.parameters
        values = np.array([each[0] for each in own.values()]) + moved
        return dict(named_parameters(own, values, lead))

    def _delta_errors(self, function: Callable[[xr.Dataset], Any]) -> Any:
        """Return the standard error of a function of the variables."""

        def named(matrices: Array, deviates: Array | None = None, moved: Any = 0.0) -> Any:
            further = self._further(matrices, ["draw"], deviates)
            further |= self._related(np.zeros((len(matrices), 1)) + moved, ["draw"])
            return function(self._labels.dataset(matrices, ["draw"]).assign(further))

        errors = self._covariance.errors(named)
        for k, name in enumerate(own := self.model.design.parameters):
            moved = _STEP**2 * np.outer([1, -1], np.arange(len(own)) == k)
            ends = named(np.array([self._matrices] * 2), None, moved)
            slope = abs(ends.isel(draw=0) - ends.isel(draw=1)) / (2.0 * _STEP**2)
            # A fit keeps no covariances of a parameter with the other estimates.
            alone = (slope * self._parameters[name].standard_error).where(errors == 0.0)
            errors = errors.where(slope == 0.0, alone)
        if self._locations is None:
            return errors
        steps = _STEP * np.eye(len(self._locations.errors))
        same = np.repeat(self._matrices[None], len(steps), axis=0)
        slopes = (named(same, steps) - named(same, -steps)) / (2.0 * _STEP)
        return np.sqrt(errors**2 + (slopes**2).sum("draw", skipna=False))

    @cached_property
    def _variables(self) -> xr.Dataset:
        return self._estimates.assign(self._further(self._matrices) | self._related())

    @cached_property
    def _by_formula(self) -> bool:
        """Whether the variables' errors come from formulas, which pays where traits are many."""
        labels = self._labels
        simple = labels.components.plain and not (self.model.design.responses or labels.absent)
        return simple and self._covariance.by_formula

    @cached_property
    def _known_errors(self) -> dict[Any, Any]:
        return {} if self._by_formula else dict(self._delta_errors(lambda data: data))

    def _errors_of(self, *names: Any) -> xr.Dataset:
        """Return the errors of some variables. With many traits, only those are computed."""
        known, values = self._known_errors, self._variables
        for name in names:
            if name not in known:
                for each, errors in self._formula_errors(name).items():
                    known[each] = values[each].copy(data=errors).where(values[each].notnull())
        return values[list(names)].assign({name: known[name] for name in names})

    def _formula_errors(self, name: str) -> dict[str, Array]:
        """Return the errors of a variable of a plain stack, and any that come with them."""
        if name in PARAMETERS:
            each = {n: self._parameters[n].standard_error for n in self.model.design.parameters}
            return {name: named_parameters(each, np.array([*each.values()]))[name].to_numpy()}
        terms, covariance = self.model.terms, self._covariance
        own = np.eye(len(terms)) / np.ravel(self._labels.units)
        total = np.where(np.isin(range(len(own)), self._labels.components.genetic), own.sum(0), 1.0)
        if name == BROAD and self._labels.nonadditive:
            return {name: self._delta_errors(lambda data: data[name]).to_numpy()}
        if name in ("heritability", BROAD):
            return {name: covariance.heritability_errors()}
        if name == "canonical_eigenvalues":
            return {name: covariance.eigenvalue_errors(own[0], total)}
        weights = dict(zip(terms, own, strict=True), phenotypic=total)
        stem = name if name in weights else name.removesuffix("_correlation")
        errors, related = covariance.matrix_errors(weights[stem])
        return {stem: errors, f"{stem}_correlation": related}

    @cached_property
    def _errors(self) -> xr.Dataset:
        return self._errors_of(*self._variables)

    def _function(self, brief: bool) -> tuple[xr.Dataset, xr.Dataset]:
        """Return any covariance function, and its errors."""
        function = partial(reported_function, brief=brief)
        if not (values := function(self._estimates)):
            return values, values
        return values, self._delta_errors(function)

    @property
    def estimates(self) -> xr.Dataset:
        """Every variable, with the names and dimensions that draws have."""
        return self._variables.copy(deep=True)

    @property
    def errors(self) -> xr.Dataset:
        """The standard error of every variable in `estimates`."""
        return self._errors.copy(deep=True)

    def _frame(self, values: xr.DataArray) -> pd.DataFrame:
        frame = pd.DataFrame(np.array(values), *(values[dim].data.tolist() for dim in values.dims))
        if COEFFICIENTS[0] in values.dims and (regression := self.model._settings.regression):
            # Coefficients have a meaning only on their range, so it goes wherever they do.
            frame.attrs["range"] = regression.range
        return frame

    @property
    def covariances(self) -> dict[str, pd.DataFrame]:
        """The covariance matrix of each term."""
        return {term: self._frame(self._estimates[term]) for term in terms_of(self._estimates)}

    @property
    def standard_errors(self) -> dict[str, pd.DataFrame]:
        """The standard errors of `covariances`, from the information; 0 for what is held."""
        errors = self._errors_of(*terms_of(self._estimates))
        return {term: self._frame(errors[term]) for term in terms_of(self._estimates)}

    @property
    def genetic(self) -> pd.DataFrame:
        """G: of the direct effects, or of a regression's coefficients."""
        return self._frame(variable(self._estimates, "genetic"))

    @property
    def residual(self) -> pd.DataFrame:
        """E; with ``residual_by``, its mean over the records."""
        return self._frame(self._estimates["residual"])

    @property
    def phenotypic(self) -> pd.DataFrame:
        """P, the sum of all covariance matrices; with weights, for a record of typical weight."""
        return self._frame(self._estimates["phenotypic"])

    @property
    def genetic_correlation(self) -> pd.DataFrame:
        """The correlation matrix of G."""
        return self._frame(variable(self._estimates, "genetic_correlation"))

    @property
    def heritability(self) -> pd.Series:
        """The heritability of each trait."""
        return variable(self._estimates, "heritability").to_series()

    @property
    def canonical_eigenvalues(self) -> pd.Series:
        """The eigenvalues of P⁻¹G, descending."""
        return variable(self._estimates, "canonical_eigenvalues").to_series()

    @property
    def loadings(self) -> dict[str, pd.DataFrame]:
        """For each factor-analytic matrix, its loadings as principal axes, and ``specific``."""
        shape, tables = self._labels.components, {}
        for k, matrix in enumerate(self._matrices / self.model.design.units):
            values = self._structure.each[k].loadings(matrix[self._structure.own(k)])
            if values is not None:
                names = np.array(shape.names(self.traits, k))[shape.present[k]]
                columns = [*(f"factor {n}" for n in range(1, values.shape[1])), "specific"]
                tables[self.model.terms[k]] = pd.DataFrame(values, names.tolist(), columns)
        return tables

    @property
    def correlation_parameters(self) -> pd.DataFrame:
        """The ``estimate`` and ``standard_error`` of each parameter of a structure or relationship.

        Rows are named ``term.parameter``, as in ``genetic.rho``. Most models have none.
        """
        rows = [each[:2] for each in self._parameters.values()]
        return pd.DataFrame(rows, list(self._parameters), list(Estimate._fields[:2]), float)

    @property
    def autocorrelations(self) -> pd.DataFrame:
        """The ``estimate`` and ``standard_error`` of those of a `Spatial` term, by its columns.

        The one named for the column of rows is between plots in neighbouring rows.
        """
        term, table = self.model._settings.spatial, self.correlation_parameters
        names = {f"{term.name}.{name}": name for name in term.columns[:2]} if term else {}
        return table.loc[[key for key in names if key in table.index]].rename(index=names)

    def _parameter_sections(self) -> list[Section]:
        spatial, table = self.autocorrelations, self.correlation_parameters
        tables = {"Spatial autocorrelations": spatial}
        tables["Correlation parameters"] = table.drop("spatial." + spatial.index.astype(str))
        return [Section(title, own) for title, own in tables.items() if len(own)]

    @property
    def prior_share(self) -> xr.Dataset | None:
        """The prior's weight in each heritability and genetic correlation; None for REML."""
        if self._prior_share is None:
            return None
        return ratio_dataset(self.traits, ratio_lists(self._labels, self._prior_share))

    @property
    def _penalized(self) -> bool:
        if self.estimator is not None:
            return True
        return self.penalty is not None and bool(np.any(self.penalty.strengths))

    @property
    def _held(self) -> Array:
        """Marks the residual variances that the model holds."""
        design, size = self.model.design, len(self.traits)
        marks = np.zeros(self._matrices.shape, bool)
        marks[len(design.terms) :, :size, :size] = np.diag(np.isfinite(design.held_residuals))
        return marks

    @property
    def n_parameters(self) -> int:
        """The number of free parameters of the matrices and relationships, less unknown ones.

        Free thresholds count, and residual variances that are held do not.
        """
        structure, design = self._structure, self.model.design
        unknown = int((design.uninformed & ~structure.fixed)[structure.free].sum()) // 2
        stated = sum(one.n_parameters(size) for one, size in structure)
        held = int(self._held.sum())
        return stated - unknown - held + len(design.parameters) + len(free_thresholds(design)[0])

    @property
    def aic(self) -> float | None:
        """−2 log L + 2 × `n_parameters`, or None for a penalized fit, which has no such count.

        It ranks only fits to the same records with the same fixed effects.
        """
        return None if self._penalized else 2.0 * (self.n_parameters - self.log_likelihood)

    @property
    def _method(self) -> str:
        reml = "REML" + " with an approximate likelihood" * bool(self.model.design.responses)
        if self.penalty is None:
            return reml if self.estimator is None else "Adaptive estimate"
        tuned = f", tuned by {self.tuning}" * bool(self.tuning)
        return f"Penalized {reml}: {self.penalty!r}{tuned}"

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each distinct quantity, with its estimate and standard error."""
        return long_table(estimate=self._variables, standard_error=self._errors)

    def to_dict(self) -> dict[str, Any]:
        """Return what ``bayespen fit --json`` prints. Matrices are in the order of the traits."""
        values, errors, labels = self._variables, self._errors, self._labels
        terms, (function, error) = terms_of(values), self._function(False)
        shares = those_in(values, "heritability", *further_heritabilities(values), "thresholds")
        further = {name: (values[name], errors[name]) for name in shares}
        further |= {str(name): (function[name], error[name]) for name in function}
        return jsonable(
            {
                "traits": self.traits,
                "estimator": self.estimator or ("map" if self.penalty else "reml"),
                "converged": self.converged,
                "log_likelihood": self.log_likelihood,
                "approximate": bool(self.model.design.responses),
                "parameters": self.n_parameters,
                "aic": self.aic,
                "penalty": {**penalty_dict(self.penalty), "tuning": self.tuning},
                "covariances": {term: values[term] for term in terms},
                "standard_errors": {term: errors[term] for term in terms},
                "correlations": {term: correlation_of(values, term) for term in terms},
                "correlation_standard_errors": {t: correlation_of(errors, t) for t in terms},
                **{name: pair[0] for name, pair in further.items()},
                **{f"{name}_standard_errors": pair[1] for name, pair in further.items()},
                **further_labels(values),
                **({"loadings": loadings} if (loadings := self.loadings) else {}),
                **(
                    {"correlation_parameters": self.correlation_parameters.to_dict("index")}
                    if self._parameters
                    else {}
                ),
                **(
                    {"autocorrelations": self.autocorrelations.to_dict("index")}
                    if self.model._settings.spatial
                    else {}
                ),
                **those_in(values, "canonical_eigenvalues"),
                "prior_share": self.prior_share,
                "ranks": self.ranks,
                "on_boundary": self.on_boundary,
                "fixed_at_zero": {
                    part.name: labels.pairs_in(part, self._structure.fixed) for part in labels.parts
                },
                "records": self.model.n_records,
                "iterations": self.iterations,
                "notes": [*self.model.notes, *self.notes],
            }
        )

    def _sections(self) -> list[Section]:
        status = "converged" if self.converged else "DID NOT CONVERGE"
        head = (
            f"{count(self.model.n_records, 'record')}; log L {self.log_likelihood:.4f}; {status}"
            f"{' on the boundary' * self.on_boundary} after {count(self.iterations, 'iteration')}. "
            "Standard errors are in brackets."
        )
        tables = self._tables() if len(self.traits) <= MOST_TRAITS else self._overview()
        notes = [Section("Notes", joined(self.notes))] * bool(self.notes)
        return [Section(self._method, head), *tables, *notes]

    def _overview(self) -> list[Section]:
        values, shares, cells = self._variables, self.prior_share, pd.DataFrame()
        if "heritability" in values:
            errors = self._errors_of("heritability")
            cells = triangle_table(values["heritability"], errors["heritability"])
        sections = overview({"": values}, cells, {} if shares is None else {"": shares})
        sections[-1:-1] = [
            Section(f"Factors: {term}, for the first traits", table.head())
            for term, table in self.loadings.items()
        ]
        sections[-1:-1] = self._parameter_sections()
        return sections

    def _tables(self) -> list[Section]:
        values, errors, sections = self._variables, self._errors, []
        parts, zeros = self._labels.parts, self._structure.fixed | ~self._labels.components.pattern
        for part in parts:
            table = triangle_table(
                values[part.name], errors[part.name], part.of(zeros | self._held)
            )
            sections.append(Section(f"Covariance: {part.name}", table))
        sections += [Section(f"Factors: {term}", table) for term, table in self.loadings.items()]
        sections += self._parameter_sections()
        titles = dict.fromkeys(those_in(values, "heritability"), "Heritability")
        titles |= {name: HERITABILITIES[name] for name in further_heritabilities(values)}
        titles |= dict.fromkeys(those_in(values, "thresholds"), "Thresholds")
        sections += [
            Section(title, triangle_table(values[n], errors[n])) for n, title in titles.items()
        ]
        function = self._function(True)
        for trait in self.traits if function[0] else ():
            own, error = (data["covariance_function"].sel(trait=trait) for data in function)
            sections.append(
                Section(f"Genetic covariance function: {trait}", triangle_table(own, error))
            )
        for part in (part for part in parts if not part.symmetric):
            table = triangle_table(
                values[part.correlation], errors[part.correlation], part.of(zeros)
            )
            sections.append(
                Section("Direct-maternal correlation, with direct effects in rows", table)
            )
        if len(self.traits) > 1 and "genetic" in values:
            name, size = "genetic_correlation", len(self.traits)
            held: Any = (
                parts[0]
                .of(zeros)
                .reshape(-1, size, parts[0].rows.stop // size, size)
                .all(axis=(0, 2))
            )
            table = triangle_table(values[name], errors[name], held, diagonal=False)
            spectrum = "  ".join(f"{value:.4f}" for value in self.canonical_eigenvalues)
            spectrum = "unknown" if self._labels.unknown_pairs else spectrum
            sections += [
                Section("Genetic correlation", table),
                Section("Canonical eigenvalues", spectrum),
            ]
        if (shares := self.prior_share) is not None:
            sections.append(share_section({"": shares}))
        return sections
