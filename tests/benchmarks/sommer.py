"""REML on the wheat data, against sommer at its default tolerance."""

import tempfile
from pathlib import Path

import numpy as np

import bayespen as bp
from tests.benchmarks.data import afresh, public_model
from tests.benchmarks.harness import Check, best_times, command, faster, r_package, reference_folder

SCRIPT = """
suppressMessages(library(sommer))
d <- read.csv("y.csv", colClasses = c(id = "factor"))
K <- as.matrix(read.csv("k.csv", row.names = 1, check.names = FALSE))
seconds <- system.time(m <- mmer(cbind(env1, env2, env4, env5) ~ 1,
  random = ~ vsr(id, Gu = K, Gtc = unsm(4)), rcov = ~ vsr(units, Gtc = unsm(4)),
  data = d, verbose = FALSE, dateWarning = FALSE, getPEV = FALSE))[["elapsed"]]
write(c(seconds, m$sigma[[1]], m$sigma[[2]]), "out.txt", ncolumns = 1)
"""


def run():
    if not r_package("sommer") or reference_folder() is None:
        yield Check("skipped: it needs R's sommer and BAYESPEN_REFERENCE_DATA")
        return
    model = public_model(reference_folder(), "wheat")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        model.records.to_csv(folder / "y.csv", index=False)
        model.relationship.to_frame().to_csv(folder / "k.csv")
        (folder / "run.R").write_text(SCRIPT)
        command("Rscript", "run.R", cwd=folder)
        slow, *values = np.loadtxt(folder / "out.txt")
    (quick,) = best_times(lambda: bp.fit(afresh(model)))
    yield faster("wheat, the call", quick, "sommer's call", slow, 200)
    theirs = np.reshape(values, (2, 4, 4))
    gap, least = np.abs(bp.fit(model)._matrices - theirs).max(), np.linalg.eigvalsh(theirs[0])[0]
    text = f"largest difference from sommer's covariances {gap:.2g}; "
    text += f"its least genetic eigenvalue is {least:.2g}"
    yield Check(text, gap < 0.05)
