"""``bayespen fit``."""

from dataclasses import dataclass
from typing import Annotated

import bayespen as bp
from bayespen.cli.messages import working
from bayespen.cli.options import ModelOptions, PenaltyOptions, RunOptions, option
from bayespen.cli.output import check_folder, deliver
from bayespen.errors import InputError, unknown


@dataclass(frozen=True)
class EstimatorOptions:
    """Another estimator than REML."""

    estimator: Annotated[
        str | None, option("NAME", "adaptive: shrinks by itself, with no penalty or tuning.")
    ] = None


def fit(
    inputs: ModelOptions, penalty: PenaltyOptions, other: EstimatorOptions, run: RunOptions
) -> None:
    """Estimate by REML, penalized if --penalty is given."""
    check_folder(run)
    if other.estimator not in (None, "adaptive"):
        raise unknown("estimator", other.estimator, ["adaptive"])
    if other.estimator and penalty != PenaltyOptions():
        raise InputError("--estimator adaptive takes no penalty, psi, tuning or rank.")
    with working():
        request = penalty.request(inputs)
        model = inputs.build()
        if other.estimator:
            result = bp.adaptive(model, seed=run.seed or 0)
        else:
            result = bp.fit(model, **request, rank=penalty.rank)
        results = {other.estimator or ("map" if request["penalty"] else "reml"): result}
        comparison = bp.compare(**results)
    deliver(run, model, results, comparison, [model, result])
