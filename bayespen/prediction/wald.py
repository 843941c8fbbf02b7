"""Wald tests of the fixed terms, each after all terms that do not contain it.

Let X₀ have those other terms, and X₁ the tested one too. At the fit's V, the Wald statistic is the
fall in the generalized residual sum of squares, W = y'P₀y − y'P₁y, and its degrees of freedom d are
the rise in rank. Sparse equations give both, however many levels the term has.

The term's effects have an error covariance matrix whose log determinant is
D = log|X₀'V⁻¹X₀| − log|X₁'V⁻¹X₁|. Satterthwaite's argument takes their typical variance, exp(D/d),
as a multiple of χ² with ν degrees of freedom, whose logarithm has the variance 2/ν. So
ν = 2d²/Var(D), where Var(D) follows from the sampling covariance of the fit by the delta method.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.special import chdtrc, fdtrc

from bayespen.arrays import Array, pack, pack_gradient
from bayespen.display import Printable, Section
from bayespen.errors import InputError, some
from bayespen.likelihood.choice import linearized
from bayespen.likelihood.fixed_effects import FixedEffects
from bayespen.model import Design, Model
from bayespen.model.fixed import Span, coded_formulas, full_rank, group_names
from bayespen.optimizer.problem import Problem
from bayespen.reml.result import Fit
from bayespen.reml.sampling_covariance import ByElement, generalized_inverse
from bayespen.reml.standard_errors import sampling_covariance
from bayespen.statistics.tables import jsonable
from bayespen.statistics.variables import TRAIT

# What stands for the trait in a test of all traits together.
ALL = "(all)"


@dataclass(frozen=True, eq=False, repr=False)
class Wald(Printable):
    """Tests of the fixed terms. `wald` returns it.

    Attributes
    ----------
    notes
        What each test is conditional on, and what its P-value rests on.
    """

    notes: tuple[str, ...]
    _table: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each term and trait, and one for all traits, as ``(all)``.

        The columns are ``df``, ``wald``, ``f``, ``denominator_df`` and ``p_value``. Where the
        denominator is NaN, P is that of the Wald statistic as χ².
        """
        return self._table.copy()

    def to_dict(self) -> dict[str, Any]:
        """Return the rows of `to_frame` and the notes, in types that JSON can hold."""
        found: dict[str, Any] = jsonable(
            {"rows": self._table.to_dict("records"), "notes": self.notes}
        )
        return found

    def _sections(self) -> list[Section]:
        return [Section("Wald tests of fixed terms", self._table), Section("", list(self.notes))]


class _Term(NamedTuple):
    """A term of one formula, with a column for every level. The mean has no name."""

    name: str
    factors: frozenset[str]
    x: sparse.csc_array
    traits: list[int]
    shared: bool = False


def fixed_terms(model: Model) -> list[_Term]:
    """List the terms, with the shared ones last. Refuse a model that has none to test."""
    settings, first = model._settings, model.design.first
    formulas = coded_formulas(model._records, settings.formulas, settings.shared, whole=True)
    terms = [
        _Term(":".join(factors), frozenset(factors), coding.matrix[:, places], traits, shared)
        for _, coding, traits, shared in formulas
        for factors, _, places in coding.terms
    ]
    if group_names(first):
        name, shares = "genetic groups", first.relationship._contributions()[first.codes].tocsc()
        terms.append(_Term(name, frozenset([name]), shares, list(range(len(model.traits)))))
    if not any(term.name for term in terms):
        raise InputError("The model has no fixed term to test, other than a mean.")
    return sorted(terms, key=lambda term: term.shared)


def _containing(terms: list[_Term], seen: Array) -> Array:
    """Mark (i, j) where term j contains term i, on some records.

    It does if it has all its factors, as site:rep contains site. It also does if its columns span
    those of i and more, as replicates that have other labels at each site do.
    """
    rng, parts = np.random.default_rng(0), [term.x.tocsr()[seen] for term in terms]
    probes = np.column_stack([x @ rng.uniform(1.0, 2.0, x.shape[1]) for x in parts])
    spans = np.column_stack(
        [np.abs(Span(x).residuals(probes)).max(0) <= 1e-9 * np.abs(probes).max(0) for x in parts]
    )
    return (spans & ~spans.T) | [[a.factors < b.factors for b in terms] for a in terms]


