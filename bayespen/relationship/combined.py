"""Single-step relationships, for a pedigree in which some individuals are genotyped.

With 2 marking the genotyped, and B = A₂₂⁻¹[A₂₁ A₂₂] the regression of everyone on them,

    H = A + B'(G − A₂₂)B,
    H⁻¹ = A⁻¹, plus G⁻¹ − A₂₂⁻¹ among the genotyped,
    log|H| = log|A| + log|G| − log|A₂₂|.

A product with A is two passes through the pedigree (Colleau 2002). So the only dense matrices are
those among the genotyped.
"""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from bayespen import memory
from bayespen.aliases import Ids
from bayespen.arrays import Array, symmetrize
from bayespen.display import Section, count
from bayespen.errors import BayespenWarning, InputError, some
from bayespen.relationship.base import LARGEST_BLOCK, Blocks, Relationship
from bayespen.relationship.cholesky import CholeskyFactor
from bayespen.relationship.genomic import GenomicRelationship
from bayespen.relationship.labels import locate, near_miss, unique_labels
from bayespen.relationship.markers import require_share
from bayespen.relationship.matrix import RelationshipMatrix
from bayespen.relationship.pedigree import Pedigree

# A singular G is inverted with its eigenvalues raised to this.
_LEAST_EIGENVALUE = 1e-6
# The most individuals that are clustered into families by their dense relationships.
_MOST_CLUSTERED = 10_000
# The bytes for each entry of G, at the peak of laying out the mixed-model equations.
_BYTES_IN_EQUATIONS = 100.0


def _inverse(root: Array) -> Array:
    """Return the lower triangle of (LL')⁻¹."""
    return linalg.lapack.dpotri(root, lower=True)[0]


@dataclass(frozen=True, eq=False)
class _Genotyped:
    """G, and the lower Cholesky factor of A₂₂. Pruning the pedigree changes neither."""

    realized: Array
    expected_root: Array

    def regressed(self, values: Array) -> Array:
        """Return A₂₂⁻¹ times genotyped × columns."""
        return linalg.cho_solve((self.expected_root, True), values, check_finite=False)

    def correction(self, values: Array) -> Array:
        """Return A₂₂⁻¹(G − A₂₂)A₂₂⁻¹ times genotyped × columns."""
        return self.regressed(self.realized @ self.regressed(values) - values)

    @cached_property
    def realized_root(self) -> Array:
        """The lower Cholesky factor of G, which is first made invertible if need be."""
        root, failed = linalg.lapack.dpotrf(self.realized.T, lower=True)
        if not failed and root.diagonal().min() ** 2 > _LEAST_EIGENVALUE:
            return root
        values, vectors = linalg.eigh(self.realized, driver="evd", check_finite=False)
        vectors *= np.sqrt(np.maximum(values, _LEAST_EIGENVALUE))
        return linalg.cholesky(vectors @ vectors.T, lower=True, check_finite=False)

    @cached_property
    def precision(self) -> tuple[Array, float]:
        """G⁻¹ − A₂₂⁻¹, and log|G| − log|A₂₂|."""
        lower = _inverse(self.realized_root) - _inverse(self.expected_root)
        ratios = self.realized_root.diagonal() / self.expected_root.diagonal()
        return lower + np.tril(lower, -1).T, 2.0 * np.log(ratios).sum()


