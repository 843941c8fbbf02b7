"""Draw records on a design: the normal latent values first, then what each family shows of them."""

import numpy as np

from bayespen.arrays import Array, square_root
from bayespen.model.design import Design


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
