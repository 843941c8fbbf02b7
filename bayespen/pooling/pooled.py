"""`pool`, and its result."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayespen.arrays import Array, correlation, diagonal, outer
from bayespen.display import MOST_TRAITS, Printable, Section, count, number
from bayespen.errors import ConvergenceWarning, InputError, joined, some, warn_of
from bayespen.memory import require
from bayespen.model.components import Components
from bayespen.optimizer.problem import Problem
from bayespen.optimizer.space import Space
from bayespen.optimizer.structure import Structure
from bayespen.penalties.base import Penalty, penalty_dict
from bayespen.pooling.parts import Part, read_parts
from bayespen.pooling.pseudo_pedigree import MeanSquares, PseudoPedigree
from bayespen.reml.fitting import penalize, resolve_request
from bayespen.reml.notes import CURE, vanished_notes
from bayespen.statistics.labels import Labels
from bayespen.statistics.overview import overview
from bayespen.statistics.tables import jsonable, long_table
from bayespen.tuning.rules import Rule

# Parts whose phenotypic variances of a trait differ by this factor may have other units.
_UNLIKE = 4.0
_SHOWN = 20


@dataclass(frozen=True, eq=False, repr=False)
class Pooled(Printable):
    """One positive definite set of matrices from several analyses. `pool` returns it.

    It has no standard errors: parts often share their records, and their designs are not known.

    Attributes
    ----------
    converged, penalty, tuning, ranks, notes
        As in a `Fit`.
    """

    converged: bool
    penalty: Penalty | None
    tuning: str | None
    ranks: dict[str, int]
    notes: tuple[str, ...]
    _labels: Labels
    _matrices: Array
    _parts: pd.DataFrame

    @property
    def traits(self) -> tuple[str, ...]:
        """The traits of all parts, in the order in which they first appear."""
        return self._labels.traits

    @cached_property
    def _estimates(self) -> xr.Dataset:
        return self._labels.dataset(self._matrices)

    def _frame(self, name: str) -> pd.DataFrame:
        return pd.DataFrame(np.array(self._estimates[name]), list(self.traits), list(self.traits))

    @property
    def estimates(self) -> xr.Dataset:
        """Every variable, with the names and dimensions that those of a fit have."""
        return self._estimates.copy(deep=True)

    @property
    def covariances(self) -> dict[str, pd.DataFrame]:
        """The covariance matrix of each term."""
        return {term: self._frame(term) for term in self._labels.terms}

    @property
    def correlations(self) -> dict[str, pd.DataFrame]:
        """The correlation matrix of each term."""
        return {term: self._frame(f"{term}_correlation") for term in self._labels.terms}

    @property
    def genetic(self) -> pd.DataFrame:
        """G."""
        return self._frame("genetic")

    @property
    def residual(self) -> pd.DataFrame:
        """E."""
        return self._frame("residual")

    @property
    def phenotypic(self) -> pd.DataFrame:
        """P."""
        return self._frame("phenotypic")

    @property
    def genetic_correlation(self) -> pd.DataFrame:
        """The correlation matrix of G."""
        return self._frame("genetic_correlation")

    @property
    def heritability(self) -> pd.Series:
        """The heritability of each trait."""
        return self.estimates["heritability"].to_series()

    @property
    def canonical_eigenvalues(self) -> pd.Series:
        """The eigenvalues of P⁻¹G, descending."""
        return self.estimates["canonical_eigenvalues"].to_series()

    @property
    def parts(self) -> pd.DataFrame:
        """Each part's ``traits`` and ``weight``, and how far it is from the pooled values.

        ``deviance`` is twice what its log likelihood lost. ``heritability_change`` and
        ``genetic_correlation_change`` are the largest of its differences, pooled less own.
        """
        return self._parts.copy()

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each distinct quantity, with its estimate."""
        return long_table(estimate=self._estimates)

    def to_dict(self) -> dict[str, Any]:
        """Return what ``bayespen pool --json`` prints. Matrices are in the order of the traits."""
        found: dict[str, Any] = jsonable(
            {
                "traits": self.traits,
                "estimator": "pooled",
                "converged": self.converged,
                "penalty": {**penalty_dict(self.penalty), "tuning": self.tuning},
                "covariances": self.covariances,
                "correlations": self.correlations,
                "heritability": self.heritability,
                "canonical_eigenvalues": self.canonical_eigenvalues,
                "ranks": self.ranks,
                "parts": self._parts.reset_index().to_dict("records"),
                "notes": self.notes,
            }
        )
        return found

    def _tables(self) -> list[Section]:
        shares = self.heritability.to_frame("").rename_axis(None)
        if len(self.traits) > MOST_TRAITS:
            return overview({"": self._estimates}, shares, {})[:-1]
        lower = np.tri(len(self.traits), dtype=bool)
        tables = {f"Covariance: {term}": table for term, table in self.covariances.items()}
        tables |= {"Genetic correlation": self.genetic_correlation} if len(lower) > 1 else {}
        sections = [Section(title, table.where(lower)) for title, table in tables.items()]
        spectrum = "  ".join(number(value) for value in self.canonical_eigenvalues).strip()
        return [
            *sections,
            Section("Heritability", shares),
            Section("Canonical eigenvalues", spectrum or "unknown"),
        ]

    def _sections(self) -> list[Section]:
        tuned = f", tuned by {self.tuning}" * bool(self.tuning)
        title = "Pooled estimates" + (f": {self.penalty!r}{tuned}" if self.penalty else "")
        head = (
            f"{count(len(self._parts), 'part')}, {count(len(self.traits), 'trait')}; "
            f"{'converged' if self.converged else 'DID NOT CONVERGE'}. "
            "There are no standard errors."
        )
        parts = self._parts.assign(traits=self._parts["traits"].map(lambda names: some(names, 3)))
        far = f"The {_SHOWN} parts furthest" if len(parts) > _SHOWN else "How far each part is"
        shown = parts.nlargest(_SHOWN, "deviance") if len(parts) > _SHOWN else parts
        shown = shown.assign(weight=shown["weight"].map("{:g}".format)).round(4)
        notes = [Section("Notes", joined(self.notes))] * bool(self.notes)
        distances = Section(f"{far} from the pooled values", shown)
        return [Section(title, head), *self._tables(), distances, *notes]


