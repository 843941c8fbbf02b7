"""The options that name the data and state the model."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import bayespen as bp
from bayespen.cli.messages import say
from bayespen.cli.values import assignments, numbers, option, split_names
from bayespen.errors import InputError, unknown

if TYPE_CHECKING:
    from bayespen.model import Model
    from bayespen.relationship import Pedigree

PedigreeFile = Annotated[Path | None, option("FILE", "A table of individual, sire and dam.")]
PedigreeColumns = Annotated[
    str | None, option("ID,SIRE,DAM", "The pedigree's columns, by heading or by number from 1.")
]
Genotypes = Annotated[
    Path | None,
    option(
        "FILE", "Markers: a table, PLINK, VCF, HapMap or BLUPF90. With --pedigree: single-step."
    ),
]
Shrink = Annotated[bool, Option("--shrink", help="Shrink the genomic relationships.")]
Ploidy = Annotated[int | None, option("N", "The ploidy, for dosages from 0 to N.", min=1)]
SexChromosomes = Annotated[
    bool, Option("--sex-chromosomes", help="Keep the markers that are not on autosomes.")
]
MarkersInRows = Annotated[
    bool, Option("--markers-in-rows", help="The genotype table has a marker in each row.")
]


def pedigree_in(file: Path | None, columns: str | None, groups: Any = False) -> "Pedigree | None":
    """Read the pedigree that ``--pedigree`` and ``--pedigree-columns`` name, if any."""
    if groups and not file:
        raise InputError("Genetic groups need --pedigree.")
    if columns is None:
        return bp.read_pedigree(file, groups=groups) if file else None
    if not file:
        raise InputError("--pedigree-columns needs --pedigree.")
    if len(names := split_names([columns])) != 3:
        raise InputError(f"--pedigree-columns takes three names, as id,sire,dam; not {columns!r}.")
    return bp.read_pedigree(file, id=names[0], sire=names[1], dam=names[2], groups=groups)


@dataclass(frozen=True)
class ModelOptions:
    """The data and the model."""

    data: Annotated[Path, Argument(metavar="DATA", help="A table with a record in each row.")]
    traits: Annotated[
        list[str],
        option(
            "A,B", "The columns to analyse: by heading, by number, or by a pattern such as 'wl*'."
        ),
    ]
    id: Annotated[
        str | None, option("COLUMN", "The individual, sire or family. Without it: no genetic term.")
    ] = None
    traits_by: Annotated[
        str | None,
        option(
            "COLUMN", "A long table: each level of the column makes a trait of each of --traits."
        ),
    ] = None
    join: Annotated[
        list[str] | None,
        option("A,B", "With --traits-by: rows that agree in these columns are one record."),
    ] = None
    no_join: Annotated[
        bool, Option("--no-join", help="With --traits-by: each row is a record, as a plot is.")
    ] = False
    pedigree: PedigreeFile = None
    pedigree_columns: PedigreeColumns = None
    groups: Annotated[
        bool,
        Option(
            "--groups",
            help="Fit genetic groups: the pedigree's codes for them, or its column group.",
        ),
    ] = False
    group_codes: Annotated[
        list[str] | None,
        option("A,B", "The parents that stand for genetic groups, if --groups cannot tell."),
    ] = None
    group_column: Annotated[
        str | None, option("COLUMN", "The pedigree's column with the group of unknown parents.")
    ] = None
    genotypes: Genotypes = None
    shrink: Shrink = False
    ploidy: Ploidy = None
    sex_chromosomes: SexChromosomes = False
    markers_in_rows: MarkersInRows = False
    relationship: Annotated[
        Path | None,
        option("FILE", "A relationship matrix: a labelled table, triplets or another program's."),
    ] = None
    inverse: Annotated[
        bool, Option("--inverse", help="--relationship holds the inverse of the matrix.")
    ] = False
    relationship_ids: Annotated[
        Path | None, option("FILE", "The IDs of a matrix that has none: a .fam file or a list.")
    ] = None
    genetic_scale: Annotated[
        float | None,
        option("X", "1 + f of --relationship, for heritability. Default: its mean diagonal."),
    ] = None
    family: Annotated[
        str | None,
        option(
            "KIND",
            "--id names families: half-sib, full-sib, clonal, or their relationship (2 if inbred).",
        ),
    ] = None
    individual: Annotated[
        str | None,
        option("COLUMN", "With --family: the members, where they have repeated records."),
    ] = None
    fixed: Annotated[
        list[str] | None,
        option(
            "FORMULA",
            "Fixed effects, such as 'sex + C(year)'. Repeat it as 'TRAIT ~ FORMULA' for a trait "
            "with a formula of its own.",
        ),
    ] = None
    shared: Annotated[
        str | None, option("FORMULA", "Further fixed effects, with one coefficient for all traits.")
    ] = None
    random: Annotated[
        list[str] | None, option("A,B:C", "Columns of further random effects, or interactions.")
    ] = None
    term: Annotated[
        list[str] | None,
        option("NAME,COLUMN,FILE", "A random term with its own matrix or pedigree. Repeatable."),
    ] = None
    term_traits: Annotated[
        list[str] | None,
        option("TERM=A,B", "The only traits of a further term, maternal or permanent. Repeatable."),
    ] = None
    maternal: Annotated[str | None, option("COLUMN", "The dams, for maternal genetic effects.")] = (
        None
    )
    dominance: Annotated[
        bool, Option("--dominance", help="Add dominance, from the pedigree or the genotypes.")
    ] = False
    spatial: Annotated[
        str | None, option("ROW,COLUMN[,BY]", "An AR1 × AR1 trend over the plots of each site.")
    ] = None
    no_nugget: Annotated[
        bool, Option("--no-nugget", help="Leave out the residual beside --spatial.")
    ] = False
    regression: Annotated[
        str | None, option("COLUMN", "Make the genetic and permanent terms regressions on this.")
    ] = None
    degree: Annotated[int | None, option("K", "The degree of its Legendre terms. Default: 2.")] = (
        None
    )
    range: Annotated[str | None, option("LOW,HIGH", "Its range. Default: that of the records.")] = (
        None
    )
    residual_by: Annotated[
        str | None, option("COLUMN", "A residual matrix for each level of this.")
    ] = None
    response: Annotated[
        list[str] | None,
        option(
            "TRAIT=KIND",
            "A trait that is binary, ordinal[:A,B,C], binomial:TRIALS, poisson[:EXPOSURE], "
            "hurdle[:EXPOSURE] or censored[:MARKS]. Repeatable.",
        ),
    ] = None
    link: Annotated[
        list[str] | None,
        option("TRAIT=logit", "The logit link, in place of the probit. Repeatable."),
    ] = None
    error_variance: Annotated[
        list[str] | None,
        option("TRAIT=COLUMN", "Each record's known error variance, on top of the residual."),
    ] = None
    no_residual: Annotated[
        list[str] | None,
        option("A,B", "Traits with no normal residual: counts, logits, or with --error-variance."),
    ] = None
    permanent: Annotated[
        bool, Option("--permanent", help="Add a permanent environment, for repeated records.")
    ] = False
    weights: Annotated[str | None, option("COLUMN", "The residual weight of each record.")] = None
    missing: Annotated[
        list[str] | None, option("CODES", "Codes for a missing value, such as 0,-999.")
    ] = None

    def build(self) -> "Model":
        """Read the files and return the model."""
        return bp.Model(self.data, **self.arguments())

    def arguments(self) -> dict[str, Any]:
        """Read any relationships, and return all that `Model` takes but the data."""
        from bayespen.model.response_settings import AllBut

        stated = assignments("--term-traits", "TERM=A,B", self.term_traits)
        acts = {name: split_names([text]) for name, text in stated.items()}
        bare = acts.get("spatial", ["*"]) if self.no_nugget else []
        if self.join and self.no_join:
            raise InputError("Give --join or --no-join, not both.")
        return {
            "traits": split_names(self.traits),
            "traits_by": self.traits_by,
            "join": False if self.no_join else split_names(self.join) or None,
            "id": self.id,
            "relationship": self._related(),
            "fixed": self._formulas(),
            "shared": self.shared,
            "random": self._random(acts),
            "permanent": self.permanent and acts.get("permanent", True),
            "weights": self.weights,
            "family": self.family,
            "individual": self.individual,
            "missing": split_names(self.missing),
            "regression": self._regression(),
            "residual_by": self.residual_by,
            "response": assignments("--response", "TRAIT=KIND", self.response),
            "link": assignments("--link", "TRAIT=logit", self.link),
            "error_variance": assignments("--error-variance", "TRAIT=COLUMN", self.error_variance),
            "residual": AllBut([*split_names(self.no_residual), *bare]),
        }

    def _random(self, acts: dict[str, list[str]]) -> list[Any]:
        stated = [[name, name, ""] for name in split_names(self.random)]
        for text in self.term or ():
            # The file's name may hold commas.
            parts = [part.strip() for part in text.split(",", 2)]
            if len(parts) < 3 or not all(parts):
                raise InputError(f"--term takes NAME,COLUMN,FILE; not {text!r}.")
            stated.append(parts)
        known = [name for name, *_ in stated]
        flags = "maternal", "permanent", "dominance", "spatial"
        known += [name for name in flags if getattr(self, name)]
        for name in sorted(set(acts) - set(known)):
            if name in ("genetic", "maternal", "permanent", "dominance", "residual") or not known:
                raise InputError(
                    f"--term-traits cannot restrict {name!r}: it is for the terms that --random, "
                    "--term, --maternal, --permanent, --dominance and --spatial add."
                )
            raise unknown("further random term", name, known)
        terms: list[Any] = [
            bp.Term(
                name,
                column,
                relationship=file or None,
                traits=acts.get(name),
            )
            if file or name in acts
            else name
            for name, column, file in stated
        ]
        return (
            terms
            + [bp.Dominance(traits=acts.get("dominance"))] * self.dominance
            + ([bp.Maternal(self.maternal, traits=acts.get("maternal"))] if self.maternal else [])
            + self._spatial(acts.get("spatial"))
        )

    def _spatial(self, traits: list[str] | None) -> list[Any]:
        if self.spatial is None:
            if self.no_nugget:
                raise InputError("--no-nugget needs --spatial.")
            return []
        if len(names := split_names([self.spatial])) not in (2, 3):
            raise InputError(f"--spatial takes ROW,COLUMN[,BY]; not {self.spatial!r}.")
        return [bp.Spatial(*names, traits=traits)]

    def _regression(self) -> Any:
        if self.regression is None:
            if self.degree is not None or self.range is not None:
                raise InputError("--degree and --range need --regression.")
            return None
        span: Any = numbers("--range", self.range) or None
        return bp.Legendre(self.regression, 2 if self.degree is None else self.degree, range=span)

    def _related(self) -> Any:
        names = ("shrink", "ploidy", "sex_chromosomes", "markers_in_rows")
        markers = {name: value for name in names if (value := getattr(self, name))}
        if markers and not self.genotypes:
            raise InputError(f"--{next(iter(markers)).replace('_', '-')} needs --genotypes.")
        if self.relationship and (self.pedigree or self.genotypes):
            raise InputError("--relationship goes with neither --pedigree nor --genotypes.")
        if self.group_codes and self.group_column:
            raise InputError("Give --group-codes or --group-column, not both.")
        groups = self.group_column or split_names(self.group_codes) or self.groups
        pedigree = pedigree_in(self.pedigree, self.pedigree_columns, groups)
        if self.relationship:
            return bp.read_relationship(
                self.relationship,
                ids=self.relationship_ids,
                genetic_scale=self.genetic_scale,
                inverse=self.inverse,
            )
        if self.relationship_ids or self.genetic_scale is not None or self.inverse:
            raise InputError(
                "--relationship-ids, --genetic-scale and --inverse need --relationship."
            )
        if not self.genotypes:
            return pedigree
        genomic = bp.genomic_relationship(self.genotypes, **markers)
        say(str(genomic))
        return genomic if pedigree is None else bp.single_step(pedigree, genomic)

    def _formulas(self) -> dict[str, str] | str | None:
        formulas: dict[str, str] = {}
        for text in self.fixed or ():
            left, formula = text.split("~", 1) if "~" in text else ("", text)
            for trait in split_names([left]) or [""]:
                if trait in formulas:
                    raise InputError(
                        f"--fixed gives two formulas for {trait or 'all traits'}. Join them with +."
                    )
                formulas[trait] = formula.strip()
        default = formulas.pop("", None)
        if not formulas:
            return default
        return {"*": default or "1", **formulas}
