"""The options that commands share, each declared once."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import bayespen as bp
from bayespen.cli.model_options import ModelOptions
from bayespen.cli.values import assignments, numbers, option
from bayespen.errors import InputError

if TYPE_CHECKING:
    from bayespen.model import Model

DEFAULT_PENALTY, DEFAULT_TO_TUNE = "auto", "correlation-both"


@dataclass(frozen=True)
class PenaltyOptions:
    """The penalty, which is also the prior, and the rank."""

    penalty: Annotated[
        str | None,
        option(
            "NAME",
            "The penalty or prior: auto (needs no tuning), correlation, covariance, log-eigen "
            "(each also -both), eigen, "
            "beta-range, beta-moments(-range), beta-order(-smooth, -ascending), beta-mild, "
            "hierarchical, inverse-wishart or lkj.",
        ),
    ] = None
    psi: Annotated[
        str | None, option("X[,Y]", "Its strength; or two, for the genetic and residual parts.")
    ] = None
    tuning: Annotated[
        str | None,
        option(
            "RULE",
            "The rule that chooses the strength: L5% (default), L10%, CV3, CV5-separate and so on. "
            "hyperprior gives it a prior, and sums it out.",
        ),
    ] = None
    validation: Annotated[
        Path | None, option("FILE", "Choose the strength on these other records (rule V1).")
    ] = None
    rank: Annotated[int | None, option("R", "The rank of the genetic matrix, in `fit`.", min=1)] = (
        None
    )

    def request(self, inputs: ModelOptions, needed: bool = False) -> dict[str, Any]:
        """Return the penalty's arguments for `fit` or `sample`, checked before any work."""
        from bayespen.reml.fitting import resolve_request

        given = numbers("--psi", self.psi)
        psi = given[0] if len(given) == 1 else given or None
        rule: Any = self.tuning
        if self.validation is not None:
            name = (rule or "V1").casefold()
            if name not in ("v1", "v1-separate"):
                raise InputError(f"--validation goes with the rule V1, not {rule}.")
            other = replace(inputs, data=self.validation).build()
            rule = bp.tuning.ValidationSet(other, separate=name != "v1")
        penalty = self.penalty
        if needed and not penalty:
            penalty = DEFAULT_PENALTY if psi is None and rule is None else DEFAULT_TO_TUNE
        resolve_request(penalty, psi, rule)
        return {"penalty": penalty, "psi": psi, "tuning": rule}

    def require_full_rank(self, model: "Model") -> None:
        """Refuse a rank that the posterior would have to ignore."""
        if self.rank not in (None, model.design.components.order):
            raise InputError("The posterior has full rank. Use --rank with `bayespen fit`.")


@dataclass(frozen=True)
class StructureOptions:
    """The structure of the covariance matrices."""

    structure: Annotated[
        list[str] | None,
        option(
            "TERM=KIND", "Make a matrix diagonal or factor-analytic-K, for K factors. Repeatable."
        ),
    ] = None

    @property
    def chosen(self) -> dict[str, str]:
        """The argument that `bayespen.fit` takes."""
        return assignments("--structure", "TERM=KIND", self.structure)


@dataclass(frozen=True)
class SearchOptions:
    """Where the search for a maximum starts and stops."""

    start: Annotated[
        Path | None, option("FILE", "Starting values: a saved fit, such as reml.nc, or its JSON.")
    ] = None
    max_iterations: Annotated[
        int | None, option("N", "Stop each search after so many iterations. Default: 400.", min=1)
    ] = None

    def chosen(self) -> dict[str, Any]:
        """Return the arguments that `bayespen.fit` takes."""
        given: dict[str, Any] = {}
        if self.start is not None:
            from bayespen.store.files import read_covariances

            given["start"] = read_covariances(self.start).matrices
        if self.max_iterations is not None:
            given["max_iterations"] = self.max_iterations
        return given


@dataclass(frozen=True)
class SamplerOptions:
    """How the chains run."""

    draws: Annotated[int | None, option("N", "Draws kept from each chain.", min=1)] = None
    tune: Annotated[int | None, option("N", "Warm-up steps of each chain.", min=1)] = None
    chains: Annotated[int, option("N", "The number of chains. Default: 4.", min=1)] = 4
    target_accept: Annotated[
        float | None,
        option("X", "NUTS's acceptance rate; raise it if draws diverge. Default: 0.85 or 0.92."),
    ] = None
    exact: Annotated[
        bool, Option("--exact", help="Run NUTS on the exact likelihood, with no surrogate for it.")
    ] = False


@dataclass(frozen=True)
class WorkerOptions:
    """Where parallel work runs."""

    workers: Annotated[
        str | None, option("N|ADDRESS", "Processes, or a Dask scheduler. Default: all cores.")
    ] = None

    @property
    def chosen(self) -> int | str | None:
        """The argument that `bayespen.parallel.run_tasks` takes."""
        text = self.workers
        return int(text) if text and text.lstrip("-").isdecimal() else text


@dataclass(frozen=True)
class RunOptions:
    """What every command takes."""

    seed: Annotated[int | None, option("N", "Makes any random draws repeatable.", min=0)] = None
    json: Annotated[bool, Option("--json", help="Print one JSON object, not tables.")] = False
    out: Annotated[
        Path | None,
        option("FOLDER", "Also write a report, tables and the saved results here."),
    ] = None
