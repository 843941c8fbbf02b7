"""The bias of the fit for a binary trait, and what `auto` gains with three of them.

Run as ``python -m tests.verification.responses [bias] [auto]``. All data are simulated.

bias
    Full sibs with one record each. A data set has each kind of family in its expected number, so
    the estimate is what endless data would give. lme4 is run too, if R has it.
auto
    Half sibs with three binary traits, at the prevalences 0.5, 0.3 and 0.1.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, stats

import bayespen as bp
from bayespen.arrays import correlation
from bayespen.statistics.loss import entropy_loss
from tests.benchmarks.harness import command, r_package
from tests.samples import half_sib_model, half_sibs, quietly

RECORDS, TARGET = 6000, 0.04
NODES = np.linspace(-7, 7, 401)
# The animal model puts the Cholesky factor of the relationships into Z.
LME4 = """
suppressMessages(library(lme4))
d <- read.csv("d.csv"); d$animal <- factor(seq_len(nrow(d))); k <- sum(d$family == d$family[1])
probit <- binomial("probit")
quick <- glmerControl(calc.derivs = FALSE)
s <- getME(glmer(y ~ (1 | family), d, probit, control = quick), "theta")^2
parts <- glFormula(y ~ (1 | animal), d, probit)
root <- kronecker(Diagonal(nrow(d) / k), Matrix(chol(0.5 + 0.5 * diag(k)), sparse = TRUE))
parts$reTrms$Zt <- as(as(root, "generalMatrix"), "CsparseMatrix")
deviance <- do.call(mkGlmerDevfun, parts)
first <- optimizeGlmer(deviance)
a <- optimizeGlmer(updateGlmerDevfun(deviance, parts$reTrms), stage = 2)$par[1]^2
cat(2 * s / (s + 1), a / (a + 1))
"""


def family_probabilities(sibs, threshold, h2):
    """The probability of each number of cases in a family, by the trapezoidal rule."""
    risk = stats.norm.cdf((np.sqrt(h2 / 2) * NODES - threshold) / np.sqrt(1 - h2 / 2))
    masses = stats.norm.pdf(NODES)
    return stats.binom.pmf(np.arange(sibs + 1)[:, None], sibs, risk) @ masses / masses.sum()


def expected_families(sibs, prevalence, h2):
    shares = family_probabilities(sibs, stats.norm.isf(prevalence), h2)
    counts = np.diff(np.round(RECORDS / sibs * shares.cumsum()), prepend=0).astype(int)
    cases = np.repeat(np.arange(sibs + 1), counts)
    y = np.arange(sibs) < cases[:, None]
    return counts, pd.DataFrame({"family": np.arange(y.size) // sibs, "y": y.ravel() * 1})


def by_quadrature(counts):
    def deviance(x):
        return -counts @ np.log(family_probabilities(len(counts) - 1, *x))

    return optimize.minimize(deviance, [0.5, 0.4], bounds=[(-3, 3), (0, 1)]).x[1]


def by_lme4(data):
    with tempfile.TemporaryDirectory() as name:
        data.to_csv(Path(name) / "d.csv", index=False)
        (Path(name) / "run.R").write_text(LME4)
        try:
            return [float(x) for x in command("Rscript", "run.R", cwd=name)[0].stdout.split()]
        except RuntimeError:
            return [np.nan, np.nan]


def bias():
    rows, peer = [], r_package("lme4")
    for sibs in (2, 5, 10, 20):
        for prevalence in (0.5, 0.1):
            for h2 in (0.2, 0.6):
                counts, data = expected_families(sibs, prevalence, h2)
                model = quietly(
                    bp.Model, data, "y", "family", family="full-sib", response={"y": "binary"}
                )
                found = by_quadrature(counts), bp.fit(model).heritability.item()
                rows.append(
                    [sibs, prevalence, h2, *found, *(by_lme4(data) if peer else [np.nan] * 2)]
                )
    names = ["sibs", "prevalence", "h2", "quadrature", "bayespen", "lme4 family", "lme4 animal"]
    table = pd.DataFrame(rows, columns=names)
    gap = (table.bayespen - table.quadrature).abs().max()
    print(table.round(3).to_string(index=False), f"\nlargest gap {gap:.3f}; target {TARGET}")
    return gap < TARGET


# Heritabilities, and the genetic and the residual correlation of every pair.
POPULATIONS = {
    "alike": ([0.3, 0.3, 0.3], 0.3, 0.3),
    "unlike": ([0.5, 0.3, 0.1], 0.5, 0.1),
    "opposed": ([0.4, 0.3, 0.2], -0.3, 0.3),
}
SIRES, PROGENY, REPLICATES = 100, 20, 50


def auto():
    print("population, PRIAL for G (its error), RMSE of h² and of r (REML, auto), not converged")
    for number, (name, (h2, *pairs)) in enumerate(POPULATIONS.items()):
        roots = np.sqrt([h2, 1 - np.array(h2)])
        truth = [
            np.outer(s, s) * (r + (1 - r) * np.eye(3)) for s, r in zip(roots, pairs, strict=True)
        ]
        estimates, failed = [], 0
        for replicate in range(REPLICATES):
            data = half_sibs(1000 * number + replicate, *truth, SIRES, PROGENY)
            traits = list(data.columns[:3])
            data[traits] = 1 * (data[traits] > stats.norm.isf([0.5, 0.3, 0.1]))
            model = half_sib_model(data, response=dict.fromkeys(traits, "binary"))
            fits = [quietly(bp.fit, model, penalty, progress=False) for penalty in (None, "auto")]
            failed += sum(not fit.converged for fit in fits)
            # On the scale of the truth, where each liability has the variance 1.
            scales = [np.sqrt(np.diag(fit.phenotypic)) for fit in fits]
            estimates.append(
                [f.genetic.to_numpy() / np.outer(s, s) for f, s in zip(fits, scales, strict=True)]
            )
        found = np.array(estimates)
        losses = entropy_loss(truth[0], found)
        ratio = losses[:, 1].mean() / losses[:, 0].mean()
        error = (
            (losses[:, 1] - ratio * losses[:, 0]).std(ddof=1)
            / losses[:, 0].mean()
            / REPLICATES**0.5
        )
        gaps = (
            np.einsum("...aa->...a", found) - h2,
            correlation(found)[..., [1, 2, 2], [0, 0, 1]] - pairs[0],
        )
        rmse = [np.sqrt((gap**2).mean(axis=(0, 2))).round(3) for gap in gaps]
        print(name, f"{100 * (1 - ratio):.0f} ({100 * error:.0f})", *rmse, failed, flush=True)
    return True


if __name__ == "__main__":
    experiments = {"bias": bias, "auto": auto}
    sys.exit(not all([experiments[name]() for name in sys.argv[1:] or experiments]))  # noqa: C419
