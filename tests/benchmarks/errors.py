"""Standard errors from canonical blocks: their agreement with the dense ones, and their time."""

from dataclasses import replace

import numpy as np

import bayespen as bp
from bayespen.optimizer.problem import Problem
from bayespen.reml.canonical_errors import Canonical
from bayespen.reml.fitting import conclude, estimate, resolve_request
from tests.benchmarks.data import genomic_model
from tests.benchmarks.harness import Check, timed
from tests.samples import quietly


def with_gaps(model):
    """The same lines, of which every other one lacks the first trait."""
    records = model.records.copy()
    records.loc[::2, model.traits[0]] = np.nan
    return quietly(bp.Model, records, model.traits, "id", model.relationship)


def spread(ratios):
    return "{:.2f} ({:.2f} to {:.2f})".format(*np.nanquantile(ratios, [0.5, 0, 1]))


def agreement():
    complete = genomic_model(1000, 30)
    for name, model in {"complete": complete, "with gaps": with_gaps(complete)}.items():
        for penalty in None, "auto":
            fit = quietly(bp.fit, model, penalty, progress=False)
            blocks = Canonical.of(Problem.of(model), fit._matrices, fit.penalty)
            ratios = replace(fit, _covariance=blocks).errors / fit.errors
            shares, pairs = ratios["heritability"].data, ratios["genetic_correlation"].data
            yield Check(
                f"30 traits, {name}, {penalty or 'REML'}, blocks over dense: h² {spread(shares)}, "
                f"genetic correlations {spread(pairs)}; for the first trait, {shares[0]:.2f} and "
                f"{spread(pairs[0])}"
            )


def times():
    model = genomic_model(2000, 200)
    found, penalty, _ = estimate(model, Problem.of(model), *resolve_request("auto", None, None))
    fit, seconds = timed(quietly, conclude, found, penalty)
    tables = timed(lambda: fit.errors)[1]
    yield Check(
        f"auto, 200 traits: {seconds:.2f} s for the prior's share and notes, target 0.7; "
        f"{tables:.2f} s for every table of errors",
        seconds < 0.7,
    )


def run():
    yield from agreement()
    yield from times()
