"""Profile-likelihood intervals for a heritability or a correlation.

The profile p(h) is the greatest log L among the matrices whose heritability is h. The interval has
every h with 2(max log L − p(h)) ≤ z², where z is 1.96 for 95%. Each end is found by Brent's method,
with one constrained fit for each value tried.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from statistics import NormalDist

import numpy as np
import pandas as pd

from bayespen.arrays import Array, pack, unpack
from bayespen.checks import check_level
from bayespen.errors import ConvergenceWarning, InputError, unknown
from bayespen.kernels.element_map import ElementMap
from bayespen.likelihood.canonical import MOST_DENSE
from bayespen.optimizer.newton import Constraint, Optimum
from bayespen.optimizer.relationships import maximize_jointly
from bayespen.reml.result import Fit
from bayespen.uncertainty.refitting import check_fit, problem_of

# An interval that comes this close to the end of its range is taken to reach it.
_HERITABILITY_EDGE, _CORRELATION_EDGE = 1e-4, 5e-4
_COLUMNS = ["estimate", "lower", "upper"]


def profile(
    fit: Fit, trait: str, other: str | None = None, *, term: str = "genetic", level: float = 0.95
) -> pd.Series:
    """Find the values of a heritability or correlation that a likelihood-ratio test accepts.

    Parameters
    ----------
    fit
        An unpenalized fit. Its structures are kept.
    trait, other
        One trait for its heritability, or two for their correlation.
    term
        Whose correlation: a term of the model, or ``"phenotypic"``.
    level
        The coverage of the interval.

    Returns
    -------
    pandas.Series
        ``estimate``, ``lower`` and ``upper``. An end that the data do not set is the end of the
        range: 0, 1 or −1.

    Warns
    -----
    ConvergenceWarning
        If a fit on the way did not converge.
    """
    check_fit(fit)
    check_level(level)
    if fit._penalized:
        raise InputError(
            "A profile likelihood needs an unpenalized fit. For a penalized one, use "
            "sample_asymptotic, bootstrap or sample."
        )
    for name in (trait,) if other is None else (trait, other):
        if name not in fit.traits:
            raise unknown("trait", name, fit.traits, "the model")
    if len(fit.traits) > MOST_DENSE:
        own = "that trait" if other is None else "those two traits"
        raise InputError(
            f"A profile takes at most {MOST_DENSE} traits, and this fit has {len(fit.traits):,}. "
            f"Profile a fit of {own} alone, or use interval or bootstrap."
        )
    i = fit.traits.index(trait)
    if other is None:
        if term != "genetic":
            raise InputError(f"Name a second trait, to profile a {term} correlation.")
        fit._labels.components.require_genetic("A heritability")
        variable, at, family = "heritability", [i], _share(fit, "genetic", i)
        bounds, edge = (0.0, 1.0), _HERITABILITY_EDGE
    else:
        variable, at = f"{term}_correlation", [i, fit.traits.index(other)]
        family, bounds, edge = _correlation(fit, term, *at), (-1.0, 1.0), _CORRELATION_EDGE
    estimate, error = (
        float(data[variable][*at]) for data in (fit._estimates, fit._errors_of(variable))
    )

    problem = problem_of(fit)
    # The usual floors keep a correlation visibly short of ±1.
    problem = replace(problem, space=replace(problem.space, margin=1e-6))

    def solve(start: Array, *held: Constraint) -> Optimum:
        own = replace(problem, further=held)
        return maximize_jointly(fit.model, own, own.solve([], start, near=not held)).optimum

    peak = solve(fit._matrices[None].copy())
    reach, ends = NormalDist().inv_cdf(0.5 + level / 2.0), []
    label = f"{variable}: {', '.join(fit.traits[k] for k in at)}"
    # Where a variance of zero is accepted, so is any correlation with that trait.
    for k in at if other is not None and term in fit.model.terms else ():
        held = _share(fit, term, k)(_HERITABILITY_EDGE / 10.0)
        lowest = solve(peak.matrices, held)
        if lowest.converged[0] and 2.0 * (peak.log_likelihood - lowest.log_likelihood) < reach**2:
            return pd.Series([estimate, *bounds], _COLUMNS, name=label)
    step = float(np.clip(np.nan_to_num(error, nan=1.0), 1e-3, 0.2))
    for bound, sign in zip(bounds, (-1.0, 1.0), strict=True):
        side = _Side(solve, family, float(peak.log_likelihood[0]), reach)
        side.visited[estimate] = (-reach, peak.matrices)
        end = side.crossing(estimate, sign * step, bound - sign * edge)
        ends.append(bound if end is None else end)
        if not side.converged:
            message = f"A fit towards {bound:g} did not converge; the interval may be too short."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return pd.Series([estimate, *ends], _COLUMNS, name=label)


def _view(fit: Fit, term: str) -> ElementMap:
    """Return the map to two q × q matrices: what a term adds to P, and P in standard units."""
    labels = fit._labels

    def both(matrices: Array) -> Array:
        each = labels.components.each(matrices)
        if term == "genetic":
            own = labels.components.summary(matrices)[..., 0, :, :]
        else:
            own = (
                labels.phenotypic(matrices)
                if term == "phenotypic"
                else each[..., labels.terms.index(term), :, :]
            )
        return np.stack([own, each.sum(axis=-3)], axis=-3)

    return labels.components.tabulated(both)


def _share(fit: Fit, term: str, i: int) -> Callable[[float], Constraint]:
    """Return, for any h, the linear constraint σᵢᵢ − hPᵢᵢ = 0 on a term's share of a variance."""
    view = _view(fit, term)
    places = unpack(np.arange(len(view.matrix)), view.after)[:, i, i]
    own, total = view.matrix[places] / view(fit._matrices)[1, i, i]

    def at(value: float) -> Constraint:
        row = own - value * total
        return lambda m: (pack(m) @ row[:, None], np.broadcast_to(row, (len(m), 1, len(row))))

    return at


