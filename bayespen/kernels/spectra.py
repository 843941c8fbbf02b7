"""Canonical eigenvalues of very many small matrices."""

import numpy as np

from bayespen.arrays import Array, transpose
from bayespen.kernels.lapack import kernel
from bayespen.kernels.small import add_to, cholesky, invert_lower, sandwich
from bayespen.kernels.stacks import stacked


@kernel
def _whiten(genetic: Array, total: Array) -> Array:
    result = np.zeros(genetic.shape)
    for b in range(len(genetic)):
        add_to(result[b], sandwich(invert_lower(cholesky(total[b])), genetic[b]), 1.0)
    return result


def canonical_values(genetic: Array, total: Array) -> Array:
    """Return the eigenvalues of P⁻¹G, descending."""
    whitened = _whiten(stacked(genetic, 2), stacked(total, 2)).reshape(genetic.shape)
    return np.maximum(np.linalg.eigvalsh(transpose(whitened))[..., ::-1], 0.0)
