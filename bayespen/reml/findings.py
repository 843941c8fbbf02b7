"""Build a `Fit` from an optimum, and say in plain words what is special about it."""

import warnings
from collections.abc import Iterable, Iterator

import numpy as np

from bayespen.arrays import Array, correlation, diagonal, unpack
from bayespen.errors import ConvergenceWarning, some
from bayespen.model import Model
from bayespen.penalties.base import Penalty
from bayespen.reml.optimizer import Optimum
from bayespen.reml.precision import sampling_covariance
from bayespen.reml.problem import Problem, unestimable
from bayespen.reml.result import Fit
from bayespen.reml.tuning import Rule
from bayespen.statistics.variables import Labels

# A shift of this many standard errors is worth a note.
_FAR = 4


def _boundary(problem: Problem, ranks: Array, penalized: bool) -> Iterator[str]:
    size = len(problem.traits)
    lost = [
        f"the {term} {'variance' if size == 1 else 'matrix'} is zero"
        if rank == 0
        else f"the {term} matrix has rank {rank} of {size}"
        for term, rank, allowed in zip(problem.terms, ranks, problem.space.ranks, strict=True)
        if rank < allowed
    ]
    if lost:
        cure = " A penalty, such as correlation-both or log-eigen, gives a better estimate."
        # Neither of those two penalties acts on a further term's own matrix.
        curable = size > 1 and not penalized and (ranks < problem.space.ranks)[[0, -1]].any()
        yield (
            f"The maximum is on the boundary: {' and '.join(lost)}. Standard errors are only a "
            f"rough guide there.{cure * bool(curable)}"
        )


def _overruled(problem: Problem, matrices: Array, covariance: Array) -> Iterator[str]:
    """Name the genetic correlation that a penalty moved furthest, if far beyond its error."""
    size = len(problem.traits)
    i, j = np.tril_indices(size, -1)
    plain, found = correlation(np.array([problem.unpenalized.matrices[0, 0], matrices[0]]))[:, i, j]
    # Written out, because `delta_errors` would label every variable in every penalized fit.
    # The delta method: dr = dσᵢⱼ / √(σᵢᵢσⱼⱼ) − ½r (dσᵢᵢ / σᵢᵢ + dσⱼⱼ / σⱼⱼ).
    first, second = diagonal(matrices[0])[[i, j],]
    slopes = np.transpose([(first * second) ** -0.5, -0.5 * found / first, -0.5 * found / second])
    places = unpack(np.arange(len(covariance)), size)[0, [i, i, j], [j, i, j]].T
    blocks = covariance[places[:, :, None], places[:, None]]
    errors = np.sqrt(np.maximum(np.einsum("pa,pab,pb->p", slopes, blocks, slopes), 0.0))
    moved = np.abs(found - plain) * (np.abs(found - plain) > np.maximum(_FAR * errors, 0.1))
    if moved.any():
        k = int(np.nanargmax(moved))
        yield (
            f"The penalty moved the genetic correlation of {problem.traits[j[k]]} with "
            f"{problem.traits[i[k]]} from {plain[k]:.2f} (REML) to {found[k]:.2f}, over {_FAR} "
            "times its standard error. If the truth is nearer REML, intervals under this penalty "
            "will miss it. Check with `sensitivity`, or with the hierarchical prior."
        )


def unestimable_notes(model: Model, fate: str) -> Iterator[str]:
    """Name the covariances about which the data say nothing, and what becomes of them."""
    for term, marks in zip(model.terms, unestimable(model), strict=True):
        if marks.any():
            pairs = (
                f"{model.traits[j]} with {model.traits[i]}" for i, j in np.argwhere(np.tril(marks))
            )
            yield (
                f"The {term} covariance of {some(pairs)} cannot be estimated, as the traits are "
                f"never recorded together. It is {fate}."
            )


def conclude(
    model: Model,
    problem: Problem,
    optimum: Optimum,
    penalty: Penalty | None = None,
    rule: Rule | None = None,
    notes: Iterable[str] = (),
) -> Fit:
    """Add standard errors and notes to the first point of an optimum; warn if not converged."""
    matrices, space = optimum.matrices[0].copy(), problem.space
    penalized = penalty is not None and bool(np.any(penalty.strengths))
    ranks = space.under([penalty] * penalized).attained_ranks(matrices)
    covariance = sampling_covariance(problem, matrices, penalty)
    converged = bool(optimum.converged[0] and problem.unpenalized.converged[0])
    said = [*_boundary(problem, ranks, penalized), *unestimable_notes(model, "fixed at 0"), *notes]
    if np.isnan(covariance).any():
        said.append(
            "The data do not determine every covariance separately; those have no standard error."
        )
    if penalized and penalty is not None and penalty.uses_data and not penalty.idle:
        said.append(
            "The penalty's centre was estimated and is treated as known. That uses the data "
            "twice, and standard errors are too small: much so where ψ is large."
        )
    if penalized:
        said += _overruled(problem, matrices, covariance)
    if (scale := Labels.of(model).genetic_scale) != 1.0:
        said.append(
            f"Heritability counts the genetic variance 1 + f = {scale:.4g} times, the mean "
            "diagonal of the relationship matrix. G and P, and so the canonical eigenvalues and "
            "any response to selection, count it once."
        )
    if not converged:
        failure = (
            "The fit did not converge, so these are not the estimates. Try fewer traits or "
            "random terms, or a penalty."
        )
        said.insert(0, failure)
        warnings.warn(failure, ConvergenceWarning, stacklevel=3)
    matrices.flags.writeable = False
    return Fit(
        model=model,
        log_likelihood=float(optimum.log_likelihood[0]),
        converged=converged,
        iterations=int(optimum.evaluations[0]),
        penalty=penalty,
        tuning=rule.name if rule else None,
        ranks=dict(zip(model.terms, map(int, ranks), strict=True)),
        on_boundary=bool((ranks < space.ranks).any()),
        notes=tuple(said),
        _matrices=matrices,
        _covariance=covariance,
        _allowed_ranks=space.ranks,
        _fixed=problem.fixed,
        _rule=rule,
    )
