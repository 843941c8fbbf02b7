"""The model: traits, fixed effects, random terms and relationships."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, Literal, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespen.arrays import Array
from bayespen.display import Frozen, Section
from bayespen.errors import InputError, warn_of
from bayespen.io.source import PathLike
from bayespen.model import description
from bayespen.model.alarms import note_separation, note_sexes, note_stacking, note_values
from bayespen.model.data import load, typed_columns
from bayespen.model.design import Design, moved
from bayespen.model.fixed import (
    MEAN,
    dropped_names,
    estimable,
    fixed_matrix,
    full_rank,
    note_dropped,
    with_groups,
    with_shared,
)
from bayespen.model.identifiability import check_identifiable
from bayespen.model.individuals import (
    individual_codes,
    with_individual,
    without_copies,
)
from bayespen.model.notes import Notes
from bayespen.model.positions import check_positions
from bayespen.model.records import check_traits, note_repeats, select
from bayespen.model.response_data import (
    check_variances_left,
    observation,
    settled,
    with_values,
    written_back,
)
from bayespen.model.responses import ResponseFamily
from bayespen.model.specification import (
    Legendre,
    Random,
    Related,
    Settings,
    Spatial,
    as_relationship,
)
from bayespen.model.suitability import note_misfits
from bayespen.model.terms import (
    check_classes,
    components_of,
    random_terms,
    residual_classes,
    with_dominance,
    with_range,
)
from bayespen.relationship.base import Relationship

# The attribute that marks the records of a saved model.
SAVED = "bayespen_saved"


class Model(Frozen):
    """A multi-trait mixed model. Print it to see how the data were understood.

    Parameters
    ----------
    data
        A DataFrame or the path of a table, with a record in each row. If ``traits`` and ``id`` are
        numbers, they count the columns of a file from 1, and it needs no headings.
    traits
        The columns to analyse. Any of their cells may be missing. A name that no column has can
        be a pattern, such as ``"wl*"``; so can those in the other arguments that name traits.
    id
        The column with the individual, or with the sire or family. With None the model has no
        genetic term, and so no heritability.
    relationship
        A `Pedigree`, a `RelationshipMatrix`, the path of either, or a square DataFrame labelled by
        ID. With None, the levels of ``id`` are independent.
    fixed
        The right-hand side of a formula, such as ``"sex + C(year)"``, or a dict with one for each
        trait. Text columns are factors and numeric columns covariates. The default is a mean.
    random
        Further random terms: a column of independent levels, an interaction such as
        ``"line:site"``, or a `Term`, `Maternal`, `Dominance` or `Spatial`.
    permanent
        Add a permanent-environment term, for repeated records. A list names the only traits that
        have one.
    weights
        A column of positive numbers. A record's residual covariance is divided by its weight.
    family
        Declares that ``id`` names a sire or family: ``"half-sib"``, ``"full-sib"``, ``"clonal"``,
        or the relationship between two members, which is 2 in fully inbred lines.
    missing
        A code, or a list of codes, that stands for a missing trait. In the other columns it counts
        as missing only where it is unlike their values.
    regression
        A `Legendre`, which makes the genetic and permanent terms random regressions.
    residual_by
        A column, each of whose levels gets a residual matrix of its own.
    response
        The traits that are not normal, each as ``"binary"``, ``"ordinal"``, the list of its
        categories from low to high, ``"binomial:TRIALS"``, ``"poisson"``, ``"poisson:EXPOSURE"``,
        ``"hurdle"``, ``"censored"`` or ``"censored:MARKS"``. The capitals stand for columns. A
        hurdle on ``eggs`` gives the two traits ``eggs[any]`` and ``eggs[count]``.
    individual
        With ``family``, the column that names each member, where members have repeated records.
        A random term with a heading such as ``offspring`` or ``animal`` is taken for it.
    shared
        A formula of further fixed effects, each of which has one coefficient for all traits. It
        suits traits in the same units, such as one measurement at several ages.
    link
        ``"logit"`` for each binary, ordinal or binomial trait that is not to have the probit link.
    error_variance
        For each normal trait that has one, the column with the known variance of each record's
        error, such as a squared standard error. It is on top of the residual, whatever the weight.
    residual
        False, or a list of the only traits that keep their normal residual. Counts, proportions,
        logit categories, and traits with known error variances or a `Spatial` term can do without.
    traits_by
        For a long table, the column of sites or of the names of traits. Each level makes a trait
        of each of ``traits``, named by the level; or, if those are several, as ``yield_north``.
    join
        With ``traits_by``: the columns whose values name a record, such as ``"plot"``, so that its
        rows share a residual matrix. With False each row is a record. By default the rows of an
        ID are joined only if they are plainly of one individual, and a note says what was done.

    Attributes
    ----------
    design : Design
        The arrays that the likelihood is computed from.
    fixed_columns : tuple of str
        The names of the columns of ``design.x``. Shared ones come last.
    notes : tuple of str
        What was left out, dropped or assumed.
    """

    design: Design
    fixed_columns: tuple[str, ...]
    notes: tuple[str, ...]
    _settings: Settings
    _related: Relationship | None
    _levels: list[str]
    _records: pd.DataFrame
    _left_out: dict[str, int]
    _dropped: dict[str, list[str]]

    def __init__(
        self,
        data: pd.DataFrame | PathLike,
        traits: str | Iterable[str],
        id: str | None = None,
        relationship: Related = None,
        fixed: str | Mapping[str, str] | None = None,
        random: Random | Iterable[Random] = (),
        *,
        permanent: bool | str | Sequence[str] = False,
        weights: str | None = None,
        family: str | float | None = None,
        missing: float | str | Iterable[float | str] | None = None,
        regression: Legendre | None = None,
        residual_by: str | None = None,
        response: Mapping[str, str | Sequence[str | float] | ResponseFamily] | None = None,
        individual: str | None = None,
        shared: str | None = None,
        link: Mapping[str, str] | None = None,
        error_variance: Mapping[str, str] | None = None,
        residual: bool | str | Sequence[str] = True,
        traits_by: str | None = None,
        join: str | Sequence[str] | Literal[False] | None = None,
    ) -> None:
        notes = Notes()
        given: dict[str, Any] = {
            "traits": traits,
            "id": id,
            "fixed": fixed,
            "random": random,
            "weights": weights,
        }
        given |= {"permanent": permanent, "family": family, "missing": missing}
        given |= {"regression": regression, "residual_by": residual_by, "response": response}
        given |= {"individual": individual, "shared": shared}
        given |= {"link": link, "error_variance": error_variance, "residual": residual}
        given |= {"traits_by": traits_by, "join": join, "relationship": relationship}
        frame, settings, rows = load(data, given, notes)
        # A saved model is rebuilt as it was, whatever this release would make of its records.
        new = not frame.attrs.get(SAVED)
        related = as_relationship(relationship)
        if related is not None and settings.id is None:
            raise InputError(
                "A pedigree or relationship matrix needs id (--id): its column in the data."
            )
        settings = with_dominance(settings, related)
        typed, sizes = typed_columns(
            frame, settings, None if related is None else related.ids, rows, notes
        )
        if new:
            settings = with_individual(frame, typed, settings, notes)
            typed = without_copies(typed, settings, related is not None, notes)
        check_positions(typed, settings, rows, notes)
        records, used, covering, left_out = select(typed, settings, related, rows, notes)
        settings, related = with_range(records, settings, rows[used], notes), covering[0]
        records, settings, responses = settled(records, settings, sizes[used], notes)
        y = records[list(settings.traits)].to_numpy(float)
        check_traits(y, settings.traits, notes)
        terms = random_terms(records, settings, covering, notes)
        own = with_groups(*fixed_matrix(records, settings.formulas), terms)
        x, names, wanted, tied = with_shared(*own, records, settings.shared, settings.formulas)
        active, groups = full_rank(x, wanted, y, tied)
        lost = (wanted > 0) & ~active
        if settings.shared:
            if new and not active[len(own[1]) :].any():
                raise InputError(
                    f"The shared formula {settings.shared.text!r} adds nothing to the traits' own "
                    'fixed effects. Take its terms out of those; for one mean, give fixed="0".'
                )
            # Nobody who writes shared="age" beside fixed="0 + herd" has asked for a mean.
            lost[len(own[1]) :][np.array(names[len(own[1]) :], str) == MEAN] = False
            description.note_shared_units(y, settings.traits, notes)
        dropped = dropped_names(names, lost, settings.traits)
        note_dropped(dropped, notes)
        weight = records[settings.weights].to_numpy() if settings.weights else np.ones(len(y))
        classes, levels = residual_classes(records, settings)
        if new and classes is not None:
            check_classes(classes, levels, y, str(settings.residual_by), notes)
        shape = components_of(records, settings, terms, classes, levels)
        design = Design(
            np.array(y, order="C"),
            x,
            active,
            weight,
            terms,
            None,
            classes,
            shape,
            responses,
            tied,
            **observation(records, settings, sizes[used]),
        )
        check_variances_left(design, settings)
        note_separation(records, settings, design, notes)
        check_identifiable(design, groups, settings.traits, _term_names(design, levels), notes)
        covariates = {name for formula in settings.all_formulas for name in formula.columns}
        beside = [name for name in settings.beside if name not in covariates]
        note_values(records.drop(columns=beside), settings, design, groups, rows[used], notes)
        note_misfits(design, settings.traits, notes)
        note_sexes(frame, typed.get(settings.id), settings, related, notes)
        animal = related is not None and settings.family is None
        if traits_by is None:
            note_stacking(frame if used.all() else frame[used], records, settings, animal, notes)
        if animal or settings.individual:
            note_repeats(terms, individual_codes(records, settings), y, notes)
        description.note_readings(records, settings, related is not None, notes)
        self.__setstate__(
            {
                **_used_columns(design, names),
                "notes": tuple(notes.all),
                "_settings": settings,
                "_related": related,
                "_levels": levels,
                "_records": records,
                "_left_out": left_out,
                "_dropped": dropped,
            }
        )
        warn_of(notes.serious)

    def __setstate__(self, state: dict[str, Any]) -> None:
        design = state["design"]
        for array in (
            design.y,
            design.active,
            design.weights,
            *(t.incidence.codes for t in design.terms),
        ):
            array.flags.writeable = False
        super().__setstate__(state)

    @property
    def traits(self) -> tuple[str, ...]:
        """The names of the traits."""
        return self._settings.traits

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the covariance matrices: any genetic one, further ones, residual."""
        return _term_names(self.design, self._levels)

    @property
    def n_records(self) -> int:
        """The number of records used."""
        return len(self.design.y)

    @property
    def relationship(self) -> Any:
        """The relationship matrix, or the pedigree with any founders that were added."""
        return self._related

    @property
    def _on_families(self) -> bool:
        """Whether the records meet the genetic term through families, and not individuals."""
        return self._settings.family is not None and self._settings.individual is None

    @property
    def records(self) -> pd.DataFrame:
        """A copy of the rows and columns used, in the order of ``design.y``."""
        return written_back(self._records, self.design, self.traits)

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that rebuild this model from its ``records`` and ``relationship``.

        For a long table, both are those of its wide form.
        """
        return self._settings.to_dict()

    def to_dict(self) -> dict[str, Any]:
        """Describe the columns, the records used and the notes, in types that JSON can hold."""
        return description.describe(
            self._settings,
            self._records,
            self.design,
            self._related,
            self.terms,
            self._dropped,
            self._left_out,
            self.notes,
        )

    def with_values(self, y: Array) -> "Model":
        """Return the model with other values of the traits, and the same cells missing.

        Categories are given as ranks from 0. A censored trait is cut at its records' limits. The
        count of a hurdle is kept wherever the new values say that there are any.
        """
        values = np.asarray(y, dtype=float)
        if values.shape != self.design.y.shape:
            raise InputError(f"Expected values of shape {self.design.y.shape}, not {values.shape}.")
        design = with_values(self.design, values, self._records, self._settings)
        if design.hurdles:
            design = replace(design, active=estimable(design))
        return self._changed(design=design)

    def _with_design(self, design: Design) -> "Model":
        """Return the model with the records of a design that was simulated on its own."""
        return self._changed(design=design)

    def subset(self, mask: ArrayLike) -> "Model":
        """Return the model for some records, given as a mask or as positions.

        Fixed effects that these records cannot estimate are dropped. Nothing else is checked.
        """
        design = self.design
        try:
            rows = np.arange(self.n_records)[np.asarray(mask)]
        except IndexError as error:
            raise InputError(f"The mask does not fit the records: {error}.") from None
        part = design.on(rows)
        for trait, values in zip(self.traits, part.y.T, strict=True):
            if np.isnan(values).all():
                raise InputError(f"Trait {trait!r} has no records in the subset.")
        active = estimable(part)
        part = replace(part, active=active)
        outside = self._left_out.get("not in the subset", 0) + self.n_records - len(set(rows))
        lost = dropped_names(self.fixed_columns, design.active & ~active, self.traits)
        changes = {
            "_dropped": {trait: self._dropped[trait] + lost[trait] for trait in self.traits},
            **_used_columns(part, self.fixed_columns),
            "_records": self._records.iloc[rows],
            "_left_out": {**self._left_out, "not in the subset": outside},
        }
        return self._changed(**changes)

    def _like(self, fitted: "Model") -> "Model":
        """Return the model with a fit's estimates of the parameters that the two share."""
        own = self.design.parameters
        given = own | fitted.design.parameters
        return self._at({name: given[name][0] for name in own}) if own else self

    def _at(self, values: Mapping[str, float]) -> "Model":
        """Return the model with other values of its relationships' parameters."""
        further = []
        for term in self._settings.further:
            if term.relationship is not None:
                related, stated = (
                    moved(term.relationship, term.name, values),
                    cast(Any, term.stated),
                )
                term = term._replace(
                    relationship=related, stated=replace(stated, relationship=related)
                )
            if isinstance(field := term.stated, Spatial):
                names = (f"{term.name}.{name}" for name in term.columns)
                by_row, by_column = map(values.get, names, field.start)
                term = term._replace(stated=replace(field, start=(by_row, by_column)))
            further.append(term)
        return self._changed(
            design=self.design.at(values),
            _related=self._related and moved(self._related, "genetic", values),
            _settings=replace(self._settings, further=tuple(further)),
        )

    def _sections(self) -> list[Section]:
        return description.sections(self.to_dict())


def check_model(model: object) -> None:
    """Refuse anything but a `Model`."""
    if not isinstance(model, Model):
        raise InputError(f"Expected a bayespen Model, not {type(model).__name__}.")


def _term_names(design: Design, levels: list[str]) -> tuple[str, ...]:
    residuals = [f"residual[{level}]" for level in levels] or ["residual"]
    return (*(term.name for term in design.terms), *residuals)


def _used_columns(design: Design, names: Iterable[str]) -> dict[str, Any]:
    """Return the design and the names without the fixed effects that no trait uses."""
    used: Array = design.active.sum(axis=1) > 0
    if not used.all():
        shared = int(used[design.own_columns :].sum())
        design = replace(design, x=design.x[:, used], active=design.active[used], shared=shared)
    return {"design": design, "fixed_columns": tuple(compress(names, used))}
