"""Repeat Tables 3 to 5 and Figures 1 to 6 of Meyer (2011).

Tables are printed as Markdown, with the paper's values in brackets, and figures are written under
--out. Finished work is kept there, so a stopped run resumes. The exit status is 1 unless every
genetic PRIAL of Table 3 is within 3 points of the paper's, with a median difference of at most 1.
"""

import argparse
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import bayespen as bp
from tests.verification import meyer_figures, meyer_folds
from tests.verification.meyer_published import (
    BIASED,
    FIRST_HERITABILITY,
    PENALTIES,
    RULES,
    TABLE_3,
    TABLE_4,
    TABLE_5,
)

SIRES = (50, 100, 150, 200, 300, 400, 600, 1000)
BY_SIZE = ("log-eigen-both", "beta-moments", "correlation-both")


class Runs:
    """The studies, each run when it is first needed."""

    def __init__(self, options):
        self.options, self.run = options, cache(self._run)

    def _run(self, traits, penalties, rules, replicates, sires=100):
        where = {"workers": self.options.workers, "checkpoint": self.options.out / "blocks"}
        study = bp.run_study(
            f"meyer-{traits}", penalties, rules, sires=sires, replicates=replicates, **where
        )
        failed, fits = (~study.data["converged"]).sum().item(), study.data["converged"].size
        print(f"<!-- {traits} traits, {sires} sires, {rules}: {failed} of {fits} unconverged -->")
        return study

    def main(self, traits):
        return self.run(traits, "all", ("Vinf", "L5%"), self.options.main_replicates)

    def five(self, penalties, rules, sires=100):
        return self.run(5, penalties, rules, self.options.replicates, sires)

    def table(self, traits):
        studies = [self.main(traits), *([self.five("all", ("CV3",))] if traits == 5 else [])]
        return indexed(studies)

    def by_size(self):
        rules = ("Vinf", "L5%", "CV3")
        return {
            s: self.table(5) if s == 100 else indexed([self.five(BY_SIZE, rules, s)]) for s in SIRES
        }


def indexed(studies):
    table = pd.concat([study.to_frame() for study in studies]).query("estimator == 'map'")
    return table.set_index(["matrix", "tuning", "penalty"]).sort_index()


def show(title, columns, rows):
    """Print columns of (ours, the paper's) as a table with a row for each of ``rows``."""
    print(f"\n### {title}\n\n| | {' | '.join(columns)} |\n|{' --- |' * (len(columns) + 1)}")
    for k, row in enumerate(rows):
        cells = (f"{ours[k]:.1f} ({paper.split()[k]})" for ours, paper in columns.values())
        print(f"| {row or 'REML'} | {' | '.join(cells)} |")


def table_3(runs):
    tables, differences, errors = {traits: runs.table(traits) for traits in (5, 9)}, [], []
    for matrix in ("genetic", "residual", "phenotypic"):
        columns = {}
        for (traits, own, rule), paper in TABLE_3.items():
            if own == matrix:
                found = tables[traits].loc[matrix, rule].loc[PENALTIES]
                columns[f"{traits} traits, {rule}"] = found["prial"].to_numpy(), paper
                if matrix == "genetic":
                    differences += list(abs(found["prial"] - np.array(paper.split(), float)))
                    errors += list(found["prial_error"])
        show(f"Table 3: PRIAL of the {matrix} matrix", columns, PENALTIES)
    beyond, median = np.sum(np.array(differences) > 3), np.median(differences)
    print(
        f"\nGenetic cells: {beyond} of {len(differences)} differ by more than 3; "
        f"median {median:.2f}, largest {max(differences):.1f}; "
        f"Monte Carlo errors up to {max(errors):.2f}."
    )
    return beyond == 0 and median <= 1


def folds(runs):
    found = meyer_folds.pooled_prials(runs.options.replicates, runs.options.workers).T
    matrices = zip(("genetic", "residual"), found, strict=True)
    columns = {matrix: (ours, TABLE_3[5, matrix, "CV3"]) for matrix, ours in matrices}
    show("CV3 with hyperparameters from all the data: PRIAL", columns, PENALTIES)


