"""Sentences on what is special about an estimate."""

from collections.abc import Iterator, Mapping

import numpy as np

from bayespen.arrays import Array, diagonal
from bayespen.display import count
from bayespen.errors import some
from bayespen.likelihood.canonical import CanonicalEngine
from bayespen.model import Model
from bayespen.optimizer.covariance import Estimate
from bayespen.optimizer.newton import Optimum
from bayespen.optimizer.problem import Problem
from bayespen.penalties.base import MARGIN, Penalty
from bayespen.statistics.labels import Labels
from bayespen.statistics.ratios import ratios

# A shift of this many standard errors is worth a note.
_FAR = 4
# So is this shift of the typical heritability.
_SHIFTED = 0.1
# A share of the phenotypic variance this small is as good as the floor.
_VANISHED = 1e-3
# The advice that ends some notes of plain REML. A comparison that has a penalty leaves it out.
CURE = " A penalty, such as auto, gives a better estimate."


def stopped_note(problem: Problem, optimum: Optimum) -> str:
    """Say why a fit did not converge, and what its values are."""
    if optimum.evaluations[0] >= problem.limit:
        cause = f"stopped at its limit of {count(problem.limit, 'iteration')}"
        advice = "To go on, give this fit as start (--start), or raise max_iterations"
        advice += " (--max-iterations)."
    else:
        cause, advice = "found no step that raised log L", "Try fewer traits or random terms."
    return (
        f"The fit did not converge: it {cause}. The values shown are those that it had reached, "
        f"with log L {optimum.log_likelihood[0]:.4f}, and may not be the maximum. {advice}"
    )


def boundary_notes(
    problem: Problem, ranks: Array, parameters: Mapping[str, Estimate], penalized: bool
) -> Iterator[str]:
    """Name the matrices that have lost rank, and the parameters that are at a bound."""
    sizes, allowed = problem.components.sizes, np.array(problem.space.ranks)
    lost = [
        f"the {term} {'variance' if size == 1 else 'matrix'} is zero"
        if rank == 0
        else f"the {term} matrix has rank {rank} of {size}"
        for term, rank, size, most in zip(problem.terms, ranks, sizes, allowed, strict=True)
        if rank < most
    ]
    lost += [f"{name} is at its bound" for name, own in parameters.items() if own.on_boundary]
    if lost:
        # That penalty does not act on a further term's own matrix.
        acts = problem.genetic.any() and problem.components.order > 1 and not penalized
        curable = acts and ((ranks < allowed) & problem.space.firm).any()
        yield (
            f"The maximum is on the boundary: {' and '.join(lost)}. Standard errors are only a "
            f"rough guide there.{CURE * bool(curable)}"
        )


def overruled_notes(problem: Problem, matrices: Array, ratio_errors: Array) -> Iterator[str]:
    """Name the genetic correlation that a penalty moved furthest, if far beyond its error."""
    if not problem.genetic.any():
        return
    size = len(problem.traits)
    i, j = np.tril_indices(size, -1)
    both = problem.components.summary(np.array([problem.unpenalized.matrices[0], matrices]))
    plain, found = ratios(both)[:, size:]
    errors = ratio_errors[size:]
    moved = np.abs(found - plain) * (np.abs(found - plain) > np.maximum(_FAR * errors, 0.1))
    moved[problem.unknown[problem.genetic][:, i, j].any(axis=0)] = 0.0
    if moved.any():
        k = int(np.nanargmax(moved))
        yield (
            f"The penalty moved the genetic correlation of {problem.traits[j[k]]} with "
            f"{problem.traits[i[k]]} from {plain[k]:.2f} (REML) to {found[k]:.2f}, over {_FAR} "
            "times its standard error. If the truth is nearer REML, intervals under this penalty "
            "will miss it. Check with `sensitivity`."
        )


def margin_notes(problem: Problem, matrices: Array) -> Iterator[str]:
    """Say if a fit of many traits has moved most heritabilities far from one-trait fits'."""
    if not (problem.canonical and isinstance(problem.engine, CanonicalEngine)):
        return
    alone, joint = problem.engine.separate_heritabilities(), ratios(matrices)[: len(problem.traits)]
    if abs(np.median(joint - alone)) > _SHIFTED:
        yield (
            f"The median heritability is {np.median(joint):.2f} here, and about "
            f"{np.median(alone):.2f} if each trait is fitted alone. So many traits can bias all of "
            "them one way, by far more than their standard errors. For a heritability, trust a fit "
            "of few traits."
        )


