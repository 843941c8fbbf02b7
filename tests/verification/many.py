"""Compare estimators at 50 and 200 traits, and predict wheat yields from markers and 250 bands.

    python -m tests.verification.many [50] [200] [spectra]

The simulated data are half sibs, 300 sires with 10 progeny each, from three populations with unit
phenotypic variances. One-trait REML gives the heritabilities alone, and two-trait REML the genetic
correlations of all pairs. Errors are those of a mean over replicates.

The spectra need BAYESPEN_REFERENCE_DATA. The bands were recorded in the environment E1, whose yield
is hidden in the seven trials of each fold in turn. Covariances are estimated without those yields.
A tuned ψ is chosen once, from the bands alone. The only fixed effects are means. To save time,
the estimators other than auto are fitted to the first fold only.
"""

import os
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import bayespen as bp
from bayespen.arrays import correlation, diagonal, outer
from bayespen.likelihood import engine_for
from bayespen.optimizer.problem import Problem
from bayespen.optimizer.structure import structure_of
from bayespen.reml.fitting import estimate, resolve_request
from bayespen.statistics.loss import entropy_loss
from bayespen.statistics.ratios import ratios
from bayespen.study.balanced import Samples
from bayespen.study.blocks import Plan, Task
from bayespen.study.cases import Case
from bayespen.study.estimates import methods_of
from bayespen.tuning.search import LARGEST
from tests.samples import quietly

SEED, DESIGN, REPLICATES = 29, (300, 10), {50: 10, 200: 3}
TUNED = ["log-eigen-both", "covariance-both", "correlation-both"]


def populations(size):
    """Yield a smooth spectrum, five factors with specific variances, and independent traits."""
    rng, places, unit = np.random.default_rng([SEED, size]), np.linspace(0, 1, size), np.eye(size)

    def case(name, heritabilities, genetic, residual):
        scales = outer(np.sqrt([heritabilities, 1.0 - heritabilities]))
        return Case(name, np.array([genetic, residual]) * scales)

    def smooth(reach, share):
        return share * np.exp(-np.abs(places - places[:, None]) / reach) + (1.0 - share) * unit

    def factors(share):
        loadings = rng.normal(size=(size, 5))
        return share * correlation(loadings @ loadings.T) + (1.0 - share) * unit

    waves = 0.4 + 0.2 * np.sin(2.0 * np.pi * places)
    yield case("smooth", waves, smooth(0.5, 0.98), smooth(0.1, 0.9))
    yield case("factors", rng.uniform(0.1, 0.6, size), factors(0.7), factors(0.4))
    yield case("independent", 0.05 + 0.75 * places, unit, unit)


def by_margins(y, traits):
    """Return the ratios of REML fits to each row of ``traits``, as replicates × rows × ratios."""
    squares = Samples.of(y).squares[:, :, traits[:, :, None], traits[:, None]].swapaxes(1, 2)
    fits = [Samples(own, *y.shape[1:3]).problem.unpenalized.matrices for own in squares]
    return ratios(np.array(fits))


def compared(case, replicates, design=DESIGN, seed=SEED):
    """Yield each method's figures for each replicate."""
    size = case.matrices.shape[-1]
    methods = methods_of(["auto", "beta-mild", "log-eigen-both"], (), ())
    # At 200 traits a search over ψ takes minutes for correlation-both, so it gets the largest ψ.
    if size < 200:
        methods += methods_of("correlation-both", (), ())[1:] + methods_of(TUNED, "CV3", ())[1:]
    else:
        methods += methods_of(TUNED[:2], "CV3", ())[1:] + methods_of(TUNED[2], LARGEST, ())[1:]
    plan, task = Plan(design, methods, False, seed), Task(case, 0, replicates)
    shares, pairs = np.split(ratios(case.matrices), [size])

    def errors(heritabilities=np.nan * shares, correlations=np.nan * pairs):
        return {
            "bias of h²": (heritabilities - shares).mean(axis=-1),
            "RMSE of h²": np.sqrt(((heritabilities - shares) ** 2).mean(axis=-1)),
            "RMSE of r": np.sqrt(((correlations - pairs) ** 2).mean(axis=-1)),
        }

    y = plan.records(task)
    yield "one-trait REML", errors(by_margins(y, np.arange(size)[:, None])[..., 0])
    twos = by_margins(y, np.transpose(np.tril_indices(size, -1)))
    yield "two-trait REML", errors(correlations=twos[..., 2])
    for method, found in zip(methods, plan.estimate(task)[0], strict=True):
        name = f"{method.penalty.name} {method.tuning}" if method.penalty else "REML"
        loss = {"loss of G": entropy_loss(case.matrices[0], found.matrices[:, 0])}
        rest = {"ψ": found.psi, "converged": 1.0 * found.converged}
        yield name, loss | errors(*np.split(ratios(found.matrices), [size], axis=-1)) | rest


