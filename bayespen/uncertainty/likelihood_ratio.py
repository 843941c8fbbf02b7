"""Likelihood-ratio tests between nested REML fits.

The statistic 2(log L₁ − log L₀) is referred to χ²(d), where d counts the added parameters. If the
smaller model sets one variance to zero, the distribution is ½χ²(d − 1) + ½χ²(d).

If it loses m dimensions of a matrix, the mixture has m(m + 1)/2 + 1 parts, whose weights depend on
the information. They are known for complete records with one random term. There the information of
the lost block is the same in every direction, so in large samples the block adds Σ max(λᵢ, 0)², for
the eigenvalues λ of a symmetric m × m matrix of normal noise. Elsewhere χ²(d) gives a conservative
p-value, and `null_test` finds the distribution by simulation.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayespen.arrays import Array
from bayespen.display import Printable, Section
from bayespen.errors import InputError, some
from bayespen.model import Model
from bayespen.model.design import Design, Term
from bayespen.optimizer.covariance import UNSTRUCTURED, CorrelationStructure
from bayespen.reml.result import Fit
from bayespen.uncertainty.refitting import check_fit

_A, _B = 2.0**0.5 / 4.0, 2.0**0.5 / (2.0 * np.pi)
# For m lost dimensions, the weights of χ²(0), χ²(1), ... in Σ max(λᵢ, 0)².
MIXTURES = {
    0: (1.0,),
    1: (0.5, 0.5),
    2: (0.5 - _A, _A, _A, 0.5 - _A),
    3: (0.25 - _B, _A - 0.25, _B, 1.0 - 2.0 * _A, _B, _A - 0.25, 0.25 - _B),
}
_NOT_NESTED = "The fits are not nested: {}. Compare them by their aic instead."
# What goes with each cell: the field of `Design`, its value where there is none, and its name.
_BESIDE = (
    ("sizes", 1.0, "trials, exposures or censoring"),
    ("error_variances", 0.0, "error variances"),
)
_SIMULATE = " To test a term, null_test leaves it out and keeps the records and fixed effects."


@dataclass(frozen=True, repr=False)
class LikelihoodRatio(Printable):
    """The result of `likelihood_ratio_test`.

    Attributes
    ----------
    statistic
        Twice the gain in log L of the larger model.
    df
        The number of parameters that the larger model adds.
    p_value, distribution
        The p-value, and the distribution it is from.
    on_boundary
        Whether the smaller model lies on the boundary of the larger one.
    notes
        What to know before using the p-value.
    """

    statistic: float
    df: int
    p_value: float
    distribution: str
    on_boundary: bool
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes, for JSON."""
        return {**vars(self), "notes": list(self.notes)}

    def _sections(self) -> list[Section]:
        head = f"2 Δlog L = {self.statistic:.3f}; p = {self.p_value:.3g} from {self.distribution}"
        return [Section("Likelihood-ratio test", [head, *self.notes])]


def likelihood_ratio_test(first: Fit, second: Fit) -> LikelihoodRatio:
    """Test the smaller of two nested fits against the larger. Their order does not matter.

    Parameters
    ----------
    first, second
        Unpenalized fits to the same records with the same fixed effects. One has fewer random
        terms or none, a term on fewer traits, fewer residual matrices, coefficients or factors, or
        a simpler structure; or some trait has no residual. A term may have another name in each.

    Returns
    -------
    LikelihoodRatio

    Raises
    ------
    InputError
        If REML likelihoods cannot be compared for these fits, or they are not nested.
    """
    from scipy.special import chdtrc

    for fit in (first, second):
        check_fit(fit)
        if fit._penalized:
            raise InputError("A penalized fit does not maximize log L, so it cannot be tested.")
    null, full = sorted((first, second), key=lambda fit: fit.n_parameters)
    order = _same_data(null.model, full.model)
    lost, slack = _nested(null, full, order)
    lost += _added_residuals(null.model, full.model, order)
    df = full.n_parameters - null.n_parameters
    if df == 0:
        raise InputError("The two fits are of the same model, so there is nothing to test.")
    gain = 2.0 * (full.log_likelihood - null.log_likelihood)
    statistic, notes = max(gain, 0.0), []
    known = not slack and (lost < 2 or (lost in MIXTURES and _isotropic(null, full)))
    weights = np.array(MIXTURES[lost if known else 0])
    degrees = df + slack - np.arange(len(weights))[::-1]
    shown = [
        "½" if weight == 0.5 else "" if weight == 1.0 else f"{weight:.3f}" for weight in weights
    ]
    distribution = " + ".join(f"{weight}χ²({k})" for weight, k in zip(shown, degrees, strict=True))
    # A statistic that is zero but for rounding belongs to the mixture's mass at zero.
    tails = chdtrc(degrees[degrees > 0], statistic)
    p_value = 1.0 if statistic < 1e-6 else weights[degrees > 0] @ tails
    if lost and known:
        what = "one variance" if lost == 1 else f"{lost} dimensions"
        notes.append(f"The smaller model puts {what} on the boundary, hence the mixture.")
    elif lost:
        notes.append(
            "The smaller model is on the boundary, where the distribution is not known. This one "
            "bounds it, so the p-value is conservative. null_test simulates the distribution for "
            "a term, some of its traits or its rank."
        )
    if null.on_boundary:
        notes.append("The smaller model's own estimate is on the boundary: p is a rough guide.")
    if full.model.design.responses:
        notes.append("Both likelihoods are approximate, as some traits are not normal.")
    if gain < -0.1:
        notes.append(f"The larger model's log L is lower by {-gain / 2:.3g}: a local maximum.")
    return LikelihoodRatio(statistic, df, float(p_value), distribution, lost > 0, tuple(notes))


