"""``bayespen fit``."""

import bayespen as bp
from bayespen.cli.messages import working
from bayespen.cli.options import ModelOptions, PenaltyOptions, RunOptions
from bayespen.cli.output import check_folder, deliver


def fit(inputs: ModelOptions, penalty: PenaltyOptions, run: RunOptions) -> None:
    """Estimate by REML, penalized if --penalty is given."""
    check_folder(run)
    with working():
        request = penalty.request(inputs)
        model = inputs.build()
        result = bp.fit(model, **request, rank=penalty.rank)
        results = {"map" if request["penalty"] else "reml": result}
        comparison = bp.compare(**results)
    deliver(run, model, results, comparison, [model, result])
