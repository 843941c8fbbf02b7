"""`auto` and `adaptive` against REML and `correlation-both`, on each family of populations.

"points" judges the estimates, "intervals" the posterior, and "meyer" repeats the paper's own
setting. Every population has equal weight. The exit status is 1 if a target is missed.
"""

import argparse
import sys

import numpy as np
import pandas as pd

import bayespen as bp
from bayespen.arrays import pooled
from bayespen.likelihood import engine_for
from bayespen.parallel import run_tasks
from bayespen.statistics.ratios import ratio_errors, ratios
from bayespen.statistics.variables import as_dataset, matrices_of
from bayespen.study.blocks import Plan, Task
from tests.benchmarks.harness import reference_folder
from tests.samples import quietly
from tests.verification.families import FAMILIES, TEST_SETS, settings

# Replicates of each population: for half sibs, and on a real design.
POINTS, INTERVALS = (60, 40), (12, 40)
# Where an evaluation takes this many operations, a posterior takes minutes, so there are fewer.
COSTLY, FEWER = 1e9, 16
ESTIMATORS = ["reml", "auto", "correlation-both", "adaptive"]
RMSE = ["rmse_heritability", "rmse_genetic_correlation"]


def _study(cases, **options):
    """Return a row for each case, estimator and matrix."""
    study = bp.run_study(cases, ESTIMATORS[1:3], (), "adaptive", progress=False, **options)
    table = study.to_frame(by_case=True)
    return table.assign(estimator=table["penalty"].replace("", None).fillna(table["estimator"]))


def _points_of(setting):
    real = isinstance(setting.design, bp.Model)
    design = {"design" if real else "sires": setting.design}
    table = _study([setting.case], replicates=POINTS[real], workers=1, **design)
    return table.assign(traits=setting.case.matrices.shape[-1])


def _judge_points(table):
    prial = table.pivot(index="case", columns=["matrix", "estimator"], values="prial")
    means = table.groupby("estimator")
    rmse = np.sqrt(means[RMSE].apply(lambda rows: (rows**2).mean()))
    response = means["index_response"].mean()
    return pd.Series(
        {
            "G": prial["genetic", "auto"].mean(),
            "G, correlation-both": prial["genetic", "correlation-both"].mean(),
            "worst": prial["genetic", "auto"].min(),
            "worst, correlation-both": prial["genetic", "correlation-both"].min(),
            "E": prial["residual", "auto"].mean(),
            "P": prial["phenotypic", "auto"].mean(),
            **dict(zip(("RMSE h²", "RMSE r"), rmse.loc["auto"] / rmse.loc["reml"], strict=True)),
            "response": response["auto"] - response["reml"],
            "G, adaptive": prial["genetic", "adaptive"].mean(),
            "E, adaptive": prial["residual", "adaptive"].mean(),
            "P, adaptive": prial["phenotypic", "adaptive"].mean(),
            "failed": table.query("matrix == 'genetic' and estimator == 'auto'")["failed"].sum(),
        }
    )


def _points_met(found):
    auto = found["G"] >= found["G, correlation-both"] and found["worst"] >= -15 and found["P"] >= -3
    useful = max(found["RMSE h²"], found["RMSE r"]) <= 1 and found["response"] >= 0
    adaptive = found["G, adaptive"] > found["G, correlation-both"] and found["P, adaptive"] >= -10
    return auto and useful and adaptive


def _covers_and_width(truth, low, high):
    return 100.0 * ((low <= truth) & (truth <= high)), high - low


