"""The accuracy of breeding values for individuals without records, by cross-validation."""

import warnings
from dataclasses import replace
from numbers import Integral

import numpy as np
import pandas as pd

from bayespen.arrays import Array, diagonal
from bayespen.checks import settle_seed
from bayespen.errors import ConvergenceWarning, InputError, unknown
from bayespen.model import Design, Model
from bayespen.model.design import ABSENT
from bayespen.prediction.blup import own_variances
from bayespen.prediction.conditions import Conditions, Point, predictor_for
from bayespen.reml.result import Fit
from bayespen.statistics.variables import TRAIT
from bayespen.tuning.folds import assign_folds
from bayespen.uncertainty.refitting import Estimator, check_fit


def _as_normal(model: Model, matrices: Array) -> tuple[Design, Array]:
    """Return a normal design and its matrices, in which each record owes nothing to relatives.

    A record that is not normal becomes Xb + s/I. There s is its score for its latent mean, in a
    model with all of P as residual, and I is the mean information. For a binary trait with the
    prevalence p that is (y − p)/φ(Xb), the usual conversion to the liability scale.
    """
    design, matrices = model.design, model.design.at_unit_variance(matrices)
    if not design.responses:
        return design, matrices
    parts, own, seen = design.normal_parts(matrices), slice(model.n_records), ~np.isnan(design.y)
    traits, unrelated = np.arange(len(model.traits)), ABSENT * matrices * np.eye(len(matrices[0]))
    variances = diagonal(design.components.summary(parts)).sum(axis=0)
    unrelated[len(design.terms) :, traits, traits] = variances + design.link_variances
    alone = model._changed(design=replace(design, without_residual=()))
    point = Point.linearized(alone, unrelated)
    errors = point.predictor.design.error_variances
    assert errors is not None
    information = np.mean(1.0 / (variances + errors[own]), axis=0, where=seen)
    fixed = point.predictor.values(point.solution).fixed
    exact = [family.observed == "exactly" for family in design.families]
    y = np.where(
        exact | ~seen, design.y, design.x @ fixed + point.solution.scores[own] / information
    )
    errors = np.where(exact, errors[own], 1.0 / information - variances)
    return replace(design, y=y, error_variances=errors, responses=()), parts


def _adjusted_means(fit: Fit) -> tuple[Array, Array]:
    """Return each individual's mean record less fixed effects, and that mean's heritability."""
    design, matrices = _as_normal(fit.model, fit._matrices)
    predictor = predictor_for(fit.model, design)
    known = np.zeros(design.y.shape) if design.error_variances is None else design.error_variances
    each, count = diagonal(design.components.each(matrices)), len(design.terms)
    variances = np.vstack([each[:count], each[count:].sum(axis=0)])
    # What dams add is noise here, and genetic groups are a part of the breeding values.
    variances[0] = diagonal(design.components.summary(matrices))[0]
    variances[-1] += each[0] - variances[0]
    fixed = predictor.values(predictor.solve(matrices)).fixed
    by_groups = predictor.shares @ fixed[predictor.groups]
    fixed[predictor.groups] = 0.0
    codes, size = design.genetic.codes, len(design.genetic.levels)
    adjusted, related = design.y - design.x @ fixed, design.genetic.relationship
    means, shares = np.full((2, size, adjusted.shape[1]), np.nan)
    for t, column in enumerate(adjusted.T):
        seen = ~np.isnan(column)
        within = variances[-1, t] + (1.0 - design.genetic.share) * variances[0, t]
        who, weights = codes[seen], 1.0 / (within / design.relative_weights + known[:, t])[seen]
        totals = np.bincount(who, weights, size)
        totals[totals == 0.0] = np.nan
        means[:, t] = np.bincount(who, weights * column[seen], size) / totals
        noise = 1.0 / totals
        for term, variance in zip(design.terms[1:], variances[1:-1, t], strict=True):
            cells, cell = np.unique(term.codes[seen] * size + who, return_inverse=True)
            noise += (
                variance
                * np.bincount(cells % size, np.bincount(cell, weights) ** 2, size)
                / totals**2
            )
        # The values vary by inbreeding and by genetic groups too, as both sides count those.
        recorded = np.unique(who)
        inbred = own_variances(design.genetic)[recorded].mean() if related._sparse else 1.0
        genetic = design.genetic.share * inbred * variances[0, t] + by_groups[recorded, t].var()
        shares[:, t] = genetic / (genetic + noise)
    return means, shares


def cross_validate(
    fit: Fit, folds: int = 5, *, by: str = "individual", refit: bool = True, seed: int | None = None
) -> pd.DataFrame:
    """Measure how well breeding values predict individuals whose records are all hidden.

    Parameters
    ----------
    fit
        A fit with a pedigree or a relationship matrix.
    folds
        The number of folds.
    by
        ``"individual"`` for random folds, or ``"family"`` to hide whole families at once.
    refit
        Estimate the covariances again in each fold, as the fit did. False is quicker and
        slightly optimistic.
    seed
        Fixes the random folds. It is recorded in the table's ``attrs``.

    Returns
    -------
    pandas.DataFrame
        By trait: ``predictive_ability``, the mean over folds of the correlation between breeding
        values and records adjusted for fixed effects; its ``standard_error``; and ``accuracy``,
        which is that over the root of those records' heritability. Records that are not normal are
        first put on the latent scale, each by itself.
    """
    check_fit(fit)
    model, term, seed = fit.model, fit.model.design.genetic, settle_seed(seed)
    used = np.unique(term.codes)
    if model.relationship is None:
        raise InputError("Without a pedigree or genotypes, hidden families cannot be predicted.")
    if model.design.components.own > 1:
        raise InputError("A regression has no one breeding value to set against a mean record.")
    if not isinstance(folds, Integral) or not 2 <= folds <= len(used) // 3:
        raise InputError(f"folds must be from 2 to {len(used) // 3} for {len(used)} individuals.")
    if by == "family":
        fold = assign_folds(term, folds, is_family=False)
    elif by == "individual":
        dealt = np.zeros(len(term.levels), int)
        dealt[np.random.default_rng(seed).permutation(used)] = np.arange(len(used)) % folds
        fold = dealt[term.codes]
    else:
        raise unknown("kind of fold", by, ["individual", "family"])

    means, shares = _adjusted_means(fit)
    estimator, found = Estimator.of(fit), []
    for k in range(folds):
        training, hidden = model.subset(fold != k), np.unique(term.codes[fold == k])
        matrices = estimator.on(training) if refit else fit._matrices
        if isinstance(matrices, str):
            warnings.warn(f"Fold {k + 1} is left out. {matrices}", ConvergenceWarning, stacklevel=2)
            continue
        predictor, solution, *_ = next(Conditions.at(training, matrices).points())
        values = predictor.values(solution).genetic[hidden, : len(model.traits)]
        with np.errstate(all="ignore"):
            found.append(pd.DataFrame(values).corrwith(pd.DataFrame(means[hidden])))
    if not found:
        raise InputError("No fold could be fitted. Use more folds, or refit=False.")
    correlations = pd.DataFrame(found)
    table = pd.DataFrame(
        {
            "predictive_ability": correlations.mean(),
            "standard_error": correlations.sem(),
            "accuracy": correlations.mean() / np.sqrt(np.nanmean(shares, axis=0)),
        }
    ).set_axis(pd.Index(model.traits, name=TRAIT))
    table.attrs["seed"] = seed
    return table
