"""Effective draws a second against MCMCglmm and release 0.3.0, for the simulated phoenixes."""

import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.special import softmax

import bayespen as bp
from bayespen.arrays import diagonal, pooled
from bayespen.bayes.chains import Diagnostics
from bayespen.statistics.variables import as_dataset, matrices_of
from tests.benchmarks.data import afresh
from tests.benchmarks.exact_nuts import archive_of, released_rate
from tests.benchmarks.harness import Check, command, r_package, reference_folder, timed
from tests.samples import quietly

SCRIPT = """
suppressMessages(library(MCMCglmm))
set.seed(1)
d <- read.csv("{folder}/traits.csv", colClasses = c(animal = "factor"), stringsAsFactors = TRUE)
ped <- read.csv("{folder}/pedigree.csv", colClasses = "character")[, c(1, 3, 2)]
chi <- list(V = 1, nu = 1000, alpha.mu = 0, alpha.V = 1)
wide <- list(V = 1, nu = 1, alpha.mu = 0, alpha.V = 1000)
both <- list(V = diag(2), nu = 2, alpha.mu = c(0, 0), alpha.V = diag(2))
seconds <- system.time(m <- MCMCglmm({model}, pedigree = ped, data = d,
  nitt = 23000, burnin = 3000, thin = 5, verbose = FALSE))[["elapsed"]]
write(c(seconds, t(m$VCV)), "out.txt", ncolumns = 1)
"""
RELEASE = "71acedf"
RELEASED = """
import pickle, time
import bayespen as bp
assert bp.__version__ == "0.3.0"
traits, pedigree, response = pickle.loads(open("job", "rb").read())
model = bp.Model(traits, response, "animal", pedigree, response=response)
bp.sample(model, "auto", draws=10, tune=10, progress=False)
start = time.process_time()
tree = bp.sample(model, "auto", draws=1000, seed=0, progress=False)
print(tree.attrs["min_ess_bulk"] / (time.process_time() - start))
"""
LKJ = bp.penalties.LKJ
# The responses, the further terms, our nearest prior, and MCMCglmm's model, with its parameter
# expansion.
MODELS = {
    "binary": (
        {"White": "binary"},
        ["Wood"],
        LKJ(nu=1000, scale=1),
        """White ~ 1, random = ~ animal + Wood, family = "threshold",
        prior = list(G = list(chi, chi), R = list(V = 1, fix = 1))""",
    ),
    "count": (
        {"Nb_Revival": "poisson"},
        ["Wood"],
        LKJ(nu=1, scale=1000**0.5),
        """Nb_Revival ~ 1, random = ~ animal + Wood, family = "poisson",
        prior = list(G = list(wide, wide), R = list(V = 1, nu = 0.02))""",
    ),
    "both": (
        {"Nb_Revival": "poisson", "White": "binary"},
        [],
        LKJ(eta=1, nu=1, scale=2**0.5),
        """cbind(Nb_Revival, White) ~ trait - 1, random = ~ us(trait):animal,
        rcov = ~ us(trait):units, family = c("poisson", "threshold"),
        prior = list(G = list(both), R = list(V = diag(2), nu = 2, fix = 2))""",
    ),
}
# De Villemereuil's (2018) posterior means, in the order of the terms.
PUBLISHED = {
    "binary": [1.147, 0.305, 1.0],
    "count": [0.163, 0.016, 0.282],
    "both": [0.159, 0.007, 0.007, 1.208, 0.303, 0.122, 0.122, 1.0],
}
# The source's priors, as (ν, alpha.V) for the random terms and ν for the residual; every V is 1.
PRIORS = {"binary": (1000, 1, 1), "count": (1, 1000, 0.02), "both": (2, 1, 2)}