def table_4(runs):
    penalties = tuple(dict.fromkeys(penalty for _, penalty in TABLE_4))
    further = runs.five(penalties, tuple(r for r in RULES if r not in ("Vinf", "L5%", "CV3")))
    table = pd.concat([runs.table(5), indexed([further])]).loc["genetic"]
    for measure, title in (("prial", "PRIAL"), ("made_worse", "% of replicates made worse")):
        columns = {
            p: (table[measure].unstack().loc[RULES, p].to_numpy(), TABLE_4[measure, p])
            for p in penalties
        }
        show(f"Table 4: {title}, genetic matrix, five traits", columns, RULES)


def table_5(runs):
    for traits in (5, 9):
        data = meyer_figures.under(runs.main(traits), "Vinf").sel(penalty=BIASED)
        mean, true = data["mean_canonical_eigenvalues"], data["true_canonical_eigenvalues"]
        bias = 100 * (mean / true - 1).mean("case")
        found = {k: bias.sel(component=k) for k in range(1, traits + 1)}
        found["mean"] = 100 * (mean.mean("component") / true.mean("component") - 1).mean("case")
        found["absolute"] = abs(bias).mean("component")
        columns = {
            f"λ{row}" if isinstance(row, int) else row: (found[row].to_numpy(), paper)
            for (size, row), paper in TABLE_5.items()
            if size == traits
        }
        show(
            f"Table 5: relative bias of the canonical eigenvalues in %, {traits} traits",
            columns,
            BIASED,
        )


def quoted(runs):
    """The values behind Figures 2, 3, 5 and 6 that the paper's text gives."""
    nine, rows = runs.main(9), {}
    cases = nine.to_frame(by_case=True).query("matrix == 'genetic' and estimator == 'map'")
    prial = cases.set_index(["tuning", "case", "penalty"])["prial"].unstack()
    best = prial.loc["Vinf"].idxmax(axis=1) == "correlation-both"
    rows["2: % of cases in which correlation-both is best, Vinf"] = 100 * best.mean(), "80"
    for sires, paper in ((400, ("64.2", "64.1")), (1000, ("54.2", "60.2"))):
        names = ("log-eigen-both", "correlation-both")
        table = indexed([runs.run(9, names, ("L5%",), runs.options.replicates, sires)])
        for name, value in zip(names, paper, strict=True):
            ours = table.loc[("genetic", "L5%", name), "prial"]
            rows[f"3: PRIAL of G at {sires:,} sires, {name}, L5%"] = ours, value
    data = meyer_figures.under(nine, "Vinf")
    bias = 100 * (data["mean_heritability"] - data["true_heritability"]).sel(trait=1).mean("case")
    for name, value in FIRST_HERITABILITY.items():
        rows[f"5: 100 × bias of the first h², {name}, Vinf"] = bias.sel(penalty=name).item(), value
    one = data.sel(case="T-VI")
    bias = 100 * abs(one["mean_genetic_correlation"] - one["true_genetic_correlation"]).mean("pair")
    for name, value in (("", "6.4"), ("correlation-both", "14.2")):
        label = f"6: 100 × mean absolute bias of r in T-VI, {name or 'REML'}"
        rows[label] = bias.sel(penalty=name).item(), value
    for rule, value in (("Vinf", "58.1"), ("L5%", "60.5")):
        ours = prial.loc[(rule, "T-VI"), "correlation-both"]
        rows[f"6: PRIAL of G in T-VI, correlation-both, {rule}"] = ours, value
    ours, paper = zip(*rows.values(), strict=True)
    show("Values behind the figures", {"nine traits": (ours, " ".join(paper))}, list(rows))


def main():
    parts = {"table3": table_3, "table5": table_5, "table4": table_4, "folds": folds}
    parts |= {"figures": meyer_figures.draw, "quoted": quoted}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--main-replicates", type=int, default=1000)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--workers", type=int)
    runs = Runs(parser.parse_args())
    outcomes = [parts[part](runs) for part in runs.options.parts]
    return int(any(outcome is not None and not outcome for outcome in outcomes))


if __name__ == "__main__":
    sys.exit(main())