def _intervals_of(setting):
    """Return a row for each replicate: coverage and width, then REML's, for h² and for r."""
    real, size = isinstance(setting.design, bp.Model), setting.case.matrices.shape[-1]
    plan, rows = Plan(setting.design if real else (setting.design, 10), [], True, 1), []
    truth, least = ratios(setting.case.matrices * plan.units), np.full(size * (size + 1) // 2, -1.0)
    least[:size] = 0.0
    costly = real and engine_for(setting.design.design).operations > COSTLY
    task = Task(setting.case, 0, FEWER if costly else INTERVALS[real])
    for seed, y in enumerate(plan.records(task)):
        model = quietly(plan.model, y)
        tree = quietly(
            bp.sample, model, "auto", draws=500, tune=120, chains=1, seed=seed, progress=False
        )
        draws = ratios(pooled(matrices_of(as_dataset(tree))) * model.design.units)
        low, high = np.quantile(draws, [0.025, 0.975], axis=0, method="median_unbiased")
        reml = quietly(bp.fit, model)
        centre, reach = (
            ratios(reml._matrices),
            1.96 * ratio_errors(reml._matrices, reml._covariance, model.design.components),
        )
        plain = np.fmax(centre - reach, least), np.fmin(centre + reach, 1.0)
        found = np.vstack([_covers_and_width(truth, low, high), _covers_and_width(truth, *plain)])
        rows.append([*found[:, :size].mean(axis=1), *found[:, size:].mean(axis=1)])
    kinds = ("coverage", "width", "REML's coverage", "REML's width")
    names = [f"{kind} {of}" for of in ("h²", "r") for kind in kinds]
    return pd.DataFrame(rows, columns=names).assign(case=setting.case.name, traits=size)


def _judge_intervals(table):
    cases, found = table.groupby("case"), {}
    means, errors = cases.mean().mean(), np.sqrt((cases.sem() ** 2).sum()) / len(cases)
    for of in ("h²", "r"):
        found[f"coverage {of}"] = means[f"coverage {of}"]
        found[f"error {of}"] = errors[f"coverage {of}"]
        found[f"width {of}"] = means[f"width {of}"] / means[f"REML's width {of}"]
        found[f"REML's coverage {of}"] = means[f"REML's coverage {of}"]
    return pd.Series(found)


def _intervals_met(found):
    return all(
        found[f"coverage {of}"] >= 92 and found[f"error {of}"] < 1 and found[f"width {of}"] <= 1
        for of in ("h²", "r")
    )


PARTS = {
    "points": (_points_of, _judge_points, _points_met),
    "intervals": (_intervals_of, _judge_intervals, _intervals_met),
}


def on_families(part, options):
    (measure, judge, is_met), met, tables = PARTS[part], True, []
    for family in options.families:
        if family == "real" and reference_folder() is None:
            print("Skipping real: BAYESPEN_REFERENCE_DATA is not set.")
            continue
        number = TEST_SETS[part][family == "real"] if options.set is None else options.set
        # The slowest go first, so that no core is left to finish alone.
        tasks = settings(family, number, reference_folder())
        tasks.sort(key=lambda setting: -setting.case.matrices.size)
        done = dict(run_tasks(measure, tasks, workers=options.workers))
        tables.append(table := pd.concat([done[k] for k in range(len(tasks))], ignore_index=True))
        met &= (verdict := is_met(found := judge(table)))
        print(f"{family}: {found.round(3).to_dict()}: {'met' if verdict else 'MISSED'}", flush=True)
        if family == "real":
            print(
                pd.DataFrame({k: judge(rows) for k, rows in table.groupby("case")})
                .round(2)
                .to_string()
            )
    by_traits = {size: judge(rows) for size, rows in pd.concat(tables).groupby("traits")}
    print(f"By number of traits:\n{pd.DataFrame(by_traits).round(2)}", flush=True)
    return met


def on_meyer(options):
    met = True
    for traits, target in ((5, 76), (9, 80)):
        table = _study(f"meyer-{traits}", replicates=POINTS[0], workers=options.workers)
        found = _judge_points(table)
        print(f"{traits} traits, 100 sires: {found.round(2).to_dict()}", flush=True)
        met &= found["G, adaptive"] >= target and found["P, adaptive"] >= -10
    return met


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*PARTS, "meyer"])
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=FAMILIES)
    parser.add_argument("--set", type=int)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    met = [on_families(p, options) if p in PARTS else on_meyer(options) for p in options.parts]
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
