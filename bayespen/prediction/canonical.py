"""Predictions for one random term, made for one canonical trait at a time.

With G = A diag(λ) A' and P = AA', the canonical traits A⁻¹y of complete records are independent.
Trait t has V = aZKZ' + (1 − a)W⁻¹, where a is λₜ times the term's share, and one rotation of the
records makes that diagonal for all t. Its BLUP is aKZ'Py. So n records of q traits cost
n³ + n²q + nq² + q³, where the mixed-model equations have a block of q × q for each level.

A missing cell gets a fixed effect, which takes it out of the data and leaves the records complete.
So does a column of X for each trait that uses it, if some do not. These *extra* effects δ join the
canonical traits, and have equations C of their own. A prediction that changes with δ at the rate h
has h'C⁻¹h more error variance for not knowing them.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from bayespen.arrays import Array, canonical, diagonal, outer, transpose
from bayespen.errors import InputError
from bayespen.frames import inverse_lower
from bayespen.likelihood.engine import centre
from bayespen.memory import require
from bayespen.model.design import Design, Term
from bayespen.prediction.blup import Effects, Predictor, own_variances

# Products are formed for this many columns at a time.
_AT_ONCE = 256
# The relative error of an interpolation between canonical traits, and about how many it needs.
_PRECISION, _NODES = 1e-12, 25


def _pieces(count: int, size: int = _AT_ONCE) -> list[slice]:
    return [slice(start, start + max(size, 1)) for start in range(0, count, max(size, 1))]


def _blocks(term: Term, used: Array) -> list[tuple[Array, Array]]:
    """Return K in the batches of `Relationship._blocks`, or as one block if it does not split."""
    if (blocks := term.relationship._blocks(used)) is None:
        require(40.0 * len(used) ** 2, f"Diagonalizing the relationships of {len(used):,} levels")
        return [(np.arange(len(used))[None], term.relationship.among(used)[None])]
    return list(blocks)


class _Rotation:
    """The rotation R of the weighted records with RW½ZKZ'W½R' = diag(d).

    It has a row for each recorded level. Any deviations from the levels' means follow, with d = 0.

    Attributes
    ----------
    values
        d.
    loadings
        KZ'W½R' for the first rows: their covariances with every level.
    incidence
        W½Z.
    """

    def __init__(self, term: Term, weights: Array) -> None:
        (used, (codes,)), levels = term.in_use(), len(term.levels)
        self.roots, records = np.sqrt(weights)[:, None], np.arange(len(weights))
        entries = self.roots[:, 0] * term.incidence.values[0]
        self.incidence = sparse.csr_array((entries, (records, term.codes)), (len(records), levels))
        norms = np.sqrt(np.bincount(codes, entries**2))
        self.means = sparse.csr_array((entries / norms[codes], (codes, records)))
        spectra, vectors, order = [], [], []
        for members, related in _blocks(term, used):
            values, own = np.linalg.eigh(related * outer(norms[members]) / term.scale)
            spectra.append(np.maximum(values.ravel(), 0.0))
            vectors += list(own)
            order.append(members.ravel())
        self.count, self.repeated = len(used), len(records) > len(used)
        self.values = np.concatenate([*spectra, np.zeros(len(records) * self.repeated)])
        self.means, whole = self.means[np.concatenate(order)], len(vectors) == 1
        self.vectors: Any = vectors[0] if whole else sparse.block_diag(vectors, "csc")
        gathering = sparse.csr_array(self.incidence.T @ self.means.T)
        if whole:
            require(16.0 * levels * len(used), f"Predicting {levels:,} levels from {len(used):,}")
            self.loadings: Any = term.times(gathering @ self.vectors)
        else:
            parts = ((gathering @ self.vectors[:, part]).toarray() for part in _pieces(len(used)))
            self.loadings = sparse.hstack([sparse.csr_array(term.times(p)) for p in parts], "csr")

    def __call__(self, columns: Array) -> Array:
        """Rotate records × columns that have been multiplied by W½."""
        means = self.means @ columns
        within = [columns - self.means.T @ means] if self.repeated else []
        return np.vstack([self.vectors.T @ means, *within])

    def spread(self, scores: Array) -> Array:
        """Return KZ'Py for every level, given rows × ... of the rotated Py."""
        flat = scores[: self.count].reshape(self.count, -1)
        return (self.loadings @ flat).reshape(self.loadings.shape[0], *scores.shape[1:])


