"""Draw records on a design: the normal latent values first, then what each family shows of them."""

from dataclasses import replace

import numpy as np

from bayespen.arrays import Array, square_root
from bayespen.model.design import Design
from bayespen.model.fixed import estimable
from bayespen.model.responses import Censored


def draw_values(design: Design, matrices: Array, rng: np.random.Generator) -> Array:
    """Return records × traits of latent values, drawn under a stack of covariance matrices.

    A normal trait's are its records, with any known errors. The matrices are in standard units.
    Fixed effects are zero, which REML does not notice. Every cell is filled; `Model.with_values`
    restores the gaps.
    """
    return draw_with_effects(design, matrices, rng)[0]


def draw_with_effects(
    design: Design, matrices: Array, rng: np.random.Generator
) -> tuple[Array, list[Array]]:
    """Return what `draw_values` does, and the effects behind it, as from `Term.draw`."""
    size, count = design.y.shape[1], len(design.terms)
    matrices = design.normal_parts(matrices * design.components.pattern)
    within = np.tensordot(1.0 - design.shares, matrices[:count], 1)
    y = rng.standard_normal(design.y.shape) / np.sqrt(design.relative_weights)[:, None]
    for k in range(count, len(matrices)):
        rows = design.residual_of == k
        y[rows] = y[rows] @ square_root((matrices[k] + within)[:size, :size]).T
    effects = []
    for term, matrix in zip(design.terms, matrices, strict=False):
        rows = slice(term.width * size)
        effects.append(term.draw(term.share * matrix[rows, rows], rng))
        term.add_to(y, effects[-1])
    if design.error_variances is not None:
        y += np.sqrt(np.nan_to_num(design.error_variances)) * rng.standard_normal(y.shape)
    return y, effects


def draw_records(design: Design, latent: Array, cuts: Array, rng: np.random.Generator) -> Design:
    """Return the design with records drawn from some latent values.

    ``cuts`` is traits × thresholds, on the scale of ``latent``. The same cells are missing, except
    that a hurdle has a count wherever it is passed; a fixed effect that those counts cannot
    estimate is dropped. A category may be left without records.
    """
    y, seen = np.full(design.y.shape, np.nan), ~np.isnan(design.y)
    sizes = np.ones(y.shape) if design.sizes is None else design.sizes.copy()
    hurdles = {second: first for first, second in design.hurdles}
    for t in sorted(range(len(design.families)), key=hurdles.__contains__):
        rows = seen[:, t]
        if t in hurdles:
            before, now = design.y[:, hurdles[t]], y[:, hurdles[t]]
            rows = (rows | (before == 0.0)) & (now != 0.0)
        family = design.families[t].sized(sizes[rows, t])
        if isinstance(family, Censored):
            old, sides = design.y[rows, t], sizes[rows, t]
            limits = -_upper_limits(-old, sides < 0.0, rng), _upper_limits(old, sides > 0.0, rng)
            family = replace(family, limits=limits)
            sizes[rows, t] = family.sides(latent[rows, t])
        y[rows, t] = family.draw(latent[rows, t], rng, cuts[t])
    drawn = replace(design, y=y, sizes=None if design.sizes is None else sizes)
    return replace(drawn, active=estimable(drawn)) if hurdles else drawn


def _upper_limits(records: Array, cut: Array, rng: np.random.Generator) -> Array:
    """Return the value above which each record would have been censored.

    That is known for the records that were ``cut``. Of any other, it is known only to be no less
    than the record, and is drawn from the Kaplan–Meier estimate of the limits' distribution beyond
    there. If a trial ended on day 28 for all, every limit is 28.
    """
    limits, counts = np.unique(records[cut], return_counts=True)
    later = len(records) - np.searchsorted(np.sort(records), limits, side="right")
    beyond = np.cumprod(later / (later + counts))
    reached = np.append(1.0, beyond)[np.searchsorted(limits, records)]
    drawn = np.searchsorted(-beyond, -reached * rng.random(len(records)))
    return np.where(cut, records, np.append(limits, np.inf)[drawn])