def _mean_squares(part: Part, traits: Sequence[str], units: Array) -> MeanSquares:
    places = np.array([traits.index(trait) for trait in part.traits])
    found = MeanSquares.of(places, part.matrices * units, part.weight)
    scale = outer(np.sqrt(np.abs(diagonal(found.estimates)).sum(axis=0)))
    for k in np.flatnonzero(np.linalg.eigvalsh(found.observed / scale)[:, 0] < 1e-10)[::-1]:
        raise InputError(
            f"The {part.terms[k]} matrix of part {part.name} is so far from positive definite that "
            "no records could have given it. Check that it holds covariances, in the units of the "
            "part's other matrices."
        )
    return found


def _problem(parts: Sequence[Part]) -> tuple[Problem, list[MeanSquares]]:
    traits, terms = tuple(dict.fromkeys(t for part in parts for t in part.traits)), parts[0].terms
    size, weights = len(traits), [part.weight for part in parts]
    require(
        20.0 * (len(terms) * size * (size + 1.0)) ** 2,
        f"Pooling the covariances of {size:,} traits",
        "Pool fewer traits at a time.",
    )
    units = np.average([part.units for part in parts], 0, weights)[:, None, None]
    squares = [_mean_squares(part, traits, units) for part in parts]
    engine, firm = PseudoPedigree(squares, size), np.isin(terms, ("genetic", "residual"))
    space = Space(size, (size,) * len(terms), firm)
    structure = Structure.none(Components.alike(len(terms), size))
    given = engine, space, structure, engine.uninformed, units, int(np.ceil(sum(weights)))
    return Problem(traits, terms, *given), squares


def _largest(changes: Array) -> float:
    found = changes[np.isfinite(changes)]
    return float(found[np.abs(found).argmax()]) if len(found) else np.nan


def _distances(
    parts: Sequence[Part], squares: Sequence[MeanSquares], pooled: Array
) -> pd.DataFrame:
    rows = {}
    for part, own in zip(parts, squares, strict=True):
        both = np.array([np.where(own.known, own.estimates, np.nan), pooled[own.block]])
        with np.errstate(all="ignore"):
            shares = diagonal(both[:, 0]) / diagonal(both).sum(axis=1)
            related = correlation(both[:, 0])[:, *np.tril_indices(len(own.traits), -1)]
        rows[part.name] = {
            "traits": list(part.traits),
            "weight": part.weight,
            "deviance": own.compared(pooled)[0],
            "heritability_change": _largest(shares[1] - shares[0]),
            "genetic_correlation_change": _largest(related[1] - related[0]),
        }
    return pd.DataFrame.from_dict(rows, "index").rename_axis("part")