def weights_to_source(matrices, ours, nu, width, residual_nu):
    """Importance weights from our LKJ prior, whose correlations are uniform, to the source's.

    With its expansion integrated out, MCMCglmm's prior is that of Huang and Wand (2013).
    """
    size, logs = matrices.shape[-1], np.linalg.slogdet(matrices)[1]
    variances, precisions = diagonal(matrices), diagonal(np.linalg.inv(matrices))
    source = -(nu + size + 1) * logs - (nu + 1) * np.log(1 / width + nu * precisions).sum(axis=-1)
    source[:, -1] = -(residual_nu + size + 1) * logs[:, -1]
    source[:, -1] -= residual_nu * precisions[:, -1].sum(axis=-1)
    own = (ours.nu + 1) * np.log1p(variances / ours.nu / ours.scale**2) + size * np.log(variances)
    return softmax(0.5 * (source + own.sum(axis=-1)).sum(axis=1))


def mcmcglmm(folder, statement, shape):
    with tempfile.TemporaryDirectory() as name:
        Path(name, "run.R").write_text(SCRIPT.format(folder=folder.resolve(), model=statement))
        command("Rscript", "run.R", cwd=name)
        values = np.loadtxt(Path(name, "out.txt"))
    return values[1:].reshape(1, -1, *shape), values[0]


def against_release():
    if (archive := archive_of(RELEASE)) is None or (folder := reference_folder()) is None:
        yield Check("skipped: it needs the project's history and BAYESPEN_REFERENCE_DATA")
        return
    traits, pedigree = (folder.resolve() / f"phoenix/{name}.csv" for name in ("traits", "pedigree"))
    response = MODELS["both"][0]
    theirs = released_rate(archive, RELEASED, (traits, pedigree, response))
    model = bp.Model(traits, response, "animal", pedigree, response=response)
    quietly(bp.sample, model, "auto", draws=10, tune=10, progress=False)
    for seed in range(3):
        fresh, start = afresh(model), time.process_time()
        tree = quietly(bp.sample, fresh, "auto", seed=seed, progress=False)
        seconds = time.process_time() - start
        rate, converged = tree.attrs["min_ess_bulk"] / seconds, tree.attrs["converged"]
        yield Check(
            f"both: {'converged' if converged else 'NOT converged'} in {seconds:.1f} s of CPU, "
            f"{rate:.0f} effective draws a second, {rate / theirs:.1f} times the {theirs:.0f} of "
            "0.3.0; target 3",
            converged and rate >= 3 * theirs,
        )


def run():
    yield from against_release()
    if not r_package("MCMCglmm") or reference_folder() is None:
        yield Check("skipped: it needs R's MCMCglmm and BAYESPEN_REFERENCE_DATA")
        return
    folder = reference_folder() / "phoenix"
    for name, (response, random, nearest, statement) in MODELS.items():
        files = folder / "traits.csv", folder / "pedigree.csv"
        model = bp.Model(files[0], response, "animal", files[1], None, random, response=response)
        theirs, slow = mcmcglmm(folder, statement, model.design.components.pattern.shape)
        effective = Diagnostics.of(theirs, np.zeros(1)).min_ess_bulk
        quietly(bp.sample, model, "auto", draws=10, tune=10, progress=False)
        for seed, prior in enumerate(["auto", "auto", nearest]):
            tree, quick = timed(quietly, bp.sample, model, prior, seed=seed, progress=False)
            rate, converged = tree.attrs["min_ess_bulk"] / quick, tree.attrs["converged"]
            yield Check(
                f"{name}, {tree.attrs['prior']}: {'converged' if converged else 'NOT converged'} "
                f"in {quick:.1f} s, {rate:.0f} effective draws a second, "
                f"{rate * slow / effective:.0f} times MCMCglmm's {effective / slow:.2g}; target 5",
                converged and rate * slow / effective >= 5,
            )
        ours = pooled(matrices_of(as_dataset(tree)))
        weights, ours = weights_to_source(ours, nearest, *PRIORS[name]), ours.reshape(len(ours), -1)
        mean = weights @ ours
        spread = np.maximum(np.sqrt(weights @ (ours - mean) ** 2), 1e-9)
        yield Check(f"{name}: the source's prior keeps {1 / len(ours) / (weights @ weights):.0%}")
        others = {"MCMCglmm's": theirs.mean(axis=(0, 1)).ravel(), "the published": PUBLISHED[name]}
        for source, means in others.items():
            gap = (np.abs(mean - means) / spread).max()
            yield Check(f"{name}: means within {gap:.2f} SD of {source}; target 0.5", gap < 0.5)
