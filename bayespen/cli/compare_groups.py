"""The command ``compare-groups``."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import bayespen as bp
from bayespen.cli.messages import working
from bayespen.cli.model_options import ModelOptions
from bayespen.cli.options import (
    DEFAULT_PENALTY,
    RunOptions,
    SamplerOptions,
    StructureOptions,
    WorkerOptions,
)
from bayespen.cli.output import check_folder, deliver
from bayespen.cli.values import numbers, option, split_names
from bayespen.errors import InputError, some, unknown, warn_of

if TYPE_CHECKING:
    import pandas as pd

    from bayespen.comparison.groups.result import GroupComparison
    from bayespen.model import Model

# A column with more levels than this is taken for a mistake, such as a covariate or the IDs.
_MOST_GROUPS = 50


@dataclass(frozen=True)
class Split:
    """The groups of records."""

    by: Annotated[str, option("COLUMN", "Each level of this is a group, with a model of its own.")]
    levels: Annotated[
        list[str] | None, option("A,B", "The levels to compare, in order. Default: all.")
    ] = None

    def tables(self, frame: "pd.DataFrame", missing: list[str]) -> dict[str, "pd.DataFrame"]:
        """Return each group's rows, and warn of any that have no group."""
        from bayespen.display import count
        from bayespen.model.columns import as_factor
        from bayespen.relationship.labels import find_column

        by = find_column(self.by, frame.columns, "the data")
        factor = as_factor(frame[by])
        factor = factor.remove_categories(factor.categories.intersection(missing))
        levels = list(dict.fromkeys(split_names(self.levels))) or list(factor.categories)
        for level in levels:
            if level not in factor.categories:
                raise unknown("level", level, factor.categories, repr(by))
        if not 2 <= len(levels) <= _MOST_GROUPS:
            raise InputError(
                f"--by needs from 2 to {_MOST_GROUPS} groups, and {by!r} gives {len(levels):,}: "
                f"{some(levels)}."
            )
        if gaps := int(factor.isna().sum()):
            warn_of([f"Left out: {count(gaps, 'record')} with no {by!r}."])
        return {level: frame[factor == level] for level in levels}

    def models(self, inputs: ModelOptions) -> dict[str, "Model"]:
        """Read the files once, and give each group the same model."""
        from bayespen.comparison.groups.matching import in_group
        from bayespen.model.data import load
        from bayespen.model.notes import Notes

        given = inputs.arguments()
        frame, settings, _ = load(inputs.data, given, Notes())
        tables = self.tables(frame, split_names(inputs.missing))

        def built(**changes: Any) -> dict[str, "Model"]:
            # A long table has been made wide already.
            wide: dict[str, Any] = {"traits_by": None, "join": None}
            models, arguments = {}, given | settings.to_dict() | wide | changes
            for name, rows in tables.items():
                with in_group(name, " (whose rows are counted alone)"):
                    models[name] = bp.Model(rows, **arguments)
            return models

        models = built()
        if settings.regression is None or settings.regression.range:
            return models
        # Coefficients compare only on the same range.
        ends = [end for model in models.values() for end in model.settings["regression"].range]
        return built(regression=replace(settings.regression, range=(min(ends), max(ends))))


@dataclass(frozen=True)
class GroupOptions:
    """What is compared, and how."""

    replicates: Annotated[
        int, option("N", "Data sets simulated with one G. Default: 1000.", min=0)
    ] = 1000
    statistics: Annotated[
        list[str] | None,
        option("A,B", "Differences to give. Default: genetic, heritability, genetic_correlation."),
    ] = None
    standardize: Annotated[
        str, option("NAME", "The traits' common scale: phenotypic (the default), mean or none.")
    ] = "phenotypic"
    dimensions: Annotated[
        int | None, option("K", "The size of each group's subspace. Default: half the traits.")
    ] = None
    no_posterior: Annotated[
        bool, Option("--no-posterior", help="Do not sample the groups' posteriors.")
    ] = False
    penalty: Annotated[str, option("NAME", "Their prior. Default: auto.")] = DEFAULT_PENALTY
    psi: Annotated[str | None, option("X[,Y]", "Its strength.")] = None
    tuning: Annotated[str | None, option("RULE", "Or the rule that chooses that.")] = None

    def chosen(self) -> dict[str, Any]:
        """Return the arguments that `bayespen.compare_groups` takes."""
        given, psi = asdict(self), numbers("--psi", self.psi)
        given["posterior"] = not given.pop("no_posterior")
        given["psi"] = psi[0] if len(psi) == 1 else psi or None
        if names := split_names(given.pop("statistics")):
            given["statistics"] = names
        return given


def _write_page(path: Path, result: "GroupComparison") -> None:
    """Write the results with every figure, and each group's model and estimates."""
    import html

    from bayespen.report import page

    figures = "".join(page.image(result.plot(kind), f"The {kind}") for kind in result._kinds)
    chapters = [("Results", result._repr_html_()), ("Figures", figures)]
    for name, model in result._models.items():
        own = {"reml": result.fits.get(name), "posterior": result.posteriors.get(name)}
        estimates = bp.compare(**{kind: each for kind, each in own.items() if each is not None})
        chapters.append(
            (html.escape(f"Group {name}"), model._repr_html_() + estimates._repr_html_())
        )
    page.write(path, chapters, "" if result.converged else result.notes[0])


def compare_groups(
    inputs: ModelOptions,
    split: Split,
    options: GroupOptions,
    shape: StructureOptions,
    sampler: SamplerOptions,
    pool: WorkerOptions,
    run: RunOptions,
) -> None:
    """Test whether populations, sexes or treatments share one G.

    Each group gets the same model. Data sets are simulated with one G for all, and refitted.
    """
    check_folder(run)
    with working():
        chosen, models = options.chosen(), split.models(inputs)
        result = bp.compare_groups(
            models,
            **chosen,
            **asdict(sampler),
            structure=shape.chosen,
            seed=run.seed,
            workers=pool.chosen,
        )
    shown = [part for name, model in models.items() for part in (f"Group {name!r}", model)]
    deliver(run, None, {}, result, [*shown, result], page=lambda path: _write_page(path, result))
