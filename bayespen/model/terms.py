"""Build the random terms of a model, and their `Components`, from its records and settings."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.polynomial.legendre import legvander

from bayespen.arrays import Array
from bayespen.display import count
from bayespen.errors import InputError, some
from bayespen.model.columns import as_factor
from bayespen.model.components import Components, Profile
from bayespen.model.design import Incidence, Term
from bayespen.model.individuals import within_families
from bayespen.model.notes import Notes, Rows
from bayespen.model.positions import spatial_term
from bayespen.model.records import coded
from bayespen.model.specification import Dominance, Further, Settings, Spatial
from bayespen.relationship import GenomicRelationship, Pedigree
from bayespen.relationship.base import Derived, Independent, Relationship
from bayespen.relationship.genomic import pedigree_dominance
from bayespen.relationship.labels import locate
from bayespen.relationship.within import pedigree_within


def with_dominance(settings: Settings, related: Relationship | None) -> Settings:
    """Give a dominance term the matrix of the model's genotypes, which a saved fit must keep."""

    def resolved(term: Further) -> Further:
        if not isinstance(term.stated, Dominance) or term.relationship is not None:
            return term
        if settings.family is not None:
            raise InputError("Dominance needs id to name the individual, not a family.")
        if isinstance(related, Pedigree):
            return term
        if not isinstance(related, GenomicRelationship) or related._dominance is None:
            raise InputError(
                "Dominance needs a pedigree, or a matrix that genomic_relationship has just built "
                "from genotypes. Otherwise give its own matrix, with Dominance(matrix) or --term."
            )
        matrix = related._dominance()
        return term._replace(stated=replace(term.stated, relationship=matrix), relationship=matrix)

    return replace(settings, further=tuple(map(resolved, settings.further)))


def _on_column(name: str, column: pd.Series, related: Relationship | None) -> Term:
    """Return the term of a column of levels.

    A record with no level has lost the traits that the term acts on, so it is put at any level.
    """
    codes, levels = coded(column)
    if related is None:
        return Term(name, Independent(levels), Incidence.of(np.maximum(codes, 0)))
    places = np.append(locate(related.ids, levels), -1)[codes]
    places = np.where(places < 0, places.max(), places)
    return Term(name, related, Incidence.of(related._genotypes(places)))


def _crossed(first: Term, others: list[Term]) -> Term:
    """Return the interaction, with a level for each cell that occurs, and for any ancestors."""
    cells = np.zeros(len(first.codes), np.int64)
    for part in others:
        cells = pd.factorize(cells * len(part.levels) + part.codes)[0]

    def labels(parts: list[Term], rows: Array) -> pd.Index:
        each = zip(*(part.levels[part.codes[rows]] for part in parts), strict=True)
        return pd.Index([":".join(cell) for cell in each], dtype=str)

    if isinstance(first.relationship, Pedigree):
        names = labels(others, np.unique(cells, return_index=True)[1])
        copies, codes = pedigree_within(first.relationship, first.codes, cells, names)
        return Term(first.name, copies, Incidence.of(codes))
    codes = pd.factorize(cells * len(first.levels) + first.codes)[0]
    rows = np.unique(codes, return_index=True)[1]
    levels = labels([first, *others], rows)
    related = Derived(levels, first.relationship, first.codes[rows], cells[rows])
    return Term(first.name, related if first.related else Independent(levels), Incidence.of(codes))


def _acting(term: Term, traits: tuple[str, ...], *chosen: tuple[str, ...]) -> Term:
    """Restrict a term to some traits. ``chosen`` lists those of each of its last coefficients."""
    each = [*[traits] * (term.width - len(chosen)), *chosen]
    acts = np.array([np.isin(traits, own) for own in each])
    return term if acts.all() else replace(term, acts=acts)


def _on_families(term: Term, records: pd.DataFrame, settings: Settings) -> Term:
    """Return the genetic term of a model whose IDs may name families or inbred lines."""
    if settings.within_family > 1.0:
        if term.related:
            raise InputError(
                f"family={settings.family:g} is for unrelated inbred lines. A pedigree or a "
                "relationship matrix has their inbreeding already, so leave family out."
            )
        return replace(term, relationship=Independent(term.levels, settings.within_family))
    if settings.individual:
        return within_families(term, records, settings)
    return replace(term, share=settings.relatedness)


