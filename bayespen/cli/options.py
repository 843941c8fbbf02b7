"""The options that commands share, each declared once."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import bayespen as bp
from bayespen.errors import InputError

if TYPE_CHECKING:
    from bayespen.model import Model

DEFAULT_PENALTY = "correlation-both"


def _option(metavar: str, text: str, **more: Any) -> Any:
    return Option(metavar=metavar, help=text, show_default=False, **more)


def _names(lists: list[str] | None) -> list[str]:
    return [name.strip() for text in lists or () for name in text.split(",") if name.strip()]


@dataclass(frozen=True)
class ModelOptions:
    """The data and the model."""

    data: Annotated[Path, Argument(metavar="DATA", help="A table with a record in each row.")]
    traits: Annotated[list[str], _option("A,B", "The columns to analyse.")]
    id: Annotated[str, _option("COLUMN", "The column with the individual, sire or family.")]
    pedigree: Annotated[Path | None, _option("FILE", "A table of individual, sire and dam.")] = None
    family: Annotated[
        str | None,
        _option("KIND", "--id names families: half-sib, full-sib, clonal or their relationship."),
    ] = None
    fixed: Annotated[
        list[str] | None,
        _option(
            "FORMULA",
            "Fixed effects, such as 'sex + C(year)'. Repeat it as 'TRAIT ~ FORMULA' for a trait "
            "with a formula of its own.",
        ),
    ] = None
    random: Annotated[list[str] | None, _option("A,B", "Columns of further random effects.")] = None
    permanent: Annotated[
        bool, Option("--permanent", help="Add a permanent environment, for repeated records.")
    ] = False
    weights: Annotated[str | None, _option("COLUMN", "The residual weight of each record.")] = None
    missing: Annotated[
        list[str] | None, _option("CODES", "Codes for a missing trait, such as 0,-999.")
    ] = None

    def build(self) -> "Model":
        """Read the files and return the model."""
        return bp.Model(
            self.data,
            _names(self.traits),
            self.id,
            self.pedigree,
            self._formulas(),
            _names(self.random),
            permanent=self.permanent,
            weights=self.weights,
            family=self.family,
            missing=_names(self.missing),
        )

    def _formulas(self) -> dict[str, str] | str | None:
        formulas: dict[str, str] = {}
        for text in self.fixed or ():
            left, formula = text.split("~", 1) if "~" in text else ("", text)
            for trait in _names([left]) or [""]:
                if trait in formulas:
                    raise InputError(
                        f"--fixed gives two formulas for {trait or 'all traits'}. Join them with +."
                    )
                formulas[trait] = formula.strip()
        shared = formulas.pop("", None)
        if not formulas:
            return shared
        return {**dict.fromkeys(_names(self.traits), shared or "1"), **formulas}


@dataclass(frozen=True)
class PenaltyOptions:
    """The penalty, which is also the prior, and the rank."""

    penalty: Annotated[
        str | None, _option("NAME", "The penalty or prior, such as correlation-both or log-eigen.")
    ] = None
    psi: Annotated[
        str | None, _option("X[,Y]", "Its strength; or two, for the genetic and residual parts.")
    ] = None
    tuning: Annotated[
        str | None,
        _option("RULE", "The rule that chooses the strength, such as CV3. Default: L5%."),
    ] = None
    validation: Annotated[
        Path | None, _option("FILE", "Choose the strength on these other records (rule V1).")
    ] = None
    rank: Annotated[
        int | None, _option("R", "The rank of the genetic matrix, in `fit`.", min=1)
    ] = None

    def request(self, inputs: ModelOptions, default: str | None = None) -> dict[str, Any]:
        """Return the penalty's arguments for `fit` or `sample`, checked before any work."""
        from bayespen.reml.fitting import resolve_request

        try:
            numbers = [] if self.psi is None else [float(part) for part in self.psi.split(",")]
        except ValueError:
            raise InputError(f"--psi takes a number, or two as 4,2.5; not {self.psi!r}.") from None
        psi = numbers[0] if len(numbers) == 1 else numbers or None
        rule: Any = self.tuning
        if self.validation is not None:
            name = (rule or "V1").casefold()
            if name not in ("v1", "v1-separate"):
                raise InputError(f"--validation goes with the rule V1, not {rule}.")
            other = replace(inputs, data=self.validation).build()
            rule = bp.tuning.ValidationSet(other, separate=name != "v1")
        resolve_request(self.penalty or default, psi, rule)
        return {"penalty": self.penalty or default, "psi": psi, "tuning": rule}

    def require_full_rank(self, model: "Model") -> None:
        """Refuse a rank that the posterior would have to ignore."""
        if self.rank not in (None, len(model.traits)):
            raise InputError("The posterior has full rank. Use --rank with `bayespen fit`.")


@dataclass(frozen=True)
class SamplerOptions:
    """The length of the chains."""

    draws: Annotated[int | None, _option("N", "Draws kept from each chain.", min=1)] = None
    tune: Annotated[int | None, _option("N", "Warm-up steps of each chain.", min=1)] = None
    chains: Annotated[int, _option("N", "The number of chains. Default: 4.", min=1)] = 4


@dataclass(frozen=True)
class RunOptions:
    """What every command takes."""

    seed: Annotated[int | None, _option("N", "Makes any random draws repeatable.", min=0)] = None
    json: Annotated[bool, Option("--json", help="Print one JSON object, not tables.")] = False
    out: Annotated[
        Path | None,
        _option("FOLDER", "Also write results.json, estimates.csv and comparison.png here."),
    ] = None