class Layout(NamedTuple):
    """How the fixed effects divide into common columns and extra effects.

    Attributes
    ----------
    common
        Marks the columns of X that are fitted to every trait.
    traits, columns
        Those of the extra effects, sorted by trait. The columns count those of the identity, which
        stand for missing cells, and then those of X.
    aliases
        For a trait that lacks some common columns, the matrix that takes the coefficients of all
        columns to those of its own.
    """

    common: Array
    traits: Array
    columns: Array
    aliases: dict[int, Array]

    @classmethod
    def of(cls, design: Design, x: Array, merge: bool) -> "Layout":
        """Lay out a design with the dense X.

        A trial in which a trait is never recorded is not among that trait's columns, and would be
        an extra effect of every other trait. With ``merge`` it is common, and takes the place of
        one of the missing cells.
        """
        missing, active = np.isnan(design.y), design.active
        gaps = missing.any(axis=0)
        users = active[:, ~gaps] if merge and not gaps.all() else active
        common = np.asarray(users.all(axis=1))
        aliases = {}
        for t in np.flatnonzero((common[:, None] & ~active).any(axis=0)).tolist():
            rows, own, lacking = missing[:, t].copy(), common & active[:, t], common & ~active[:, t]
            weights = np.linalg.lstsq(x[~rows][:, own], x[~rows][:, lacking])[0]
            rest = x[:, lacking] - x[:, own] @ weights
            if np.abs(rest[~rows]).max() > 1e-9:
                return cls.of(design, x, False)
            pivots = linalg.qr(rest[rows].T, mode="r", pivoting=True)[1]
            missing[np.flatnonzero(rows)[pivots[: lacking.sum()]], t] = False
            aliases[t] = np.diag(1.0 * ~lacking)
            aliases[t][np.ix_(own, lacking)] = weights
        traits, columns = np.vstack([missing, active & ~common[:, None]]).T.nonzero()
        return cls(common, traits, columns, aliases)


class Canonical(NamedTuple):
    """The canonical traits of some covariance matrices, with the rotated V⁻¹ of each.

    Attributes
    ----------
    shares, axes, transform
        a, A and A⁻¹.
    precisions
        Traits × rows: the diagonal of V⁻¹.
    roots
        Traits × common columns × common columns: F with FF' = (X'V⁻¹X)⁻¹.
    whiten
        The inverse of the Cholesky factor of C.
    """

    shares: Array
    axes: Array
    transform: Array
    precisions: Array
    roots: Array
    whiten: Array


def _interpolation(shares: Array, largest: float) -> tuple[Array, Array]:
    """Choose a few canonical traits whose matrices P span those of all, and give the weights.

    P is Σ uu'/(ad + 1 − a) over error contrasts u, whose d lie between 0 and the largest
    eigenvalue. That is so smooth in a that a few dozen values of it determine all others.
    """
    spectrum = np.append(0.0, np.geomspace(1e-7, max(largest, 1.0), 200))[:, None]
    curves = (spectrum + 1.0) / (shares * spectrum + 1.0 - shares)
    sizes = np.linalg.norm(curves, axis=0)
    triangle, order = linalg.qr(curves / sizes, mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(np.diag(triangle)) > _PRECISION)
    weights = linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank])
    return order[:rank], weights[:, np.argsort(order)] * sizes / sizes[order[:rank], None]


