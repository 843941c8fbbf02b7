"""Replace the many rows of a spectral likelihood by a few that give it to rounding error.

With loads d, the likelihood needs only Σ yy'/(d + s) and Σ log(d + s), where s = (1 − λ)/λ is any
positive number. As functions of d, all the 1/(d + s) lie close to a space of a dozen dimensions or
so. Projecting diag(d) on those functions times each trait gives new loads and rows, as in Gaussian
quadrature. The relative error of the sums is the square of that of the functions. A gradient then
costs about 12q³ in place of nq².
"""

from dataclasses import replace

import numpy as np

from bayespen.arrays import Array
from bayespen.likelihood.spectral import SpectralEngine

# The greatest relative error in any 1/(d + s).
_ERROR = 1e-6
# Rows with a load under this share of the mean are kept, as 1/(d + s) has no bound there.
_LEAST = 1e-4
# The most numbers in a basis.
_LARGEST = 1e8


def _functions(loads: Array) -> Array:
    """Return the fewest functions of d, as columns, of which every 1/(d + s) is a combination."""
    shifts = np.geomspace(1e-3 * loads.min(), 1e3 * loads.max(), 100)
    roots = np.sqrt(loads)[:, None]
    each = roots / (loads[:, None] + shifts)
    each /= np.linalg.norm(each, axis=0)
    basis, left = np.linalg.svd(each, full_matrices=False)[0], each.copy()
    for count, column in enumerate(basis.T, 1):
        left -= np.outer(column, column @ left)
        if np.abs(left / each).max() < _ERROR:
            return basis[:, :count] / roots
    return basis / roots


def _projected(loads: Array, functions: Array, rows: Array) -> tuple[Array, Array]:
    """Return new loads and rows, with the same Σ yy'/(d + s)."""
    basis = np.linalg.qr((functions[:, :, None] * rows[:, None]).reshape(len(rows), -1))[0]
    values, vectors = np.linalg.eigh((basis.T * loads) @ basis)
    return values, vectors.T @ (basis.T @ rows)


def condensed(engine: SpectralEngine) -> SpectralEngine:
    """Return the same likelihood of one data set in fewer rows, if that can be done."""
    loads, counts, columns = engine.loads[0], engine.counts, engine.x.shape[1]
    rows, many = np.hstack([engine.x, engine.y[0]]), loads > _LEAST * loads.mean()
    if not many.any():
        return engine
    functions = _functions(loads[many])
    size = functions.shape[1] * (rows.shape[1] + 1)
    if not 1.2 * size < many.sum() < _LARGEST / size:
        return engine
    values, new = _projected(loads[many], functions, rows[many])
    # The determinant has rows of its own, which carry the counts and no data.
    nodes, roots = _projected(loads[many], functions, np.sqrt(counts[many, None]))
    rows = np.concatenate([rows[~many], new, np.zeros((len(nodes), rows.shape[1]))])
    loads = np.concatenate([loads[~many], values, nodes])
    return replace(
        engine,
        y=rows[None, :, columns:].copy(),
        x=rows[:, :columns].copy(),
        loads=np.array([loads, np.ones(len(loads))]),
        counts=np.concatenate([counts[~many], np.zeros(len(values)), roots[:, 0] ** 2]),
    )