def _alarms(parts: Sequence[Part]) -> Iterator[str]:
    """Name what suggests that the parts are not on one scale."""
    variances = pd.DataFrame(
        {p.name: pd.Series(diagonal(p.matrices).sum(axis=0), list(p.traits)) for p in parts}
    )
    for trait, own in variances.iterrows():
        if own.max() > _UNLIKE * own.min():
            yield (
                f"The phenotypic variance of {trait!r} is {own.min():.4g} in part {own.idxmin()} "
                f"and {own.max():.4g} in part {own.idxmax()}. Are they in the same units?"
            )
    for term, units in zip(parts[0].terms, np.transpose([p.units for p in parts]), strict=True):
        if units.max() > 1.1 * units.min():
            yield (
                f"A record gets {units.min():.3g} times the {term} matrix in part "
                f"{parts[units.argmin()].name}, and {units.max():.3g} times in part "
                f"{parts[units.argmax()].name}, as their relationships or weights differ in scale. "
                "The matrices were pooled as they are reported."
            )


def _gap_notes(labels: Labels, complete: bool, penalty: Penalty | None) -> Iterator[str]:
    by_pairs: dict[str, list[str]] = {}
    for term, pairs in labels.unknown_pairs.items():
        by_pairs.setdefault(some(map(" with ".join, pairs)), []).append(term)
    for named, terms in by_pairs.items():
        how = "they give partial correlations of 0"
        if penalty is not None and any(map(penalty.settles, terms)):
            how += ", except where the penalty prefers others"
        yield f"No part has the {' or '.join(terms)} covariance of {named}. " + (
            f"The values shown are no estimates: {how}."
            if complete
            else "They are unknown. complete=True (--complete) fills them in."
        )


def pool(
    parts: Sequence[Any] | Mapping[str, Any],
    penalty: str | Penalty | None = None,
    *,
    weights: Sequence[float] | Mapping[str, float] | None = None,
    psi: float | Sequence[float] | None = None,
    tuning: str | Rule | None = None,
    complete: bool = False,
) -> Pooled:
    """Combine estimates for overlapping traits into one positive definite set of matrices.

    Each part becomes the mean squares of a balanced half-sib design, and the sum of their
    likelihoods is maximized, with any penalty, as in WOMBAT. All terms are pooled together, so
    what one matrix must give up goes to the others, and P changes little.

    Parameters
    ----------
    parts
        A list, or a dict by name. Each is a `Fit`; or DataFrames by term, such as
        ``{"genetic": g, "residual": e}``, with ``phenotypic`` in place of ``residual`` if need be;
        or the path of a saved fit, of its JSON, or of a table of parts. All need the same terms.
        Matrices may be somewhat indefinite, and have NaN for a covariance.
    penalty, psi
        As in `fit`.
    weights
        The number of records that each part counts as: a list, or a dict for some by name. The
        default is a fit's own number; for other parts the median of the rest, or else 1,000.
    tuning
        A likelihood rule such as ``"L5%"``, or ``"hyperprior"``. Other rules need records.
    complete
        Fill in the covariances that no part has, which are otherwise NaN.

    Returns
    -------
    Pooled
        Its ``covariances`` can be given to `predict` and `simulate`.

    Warns
    -----
    ConvergenceWarning
        If the maximum was not found.
    """
    chosen, rule = resolve_request(penalty, psi, tuning)
    found, notes = read_parts(parts, weights)
    problem, squares = _problem(found)
    alarms, optimum, sound = list(_alarms(found)), problem.unpenalized, True
    if chosen is not None:
        chosen, optimum, said = penalize(None, problem, chosen, rule)
        sound = problem.unpenalized.converged[0] or not (rule or chosen.uses_data)
        alarms += vanished_notes(problem, optimum.matrices[0], chosen)
        notes += [note.replace("this is REML", "there is no penalty") for note in said]
    penalized = chosen is not None and bool(np.any(chosen.strengths))
    matrices, size = optimum.matrices[0], len(problem.traits)
    attained = problem.space.under([chosen] * penalized).attained_ranks(matrices)
    ranks = dict(zip(problem.terms, attained.tolist(), strict=True))
    if lost := [f"{term} has rank {rank}" for term, rank in ranks.items() if rank < size]:
        notes.append(
            f"The maximum is on the boundary, so only the floor keeps every matrix positive "
            f"definite: {' and '.join(lost)} of {size}.{CURE * (not penalized and size > 1)}"
        )
    labels = Labels(problem.traits, problem.terms, problem.units, problem.unknown)
    notes = [*alarms, *notes, *_gap_notes(labels, complete, chosen)]
    warn_of(alarms)
    if not (converged := bool(optimum.converged[0] and sound)):
        notes.insert(0, "Pooling did not converge. The values shown are those that it had reached.")
        warnings.warn(notes[0], ConvergenceWarning, stacklevel=2)
    return Pooled(
        converged,
        chosen,
        rule.name if rule else None,
        ranks,
        tuple(notes),
        replace(labels, unknown=None) if complete else labels,
        matrices,
        _distances(found, squares, matrices),
    )