class SingleStep(RelationshipMatrix):
    """H, held as a pedigree and the matrix G among some of its members.

    It serves as any `RelationshipMatrix` does, but ``values`` is formed only when asked for.
    """

    _pedigree: Pedigree
    # The positions of the genotyped in the pedigree, in ascending order.
    _typed: Array
    _genotyped: _Genotyped

    @classmethod
    def _of(
        cls, pedigree: Pedigree, typed: Array, realized: Array, expected: Array | None = None
    ) -> "SingleStep":
        """Join a pedigree and G. ``expected`` is A₂₂, if that is at hand."""
        expected = pedigree.among(typed) if expected is None else expected
        root, failed = linalg.lapack.dpotrf(expected.T, lower=True)
        if failed:
            raise InputError(
                f"By the pedigree, {pedigree.ids[typed[failed - 1]]} cannot differ from its "
                "genotyped relatives, as in a fully inbred line. Keep the genotypes of one of them."
            )
        return cls._on(pedigree, typed, _Genotyped(realized, root))

    @classmethod
    def _on(cls, pedigree: Pedigree, typed: Array, genotyped: _Genotyped) -> "SingleStep":
        parts = {"_pedigree": pedigree, "_typed": typed, "_genotyped": genotyped}
        return cls._trusted(ids=pedigree.ids, genetic_scale=1.0, **parts)

    @cached_property
    def values(self) -> Array:  # type: ignore[override]
        """The dense H of all individuals."""
        values = self.among(np.arange(len(self)))
        values.flags.writeable = False
        return values

    def among(self, positions: Array) -> Array:
        """Return H among some individuals.

        Parameters
        ----------
        positions
            Their places in ``ids``.
        """
        size = len(positions)
        memory.require(
            24.0 * size**2,
            f"A dense single-step matrix of {count(size, 'individual')}",
            "Fits and predictions need none. To see a part of it, give ids= to single_step.",
        )
        return symmetrize(self._by_products(positions))

    def precision(self) -> tuple[sparse.csr_array, float]:
        """Return the sparse inverse of H, and log|H|."""
        size, typed = len(self._typed), self._typed.astype(np.int32)
        memory.require(
            _BYTES_IN_EQUATIONS * size**2,
            f"Single-step with {size:,} genotyped individuals",
            "Use the genotypes of fewer, or a machine with more memory.",
        )
        inverse, determinant = self._pedigree.precision()
        difference, change = self._genotyped.precision
        starts = np.append(0, np.cumsum(np.bincount(typed, minlength=len(self)))) * size
        block = sparse.csr_array((difference.ravel(), np.tile(typed, size), starts), inverse.shape)
        return inverse + block, determinant + change

    @property
    def _clique(self) -> int:
        return len(self._typed)

    def _batches(self, columns: int) -> list[Array]:
        """Split some columns into sets that are small enough to pass through the pedigree."""
        width = int(np.clip(2_000_000 // len(self), 16, 512))
        return np.split(np.arange(columns), range(width, columns, width))

    def _from_genotyped(self, values: Array) -> Array:
        """Return [A₂₁ A₂₂]' times genotyped × columns."""
        padded = np.zeros((len(self), values.shape[1]))
        padded[self._typed] = values
        return self._pedigree._times(padded)

    def _times(self, values: Array) -> Array:
        expected = self._pedigree._times(values)
        return expected + self._from_genotyped(self._genotyped.correction(expected[self._typed]))

    @cached_property
    def _own_variances(self) -> Array:
        """The diagonal of H. With G = LL' and A₂₂ = MM', it is that of A + B'LL'B − B'MM'B."""
        total, genotyped = self._pedigree._diagonal(), self._genotyped
        for sign, root in ((1.0, genotyped.realized_root), (-1.0, genotyped.expected_root)):
            regressed = genotyped.regressed(root)
            for block in self._batches(len(root)):
                columns = self._from_genotyped(regressed[:, block])
                total = total + sign * np.einsum("ij,ij->i", columns, columns)
        return total

    def _diagonal(self) -> Array:
        return self._own_variances.copy()

    def _correlated(self, deviates: Array) -> Array:
        # Draw a from A, and give its genotyped part the covariance G: u₂ = LM⁻¹a₂. The others
        # follow by regression, u = a + B'(u₂ − a₂).
        drawn, genotyped = self._pedigree._correlated(deviates), self._genotyped
        white = linalg.solve_triangular(genotyped.expected_root, drawn[self._typed], lower=True)
        change = genotyped.realized_root @ white - drawn[self._typed]
        return drawn + self._from_genotyped(genotyped.regressed(change))

    def _covering(self, used: Array) -> tuple["SingleStep", Array]:
        # A genotype tells of its owner's relatives, so all stay, with or without records.
        part, places = self._pedigree.ancestry(np.append(used, self._typed))
        return self._on(part, places[len(used) :], self._genotyped), places[: len(used)]

    def _factor_for(self, used: Array) -> tuple[CholeskyFactor, Array]:
        memory.require(
            40.0 * len(used) ** 2,
            f"Sampling traits that are not normal, with single-step relationships among "
            f"{len(used):,} recorded individuals,",
            "Use fit, which stays sparse, or sample with the pedigree alone.",
        )
        return CholeskyFactor.of_matrix(self.among(used)), np.arange(len(used))

    def _is_dense(self, individuals: int) -> bool:
        """Say whether so many are better served by their dense H than by sparse equations."""
        return individuals <= max(LARGEST_BLOCK, 2 * len(self._typed))

    def _blocks(self, used: Array) -> Blocks | None:
        if not self._is_dense(len(used)) or 40.0 * len(used) ** 2 > memory.capacity():
            return None
        return iter([(np.arange(len(used))[None], self.among(used)[None])])

    def _families(self, codes: Array, folds: int) -> Array:
        few = len(np.unique(codes)) <= _MOST_CLUSTERED
        return super()._families(codes, folds) if few else self._pedigree._families(codes, folds)

    def _genotypes(self, positions: Array | slice = slice(None)) -> Array:
        return self._pedigree._genotypes(positions)

    def _with_dams(self, labels: pd.Index, young: Array) -> "SingleStep":
        # As for any matrix, she has half the value of her young, plus her own with the variance ¾.
        # A pedigree says that of an offspring with one known parent.
        pedigree, new = self._pedigree, len(labels)
        longer = pedigree._changed(
            ids=self.ids.append(labels),
            sire=np.append(pedigree.sire, np.full(new, -1)).astype(np.int32),
            dam=np.append(pedigree.dam, young).astype(np.int32),
            _inbreeding=np.append(pedigree._inbreeding, 0.25 * pedigree._inbreeding[young]),
            _variances=np.append(pedigree._variances, np.full(new, 0.75)),
        )
        return self._on(longer, self._typed, self._genotyped)

    def _with_members(self, labels: pd.Index, family: Array, share: float) -> Relationship:
        longer = self._pedigree._with_members(labels, family, share)
        return self._of(longer, self._typed, share * self._genotyped.realized)

    def _content(self) -> list[Array]:
        return [*self._pedigree._content(), self._typed, self._genotyped.realized]

    def _sections(self) -> list[Section]:
        title = f"Single-step relationships of {count(len(self), 'individual')}"
        return [Section(title, f"{len(self._typed):,} genotyped; held as a sparse inverse")]


def single_step(
    pedigree: Pedigree,
    genomic: RelationshipMatrix,
    *,
    rescale: bool = True,
    blend: float = 0.0,
    ids: Ids | None = None,
) -> RelationshipMatrix:
    """Join pedigree and genomic relationships into the matrix H of Legarra et al. (2009).

    Parameters
    ----------
    pedigree
        The pedigree. A genotyped individual who is not in it becomes a founder, with a warning.
    genomic
        The relationships G among the genotyped individuals. It may be singular.
    rescale
        Replace G by a + bG with the mean diagonal and the overall mean of A₂₂, the pedigree's
        relationships among the same individuals, so that both refer to one base population.
    blend
        The weight of A₂₂ in a weighted mean with G, taken after rescaling.
    ids
        The individuals wanted, as a dense matrix. By default all.

    Returns
    -------
    RelationshipMatrix
        Its ``genetic_scale`` is 1, because the base population is the pedigree's. For a large
        pedigree it is held by its sparse inverse, and ``values`` is formed only if you ask for it.
    """
    if not isinstance(pedigree, Pedigree) or not isinstance(genomic, RelationshipMatrix):
        raise InputError(
            "single_step takes a Pedigree and a RelationshipMatrix, as read_pedigree and "
            "genomic_relationship return them."
        )
    if len(pedigree.groups):
        raise InputError("A single-step matrix cannot have genetic groups. Leave them out.")
    require_share("blend", blend)
    _check_ploidy(pedigree, genomic)
    pedigree = _with_genotyped(pedigree, genomic)
    memory.require(48.0 * len(genomic) ** 2, f"Single-step with {len(genomic):,} genotyped")
    places = locate(pedigree.ids, genomic.ids)
    expected = pedigree.among(places)
    realized = _rescaled(genomic, expected) if rescale else genomic.values
    realized = (1.0 - blend) * realized + blend * expected if blend else realized
    # Twins or clones that are both genotyped are one individual, with the mean of their rows.
    typed, which, repeats = np.unique(
        pedigree._genotypes(places), return_inverse=True, return_counts=True
    )
    means = sparse.csr_array((1.0 / repeats[which], (which, np.arange(len(which)))))
    realized, expected = (means @ (means @ matrix).T for matrix in (realized, expected))
    joined = SingleStep._of(pedigree, typed, realized, expected)
    if ids is None and not joined._is_dense(len(joined)):
        return joined
    wanted = pedigree.ids if ids is None else unique_labels(ids, "the list of individuals")
    if ((positions := locate(pedigree.ids, wanted)) < 0).any():
        raise InputError(f"These IDs are not in the pedigree: {some(wanted[positions < 0])}.")
    return RelationshipMatrix._trusted(
        ids=wanted, values=joined.among(positions), genetic_scale=1.0
    )


def _check_ploidy(pedigree: Pedigree, genomic: RelationshipMatrix) -> None:
    """Warn of inbred parents of polyploids, whose gametes pass on a part of that inbreeding."""
    ploidy = genomic.counts.get("ploidy", 2) if isinstance(genomic, GenomicRelationship) else 2
    parents = np.union1d(pedigree.sire, pedigree.dam)
    parents = parents[parents >= 0]
    if ploidy > 2 and len(inbred := parents[np.asarray(pedigree.inbreeding)[parents] > 0]):
        warnings.warn(
            f"The genotypes have ploidy {ploidy}, but the pedigree's relationships are those of "
            f"diploids, which are too low below inbred parents: {some(pedigree.ids[inbred])}.",
            BayespenWarning,
            stacklevel=3,
        )


def _with_genotyped(pedigree: Pedigree, genomic: RelationshipMatrix) -> Pedigree:
    strangers = genomic.ids[locate(pedigree.ids, genomic.ids) < 0]
    if not len(strangers):
        return pedigree
    pair = near_miss(pedigree.ids, strangers)
    hint = f" The genotypes have {pair[0]!r} where the pedigree has {pair[1]!r}." if pair else ""
    if len(strangers) == len(genomic):
        raise InputError(
            f"No genotyped individual ({some(strangers, 4)}) is in the pedigree "
            f"({some(pedigree.ids, 4)}).{hint}"
        )
    warnings.warn(
        f"Genotyped but not in the pedigree, so taken as founders: {some(strangers)}.{hint}",
        BayespenWarning,
        stacklevel=3,
    )
    return pedigree._with_founders(strangers)


def _rescaled(genomic: RelationshipMatrix, among: Array) -> Array:
    """Return a + bG with the same mean diagonal and overall mean as A₂₂."""
    target, own = (matrix.diagonal().mean() - matrix.mean() for matrix in (among, genomic.values))
    if own <= 0:
        raise InputError("The genotyped individuals do not differ, so G cannot be rescaled.")
    shift = among.mean() - target / own * genomic.values.mean()
    values = shift + target / own * genomic.values
    if shift >= 0:
        return values
    try:
        return RelationshipMatrix(values, genomic.ids, genetic_scale=1.0).values
    except InputError:
        raise InputError(
            "Rescaled to the pedigree, the genomic matrix is no longer positive semi-definite. "
            "Build it from the genotypes of just these individuals, or give rescale=False."
        ) from None
