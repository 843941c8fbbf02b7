"""The loadings and specific variances of a factor-analytic matrix ΓΓ' + Ψ."""

import numpy as np

from bayespen.arrays import Array, outer


def _refine(related: Array, specific: Array, factors: int) -> tuple[float, Array]:
    """Take Gauss-Newton steps on the eigenvalues of R − Ψ that the factors leave."""
    from scipy.optimize import nnls

    for _ in range(60):
        values, vectors = np.linalg.eigh(related - np.diag(specific))
        values, rest = values[:-factors], vectors[:, :-factors]
        # A faint pull towards the last values settles those that the matrix does not determine.
        lower = np.linalg.cholesky((rest @ rest.T) ** 2 + 1e-12 * np.eye(len(rest)))
        wanted = lower.T @ specific + np.linalg.solve(lower, rest**2 @ values)
        before, specific = specific, nnls(lower.T, wanted, maxiter=100 * len(rest))[0]
        if np.abs(specific - before).max() < 1e-11:
            break
    return float(np.linalg.norm(values)), specific


def decompose(matrix: Array, factors: int) -> tuple[Array, Array]:
    """Return Γ and the diagonal of Ψ that fit a covariance matrix best, as correlations.

    Γ's columns are orthogonal, longest first, and have positive sums.
    """
    scale = np.sqrt(np.maximum(np.diag(matrix), 1e-300))
    related, size = matrix / outer(scale), len(matrix)
    # The first start is Jöreskog's (1967).
    unique = 1.0 / np.diag(np.linalg.inv(related + 1e-6 * np.eye(size)))
    others = np.random.default_rng(0).random((4, size))
    best = np.inf, unique
    for shares in (1.0 - 0.5 * factors / size, 0.0, *others):
        best = min(best, _refine(related, shares * unique, factors), key=lambda found: found[0])
        if best[0] < 1e-8:
            break
    values, vectors = np.linalg.eigh(related - np.diag(best[1]))
    loadings = scale[:, None] * vectors[:, -factors:] * np.sqrt(np.maximum(values[-factors:], 0.0))
    loadings = loadings @ np.linalg.svd(loadings, full_matrices=False)[2].T
    return loadings * np.where(loadings.sum(axis=0) < 0.0, -1.0, 1.0), best[1] * scale**2