def _correlation(fit: Fit, term: str, i: int, j: int) -> Callable[[float], Constraint]:
    """Return, for any r, the constraint σᵢⱼ − r√(σᵢᵢσⱼⱼ) = 0, which divides by no variance."""
    terms, shape = fit.model.terms, fit._labels.components
    ranks, fixed = fit._structure.ranks, fit._structure.fixed
    if term not in (*terms, "phenotypic"):
        raise unknown("term", term, (*terms, "phenotypic"), "the model")
    if i == j:
        raise InputError("A correlation needs two different traits.")
    chosen = np.array([term in (name, "phenotypic") for name in terms])
    if (fixed | ~shape.pattern)[chosen, i, j].all():
        raise InputError(f"The fit holds this {term} correlation at zero.")
    if np.isnan(fit._estimates[f"{term}_correlation"][i, j]):
        raise InputError(f"The data say nothing of this {term} correlation.")
    if np.array(ranks)[chosen].sum() == 1:
        raise InputError(f"At rank 1, every {term} correlation is 1 or −1.")
    view = _view(fit, term)
    scale = np.sqrt(view(fit._matrices)[1, [i, j], [i, j]].prod())

    def at(value: float) -> Constraint:
        def constraint(matrices: Array) -> tuple[Array, Array]:
            own = view(matrices)[:, 0]
            root = np.sqrt(own[:, i, i] * own[:, j, j])
            gradient = np.zeros(own.shape)
            gradient[:, i, j] = gradient[:, j, i] = 1.0
            for k in (i, j):
                gradient[:, k, k] = -0.5 * value * root / own[:, k, k]
            rows = pack(np.stack([gradient, 0.0 * gradient], axis=1)) @ view.matrix
            return (own[:, i, j] - value * root)[:, None] / scale, rows[:, None] / scale

        return constraint

    return at


@dataclass(eq=False)
class _Side:
    """The profile on one side of the estimate."""

    solve: Callable[[Array, Constraint], Optimum]
    family: Callable[[float], Constraint]
    peak: float
    reach: float
    visited: dict[float, tuple[float, Array]] = field(default_factory=dict)
    converged: bool = True

    def excess(self, value: float) -> float:
        """Return √(2(max log L − p(value))) − z, which is nearly linear, and 0 at the end."""
        if value not in self.visited:
            accepted = [known for known, (excess, _) in self.visited.items() if excess < 0.0]
            start = self.visited[min(accepted, key=lambda known: abs(known - value))][1]
            optimum = self.solve(start, self.family(value))
            # The last fit is at the end of the interval; the others only lead there.
            self.converged = bool(optimum.converged[0])
            deviance = 2.0 * max(self.peak - optimum.log_likelihood[0], 0.0)
            self.visited[value] = (np.sqrt(deviance) - self.reach, optimum.matrices)
        return self.visited[value][0]

    def crossing(self, inner: float, step: float, edge: float) -> float | None:
        """Walk towards the edge, and return where the limit is crossed, if it is."""
        from scipy.optimize import brentq

        while (edge - inner) * step > 0.0:
            outer = edge if abs(edge - inner) <= abs(step) else inner + step
            if self.excess(outer) > 0.0:
                return brentq(self.excess, inner, outer, xtol=1e-6)
            inner, step = outer, float(np.clip(1.5 * step, -0.25, 0.25))
        return None
