"""The likelihood of estimates that are treated as data, as WOMBAT pools them.

A part of weight N stands for N records in a balanced design. They form paternal half-sib families
of n, and each further term has levels of n records, crossed with all others. With K random terms,
the analysis of variance has these strata:

    stratum               degrees of freedom d    expected mean squares V
    within                N(1 − K/n)              W = E + ¾G
    sires                 N/n                     W + ¼nG
    each further term     N/n                     W + nΣ

The observed mean squares M are V at the part's own estimates. Then

    log L = −½ Σ d [tr(V⁻¹M) − log|V⁻¹M| − q],

summed over parts and strata, where V has the pooled values for the q traits of the part. That is 0
if every part is met. M is positive definite even where G is somewhat indefinite.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from bayespen.arrays import Array, diagonal, outer, pack, triangle
from bayespen.kernels.completion import completed
from bayespen.likelihood.engine import Evaluation

# n; with more than five random terms, it is twice their number.
FAMILY_SIZE = 10
_HALF_SIBS = 0.25


def strata(terms: int) -> tuple[Array, Array]:
    """Return each stratum's share of the degrees of freedom, and strata × terms of loads in V."""
    size, related = max(FAMILY_SIZE, 2 * (terms - 1)), np.ones(terms)
    related[0], related[-1] = _HALF_SIBS, 0.0
    shares = np.append(np.full(terms - 1, 1.0 / size), 1.0 - (terms - 1) / size)
    return shares, 1.0 - related + size * np.diag(related)


class MeanSquares(NamedTuple):
    """One part as data.

    Attributes
    ----------
    traits
        The places of its traits among all, ascending.
    known, estimates
        (terms, q, q). A covariance that the part lacks is filled in, and has that same value in V,
        so it says nothing about the pooled one.
    freedom, loads, observed
        d, the multiple of each term in V, and M, for each stratum.
    """

    traits: Array
    known: Array
    estimates: Array
    freedom: Array
    loads: Array
    observed: Array

    @classmethod
    def of(cls, traits: Array, matrices: Array, weight: float) -> "MeanSquares":
        """Return the mean squares of a stack, with G first and E last, that may have NaN."""
        (shares, loads), order = strata(len(matrices)), np.argsort(traits)
        matrices = matrices[:, order][:, :, order]
        filled = completed(matrices)
        observed = np.tensordot(loads, filled, 1)
        return cls(traits[order], ~np.isnan(matrices), filled, weight * shares, loads, observed)

    @property
    def block(self) -> tuple[slice | Array, ...]:
        """The index that takes its traits from a stack."""
        return slice(None), self.traits[:, None], self.traits

    def compared(self, matrices: Array) -> tuple[float, Array]:
        """Return −2 log L at a pooled stack, and each V⁻¹. Raise if some V is not definite."""
        own = np.where(self.known, matrices[self.block], self.estimates)
        whiten = np.linalg.inv(np.linalg.cholesky(np.tensordot(self.loads, own, 1)))
        ratios = np.linalg.eigvalsh(whiten @ self.observed @ whiten.swapaxes(1, 2))
        deviance = self.freedom @ (ratios - 1.0 - np.log(ratios)).sum(axis=1)
        return float(deviance), whiten.swapaxes(1, 2) @ whiten

    def information(self, inverse: Array, other: Array) -> Array:
        """Return ½ Σ d tr(dV V⁻¹ dV U) for each two of its elements, given each V⁻¹ and U."""
        i, j = triangle(len(self.traits))
        orders = (i, j), (j, i)
        traces = sum(
            inverse[:, a[:, None], c] * other[:, b[:, None], d]
            for a, b in orders
            for c, d in orders
        )
        traces = traces * outer(np.where(i == j, 0.5, 1.0))
        both = np.einsum("skl,sab->kalb", outer(self.loads) * self.freedom[:, None, None], traces)
        known = pack(self.known)
        return 0.5 * both.reshape(len(known), -1) * outer(known)


class PseudoPedigree:
    """The `Engine` of some parts, for a plain stack of ``size`` traits."""

    name, patience = "pseudo-pedigree", 0.0

    def __init__(self, parts: Sequence[MeanSquares], size: int) -> None:
        self.parts, self.shape = parts, (len(parts[0].known), size, size)
        places = np.zeros(self.shape, int)
        self.count = len(pack(places))
        places[:, *triangle(size)] = np.arange(self.count).reshape(len(places), -1)
        self.elements = [pack(places[part.block]) for part in parts]
        self.operations = float(sum(len(own) ** 2 for own in self.elements))
        self.memory = 8.0 * self.count**2

    @property
    def uninformed(self) -> Array:
        """(terms, q, q): the covariances that no part has."""
        marks = np.ones(self.shape, bool)
        for part in self.parts:
            marks[part.block] &= ~part.known
        return marks

    def starting_covariance(self) -> Array:
        """Return a diagonal P, with each trait's weighted mean variance."""
        sums, weights = np.zeros((2, self.shape[1]))
        for part in self.parts:
            weights[part.traits] += (weight := part.freedom.sum())
            sums[part.traits] += weight * diagonal(part.estimates).sum(axis=0)
        return np.diag(sums / weights)[None]

    def _at(self, matrices: Array, observed: float | None) -> tuple[float, Array, Array]:
        """Return the fields of an `Evaluation`, the last only if ``observed`` is given."""
        value, gradient = 0.0, np.zeros(self.shape)
        information = np.zeros((0 if observed is None else self.count,) * 2)
        for part, elements in zip(self.parts, self.elements, strict=True):
            try:
                deviance, inverse = part.compared(matrices)
            except np.linalg.LinAlgError:
                return np.nan, 0.0 * gradient, 0.0 * information
            squares = inverse @ part.observed @ inverse
            by_term = np.tensordot(part.loads.T * part.freedom, squares - inverse, 1)
            value -= 0.5 * deviance
            gradient[part.block] += 0.5 * by_term * part.known
            if observed is not None:
                other = squares + observed * (squares - inverse)
                information[np.ix_(elements, elements)] += part.information(inverse, other)
        return value, gradient, information

    def _each(self, matrices: Array, observed: Array | float | None) -> Evaluation:
        lead, points = matrices.shape[:-3], matrices.reshape(-1, *self.shape)
        kinds = np.broadcast_to(np.asarray(observed), lead).ravel()
        fields = map(np.array, zip(*map(self._at, points, kinds), strict=True))
        return Evaluation(*(field.reshape(lead + field.shape[1:]) for field in fields))

    def value(self, matrices: Array) -> float:
        """Return the log likelihood at one point."""
        return self._at(matrices, None)[0]

    def value_and_gradient(self, matrices: Array) -> tuple[Array, Array]:
        """Return the log likelihood and its gradient."""
        return self._each(matrices, None)[:2]

    def evaluate(self, matrices: Array, observed: Array | float = 0.0) -> Evaluation:
        """Return those, and the average information; with ``observed`` 1, the observed one."""
        return self._each(matrices, observed)

    def take(self, index: Array) -> Self:
        """Return the engine itself: it holds one data set."""
        return self
