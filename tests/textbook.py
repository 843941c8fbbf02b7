"""REML written straight from its definition, with dense matrices: slow and obvious."""

import numpy as np
from scipy import linalg

from bayespen.relationship import Pedigree


def tabular(pedigree):
    """The numerator relationship matrix by the tabular method."""
    size = len(pedigree)
    a = np.zeros((size + 1, size + 1))  # position -1 is the unknown parent
    for i, (s, d) in enumerate(zip(pedigree.sire, pedigree.dam, strict=True)):
        a[i, :i] = a[:i, i] = 0.5 * (a[s, :i] + a[d, :i])
        a[i, i] = 1 + 0.5 * a[s, d]
    return a[:size, :size]


def level_covariance(term):
    if isinstance(term.relationship, Pedigree):
        return tabular(term.relationship)
    return term.relationship.among(np.arange(len(term.levels)))


class Textbook:
    """Cells are ordered by trait, then by record.

    Matrices are in standard units, as the engines take them, or else as results report them.
    """

    def __init__(self, design, reported=False):
        self.design = design
        self.seen = ~np.isnan(design.y.T.ravel())
        self.y = design.y.T.ravel()[self.seen]
        x = design.x.toarray()
        # Each trait's own coefficients in turn, and then those that all share.
        split, traits = x.shape[1] - design.shared, design.y.shape[1]
        each = linalg.block_diag(*[x[:, :split][:, used] for used in design.active[:split].T])
        self.x = np.hstack([each, np.tile(x[:, split:], (traits, 1))])[self.seen]
        own = np.diag(1 / design.weights if reported else design.typical_weight / design.weights)
        # For each matrix: the covariance between records, for each pair of its coefficients.
        self.kernels = []
        for term in design.terms:
            related = level_covariance(term) / (1 if reported else term.scale)
            each = list(zip(*term.incidence, strict=True))
            self.kernels.append(
                np.array(
                    [[np.outer(v, w) * related[np.ix_(c, d)] for d, w in each] for c, v in each]
                )
            )
        if (share := design.shares.min(initial=1)) < 1:
            scale = design.terms[0].scale if reported else 1
            self.kernels[0] = share * self.kernels[0] + (1 - share) * scale * np.diag(
                design.typical_weight / design.weights
            )
        for k in range(len(design.terms), len(design.units)):
            self.kernels.append((own * (design.residual_of == k))[None, None])

    def expand(self, matrix, kernel):
        count, size = len(kernel), self.design.y.shape[1]
        blocks = matrix[: count * size, : count * size].reshape(count, size, count, size)
        whole = sum(np.kron(blocks[c, :, d], kernel[c, d]) for c, d in np.ndindex(count, count))
        return whole[np.ix_(self.seen, self.seen)]

    def variance(self, matrices):
        matrices = matrices * self.design.components.pattern
        v = sum(self.expand(m, k) for m, k in zip(matrices, self.kernels, strict=True))
        known = self.design.error_variances
        return v if known is None else v + np.diag(known.T.ravel()[self.seen])

    def projection(self, matrices):
        inverse = np.linalg.inv(self.variance(matrices))
        weighted = inverse @ self.x
        return inverse - weighted @ np.linalg.solve(self.x.T @ weighted, weighted.T)

    def value(self, matrices):
        v = self.variance(matrices)
        normal = self.x.T @ np.linalg.solve(v, self.x)
        quadratic = self.y @ self.projection(matrices) @ self.y
        return -0.5 * (np.linalg.slogdet(v)[1] + np.linalg.slogdet(normal)[1] + quadratic)

    def derivatives(self, matrices):
        """The gradient and the average information, by element."""
        p = self.projection(matrices)
        score = p @ self.y
        size = matrices.shape[-1]
        gradient, variates = [], []
        for kernel, pattern in zip(self.kernels, self.design.components.pattern, strict=True):
            for a, b in zip(*np.tril_indices(size), strict=True):
                unit = np.zeros((size, size))
                unit[a, b] = unit[b, a] = 1
                change = self.expand(unit * pattern, kernel)
                gradient.append(0.5 * (score @ change @ score - np.sum(p * change)))
                variates.append(change @ score)
        variates = np.array(variates)
        return np.array(gradient), 0.5 * variates @ p @ variates.T