def _with_dams(term: Term, dams: pd.Series, settings: Settings, notes: Notes) -> Term:
    """Add the maternal coefficient: a record is a(animal) + m(dam), with a and m correlated."""
    if not term.related:
        raise InputError(
            "Maternal genetic effects need a pedigree or relationship matrix. For dams as "
            f"independent levels, make {dams.name!r} an ordinary random term."
        )
    related = term.relationship
    theirs = _on_column("", dams, related)
    if isinstance(related, Pedigree):
        given = related.dam[term.codes]
        if other := int(np.count_nonzero(dams.notna().to_numpy() & (given != theirs.codes))):
            notes.add(
                f"In {count(other, 'record')}, {dams.name!r} is not the dam that the pedigree "
                "gives. That is right for fostered young. P is still that of young reared by their "
                "own dam.",
                serious=2 * other > len(given),
            )
    both = Incidence(*map(np.vstack, zip(term.incidence, theirs.incidence, strict=True)))
    return _acting(replace(term, incidence=both), settings.traits, settings.traits_of("maternal"))


def _individual_terms(
    records: pd.DataFrame, settings: Settings, related: Relationship | None, notes: Notes
) -> list[Term]:
    """Return the genetic term, and any permanent environment."""
    ids = records[settings.id]
    terms = [
        _on_families(replace(_on_column("genetic", ids, related), genetic=True), records, settings)
    ]
    if settings.individual:
        ids = pd.Series(terms[0].levels[terms[0].codes])
    if settings.permanent:
        terms.append(_on_column("permanent", ids, None))
    for column in settings.along:
        basis = basis_at(records[column].to_numpy(), settings)
        terms = [
            replace(t, incidence=Incidence(np.tile(t.codes, (len(basis), 1)), basis)) for t in terms
        ]
    genetic, *permanent = terms
    if settings.maternal is not None:
        genetic = _with_dams(genetic, records[settings.maternal], settings, notes)
    own = settings.traits_of("permanent")
    return [genetic, *(_acting(t, settings.traits, *[own] * t.width) for t in permanent)]


def random_terms(
    records: pd.DataFrame, settings: Settings, related: list[Relationship | None], notes: Notes
) -> tuple[Term, ...]:
    """Return all terms but the residual, given the relationships that `select` returns."""
    pedigree, *further_related = related
    terms = _individual_terms(records, settings, pedigree, notes) if settings.ids else []
    for further, own_related in zip(settings.further, further_related, strict=True):
        if isinstance(further.stated, Spatial):
            terms.append(_acting(spatial_term(records, further), settings.traits, further.traits))
            continue
        column = records[further.columns[0]]
        if isinstance(further.stated, Dominance) and own_related is None:
            assert isinstance(pedigree, Pedigree)
            own_related = pedigree_dominance(pedigree, np.unique(terms[0].codes), notes.add)
            # Twins and clones share their dominance effect too.
            column = pd.Series(pedigree.ids[terms[0].codes])
        term = _on_column(further.name, column, own_related)
        if others := [_on_column(name, records[name], None) for name in further.columns[1:]]:
            term = _crossed(term, others)
        terms.append(_acting(term, settings.traits, further.traits))
    return tuple(terms)


def legendre(values: Array, degree: int, span: tuple[float, float]) -> Array:
    """Return √(k + ½)Pₖ as terms × values, with the ends of ``span`` at −1 and 1."""
    standard = 2.0 * (values - span[0]) / (span[1] - span[0]) - 1.0
    return (legvander(standard, degree) * np.sqrt(np.arange(degree + 1) + 0.5)).T


def with_range(records: pd.DataFrame, settings: Settings, rows: Rows, notes: Notes) -> Settings:
    """Check a regression against the records, and settle its range."""
    if (regression := settings.regression) is None:
        return settings
    name, degree = regression.column, regression.degree
    values = records[name].to_numpy()
    if (distinct := len(np.unique(values))) <= degree:
        raise InputError(
            f"A regression of degree {degree} needs at least {degree + 1} different values of "
            f"{name!r}, and the records have {distinct}."
        )
    low, high = regression.range or (float(values.min()), float(values.max()))
    if (outside := (values < low) | (values > high)).any():
        raise InputError(
            f"{name!r} is outside the regression's range, {low:g} to {high:g}, in "
            f"{rows.first(outside)}."
        )
    if any(name not in settings.fixed_of(trait) for trait in settings.traits):
        spelled = name if name.isidentifier() else f"`{name}`"
        notes.add(
            f"{name!r} is not among the fixed effects, so any mean trend along it is taken for "
            f"genetic variation. Add poly({spelled}, {degree}) or C({spelled}) to them.",
            serious=True,
        )
    return replace(settings, regression=replace(regression, range=(low, high)))


def basis_at(values: Array, settings: Settings) -> Array:
    """Return the individual's own coefficients × values: the Legendre terms, or ones."""
    if (regression := settings.regression) is None or regression.range is None:
        return np.ones((1, len(values)))
    return legendre(values, regression.degree, regression.range)


# Heritability is reported at this many positions along a regression.
_POSITIONS = 11
_MOST_CLASSES = 200
# A residual class needs this many more records than it has traits.
_SPARE_RECORDS = 4


