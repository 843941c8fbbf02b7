"""The structure of the mixed-model equations, which no covariance matrix changes.

An unknown is a *node*, with as many values as the largest matrix has rows: one for each trait in
each *channel*. A level of a random term is a node, with a channel for each coefficient. A fixed
effect takes one channel. Records meet a node through a *port*, which is one of its channels.
Nodes fall into *groups*: the random terms in order, then the fixed effects. A *side* is a channel
of a group.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from bayespen.arrays import Array
from bayespen.likelihood.engine import Centred
from bayespen.memory import require
from bayespen.model.design import Design, Term


@dataclass(frozen=True, eq=False)
class Equations:
    """Which pairs of nodes are linked, and by what.

    Attributes
    ----------
    incidence
        Records × ports.
    groups
        The group of each node.
    channels, sides
        How many a node has, and how many there are in all.
    patterns, residual, pattern
        The distinct sets of recorded traits with their residual matrix, and that of each record.
        With known error variances, each record has a pattern of its own.
    rows, columns
        The linked pairs of nodes, with row ≥ column.
    prior
        For each pair, its entry in the inverse relationship matrix.
    pair, kind, coefficient
        The data's part of a pair's block is the sum of coefficient × Lₐ'E⁻¹L_b over its entries,
        where the kind numbers (pattern, a, b) for two sides, and Lₐ is a side's rows of L.
    unused
        The last ports × traits: the places that hold no fixed coefficient.
    log_determinant
        The sum of log|A| over the random terms.
    levels
        Those of each term.
    grids
        The nodes of a spatial term, as rows × columns for each site.
    """

    incidence: sparse.csr_array
    groups: Array
    channels: int
    sides: int
    patterns: Array
    residual: Array
    pattern: Array
    rows: Array
    columns: Array
    prior: Array
    pair: Array
    kind: Array
    coefficient: Array
    unused: Array
    log_determinant: float
    levels: tuple["Levels", ...]
    grids: tuple[Array, ...]


def solver_holds_matrix(design: Design) -> bool:
    """Say whether the first term suits the dense solver: a dense K, and one coefficient."""
    return any(not term.relationship._sparse and term.width == 1 for term in design.terms[:1])


@dataclass(frozen=True, eq=False)
class Levels:
    """The levels of one random term that enter the equations.

    Attributes
    ----------
    codes
        Coefficients × records: the level that each meets.
    precision
        The inverse relationship matrix; empty of entries if the solver holds the matrix itself.
    log_determinant
        The log determinant of the relationship matrix that ``precision`` inverts.
    loadings
        Levels × unknowns, where a level is not simply an unknown.
    basis
        With ``loadings``, the levels that are the unknowns.
    """

    codes: Array
    precision: sparse.csr_array
    log_determinant: float = 0.0
    loadings: sparse.csr_array | None = None
    basis: Array | None = None


def _incidence(levels: Levels, values: Array, channels: int) -> sparse.csr_array:
    """Return records × ports for one term."""
    (width, records), loadings = values.shape, levels.loadings
    ports = (levels.codes * channels + np.arange(width)[:, None]).T.ravel()
    count = (levels.precision if loadings is None else loadings).shape[0] * channels
    entries = values.T.ravel(), ports, np.arange(records + 1) * width
    own = sparse.csr_array(entries, shape=(records, count))
    return own if loadings is None else own @ sparse.kron(loadings, np.eye(channels), "csr")


def _patterns(design: Design) -> tuple[Array, Array]:
    """Return the first record of each pattern, and the pattern of each record."""
    if design.error_variances is not None:
        return (np.arange(len(design.y)),) * 2
    keys = np.packbits(~np.isnan(design.y), axis=1)
    if design.classes is not None:
        keys = np.column_stack([keys, design.classes.astype(np.uint8)])
    keys = np.ascontiguousarray(keys).view(f"V{keys.shape[1]}").ravel()
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


def build_equations(
    design: Design, centred: Centred, everyone: bool = False, together: Array | None = None
) -> Equations:
    """Lay out the equations.

    ``everyone`` keeps each level of the terms with a sparse inverse. ``together`` labels sets of
    records whose nodes are all to be linked, so that the selected inverse holds their covariances.
    """
    held = solver_holds_matrix(design)
    levels = [levels_of(term, everyone, held and not k) for k, term in enumerate(design.terms)]
    (records, fixed), channels = centred.x.shape, design.components.width
    sizes = [part.precision.shape[0] for part in levels] + [-(-fixed // channels)]
    count, spare = sum(sizes), -fixed % channels
    groups, ports = np.repeat(np.arange(len(sizes)), sizes), count * channels
    parts = [
        _incidence(part, term.incidence.values, channels)
        for part, term in zip(levels, design.terms, strict=True)
    ]
    parts += [centred.x, sparse.csr_array((records, spare))]
    incidence = sparse.csr_array(sparse.hstack(parts, format="csr"))

    first, pattern = _patterns(design)
    # Giving each pattern its own copy of a port keeps patterns apart in one sparse product.
    entries = incidence.tocoo()
    copies, copy = np.unique(pattern[entries.row] * ports + entries.col, return_inverse=True)
    split = sparse.csr_array((entries.data, (entries.row, copy)))
    products = sparse.coo_array(split.T @ (split * design.relative_weights[:, None]))
    (where, port), sides = np.divmod(copies, ports), len(sizes) * channels
    node = port // channels
    side = groups[node] * channels + port % channels
    lower = node[products.row] >= node[products.col]
    left, right = products.row[lower], products.col[lower]

    priors = [part.precision for part in levels] + [sparse.csr_array((sizes[-1],) * 2)]
    prior = sparse.coo_array(sparse.tril(sparse.block_diag(priors)))
    keys = [node[left] * count + node[right], prior.row.astype(np.int64) * count + prior.col]
    if together is not None:
        met = together[entries.row], entries.col // channels
        members = sparse.csr_array((np.ones(entries.nnz), met))
        linked = sparse.coo_array(sparse.tril(members.T @ members))
        keys.append(linked.row.astype(np.int64) * count + linked.col)
    pairs, place = np.unique(
        np.concatenate([*keys, np.arange(count) * (count + 1)]), return_inverse=True
    )
    pair = place[: len(left)]
    order = np.argsort(pair, kind="stable")
    kind = (where * sides + side)[left] * sides + side[right]
    return Equations(
        incidence=incidence,
        groups=groups,
        channels=channels,
        sides=sides,
        patterns=~np.isnan(design.y[first]),
        residual=design.residual_of[first],
        pattern=pattern,
        rows=pairs // count,
        columns=pairs % count,
        prior=np.bincount(place[len(left) : len(left) + prior.nnz], prior.data, len(pairs)),
        pair=pair[order],
        kind=kind[order],
        coefficient=products.data[lower][order],
        unused=np.vstack([~design.coefficients, np.ones((spare, design.y.shape[1]), bool)]),
        log_determinant=float(sum(part.log_determinant for part in levels)),
        levels=tuple(levels),
        grids=tuple(
            grid + sum(sizes[:k])
            for k, term in enumerate(design.terms)
            for grid in term.relationship._grids()
        ),
    )


# A level whose variance, given the others, is under this share of the largest is their combination.
_REDUNDANT = 1e-9


def _absorb_unrecorded(levels: Levels) -> Levels:
    """Integrate out ancestors without records, where that adds few links.

    They have no data, so this is done once on the scalar matrix, not in every evaluation on
    q × q blocks. Each round removes an independent set.
    """
    codes, precision, determinant = levels.codes, levels.precision, levels.log_determinant
    while True:
        count = precision.shape[0]
        degree = np.diff(precision.indptr) - 1
        # The fraction breaks ties between neighbours in a fixed but unpatterned way.
        rank = degree + (np.arange(count) * 0.6180339887) % 1.0
        rank[degree > 6] = rank[codes] = np.inf
        least = np.minimum.reduceat(rank[precision.indices], precision.indptr[:-1])
        drop = np.isfinite(rank) & (rank == least)
        if drop.sum() <= count // 200:
            return Levels(codes, precision, determinant)
        pivots = precision.diagonal()[drop]
        kept = precision[~drop]
        links = kept[:, drop]
        precision = sparse.csr_array(kept[:, ~drop] - (links / pivots) @ links.T)
        determinant += np.log(pivots).sum()
        codes = (np.cumsum(~drop) - 1)[codes]


def _on_basis(related: Array, codes: Array) -> Levels:
    """Make unknowns of levels that span a matrix, which may be singular."""
    factor, order, rank, _ = linalg.lapack.dpstrf(related, _REDUNDANT * related.max(), lower=True)
    factor = np.tril(factor)[:, :rank]
    whiten = linalg.lapack.dtrtri(factor[:rank], lower=True)[0]
    others = sparse.csr_array(factor[rank:] @ whiten)
    loadings = sparse.csr_array(sparse.vstack([sparse.eye_array(rank), others]))[np.argsort(order)]
    determinant = 2.0 * np.log(np.diag(factor)).sum()
    return Levels(
        codes, sparse.csr_array(whiten.T @ whiten), determinant, loadings, order[:rank] - 1
    )


def levels_of(term: Term, everyone: bool, held: bool) -> Levels:
    """Lay out a term. ``held`` says that the solver holds its relationship matrix."""
    if held:
        used, codes = term.in_use()
        return Levels(codes, sparse.csr_array((len(used), len(used))))
    term = term if everyone and term.relationship._sparse else term.pruned()
    size, codes = len(term.levels), term.incidence.codes
    if not term.relationship._sparse:
        require(120.0 * size**2, f"Inverting the {size:,} levels of {term.name!r}")
        return _on_basis(term.among(np.arange(size)), codes)
    precision, determinant = term.relationship.precision()
    precision = sparse.csr_array(precision * term.scale)
    levels = Levels(codes, precision, determinant - size * np.log(term.scale))
    return levels if everyone or term.relationship._differentiable else _absorb_unrecorded(levels)