def _isotropic(null: Fit, full: Fit) -> bool:
    """Say whether the records are complete, with one term and nothing held but the null's rank."""
    design = full.model.design
    alike = not np.isnan(design.y).any() and bool(design.active.all())
    held = any(fit._structure.names(fit.model.terms) for fit in (null, full))
    return design.one_term and alike and not (held or design.parameters or design.responses)


def _signatures(design: Design, probe: Array) -> Array:
    """Return a number for each fixed column, which is imaginary if the traits share it."""
    return probe @ design.x * np.where(np.arange(len(design.active)) < design.own_columns, 1, 1j)


def _same_observation(null: Model, full: Model, order: Array) -> None:
    """Refuse traits whose families, links, sizes or known error variances differ."""
    a, b = null.design, full.design
    for t, (trait, place) in enumerate(zip(full.traits, order, strict=True)):
        if a.families[place] != b.families[t]:
            raise InputError(
                f"The fits have different responses or links for {trait!r}. Likelihoods can be "
                "compared only with the same ones."
            )
        for name, plain, what in _BESIDE if len(a.y) == len(b.y) else ():
            one, two = (
                plain if (cells := getattr(own, name)) is None else cells[:, k]
                for own, k in ((a, place), (b, t))
            )
            if ((one != two) & ~np.isnan(b.y[:, t] + a.y[:, place])).any():
                raise InputError(f"The fits have different {what} for {trait!r}.")


def _added_residuals(null: Model, full: Model, order: Array) -> int:
    """Count the traits that have a residual only in the full model, as for overdispersion."""
    small, large = null.design.has_residual[order], full.design.has_residual
    held = np.isfinite(full.design.held_residuals)
    for trait in np.array(full.traits)[(small != large) & held].tolist():
        reason = f"the residual of {trait!r} is missing from the larger, or held in one of them"
        raise InputError(_NOT_NESTED.format(reason))
    return int((large & ~small).sum())


def _same_data(null: Model, full: Model) -> Array:
    """Refuse different records or fixed effects. Return each trait's position in the null model."""
    if set(null.traits) != set(full.traits):
        raise InputError(
            f"The fits have different traits: {some(null.traits)}; {some(full.traits)}."
        )
    order = np.array([null.traits.index(trait) for trait in full.traits])
    a, b = null.design, full.design
    _same_observation(null, full, order)
    # Without a term, a model keeps the records that have no level of it, and loses genetic groups.
    cure = _SIMULATE * (len(a.terms) != len(b.terms))
    same_values = np.array_equal(a.y[:, order], b.y, equal_nan=True)
    if not (same_values and np.array_equal(a.weights, b.weights)):
        raise InputError(
            f"The fits are of different data ({null.n_records:,} and {full.n_records:,} records). "
            f"They need the same records in the same order, with the same values and weights.{cure}"
        )
    # Products with a fixed random vector identify columns whatever their names and order.
    probe = np.random.default_rng(0).uniform(1.0, 2.0, null.n_records)
    for place, trait in enumerate(full.traits):
        x = np.sort(_signatures(a, probe)[a.active[:, order[place]]])
        z = np.sort(_signatures(b, probe)[b.active[:, place]])
        if x.shape != z.shape or not np.allclose(x, z, rtol=1e-11, atol=0.0):
            raise InputError(
                f"The fits have different fixed effects for {trait!r}, or code them differently. "
                f"REML likelihoods can be compared only with the same ones.{cure}"
            )
    return order


def _same_term(a: Term, b: Term) -> bool:
    """Say whether two terms are the same, apart from the estimates of their parameters."""
    one, two = a.relationship, b.relationship
    if type(one) is not type(two) or not a.levels[a.codes].equals(b.levels[b.codes]):
        return False
    if a.share != b.share or set(one.parameters) != set(two.parameters):
        return False
    two = two.at(**one.parameters) if one.parameters else two
    return one is two or all(map(np.array_equal, one._content(), two._content()))


