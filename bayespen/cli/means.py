"""The options ``--means`` and ``--wald``, and the heritability of a variety's mean."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from typer import Option

import bayespen as bp
from bayespen.cli.messages import say
from bayespen.cli.values import option, split_names
from bayespen.errors import InputError

if TYPE_CHECKING:
    from bayespen.model import Model

# The heritability of a variety's mean comes unasked if it takes fewer operations than this.
_CHEAP = 2e10


class Further(NamedTuple):
    """What joins a fit or a posterior: objects to print, keys of the JSON, and tables by file."""

    shown: Sequence[object] = ()
    content: dict[str, Any] = {}  # noqa: RUF012
    tables: dict[str, Any] = {}  # noqa: RUF012

    def write(self, folder: Path) -> None:
        """Write the tables."""
        for name, table in self.tables.items():
            bp.write_csv(table, folder / name)


@dataclass(frozen=True)
class MeansOptions:
    """The factors whose means are wanted."""

    means: Annotated[
        list[str] | None,
        option("A,B:C", "Predicted means of these factors, fixed or random, with their SEDs."),
    ] = None

    def check(self, model: "Model") -> None:
        """Refuse a factor that the model lacks, before the work."""
        for term in split_names(self.means):
            from bayespen.prediction.means import Levels

            Levels.of(model, term)

    def of(self, source: Any, model: "Model") -> Further:
        """Return the means from a fit or a posterior."""
        import pandas as pd

        if not (found := [bp.means(source, term, model) for term in split_names(self.means)]):
            return Further()
        table = pd.concat([each.to_frame().assign(term=each.term) for each in found])
        table = table[["term", *table.columns[:-1]]].reset_index(drop=True)
        content = {each.term: each.to_dict() for each in found}
        return Further(found, {"means": content}, {"means.csv": table})


@dataclass(frozen=True)
class TrialOptions(MeansOptions):
    """The same, and the tests that only a fit has."""

    wald: Annotated[bool, Option("--wald", help="Test each fixed term.")] = False

    def check(self, model: "Model") -> None:
        """Refuse tests too, if there is nothing to test."""
        super().check(model)
        if self.wald:
            from bayespen.prediction.wald import fixed_terms

            fixed_terms(model)

    def of(self, source: Any, model: "Model") -> Further:
        """Return the tests, the means, and the heritability of replicated varieties' means."""
        from bayespen.display import Section, encodable, to_text

        shown, content, tables = super().of(source, source.model)
        if self.wald:
            tests = bp.wald(source)
            shown, content = [tests, *shown], {**content, "wald": tests.to_dict()}
            tables = {**tables, "wald.csv": tests.to_frame()}
        if (shares := _of_varieties(source, shown)) is not None:
            content = {**content, "mean_heritability": shares.to_dict()["heritability"]}
            if shares not in shown:
                title = f"Heritability of the mean of a level of {shares.term}"
                section = Section(title, shares.heritability.to_frame(""))
                shown = [encodable(to_text([section])), *shown]
        return Further(shown, content, tables)


def _of_varieties(fit: Any, made: Sequence[Any]) -> Any:
    """Return the means of the IDs, if those are replicated varieties and it costs little."""
    design, settings = fit.model.design, fit.model._settings
    if settings.id is None or settings.relatedness < 1.0:
        return None
    found = next((each for each in made if getattr(each, "term", None) == settings.id), None)
    if found is None:
        size, traits = len(design.genetic.in_use()[0]), design.y.shape[1]
        equations = design.x.shape[1] + sum(len(term.levels) for term in design.terms)
        varieties = settings.family is not None or not design.genetic.related
        cheap = equations * traits**2 * (size**2 + 100.0 * traits**2) < _CHEAP
        if not (varieties and cheap and size < len(design.y)) or design.responses or settings.along:
            return None
        try:
            found = bp.means(fit, settings.id)
        except InputError as error:
            say(f"Warning: the heritability of a variety's mean is unknown. {error}")
            return None
    return None if found.heritability is None else found