class CanonicalPredictor(Predictor):
    """The predictor of a design with `Design.one_term`. Its costly work waits until it is used."""

    def __init__(self, design: Design, columns: tuple[str, ...]) -> None:
        super().__init__(design, columns)
        self.term, self.centred = design.terms[0], centre(design)
        self.grouped = self.genetic and len(self.groups) > 0
        self.x = self.centred.x.toarray()
        self.layout = Layout.of(design, self.x, merge=not self.grouped)
        self.gappy, starts = np.unique(self.layout.traits, return_index=True)
        self.parts = [slice(*pair) for pair in pairwise([*starts, len(self.layout.traits)])]

    @property
    def operations(self) -> float:
        """Roughly the floating-point operations of a solution with its errors."""
        (records, q), levels, used = (
            self.design.y.shape,
            len(self.term.levels),
            self.term.in_use()[0],
        )
        p, extra, related = self.x.shape[1], len(self.layout.traits), self.term.relationship
        # Diagonalizing small families costs next to nothing.
        whole = not related._sparse or related._blocks(used) is None
        total = 10.0 * len(used) ** 3 * whole + q * q * (4.0 * records + 10.0 * q)
        total += 2.0 * q * (p + 2) * (levels * len(used) + records * p)
        nodes = min(q, _NODES)
        each = len(used) * nodes + min(q * extra, nodes * (extra + q * len(self.parts)))
        return total + extra * (extra * (extra + 2.0 * (records + p * q)) + 2.0 * levels * each)

    @cached_property
    def rotation(self) -> _Rotation:
        """The rotation of the records."""
        return _Rotation(self.term, self.design.relative_weights)

    @cached_property
    def _common(self) -> tuple[Array, Array]:
        """The rotated common columns, and the inverse that fits them to weighted records."""
        weighted = self.rotation.roots * self.x[:, self.layout.common]
        return self.rotation(weighted), np.linalg.solve(weighted.T @ weighted, weighted.T)

    @cached_property
    def _extra(self) -> tuple[Array, Array]:
        """The columns of the extra effects: weighted, and rotated."""
        columns, records = self.layout.columns, len(self.x)
        require(
            8.0 * len(columns) * (4 * len(columns) + 2 * _NODES * len(self.term.levels)),
            f"Predicting with {len(columns):,} missing cells",
            "Leave out the traits with most gaps, or the records that lack many traits.",
        )
        values, cells = np.zeros((records, len(columns))), columns < records
        values[columns[cells], np.flatnonzero(cells)] = 1.0
        values[:, ~cells] = self.x[:, columns[~cells] - records]
        values *= self.rotation.roots
        return values, self.rotation(values)

    def solve(self, matrices: Array) -> Canonical:
        """Find the canonical traits, and factorize the equations of the fixed effects."""
        try:
            values, vectors = canonical(matrices[0], total := matrices[0] + matrices[1])
            shares = self.term.share * np.maximum(values, 0.0)
            if not (values[-1] > -1e-8 and shares[0] < 1.0 - 1e-12):
                raise np.linalg.LinAlgError
            precisions = 1.0 / (np.outer(shares, self.rotation.values) + 1.0 - shares[:, None])
            x = self._common[0]
            normal = np.array([(x.T * own) @ x for own in precisions])
            roots = transpose(np.linalg.inv(np.linalg.cholesky(normal)))
            found = Canonical(shares, total @ vectors, vectors.T, precisions, roots, np.eye(0))
            return found._replace(whiten=inverse_lower(np.linalg.cholesky(self._equations(found))))
        except np.linalg.LinAlgError:
            raise InputError(
                "Predictions need covariance matrices that are semi-definite, and a residual "
                "one that has an inverse."
            ) from None

    def _equations(self, at: Canonical) -> Array:
        """Return the lower triangle of C: Σₜ TₜⱼTₜₖ zⱼ'Pₜzₖ, with A⁻¹ at their traits as T."""
        (x, _), (_, z), traits = self._common, self._extra, self.layout.traits
        normal = np.zeros((len(traits),) * 2)
        for k, part in enumerate(self.parts):
            products = at.transform[:, self.gappy[: k + 1]] * at.transform[:, self.gappy[[k]]]
            weights = (at.precisions.T @ products)[:, self.gappy.searchsorted(traits[: part.stop])]
            normal[part, : part.stop] = z[:, part].T @ (z[:, : part.stop] * weights)
        for piece in _pieces(self.traits * bool(len(traits)), _AT_ONCE // max(x.shape[1], 1)):
            taken = transpose(self._weighted(at, piece)) @ z * at.transform[piece, None, traits]
            taken = taken.reshape(-1, len(traits))
            normal -= taken.T @ taken
        return normal

    def _weighted(self, at: Canonical, traits: slice | Array) -> Array:
        """Return V⁻¹XF for some canonical traits."""
        return at.precisions[traits, :, None] * (self._common[0] @ at.roots[traits])

    def _scores(self, at: Canonical, rotated: Array) -> Array:
        """Return rows × canonical traits of Py, for rotated rows × traits."""
        x, scores = self._common[0], rotated @ at.transform.T * at.precisions.T
        fitted = at.roots @ (transpose(at.roots) @ (scores.T @ x)[:, :, None])
        return scores - x @ fitted[:, :, 0].T * at.precisions.T

    def _reported(self, coefficients: Array, trait: int | None) -> Array:
        """Turn a trait's coefficients of the centred columns into those of the design's."""
        alias = self.layout.aliases.get(-1 if trait is None else trait)
        return self.centred.basis @ (coefficients if alias is None else alias @ coefficients)

    def _by_trait(self, find: Callable[[int | None], Array]) -> Array:
        """Return columns × traits from ``find(None)``, but ask again for any trait with aliases."""
        found = find(None)
        for t in self.layout.aliases:
            found[:, t] = find(t)[:, t]
        return found

    def values(self, solution: Canonical, y: Array | None = None) -> Effects:
        """Return the solutions, for the model's records or for other values of them."""
        at, centred, rotation, layout = solution, self.centred, self.rotation, self.layout
        if y is not None:
            y = np.where(np.isnan(self.design.y), 0.0, y - self.x @ centred.coefficients)
        weighted = rotation.roots * (centred.y if y is None else y)
        rotated, fixed = rotation(weighted), centred.coefficients.copy()
        if len(layout.traits):
            columns, z = self._extra
            right = self._scores(at, rotated) @ at.transform[:, self.gappy]
            right = np.sum(z * right[:, self.gappy.searchsorted(layout.traits)], axis=0)
            extra = at.whiten.T @ (at.whiten @ right)
            for t, part in zip(self.gappy, self.parts, strict=True):
                weighted[:, t] -= columns[:, part] @ extra[part]
                rotated[:, t] -= z[:, part] @ extra[part]
            own = layout.columns >= len(self.x)
            fixed[layout.columns[own] - len(self.x), layout.traits[own]] += extra[own]
        effects = rotation.spread(self._scores(at, rotated)) * at.shares @ at.axes.T
        fixed[layout.common] += self._common[1] @ (weighted - rotation.incidence @ effects)
        fixed = self._by_trait(lambda t: self._reported(fixed, t))
        return self.with_groups(fixed, (effects[self.genotypes[0]],))

    def _complete(self, at: Canonical) -> tuple[Array, Array]:
        """Return levels × traits of error variances if δ were known: without groups, and with.

        Each canonical trait has aKᵢᵢ − a²k'V⁻¹k + |F'(aX'V⁻¹k − l)|², where k is the level's column
        of ZK, and l its shares in the groups.
        """
        rotation, common = self.rotation, self.layout.common
        explained = (rotation.loadings**2) @ at.precisions.T[: rotation.count] * at.shares
        errors = np.array([(own_variances(self.term)[:, None] - explained) * at.shares] * 2)
        for piece in _pieces(self.traits, _AT_ONCE // max(common.sum(), 1)):
            rates = rotation.spread(self._weighted(at, piece).swapaxes(0, 1))
            rates *= at.shares[piece, None]
            errors[0, :, piece] += np.sum(rates**2, axis=2)
            if self.grouped:
                own = self.centred.basis[self.groups].toarray()[:, common] @ at.roots[piece]
                rates -= np.tensordot(self.shares.toarray(), own, (1, 1))
            errors[1, :, piece] += np.sum(rates**2, axis=2)
        return tuple(errors @ (at.axes**2).T)

    def _rates(self, at: Canonical) -> tuple[Array, Array, Array]:
        """Return how the predictions change with δ, in three factors.

        The first is traits × nodes × gappy traits, the others extra effects × nodes × levels or
        columns. A rate is their product, summed over the nodes. The last node stands for what an
        effect does to the fixed effects of its own trait.
        """
        rotation, layout, (columns, z) = self.rotation, self.layout, self._extra
        nodes, weights = _interpolation(at.shares, rotation.values.max())
        weights = np.vstack([weights * at.shares, np.ones(self.traits)])
        mixing = (at.axes[:, None] * weights).reshape(-1, self.traits) @ at.transform[:, self.gappy]
        random = np.zeros((z.shape[1], len(weights), len(self.term.levels)))
        fixed = np.zeros((z.shape[1], len(weights), self.x.shape[1]))
        for k, (t, weighted) in enumerate(zip(nodes, self._weighted(at, nodes), strict=True)):
            found = rotation.spread(at.precisions[t, :, None] * z - weighted @ (weighted.T @ z))
            random[:, k] = -found.T
            fixed[:, k, layout.common] = (self._common[1] @ (rotation.incidence @ found)).T
        fixed[:, -1, layout.common] = -(self._common[1] @ columns).T
        own = np.flatnonzero(layout.columns >= len(self.x))
        fixed[own, -1, layout.columns[own] - len(self.x)] = 1.0
        return mixing.reshape(len(at.axes), len(weights), -1), random, fixed

    def _added(self, at: Canonical, mixing: Array, rates: Array) -> Array:
        """Return levels or columns × traits of h'C⁻¹h, for the factors of h from `_rates`."""
        (extra, nodes, count), traits = rates.shape, len(mixing)
        added = np.empty((count, traits))
        # With few gappy traits, it is cheaper to whiten the nodes than all that they mix to.
        early = nodes * (extra + traits * len(self.parts)) < traits * extra
        for piece in _pieces(count, 4_000_000 // (extra * max(traits, mixing[0].size))):
            some = rates[:, :, piece]
            if early:
                each = [np.tensordot(at.whiten[:, part], some[part], 1) for part in self.parts]
                whitened = mixing.reshape(traits, -1) @ np.stack(each, axis=2).reshape(
                    extra, mixing[0].size, -1
                )
            else:
                each = [mixing[:, :, k] @ some[part] for k, part in enumerate(self.parts)]
                whitened = np.tensordot(at.whiten, np.concatenate(each), 1)
            added[piece] = np.einsum("jti,jti->it", whitened, whitened)
        return added

    def _of_levels(self, at: Canonical, rates: tuple[Array, Array, Array] | None) -> Array:
        """Return levels × rows of ``at.axes`` of error variances: without groups, and with."""
        own, genetic = self._complete(at)
        if rates is not None:
            mixing, random, fixed = rates
            own += (added := self._added(at, mixing, random))
            if self.grouped:
                random += fixed @ (self.shares @ self.centred.basis[self.groups]).toarray().T
                added = self._added(at, mixing, random)
            genetic += added
        return np.maximum([own, genetic], 0.0)[:, self.genotypes[0]]

    def index_variances(self, solution: Canonical, weights: Array) -> Array:
        """Return the error variances of a weighted sum, which is a trait with the axis a'A."""
        at = solution._replace(axes=weights[None] @ solution.axes)
        return self._of_levels(at, self._rates(at) if self.parts else None)[:, :, 0]

    def variances(self, solution: Canonical) -> Effects:
        """Return the error variances."""
        at, common = solution, self.layout.common
        rates = self._rates(at) if self.parts else None
        covariances = np.tensordot(at.axes**2, at.roots @ transpose(at.roots), 1)

        def of_fixed(trait: int | None) -> Array:
            rows = self._reported(np.eye(len(common)), trait)
            found = diagonal(rows[:, common] @ covariances @ rows[:, common].T).T.copy()
            return found if rates is None else found + self._added(at, rates[0], rates[2] @ rows.T)

        fixed, (own, genetic) = self._by_trait(of_fixed), self._of_levels(at, rates)
        return Effects(
            np.maximum(fixed, 0.0), genetic if self.genetic else np.empty((0, 0)), (own,)
        )
