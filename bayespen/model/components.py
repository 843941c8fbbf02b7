"""The covariance matrices of a model: their entries, and how they add up to P.

A term has one or more *coefficients* for each of the q traits, as a regression has an intercept
and a slope. Row cq + t of its matrix is coefficient c of trait t. The matrices of all terms travel
in one array, the *stack*, which has the order of the largest. A row that a term lacks is *padding*:
it has a positive variance and no covariance, and nothing depends on it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayespen.arrays import Array, diagonal, outer, pack, pack_gradient
from bayespen.errors import InputError
from bayespen.kernels.element_map import ElementMap


class Profile(NamedTuple):
    """Kinds of record, such as ages, each of which has its own heritability.

    ``weights`` is (kinds, terms, coefficients, coefficients, traits): what each covariance between
    two coefficients of a trait adds to that trait's variance.
    """

    name: str
    dimension: str
    labels: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class Components:
    """The shape of the stack, which has a matrix for each term and then the residual ones.

    Attributes
    ----------
    present
        (terms, order): the coordinates that are not padding.
    moments
        (terms, coefficients, coefficients): the mean product M of two coefficients' multiples in a
        record. A matrix with the q × q blocks Σ[c, d] adds the sum of M[c, d] Σ[c, d] to P.
    shares
        (terms, traits): the share of a trait's records that a matrix applies to.
    own
        How many genetic coefficients are the individual's own. One more is its dam's.
    residuals
        The number of residual matrices.
    genetic
        The places of the matrices whose sum is G. A model may have none.
    """

    present: Array
    moments: Array
    shares: Array
    own: int = 1
    residuals: int = 1
    profiles: tuple[Profile, ...] = ()
    genetic: tuple[int, ...] = (0,)

    @classmethod
    def alike(cls, terms: int, traits: int) -> "Components":
        """Return the components of a model whose matrices are all q × q."""
        return cls(np.ones((terms, traits), bool), np.ones((terms, 1, 1)), np.ones((terms, traits)))

    @property
    def traits(self) -> int:
        """The number of traits."""
        return self.shares.shape[1]

    @property
    def order(self) -> int:
        """The order of the matrices in the stack."""
        return self.present.shape[1]

    @property
    def width(self) -> int:
        """The most coefficients that any term has for a trait."""
        return self.order // self.traits

    @property
    def maternal(self) -> bool:
        """Whether the last genetic coefficient is an effect of the dam."""
        return self.width > self.own

    @cached_property
    def plain(self) -> bool:
        """Whether every matrix is q × q, P is their sum, and G is the first."""
        whole = self.width == self.residuals == 1 and bool(self.present.all())
        return whole and self.genetic == (0,)

    def require_genetic(self, what: str = "This") -> None:
        """Refuse a model with no genetic term."""
        if not self.genetic:
            raise InputError(
                f"{what} needs a genetic term, and the model has none. Name the column of "
                "individuals or families with id (--id)."
            )

    @cached_property
    def pattern(self) -> Array:
        """(terms, order, order): the entries that are not padding."""
        return outer(self.present)

    @cached_property
    def live(self) -> Array:
        """The elements that are not padding."""
        return pack(self.pattern)

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        """The order of each matrix without its padding."""
        return tuple(self.present.sum(axis=1).tolist())

    @cached_property
    def widths(self) -> Array:
        """The number of coefficients of each term."""
        return self.present.reshape(len(self.present), -1, self.traits).any(axis=-1).sum(axis=-1)

    @cached_property
    def weights(self) -> Array:
        """(terms, order): what each variance adds to that of its trait."""
        each = diagonal(self.moments)[:, :, None] * self.shares[:, None]
        return each.reshape(self.present.shape) * self.present

    def names(self, traits: Sequence[str], term: int) -> list[str]:
        """Name a term's coordinates and padding: ``milk``, ``milk[2]``, ``milk[maternal]``."""
        own = min(self.own, self.widths[term])
        marks = [f"[{k}]" for k in range(own)] if own > 1 else [""]
        marks += ["[maternal]"] * (self.width - own)
        return [trait + mark for mark in marks for trait in traits]

    def _blocks(self, matrices: Array) -> Array:
        """Return (..., terms, coefficients, traits, coefficients, traits), with no padding."""
        return (matrices * self.pattern).reshape(
            *matrices.shape[:-2], *(self.width, self.traits) * 2
        )

    def each(self, matrices: Array) -> Array:
        """Return (..., terms, q, q): what each matrix adds to P."""
        if self.plain:
            return matrices
        summed = np.einsum("...kcadb,kcd->...kab", self._blocks(matrices), self.moments)
        return summed * outer(np.sqrt(self.shares))

    @cached_property
    def variance_rows(self) -> Array:
        """Traits × elements: the linear map from the stack to the diagonal of P."""
        own = np.eye(self.traits)
        weights = np.einsum("kcd,kt,ta,tb->tkcadb", self.moments, self.shares, own, own)
        return pack_gradient(weights.reshape(self.traits, *self.pattern.shape) * self.pattern)

    def divided(self, matrices: Array, variances: Array) -> Array:
        """Change the traits' units, so that these (..., traits) of variances become 1."""
        return matrices / outer(np.tile(np.sqrt(variances), self.width))[..., None, :, :]

    def with_unit_residuals(self, matrices: Array, marks: Array) -> Array:
        """Rescale the marked traits to a residual variance of exactly 1."""
        own = np.flatnonzero(marks)
        scaled = self.divided(
            matrices, np.where(marks, diagonal(matrices)[..., -1, : len(marks)], 1.0)
        )
        scaled[..., -1, own, own] = 1.0
        return scaled

    def _genetic(self, matrices: Array) -> Array:
        return matrices[..., list(self.genetic), :, :].sum(axis=-3)

    def summary(self, matrices: Array) -> Array:
        """Return a stack of q × q matrices that sums to P, and starts with G.

        G is that of an individual's own genes, averaged over the records. It leaves out maternal
        effects, and is 0 in a model with no genetic term.
        """
        if self.plain:
            return matrices
        direct = np.zeros(self.moments.shape)
        own = list(self.genetic), slice(self.own), slice(self.own)
        direct[own] = self.moments[own]
        genetic = np.einsum("...kcadb,kcd->...ab", self._blocks(matrices), direct)
        return np.stack([genetic, self.each(matrices).sum(axis=-3) - genetic], axis=-3)

    def pair(self, matrices: Array) -> Array:
        """Return the genetic matrix and a matrix R of its order, whose sum plays the part of P.

        Penalties compare the two. R is the sum of the other terms. One that lacks coefficient c
        puts what it adds to P, over the mean square M[c, c], into R's block (c, c). With a
        regression of degree 1 and the residual E, R = Σ_permanent + diag(E/M[0, 0], E/M[1, 1]).
        With maternal effects R = diag(E, E). Rows that the genetic matrix lacks are left out.
        """
        if self.plain:
            return matrices
        each, others = self.each(matrices), np.ones(len(self.present), bool)
        others[list(self.genetic)] = False
        lacking = (self.widths[:, None] == 1) | (self.widths[:, None] <= np.arange(self.width))
        squares = diagonal(self.moments[self.widths.argmax()])
        factors = (lacking & others[:, None])[:, :, None] * np.diag(1.0 / squares)
        rest = np.einsum("...kab,kcd->...cadb", each, factors)
        rest = rest.reshape(*each.shape[:-3], self.order, self.order)
        rest += (matrices * (self.pattern & (others & (self.widths > 1))[:, None, None])).sum(
            axis=-3
        )
        both = np.stack([self._genetic(matrices), rest], axis=-3)
        rows = self.paired
        return both if rows.all() else both[..., rows, :][..., rows]

    @cached_property
    def paired(self) -> Array:
        """The rows of the stack that `pair` has."""
        return np.asarray(self.present[list(self.genetic) or slice(None)].any(axis=0))

    def tabulated(self, function: Callable[[Array], Array]) -> ElementMap:
        """Tabulate a linear function of the stack, such as `summary`."""
        return ElementMap.of(function, *self.present.shape)

    def padded(self, matrices: Array) -> Array:
        """Give the padding variances of the size of P."""
        if self.plain:
            return matrices
        variances = np.tile(diagonal(self.each(np.nan_to_num(matrices))).sum(axis=-2), self.width)
        padding = variances[..., None, :, None] * np.eye(self.order) * ~self.pattern
        return matrices * self.pattern + padding

    def frames(self, total: Array) -> Array:
        """Return a stack whose every matrix has about the size and the correlations of P."""
        if self.plain:
            return np.repeat(total[..., None, :, :], len(self.present), axis=-3)
        squares = diagonal(self.moments) * self.widths[:, None]
        factors = 1.0 / np.where(squares > 0.0, squares, 1.0)
        frames = np.stack([np.kron(np.diag(row), total) for row in factors], axis=-3)
        return frames * (self.pattern | np.eye(self.order, dtype=bool))

    def heritabilities(self, matrices: Array, profile: Profile) -> Array:
        """Return (..., kinds, traits)."""
        variances, own = np.einsum("...cada->...cda", self._blocks(matrices)), slice(self.own)
        total = np.einsum("...kcda,nkcda->...na", variances, profile.weights)
        places = list(self.genetic)
        genetic = variances[..., places, own, own, :], profile.weights[:, places, own, own]
        return np.einsum("...kcda,nkcda->...na", *genetic) / total
