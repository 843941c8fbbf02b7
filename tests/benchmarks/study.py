"""Meyer's Table 3 at L5%, five traits: 60 cases × 200 replicates × 12 penalties, on two cores."""

import bayespen as bp
from tests.benchmarks.harness import Check, timed


def run():
    study, seconds = timed(bp.run_study, "meyer-5", "all", "L5%", workers=2, progress=False)
    fits = study.data["converged"][:, 1:]
    text = f"{fits.size:,} tuned fits in {seconds:.0f} s, {(~fits).sum().item()} unconverged"
    yield Check(f"{text}; target 600 s", seconds <= 600)
