"""The fixed and random effects, and the latent values that they predict: η = Xb + Σ Zₜuₜ.

**Fixed effects.** Unlike REML's, their priors must be proper where a trait is not normal. Otherwise
separation makes the posterior improper, and every fixed effect pushes a liability's heritability
towards 1. The priors are in standard deviations of a liability or of a censored trait's records, or
in units of any other latent scale, and follow Gelman et al. (2008): see `WIDE`.

**Random effects** are non-centred: u = (chol(Σ) ⊗ L)x, for standard normal deviates x and the root
L of the relationship. But a normal record with a small residual variance pins such an effect, and
chains would stick wherever a heritability is high. So in the first term, a level's Mendelian
deviation for a normal trait is its mean given its own record and its parents' effects, plus a
deviate times the standard deviation that is left. That is a change of variables, and the posterior
stays the same.

In the kernels, ``by_x`` is the derivative of the log density by x.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from bayespen.arrays import Array
from bayespen.kernels.compiler import kernel
from bayespen.kernels.linalg import cholesky, through_cholesky
from bayespen.kernels.pointers import item, length
from bayespen.memory import require
from bayespen.model.design import Design
from bayespen.priors.prior import WIDE
from bayespen.relationship.cholesky import CholeskyFactor, apply_factor, apply_transpose


def _widths(x: sparse.csr_array) -> Array:
    """Return 1 for an indicator, and twice the standard deviation of any other column."""
    widths, columns = np.empty(x.shape[1]), sparse.csc_array(x)
    for j in range(len(widths)):
        values = columns[:, [j]].toarray()
        indicator = np.isin(values, (0.0, 1.0)).all() and not values.all()
        widths[j] = 1.0 if indicator else 2.0 * values.std()
    return widths


def _whitener(precision: sparse.sparray) -> sparse.csr_array:
    """Return B with B'QB = I. With its fullest columns last, one large factor leaves it sparse."""
    size = precision.shape[0]
    require(40.0 * size**2, f"Sampling {size:,} fixed effects", "Make the largest factor random.")
    dense = precision.toarray()
    order, scale = np.argsort((dense != 0.0).sum(axis=0), kind="stable"), np.diag(dense) ** -0.5
    scaled = (dense * scale * scale[:, None])[np.ix_(order, order)] + 1e-13 * np.eye(size)
    whiten = linalg.solve_triangular(linalg.cholesky(scaled), np.eye(size)) if size else scaled
    return sparse.csr_array(whiten[np.argsort(order)] * scale[:, None])


class Fixed(NamedTuple):
    """The fixed effects of all traits in turn: ``centre + basis @ coordinates``.

    Attributes
    ----------
    x
        A row for each cell, record by record. Those of the prior follow, each standard normal.
    variances
        A rough latent variance of each trait: 1 for a liability.
    """

    x: sparse.csr_array
    centre: Array
    basis: sparse.csr_array
    variances: Array

    @classmethod
    def of(cls, design: Design) -> "Fixed":
        """Centre and whiten the effects by least squares."""
        size, parts = design.y.shape[1], []
        for t in range(size):
            x, (rows, y, family) = design.x[:, design.active[:, t]], design.records_of(t)
            own, measured = x[rows], family.observed != "by density" and not family.categorical
            widths = np.zeros(x.shape[1]) if family.observed == "exactly" else _widths(own) / WIDE
            prior = sparse.diags_array(widths, format="csr")
            basis = _whitener(own.T @ own + prior.T @ prior)
            mean, variance = family.start(y)
            target = y if measured else np.full(len(y), mean)
            if family.categorical:
                prior = sparse.vstack([prior, sparse.csr_array(own.mean(axis=0)[None] / WIDE)])
            centre = basis @ (basis.T @ (own.T @ target))
            if measured:
                prior = prior / y.std()
                variance = ((y - own @ centre) ** 2).sum() / (len(y) - len(centre))
            cells = sparse.kron(x, np.eye(size)[:, [t]], format="csr")
            parts.append((cells, prior, centre, basis * np.sqrt(variance), variance))
        cells, priors, centres, bases, variances = zip(*parts, strict=True)
        x = sparse.csr_array(sparse.vstack([sparse.hstack(cells), sparse.block_diag(priors)]))
        x.eliminate_zeros()
        basis = sparse.csr_array(sparse.block_diag(bases))
        return cls(x, np.concatenate(centres), basis, np.array(variances))


@kernel
def _parents(links: Array, effects: Array, i: int) -> float:
    sire, dam = links[i, 0], links[i, 1]
    return 0.5 * ((effects[sire] if sire >= 0 else 0.0) + (effects[dam] if dam >= 0 else 0.0))