def residual_classes(records: pd.DataFrame, settings: Settings) -> tuple[Array | None, list[str]]:
    """Return the class of each record, and the levels that the classes stand for."""
    if (name := settings.residual_by) is None:
        return None, []
    factor = as_factor(records[name]).remove_unused_categories()
    levels = list(factor.categories)
    if not 2 <= len(levels) <= _MOST_CLASSES:
        raise InputError(
            f"A residual matrix for each level of {name!r} needs from 2 to {_MOST_CLASSES} levels, "
            f"and the records have {len(levels):,}."
        )
    if slashed := [level for level in levels if "/" in level]:
        raise InputError(
            f"These levels of {name!r} have a slash, which draws and saved results cannot hold in "
            f"a name: {some(slashed)}. Rename them."
        )
    return factor.codes.astype(np.intp), levels


def check_classes(classes: Array, levels: list[str], y: Array, name: str, notes: Notes) -> None:
    """Refuse residual classes if most are too small to show their own matrix, and warn of any."""
    sizes, seen = np.bincount(classes), ~np.isnan(y)
    traits = np.sum([np.bincount(classes, own, len(levels)) > 0 for own in seen.T], axis=0)
    small = sizes < traits + _SPARE_RECORDS
    if not small.any():
        return
    listed = some(f"{levels[k]} ({sizes[k]})" for k in np.flatnonzero(small))
    found = f"These levels of {name!r} have too few records for a residual matrix of their own"
    if sizes[small].sum() > len(y) / 2:
        raise InputError(
            f"{found}: {listed}. They hold most of the records. If {name!r} is a covariate, cut it "
            "into a few classes; or leave out residual_by."
        )
    notes.add(f"{found}: {listed}. It can then fall to zero. Merge them with others.", serious=True)


def _moments(basis: Array, widths: list[int]) -> Array:
    """Return `Components.moments` for records with some values of the own coefficients."""
    own, count = len(basis), max(widths)
    values = np.vstack([basis, np.ones((count - own, basis.shape[1]))])
    products = values @ values.T / basis.shape[1]
    # An individual and its dam are related by a half.
    products[:own, own:] *= 0.5
    products[own:, :own] *= 0.5
    moments = np.zeros((len(widths), count, count))
    for matrix, width in zip(moments, widths, strict=True):
        matrix[:width, :width] = products[:width, :width] if width > 1 else 1.0
    return moments


def components_of(
    records: pd.DataFrame,
    settings: Settings,
    terms: tuple[Term, ...],
    classes: Array | None,
    levels: list[str],
) -> Components | None:
    """Return the components of a model; None if they are plain."""
    genetic = tuple(k for k, term in enumerate(terms) if term.genetic)
    if genetic and classes is None and all(t.width == 1 and t.acts is None for t in terms):
        return None
    seen = records[list(settings.traits)].notna().to_numpy()
    size, everyone = seen.shape[1], np.ones(len(seen), bool)
    member = everyone[None] if classes is None else classes == np.arange(len(levels))[:, None]
    widths = [term.width for term in terms] + [1] * len(member)
    along = records[settings.along[0]].to_numpy() if settings.along else np.zeros(len(seen))
    basis = basis_at(along, settings)

    def shares(chosen: Array) -> Array:
        """``chosen`` marks records, or cells. A trait with none of them has no shares."""
        counts = member.astype(float) @ (seen & chosen.reshape(len(seen), -1))
        with np.errstate(invalid="ignore"):
            return np.vstack([np.ones((len(terms), size)), counts / counts.sum(axis=0)])

    def weights(values: Array, chosen: Array) -> Array:
        return _moments(values, widths)[..., None] * shares(chosen)[:, None, None]

    def nearest(position: float, reach: float) -> Array:
        distances = np.where(seen, np.abs(along - position)[:, None], np.inf)
        return distances <= np.maximum(distances.min(axis=0), reach)

    profiles = []
    if settings.regression is not None and (span := settings.regression.range):
        places, step = np.linspace(*span, _POSITIONS, retstep=True)
        places[1:-1] = places[1:-1].round(3 - int(np.floor(np.log10(step))))
        each = [weights(basis_at(x[None], settings), nearest(x, 0.5 * step)) for x in places]
        profiles.append(Profile("heritability_trajectory", "position", places, np.array(each)))
    if classes is not None and genetic:
        each = [weights(basis[:, own], own) for own in member]
        profiles.append(Profile("heritability_by_level", "level", np.array(levels), np.array(each)))
    present = np.zeros((len(widths), max(widths), size), bool)
    present[len(terms) :, 0] = shares(everyone)[len(terms) :] > 0.0
    for own, term in zip(present, terms, strict=False):
        own[: term.width] = True if term.acts is None else term.acts
    return Components(
        present.reshape(len(widths), -1),
        _moments(basis, widths),
        shares(everyone),
        len(basis),
        len(member),
        tuple(profiles),
        genetic,
    )
