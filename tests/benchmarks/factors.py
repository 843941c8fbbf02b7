"""Factor-analytic fits of the Texas maize trials, against one trait with five random terms."""

from functools import partial

import pandas as pd

import bayespen as bp
from tests.benchmarks.data import afresh
from tests.benchmarks.harness import Check, Ratio, best_times, reference_folder, timed
from tests.samples import quietly

TERMS = ["env:rep", "gen:year", "gen:loc", "gen:env"]


def by_trial(plots):
    """A trait for each trial. A hybrid with several plots in a replicate has several records."""
    plots = plots.assign(plot=plots.groupby(["gen", "rep", "env"]).cumcount())
    wide = plots.pivot(index=["gen", "rep", "plot"], columns="env", values="yield")
    return quietly(bp.Model, wide.reset_index(), list(wide), "gen", fixed="rep", family="clonal")


def fitted(model, factors=0):
    structure = {"genetic": f"factor-analytic-{factors}", "residual": "diagonal"}
    return quietly(bp.fit, afresh(model), structure=structure if factors else None, progress=False)


def run():
    if not (folder := reference_folder()):
        yield Check("skipped: the public data sets are not here")
        return
    plots = pd.read_csv(folder / "texas/traits.csv.gz", dtype={"gen": str}).dropna()
    options = {"fixed": "env", "random": TERMS, "residual_by": "env", "family": "clonal"}
    terms = quietly(bp.Model, plots, "yield", "gen", **options)
    some = by_trial(plots[plots["year"].between(2008, 2010)])
    yardstick, seconds = best_times(partial(fitted, terms), partial(fitted, some, 1), repeats=3)
    yield Ratio("one factor, 29 trials", seconds, "five terms", yardstick, 3)
    one = fitted(some, 1)
    yield Check(f"its log L is {one.log_likelihood:.4f}", one.log_likelihood > -1541.1754)
    two, seconds = timed(fitted, by_trial(plots), 2)
    yield Ratio("two factors, 107 trials", seconds, "five terms", yardstick, 40)
    yield Check(f"log L {two.log_likelihood:.4f} in {two.iterations} iterations", two.converged)