@kernel
def forward_centred(
    links: Array, scales: Array, seen: Array, noise: float, deviates: Array, effects: Array
) -> float:
    """Fill in one column of effects; return what their log density adds to that of the deviates.

    ``links`` and ``scales`` are those of `CholeskyFactor`. ``seen`` is 2 × levels: what the record
    leaves to be explained, and the multiple of the effect in it, which is 0 where there is none.
    ``noise`` is the residual variance.
    """
    gained = 0.0
    for i in range(len(links)):
        effects[i] = _parents(links, effects, i)
        if links[i, 2] >= 0:
            z, reach = deviates[links[i, 2]], seen[1, i] * scales[i]
            total, gap = noise + reach * reach, seen[0, i] - seen[1, i] * effects[i]
            width = math.sqrt(noise / total)
            own = reach * gap / total + width * z
            gained += 0.5 * (z * z - own * own) + math.log(width)
            effects[i] += scales[i] * own
    return gained


@kernel
def backward_centred(
    links: Array,
    scales: Array,
    seen: Array,
    noise: float,
    deviates: Array,
    effects: Array,
    by_effects: Array,
    by_deviates: Array,
) -> tuple[Array, float]:
    """Add the gradient of `forward_centred` to ``by_deviates``. Return that by seen and noise."""
    by_seen, by_noise = np.zeros(seen.shape), 0.0
    for i in range(len(links) - 1, -1, -1):
        by_parents, place = by_effects[i], links[i, 2]
        if place >= 0:
            parents, z, reach = _parents(links, effects, i), deviates[place], seen[1, i] * scales[i]
            total, gap = noise + reach * reach, seen[0, i] - seen[1, i] * parents
            width, gain = math.sqrt(noise / total), reach / total
            by_own = scales[i] * by_effects[i] - gain * gap - width * z
            by_log_width, by_gain = 1.0 + by_own * width * z, by_own * gap
            by_total = -(0.5 * by_log_width + by_gain * gain) / total
            by_noise += by_total + 0.5 * by_log_width / noise
            by_seen[0, i] = by_own * gain
            by_reach = by_gain / total + 2.0 * reach * by_total
            by_seen[1, i] = by_reach * scales[i] - by_seen[0, i] * parents
            by_parents -= by_seen[0, i] * seen[1, i]
            by_deviates[place] += by_own * width + z
        for side in range(2):
            if links[i, side] >= 0:
                by_effects[links[i, side]] += 0.5 * by_parents
    return by_seen, by_noise


class Rows(NamedTuple):
    """A sparse matrix by rows, as kernels take it."""

    starts: Array
    columns: Array
    values: Array

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "Rows":
        """Take SciPy's arrays."""
        return cls(matrix.indptr, matrix.indices, matrix.data)


@kernel
def _add_product(matrix: Rows, given: Array, result: Array, transposed: bool) -> None:
    """Add a sparse matrix, or its transpose, times a vector."""
    starts, columns, values = matrix.starts, matrix.columns, matrix.values
    for i in range(len(starts) - 1):
        for k in range(starts[i], starts[i + 1]):
            if transposed:
                result[columns[k]] += values[k] * given[i]
            else:
                result[i] += values[k] * given[columns[k]]


class Random(NamedTuple):
    """One random term.

    Attributes
    ----------
    root, size
        The root of its relationship, and the number of deviates that it takes.
    codes, values
        Coefficients × records: each record's level, and the multiple of its effect.
    acts, centred
        For each row of its covariance matrix: 1 unless it is padding, and whether it is centred.
    start
        The place of its deviates among those of all terms.
    """

    root: CholeskyFactor
    size: int
    codes: Array
    values: Array
    acts: Array
    centred: Array
    start: int

    @property
    def end(self) -> int:
        """The place after its last deviate."""
        return self.start + len(self.acts) * self.size


def random_terms(design: Design) -> tuple[list[Random], Array]:
    """Return the terms, and records × matrices: the multiple of each that is one record's alone.

    Such an effect, like the Mendelian deviation of an animal with no offspring, is integrated out.
    """
    terms: list[Random] = []
    shares, traits = np.ones((len(design.y), len(design.terms) + 1)), design.y.shape[1]
    for k, term in enumerate(design.terms):
        used, codes = term.in_use()
        root, places = term.relationship._factor_for(used)
        codes, values = places[codes], term.incidence.values * np.sqrt(term.share)
        root, gained = root.without_private(codes)
        shares[:, k] = 1.0 - term.share + gained * values[0] ** 2
        acts = 1.0 * design.components.present[k, : len(codes) * traits]
        centred = np.zeros(len(acts), bool)
        if k == 0 and len(root.links):
            centred[:traits] = [family.observed == "exactly" for family in design.responses]
            centred[:traits] &= design.has_residual
            if design.error_variances is not None:
                centred[:traits] &= ~(design.error_variances > 0.0).any(axis=0)
        start = terms[-1].end if terms else 0
        terms.append(Random(root, root.size, codes, values, acts, centred, start))
    return terms, shares


