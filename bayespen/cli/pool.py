"""The command ``pool``."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import bayespen as bp
from bayespen.cli.messages import say, working
from bayespen.cli.options import RunOptions
from bayespen.cli.output import check_folder
from bayespen.cli.values import numbers, option


@dataclass(frozen=True)
class PoolOptions:
    """The parts, their weights, and the penalty."""

    parts: Annotated[
        list[Path],
        Argument(
            metavar="FILE...",
            help="Saved fits, such as reml.nc, or their JSON; or tables with the columns part, "
            "term, first, second, estimate and perhaps weight.",
        ),
    ]
    weights: Annotated[
        str | None, option("X,Y,...", "The records that each part counts as. Default: its own.")
    ] = None
    penalty: Annotated[str | None, option("NAME", "Any that `fit` takes, such as auto.")] = None
    psi: Annotated[str | None, option("X[,Y]", "Its strength, as in `fit`.")] = None
    tuning: Annotated[
        str | None, option("RULE", "What chooses it: L5% (default), L10% or hyperprior.")
    ] = None
    complete: Annotated[
        bool, Option("--complete", help="Fill in the covariances that no part has.")
    ] = False


def pool(options: PoolOptions, run: RunOptions) -> None:
    """Pool estimates for overlapping traits into positive definite matrices.

    With --out, the file pooled.json serves `predict` as --covariances.
    """
    check_folder(run)
    with working():
        from bayespen.io.export import json_text, write_csv, write_json

        psi = numbers("--psi", options.psi)
        result = bp.pool(
            options.parts,
            options.penalty,
            weights=numbers("--weights", options.weights) or None,
            psi=psi[0] if len(psi) == 1 else psi or None,
            tuning=options.tuning,
            complete=options.complete,
        )
    try:
        print(json_text(result.to_dict()) if run.json else result, flush=True)
    finally:
        if run.out is not None:
            write_json(result.to_dict(), run.out / "pooled.json")
            write_csv(result.to_frame(), run.out / "pooled.csv")
            say(f"Wrote pooled.json and pooled.csv to {run.out}.")
