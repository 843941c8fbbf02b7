"""ψ𝒫 of each penalty, written as it stands on paper."""

import numpy as np
from scipy import linalg, stats
from scipy.special import xlogy


def eigenvalues(matrices):
    return linalg.eigvalsh(matrices[0], matrices.sum(axis=0))[::-1]


def correlation(matrix):
    return matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))


def spread(x):
    return np.sum((x - x.mean()) ** 2)


def beta(x, a, b):
    return -np.sum(xlogy(a - 1, x) + xlogy(b - 1, 1 - x))


def moments(x):
    size = len(x) * x.mean() * (1 - x.mean()) / spread(x) - 1
    return x.mean() * size + 1, (1 - x.mean()) * size + 1


def wishart(matrix, target, psi, k):
    return (psi + k) / psi * np.linalg.slogdet(matrix)[1] + np.trace(linalg.solve(matrix, target))


def hierarchical(values):
    centres, logs = np.meshgrid((np.arange(64) + 0.5) / 64, np.linspace(-2.5, 2.5, 16))
    sizes, weights = 10 * np.exp(1.2 * logs), stats.norm.pdf(logs)
    shapes = (1 + sizes * centres)[..., None], (1 + sizes * (1 - centres))[..., None]
    inside = stats.beta.cdf(1 - 1e-4, *shapes) - stats.beta.cdf(1e-4, *shapes)
    densities = (stats.beta.pdf(values, *shapes) / inside).prod(axis=-1)
    return -np.log(np.average(densities, weights=weights))


def auto(matrices):
    def gaps(*pencil):
        logs = np.log(linalg.eigvalsh(*pencil))
        return np.log1p(np.subtract.outer(logs, logs) ** 2 / 0.4**2).sum() / 2 / (len(logs) + 10)

    genetic, rest = matrices[0], matrices[1:].sum(axis=0)
    spread = 1.2 * gaps(genetic, rest) + 2.3 * gaps(correlation(genetic))
    return spread + 4.0 * gaps(correlation(rest)) + beta(eigenvalues(matrices), 1.02, 1.2)


def on_paper(name, psi, matrices, unpenalized):
    values, plain = eigenvalues(matrices), eigenvalues(unpenalized)
    total, q, i = unpenalized.sum(axis=0), len(values), np.arange(1, len(values) + 1)

    def scaled(x):
        return (x - plain[-1]) / (plain[0] - plain[-1])

    def covariance(k):
        return wishart(matrices[k], total, psi, 1)

    def correlations(k):
        return wishart(correlation(matrices[k]), correlation(total), psi, 0)

    formulas = {
        "eigen": lambda: spread(values),
        "log-eigen": lambda: spread(np.log(values)),
        "log-eigen-both": lambda: spread(np.log(values)) + spread(np.log(1 - values)),
        "beta-range": lambda: beta(scaled(values), 2, 2),
        "beta-moments": lambda: beta(values, *moments(plain)),
        "beta-moments-range": lambda: beta(scaled(values), *moments(scaled(plain))),
        "beta-order": lambda: beta(scaled(values), i, q - i + 1),
        "beta-order-smooth": lambda: beta(scaled(values), i + 1, q - i + 2),
        "beta-order-ascending": lambda: beta(scaled(values)[::-1], i, q - i + 1),
        "beta-mild": lambda: beta(values, 1 + 6 * plain.mean(), 7 - 6 * plain.mean()),
        "auto": lambda: auto(matrices),
        "hierarchical": lambda: hierarchical(values),
        "inverse-wishart": lambda: sum(
            (2 * q + 1.002) / 2 * np.linalg.slogdet(m)[1]
            + (q + 0.002) / 2 * np.trace(linalg.solve(m, np.diag(np.diag(total)) / len(matrices)))
            for m in matrices
        ),
        "lkj": lambda: sum(
            2 * np.log1p(np.diag(m) / np.diag(total) / 3).sum()
            - np.linalg.slogdet(correlation(m))[1]
            for m in matrices
        ),
        "covariance": lambda: covariance(0),
        "covariance-both": lambda: covariance(0) + covariance(-1),
        "correlation": lambda: correlations(0),
        "correlation-both": lambda: correlations(0) + correlations(-1),
    }
    with np.errstate(all="ignore"):
        return psi * formulas[name]()
