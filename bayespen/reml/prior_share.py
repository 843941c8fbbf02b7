"""How much of each heritability and genetic correlation is the prior's.

With a normal prior and likelihood, the estimate is a weighted mean of the two. If REML has the
standard error s and the estimate has e, the prior's weight is 1 − e²/s². A heavy-tailed prior can
move an estimate by d without narrowing it, so the share is taken as 1 − e²/(s² + d²). For s = 0.20,
e = 0.15 and d = 0.10, that is 55%.

That needs a likelihood that is near normal. Where the data say little, s depends on the point at
which it is taken, and the ends of the range do the prior's work. The prior's weight is also e²/v,
for a normal prior of variance v. So in a posterior the share is at least that, with v the variance
of a uniform distribution over the whole range: a correlation with the standard deviation 0.55 is
91% the prior's. A mode owes nothing to the ends of the range, and has no such bound.
"""

import json

import numpy as np
import pandas as pd
import xarray as xr

from bayespen.arrays import Array, diagonal, pooled
from bayespen.display import Section
from bayespen.errors import InputError, warn_of
from bayespen.likelihood.choice import linearized
from bayespen.model import Model
from bayespen.optimizer.problem import Problem
from bayespen.optimizer.structure import Structure
from bayespen.reml.standard_errors import sampling_covariance
from bayespen.statistics.labels import Labels
from bayespen.statistics.ratios import ratio_lists, ratios
from bayespen.statistics.tables import jsonable, long_table, row_labels

# The variances of uniform distributions on (0, 1) and on (−1, 1).
_UNIFORM = 1.0 / 12.0, 1.0 / 3.0
# A heritability from which an interval is clear of zero; and the one-sided 5% point of a normal.
_CLEAR, _SIGNIFICANT = 0.02, 1.645
# A standard error this small is that of a ratio which the model settles, as G/P with no residual.
_SETTLED = 1e-6
# A share needs only a rough estimate, and a search along a boundary can outlast the chains.
_EVALUATIONS = 30
# The attributes in which a posterior keeps the shares, and the notes.
Shares = tuple[dict[str, str], list[str]]


def prior_share(
    problem: Problem, matrices: Array, estimates: Array, errors: Array, lower: Array | None = None
) -> tuple[Array, list[str]]:
    """Compare the ratios under a prior with those of the likelihood alone.

    ``lower`` has the lower ends of a posterior's intervals, and is None for a mode. The
    likelihood's errors are taken at ``matrices``, since REML may be on the boundary. Return the
    shares, and notes on the heritabilities that the prior alone keeps from zero.
    """
    shape, size = problem.components, len(problem.traits)
    plain = sampling_covariance(problem, matrices, None).ratio_errors(shape)
    reml = ratios(shape.summary(problem.unpenalized.matrices[0]))
    with np.errstate(all="ignore"):
        shares = 1.0 - np.minimum(errors, plain) ** 2 / (plain**2 + (estimates - reml) ** 2)
    if lower is None:
        lower = estimates - 1.96 * errors
    else:
        shares = np.maximum(shares, errors**2 / np.repeat(_UNIFORM, [size, len(errors) - size]))
    held = np.flatnonzero(((lower > _CLEAR) & ~(reml > _SIGNIFICANT * plain))[:size])
    notes = [
        f"The prior alone keeps the heritability of {problem.traits[t]!r} from zero. Its interval "
        f"starts at {lower[t]:.2f}, but REML gives {reml[t]:.2f}"
        + f" with a standard error of {plain[t]:.2f}" * bool(np.isfinite(plain[t]))
        + ". To ask whether the trait has any genetic variance, use null_test."
        for t in held
    ]
    warn_of([note for t, note in zip(held, notes, strict=True) if reml[t] < lower[t]])
    # What the data do not determine is all the prior's, and what the user has fixed is none of it.
    return np.select(
        [np.isnan(plain), plain < _SETTLED], [1.0, 0.0], np.minimum(shares, 1.0)
    ), notes


def posterior_share(problem: Problem, labels: Labels, draws: Array, centre: Array) -> Shares:
    """Do as `prior_share` for a stack of draws, given their ``centre``."""
    each = ratios(problem.components.summary(draws))
    summaries = each.mean(0), each.std(0), np.quantile(each, 0.025, axis=0)
    shares, notes = prior_share(problem, centre, *summaries)
    return {"prior_share": json.dumps(jsonable(ratio_lists(labels, shares)))}, notes


def latent_share(model: Model, structure: Structure, draws: Array) -> Shares:
    """Do so for chains × draws of traits that are not normal, if they have an approximate fit."""
    if not model.design.components.genetic:
        return {}, []
    design, draws = model.design, pooled(draws)
    shape, held = design.components, design.held_residuals > 0.0
    # At a held E, the mean would be that of the rare draws whose heritability is near 1.
    variances = diagonal(shape.each(draws)).sum(axis=-2)
    centre = shape.divided(draws, np.where(held, variances, 1.0)).mean(axis=0)
    residuals = np.diag(centre[-1])[: len(held)] / np.where(held, design.held_residuals, 1.0)
    centre = shape.divided(centre, np.where(held & ~design.liabilities, residuals, 1.0))
    try:
        problem = Problem.of(model, structure)
        linearized(design, centre)
        return posterior_share(problem, Labels.of(model, structure.fixed), draws, centre)
    except InputError as error:
        return {}, [f"The prior's share of each estimate is unknown, as it needs a fit. {error}"]


def share_section(shares: dict[str, xr.Dataset]) -> Section:
    """Tabulate the shares of some results, by name."""
    table = long_table(**{str(k): data for k, data in enumerate(shares.values())})
    kinds = table["statistic"].map({"heritability": "h² of ", "genetic_correlation": "r of "})
    columns = {
        name: [f"{x:.0%}" if x == x else "unknown" for x in table[str(k)]]
        for k, name in enumerate(shares)
    }
    names = (kinds + row_labels(table)).to_numpy()
    return Section("How much of each estimate is the prior's", pd.DataFrame(columns, names))