class Effects(NamedTuple):
    """What `predict` takes. Its coordinates are those of `Fixed`, and each term's deviates.

    Attributes
    ----------
    owners
        For each level of the first term, its record if it has just one, and else −1.
    levels
        The most levels of any term.
    """

    y: Array
    centre: Array
    basis: Rows
    x: Rows
    terms: list[Random]
    owners: Array
    levels: int

    @classmethod
    def of(cls, design: Design, fixed: Fixed, terms: list[Random]) -> "Effects":
        """Join the parts."""
        codes, levels = terms[0].codes[0], [term.root.levels for term in terms]
        owners = np.full(levels[0], -1)
        owners[codes] = np.arange(len(codes))
        owners[np.bincount(codes, minlength=levels[0]) != 1] = -1
        rows = Rows.of(fixed.basis), Rows.of(fixed.x)
        return cls(design.y, fixed.centre, *rows, terms, owners, max(levels))


class Prediction(NamedTuple):
    """The result of `predict`.

    Attributes
    ----------
    means
        η for each cell, record by record, and then the rows of the fixed effects' prior.
    effects
        Terms × columns × levels: Lx, before the columns get their covariances.
    seen
        Traits × 2 × levels: what `forward_centred` took.
    gained
        What centring adds to the log density.
    """

    means: Array
    effects: Array
    seen: Array
    gained: float


@kernel
def predict(given: Effects, fixed: Array, deviates: Array, matrices: Array) -> Prediction:
    """Return the latent means, given the coordinates of the fixed and of the random effects."""
    y, owners, coefficients, gained = given.y, given.owners, given.centre.copy(), 0.0
    (records, q), means = y.shape, np.zeros(len(given.x.starts) - 1)
    _add_product(given.basis, fixed, coefficients, False)
    _add_product(given.x, coefficients, means, False)
    effects = np.empty((length(given.terms), matrices.shape[1], given.levels))
    seen = np.zeros((q, 2, len(owners)))
    # The first term comes last, since it is centred on what the others leave.
    for k in range(length(given.terms) - 1, -1, -1):
        term = item(given.terms, k)
        links, scales, codes, values = term.root.links, term.root.scales, term.codes, term.values
        acts, order = term.acts, len(term.acts)
        root = cholesky(matrices[k, :order, :order].copy())
        for j in range(order):
            first, own = term.start + j * term.size, effects[k, j]
            x = deviates[first : first + term.size]
            if term.centred[j]:
                for level in range(len(owners)):
                    n = owners[level]
                    if n >= 0 and y[n, j] == y[n, j]:
                        seen[j, 0, level] = y[n, j] - means[n * q + j]
                        seen[j, 1, level] = acts[j] * root[j, j] * values[0, n]
                gained += forward_centred(links, scales, seen[j], matrices[-1, j, j], x, own)
            else:
                apply_factor(links, scales, term.root.root, x, own)
            for i in range(j, order):
                c, t, entry = i // q, i % q, acts[i] * root[i, j]
                for n in range(records):
                    means[n * q + t] += entry * values[c, n] * own[codes[c, n]]
    return Prediction(means, effects, seen, gained)


@kernel
def backward_predict(
    given: Effects,
    deviates: Array,
    matrices: Array,
    by: Prediction,
    by_fixed: Array,
    by_deviates: Array,
    by_matrices: Array,
) -> None:
    """Add the derivatives of `predict`. ``by`` is its result, with derivatives for the means."""
    y, owners, by_means, seen = given.y, given.owners, by.means, by.seen
    records, q = y.shape
    for k in range(length(given.terms)):
        term = item(given.terms, k)
        links, scales, codes, values = term.root.links, term.root.scales, term.codes, term.values
        acts, order = term.acts, len(term.acts)
        root, by_root = cholesky(matrices[k, :order, :order].copy()), np.zeros((order, order))
        for j in range(order - 1, -1, -1):
            first, own = term.start + j * term.size, by.effects[k, j]
            x, by_x = deviates[first : first + term.size], by_deviates[first : first + term.size]
            by_own = np.zeros(len(own))
            for i in range(j, order):
                c, t, total, entry = i // q, i % q, 0.0, root[i, j]
                for n in range(records):
                    part = acts[i] * values[c, n] * by_means[n * q + t]
                    total += part * own[codes[c, n]]
                    by_own[codes[c, n]] += part * entry
                by_root[i, j] = total
            if term.centred[j]:
                by_seen, by_noise = backward_centred(
                    links, scales, seen[j], matrices[-1, j, j], x, own, by_own, by_x
                )
                by_matrices[-1, j, j] += by_noise
                for level in range(len(owners)):
                    n = owners[level]
                    if n >= 0 and y[n, j] == y[n, j]:
                        by_means[n * q + j] -= by_seen[0, level]
                        by_root[j, j] += by_seen[1, level] * acts[j] * values[0, n]
            else:
                apply_transpose(links, scales, term.root.root, by_own, by_x)
        through_cholesky(root, by_root, order)
        for i in range(order):
            for j in range(order):
                by_matrices[k, i, j] += by_root[i, j]
    by_coefficients = np.zeros(len(given.centre))
    _add_product(given.x, by_means, by_coefficients, True)
    _add_product(given.basis, by_coefficients, by_fixed, True)