def _nested(null: Fit, full: Fit, order: Array) -> tuple[int, int]:
    """Refuse fits that are not nested, and return two counts.

    The first is of the variances and other parameters that the null model puts on a boundary: 2 if
    it drops a term on two traits. The second is of degrees of freedom to add.

    Against a reduced rank, χ² with the difference in parameters can be too liberal. The statistic
    is at most that against full rank, whose degrees of freedom are therefore used.
    """
    small, large = null.model._settings, full.model._settings
    if small.ids and large.ids and small.within_family != large.within_family:
        raise InputError(_NOT_NESTED.format("they assume different kinds of family"))
    places = _counterparts(null.model, full.model)
    for feature in ("maternal", "residual_by", "along"):
        if getattr(small, feature) and getattr(small, feature) != getattr(large, feature):
            raise InputError(
                _NOT_NESTED.format("their regressions, dams or residual levels differ")
            )
    structured = any(fit._structure.names(fit.model.terms) for fit in (null, full))
    if (
        small.regression
        and large.regression
        and structured
        and small.regression.range != large.regression.range
    ):
        raise InputError(_NOT_NESTED.format("their regressions have different ranges"))
    # The parameters of a dropped term's relationship are not identified under the smaller model.
    lost, slack = len(full.model.design.parameters) - len(null.model.design.parameters), 0
    for k, name in enumerate(full.model.terms):
        outer, size = full._structure.each[k], full._labels.components.sizes[k]
        allowed, rank, kept, ended, freer = outer.rank(size), 0, 0, 0, False
        if (place := places.get(name)) is not None:
            inner, rank = null._structure.each[place], null._structure.ranks[place]
            own, others = (
                _coordinates(null, place, order),
                _coordinates(full, k, np.arange(len(order))),
            )
            freer = rank > allowed or not set(own) <= set(others)
            if not freer:
                at, there = list(own.values()), [others[key] for key in own]
                free = ~null._structure.fixed[place][np.ix_(at, at)]
                freer = bool((full._structure.fixed[k][np.ix_(there, there)] & free).any())
                # The number of factors that it takes to hold the smaller structure.
                kept = inner.factors or min(rank, size * (free.sum() > len(free)))
            if not freer and isinstance(outer, CorrelationStructure):
                turn = np.argsort(np.argsort(at))
                found = rank == size and _within(outer, inner.examples(size)[:, turn][..., turn])
                freer, ended = not found, min(found) if found else 0
        if freer or 0 < outer.factors < kept:
            raise InputError(_NOT_NESTED.format(f"the smaller has a freer {name} matrix"))
        # With a factor too many, its loadings are not identified under the smaller model.
        missing = max(allowed - rank, 2 * (kept < outer.factors))
        lost += missing + ended
        restricted = UNSTRUCTURED.n_parameters(size) - outer.n_parameters(size)
        slack += restricted * (missing > 0 and not outer.free)
    return lost, slack


def _within(structure: CorrelationStructure, examples: Array) -> list[int]:
    """Count the parameters at a bound for each correlation matrix; empty if one is out of reach."""
    size, found = examples.shape[-1], np.array([structure.parameters(each) for each in examples])
    if not np.allclose([structure.correlations(each, size) for each in found], examples, 0, 1e-5):
        return []
    return [int(structure.at_bounds(each, size).sum()) for each in found]


def _counterparts(null: Model, full: Model) -> dict[str, int]:
    """Return, for the full model's matrices by name, the place of any that the null model has too.

    Names need not agree: with no genetic term, ``permanent`` is an ordinary term on the column of
    individuals. And one ``residual`` stands for that of every level.
    """
    places: dict[str, int] = {}
    for place, term in enumerate(null.design.terms):
        same = [t.name for t in full.design.terms if t.name not in places and _same_term(term, t)]
        if not same:
            raise InputError(_NOT_NESTED.format(f"they do not share the same {term.name} term"))
        places[term.name if term.name in same else same[0]] = place
    for name in full.terms[len(full.design.terms) :]:
        if (own := name if name in null.terms else "residual") in null.terms:
            places[name] = null.terms.index(own)
    return places


def _coordinates(fit: Fit, slot: int, order: Array) -> dict[tuple[int, int], int]:
    """Return the row of a matrix that has each (coefficient, trait).

    Traits are numbered as in ``order``, and the maternal effect is coefficient −1.
    """
    shape = fit._labels.components
    keys = [*range(shape.own), -1][: shape.widths[slot]] if shape.widths[slot] > 1 else [0]
    places = {
        (key, t): c * len(order) + at for c, key in enumerate(keys) for t, at in enumerate(order)
    }
    return {key: at for key, at in places.items() if shape.present[slot, at]}