class _Reduced(NamedTuple):
    """For some of the terms: each trait's rank, y'Py, and the gradient of log|V| + log|X'V⁻¹X|.

    That is by the elements of the stack, and then by any autocorrelations.
    """

    ranks: Array
    squares: float
    gradient: Array


class _Models:
    """The normal models that have some of the terms, all at the same covariance matrices."""

    def __init__(self, design: Design, matrices: Array, terms: list[_Term]) -> None:
        self.design, self.matrices, self.terms = design, matrices, terms
        self.x = sparse.csr_array(sparse.hstack([term.x for term in terms]))
        self.owners = np.repeat(np.arange(len(terms)), [term.x.shape[1] for term in terms])
        self.shared = np.array([term.shared for term in terms])
        self.used = np.array([np.isin(range(design.y.shape[1]), term.traits) for term in terms])
        self.seen = ~np.isnan(design.y)
        alike = {own.tobytes(): own for own in self.seen.T}
        found = {key: _containing(terms, own) for key, own in alike.items()}
        self.containing = np.stack([found[own.tobytes()] for own in self.seen.T], axis=-1)
        self.solved: dict[bytes, _Reduced] = {}

    def _solve(self, kept: Array) -> _Reduced:
        """``kept`` marks terms × traits."""
        if kept.tobytes() in self.solved:
            return self.solved[kept.tobytes()]
        columns = np.flatnonzero(kept[self.owners].any(axis=1))
        x, wanted = self.x[:, columns], kept[self.owners[columns]]
        shared = self.shared[self.owners[columns]]
        active = full_rank(x, wanted.cumsum(axis=0) * wanted, self.design.y, int(shared.sum()))[0]
        used = active.any(axis=1)
        design = replace(
            self.design, x=x[:, used], active=active[used], shared=int(shared[used].sum())
        )
        equations = FixedEffects(design)
        squares = equations.solve(self.matrices).squares
        # Records that are all zero leave only the determinants in log L.
        engine: Any = equations.engine.holding(np.zeros(design.y.shape))
        if design.differentiable:
            _, gradient, slopes, _ = engine.joint_derivatives(self.matrices, False)
        else:
            gradient, slopes = engine.derivatives(self.matrices, False)[1], []
        ranks = design.coefficients.sum(axis=0)
        reduced = _Reduced(ranks, squares, -2.0 * np.append(pack_gradient(gradient), slopes))
        return self.solved.setdefault(kept.tobytes(), reduced)

    def test(self, tested: Array) -> tuple[int, float, Array, int]:
        """Return d, W, the gradient of D, and the most tested traits that any record has."""
        omitted = (self.containing & tested[:, None] & self.used).any(axis=0)
        omitted[self.shared] = omitted[self.shared].any(axis=1, keepdims=True)
        inner, outer = (self._solve(self.used & ~marks) for marks in (omitted | tested, omitted))
        rise = outer.ranks - inner.ranks
        together = 1 if tested[self.shared].any() else self.seen[:, rise > 0].sum(axis=1).max()
        statistic = max(inner.squares - outer.squares, 0.0) if rise.sum() else np.nan
        return int(rise.sum()), statistic, inner.gradient - outer.gradient, max(int(together), 1)

    def hypotheses(self, traits: tuple[str, ...]) -> list[tuple[str, str, Array]]:
        """List each test's term and trait, with marks on the terms × traits that it sets to 0."""
        found, keys = [], [(term.factors, term.shared) for term in self.terms]
        for key in dict.fromkeys(key for key in keys if key[0]):
            marks = self.used & np.array([own == key for own in keys])[:, None]
            name, users = self.terms[keys.index(key)].name, np.flatnonzero(marks.any(axis=0))
            if not key[1]:
                found += [(name, traits[t], marks & (np.arange(len(traits)) == t)) for t in users]
            if key[1] or len(users) > 1:
                found.append((name, ALL, marks))
        return found