def show(title, table):
    """Print the mean of each method's rows, with its standard error."""
    groups = table.groupby(level=0, sort=False)
    cells = groups.mean().map("{:.4g}".format) + groups.sem().map(" ({:.2g})".format)
    print(title, cells.replace("nan (nan)", "").to_string(), "", sep="\n", flush=True)


def simulated(size):
    for case in populations(size):
        rows = {name: pd.DataFrame(found) for name, found in compared(case, REPLICATES[size])}
        show(f"{size} traits, {case.name}", pd.concat(rows))


def estimated(model, penalty=None, psi=None, tuning=None):
    """Return ψ and the optimum, as `fit` finds them, without its standard errors."""
    found, chosen, _ = estimate(model, Problem.of(model), *resolve_request(penalty, psi, tuning))
    return np.nan if chosen is None else chosen.psi, found.optimum


def one_trait_heritabilities(model, single):
    """Fit each trait of a model by itself, as a stack of data sets for the model ``single``."""
    engine = engine_for(model.design)
    stack = replace(engine, y=np.ascontiguousarray(engine.y.T))
    return ratios(Problem.on(single, structure_of(single), stack).unpenalized.matrices)[:, 0]


def abilities(model, matrices, hidden):
    """Correlate hidden yields with their breeding values, and with their whole predictions."""
    genetic, residual = matrices / model.design.units
    found = bp.predict(model, covariances={"genetic": genetic, "residual": residual})
    values = found.breeding_values.loc[hidden["line"], "E1"].to_numpy()
    slopes = np.linalg.solve(residual[1:, 1:], residual[1:, 0])
    whole = values + found.residuals.reindex(hidden.index).to_numpy()[:, 1:] @ slopes
    table = pd.DataFrame({"breeding value": values, "with residual": whole}, hidden.index)
    table["yield"] = hidden["E1"]
    within = table - table.groupby(hidden["trial"]).transform("mean")
    return {
        **table.corr()["yield"][:2],
        **within.corr()["yield"][:2].add_suffix(", within trials"),
    }


def spectra():
    folder = Path(os.environ["BAYESPEN_REFERENCE_DATA"]) / "spectra"
    data = pd.read_csv(folder / "traits.csv.gz", dtype={"line": str})
    related = bp.genomic_relationship(folder / "genotypes.csv.gz")
    bands = [name for name in data if name.startswith("wl")]

    def model_of(table, traits):
        return quietly(bp.Model, table, traits, "line", related)

    complete = model_of(data, bands)
    alone = one_trait_heritabilities(complete, model_of(data, bands[0]))
    print(f"Median h² of the bands in one-trait fits: {np.median(alone):.3f}", flush=True)
    methods = {"REML": (None, None), "auto": ("auto", None)}
    psi = estimated(complete, "log-eigen-both", tuning="CV3")[0]
    methods |= {"log-eigen-both CV3": ("log-eigen-both", psi)}
    methods |= {"correlation-both": ("correlation-both", 100.0)}
    rows = {}
    for fold, hidden in data.groupby("fold"):
        seen = data.assign(E1=data["E1"].mask(data["fold"] == fold))
        single, joint = model_of(seen, ["E1"]), model_of(seen, ["E1", *bands])
        rows["markers alone", fold] = abilities(single, estimated(single)[1].matrices[0], hidden)
        for name, request in methods.items():
            if fold > 1 and name != "auto":
                continue
            psi, optimum = estimated(joint, *request)
            matrices = optimum.matrices[0]
            shares = (diagonal(matrices)[0] / diagonal(matrices).sum(axis=0))[1:]
            rows[name, fold] = abilities(joint, matrices, hidden) | {
                "median h²": np.median(shares),
                "RMS gap to one-trait h²": np.sqrt(np.mean((shares - alone) ** 2)),
                "ψ": psi,
                "converged": float(optimum.converged[0]),
            }
        print(pd.DataFrame(rows).T.xs(fold, level=1).round(3).to_string(), flush=True)
    show("Correlations with the hidden yields, over four folds", pd.DataFrame(rows).T)


if __name__ == "__main__":
    for name in sys.argv[1:] or [*REPLICATES, "spectra"]:
        spectra() if name == "spectra" else simulated(int(name))