def several_maxima_notes(problem: Problem, penalty: Penalty) -> Iterator[str]:
    """Say if a mode of `auto` for many traits need not be the highest."""
    if not (problem.canonical and penalty.name == "auto"):
        return
    if (problem.space.attained_ranks(problem.unpenalized.matrices[0]) < problem.space.ranks).any():
        yield (
            "With many traits and REML on the boundary, auto can give several maxima. They differ "
            "in how many canonical eigenvalues gather near 0 or 1. This is the one reached from "
            "the REML estimate, and another may be higher."
        )


def vanished_notes(problem: Problem, matrices: Array, penalty: Penalty) -> Iterator[str]:
    """Name the traits whose variance a penalty has taken to its floor, or all but."""
    both = problem.components.each(np.array([problem.unpenalized.matrices[0], matrices]))
    variances = diagonal(both)
    before, after = variances / variances.sum(axis=1, keepdims=True)
    lost = (after < _VANISHED) & (before > 2.0 * np.maximum(after, MARGIN))
    for k, t in np.argwhere(lost):
        yield (
            f"The penalty {penalty.name} drove the {problem.terms[k]} variance of "
            f"{problem.traits[t]!r} to its floor, from {before[k, t]:.1%} of the phenotypic one "
            "under REML. That is no evidence that it is zero, and the trait's correlations in that "
            f"term mean nothing. Use a smaller ψ{', or the prior auto' * (penalty.name != 'auto')}."
        )


def unknown_notes(labels: Labels, penalty: Penalty | None) -> Iterator[str]:
    """Name the covariances about which the data say nothing, and what a penalty leaves out."""
    for term, pairs in labels.unknown_pairs.items():
        cause = (
            "recorded together" if term.startswith("residual") else "on the same or related levels"
        )
        yield (
            f"The {term} covariance of {some(' with '.join(pair) for pair in pairs)} cannot be "
            f"estimated, as the traits are never {cause}. It is left free and reported as unknown, "
            "like the phenotypic one and the canonical eigenvalues, which depend on it."
        )
    if penalty is not None and np.any(penalty.strengths) and penalty.open_target:
        yield (
            f"Where a covariance is unknown, {penalty.name} has no target, and does not shrink the "
            "correlation of those traits. To shrink it, give the penalty a target of your own."
        )
    if penalty is not None and np.any(penalty.strengths):
        yield from penalty._notes()


def approximation_notes(model: Model) -> Iterator[str]:
    """Say that a fit's likelihood is approximate, if it is, and on what scale its results are."""
    if model.design.responses:
        yield (
            "The likelihood is approximate, by expectation propagation, and so are the estimates, "
            "their errors, log L and AIC. The posterior from sample needs no approximation."
        )
    for trait, family in zip(model.traits, model.design.families, strict=True):
        yield from family.notes(trait)


def unit_notes(model: Model) -> Iterator[str]:
    """Say which record a heritability refers to, where records differ."""
    design = model.design
    for scale in (term.scale for term in design.terms if term.genetic and term.scale != 1.0):
        yield (
            f"Heritability is that of an individual whose genetic variance is {scale:.4g} times "
            "G: the scale of the relationship matrix, which is 1 + f for diploid genotypes. P, the "
            "canonical eigenvalues and any response to selection count G once."
        )
    for term in (
        term for term in design.terms if not term.genetic and abs(term.scale - 1.0) > 1e-3
    ):
        yield (
            f"The relationship matrix of {term.name} has the scale {term.scale:.4g}. That term "
            f"adds {term.scale:.4g} times its covariance matrix to P, and its share of the "
            "variance is that product over P."
        )
    if (design.weights != 1.0).any():
        typical, mean = design.typical_weight, design.weights.mean()
        record = f"the mean weight, {typical:.4g}" if typical == mean else f"weight {typical:.4g}"
        yield (
            f"Heritability and P are those of a record of {record}. The residual matrix is that "
            "of a record of weight 1."
        )
    if known := list(np.array(model.traits)[design.has_error_variances]):
        yield (
            f"Heritability and P leave out the known error variances of {some(known)}. They are "
            "those of a record that was measured without that error."
        )
    if design.without_residual:
        yield (
            f"There is no residual for {some(np.array(model.traits)[~design.has_residual])}. Any "
            "variance that it would have taken goes to the other terms, and can inflate them."
        )
    if design.components.own > 1 or design.classes is not None:
        yield "Heritability, the genetic correlations and P are those of all records together."
    if design.components.maternal:
        yield (
            "Heritability is the direct one. P holds the direct and maternal variances and their "
            "covariance. Total heritability is (direct + 1.5 covariance + 0.5 maternal) / P."
        )