def _variances(fit: Fit, gradients: Array) -> Array:
    """Return Var(D) for each test. It is NaN where the fit cannot tell it.

    Let the elements σ have the covariance C at known autocorrelations θ, and let I be the
    information. If D has the gradients g and s, then Var(D) = g'Cg + h'Wh, where h = s − I_θσ Cg
    and W = (I_θθ − I_θσ C I_σθ)⁻¹.
    """
    design, covariance = fit.model.design, fit._covariance
    if design.responses:
        return np.full(len(gradients), np.nan)
    live, added = design.components.live, 0.0
    by_elements, slopes = np.hsplit(gradients, [len(live)])
    if design.parameters:
        problem = Problem.of(fit.model, fit._structure)
        covariance = sampling_covariance(problem, fit._matrices, fit.penalty)
        if design.differentiable and isinstance(covariance, ByElement):
            engine: Any = problem.engine
            information = engine.joint_derivatives(fit._matrices, True).information[live.sum() :]
            across, own = np.hsplit(information, [live.sum()])
            rates = across @ covariance.among(live)
            net = slopes - by_elements[:, live] @ rates.T
            added = np.sum(net @ generalized_inverse(own - rates @ across.T)[0] * net, axis=1)
    errors = covariance.errors(
        lambda stacks: xr.DataArray(pack(stacks) @ by_elements.T, dims=("draw", "test"))
    )
    return np.asarray(errors) ** 2 + added


@np.errstate(all="ignore")
def _distribution(df: Array, statistic: Array, variances: Array, traits: Array) -> dict[str, Array]:
    """Return F, its denominator's degrees of freedom, and P.

    For q traits of the same records, W/ν is the Hotelling-Lawley trace, with d/q and ν = 2d²/
    (q Var(D)) degrees of freedom. Its usual F has s(ν − q − 1) + 2, where s = min(q, d/q). With
    one trait that is ν, and F = W/d.
    """
    each, least = 2.0 * df**2 / (variances * traits), np.minimum(traits, df / traits)
    denominator = least * (each - traits - 1.0) + 2.0
    known = np.isfinite(denominator)
    ratio = statistic / df * np.where(known, denominator / (least * each), 1.0)
    # With 2 or fewer, the trace has no mean, and the approximation would hide any effect.
    ratio[known & (denominator <= 2.0 * (traits > 1))] = np.nan
    return {
        "f": ratio,
        "denominator_df": np.where(known, np.maximum(denominator, 0.0), np.nan),
        "p_value": np.where(known, fdtrc(df, denominator, ratio), chdtrc(df, statistic)),
    }


def _notes(fit: Fit, table: pd.DataFrame) -> list[str]:
    design, tested = fit.model.design, table[table["df"] > 0]
    notes = ["Each term is tested after all others that do not contain it."]
    if design.responses:
        notes.append(
            "With traits that are not normal, the tests are approximate and on the latent scale. "
            "P is from χ², which takes the covariances as known."
        )
    else:
        notes.append("The denominator's degrees of freedom are Satterthwaite's.")
        if len(lost := tested["term"][tested["denominator_df"].isna()].unique()):
            notes.append(f"The fit does not tell them for {some(lost)}, so there P is from χ².")
        if design.parameters and not design.differentiable:
            notes.append(f"They take {some(design.parameters)} as known, which overstates them.")
    if len(lost := tested["term"][tested["p_value"].isna()].unique()):
        notes.append(f"Too few are left to test {some(lost)} in all traits together.")
    if len(lost := table["term"][table["df"] == 0].unique()):
        notes.append(f"Where df is 0, other terms leave nothing of it to test: {some(lost)}.")
    if not fit.converged:
        notes.append("The covariances behind these tests DID NOT CONVERGE.")
    return notes


def wald(fit: Fit) -> Wald:
    """Test each fixed term, for each trait and for all together.

    A term is tested after all others that do not contain it, so their order does not matter. In
    ``site + variety + site:variety``, ``variety`` is tested after ``site`` alone.

    Parameters
    ----------
    fit
        The fit whose covariances, and their uncertainty, the tests use.

    Returns
    -------
    Wald
    """
    if not isinstance(fit, Fit):
        raise InputError(
            f"wald needs a fit, not {type(fit).__name__}. For a posterior, see means and "
            "sample_effects."
        )
    model, design, matrices = fit.model, fit.model.design, fit._matrices
    terms = fixed_terms(model)
    if design.responses:
        design, matrices, _ = linearized(design, design.at_unit_variance(matrices))
        design = design.on(np.arange(model.n_records))
    models = _Models(design, matrices, terms)
    names, traits, marks = zip(*models.hypotheses(model.traits), strict=True)
    df, statistic, gradients, together = map(np.array, zip(*map(models.test, marks), strict=True))
    table = pd.DataFrame({"term": names, TRAIT: traits, "df": df, "wald": statistic})
    table = table.assign(**_distribution(df, statistic, _variances(fit, gradients), together))
    return Wald(tuple(_notes(fit, table)), table)
