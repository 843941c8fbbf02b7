import numpy as np
import pandas as pd

import bayespen as bp
from tests.relationship.test_genomic import genotypes
from tests.verification.endelman_jannink import blup


def test_the_experiments_shortcut_is_the_blup_at_our_reml_estimate():
    frame, rng = genotypes(markers=50, lines=90), np.random.default_rng(0)
    matrix, trained = bp.genomic_relationship(frame, True), np.arange(70)
    y = frame.fillna(1).to_numpy() @ rng.normal(0, 0.3, 50) + rng.normal(size=90)
    fit = bp.fit(bp.Model(pd.DataFrame({"id": frame.index, "y": y})[:70], ["y"], "id", matrix))
    genetic = fit.genetic.iloc[0, 0] * matrix.values[:, :70]
    inverse = np.linalg.inv(genetic[:70] + fit.residual.iloc[0, 0] * np.eye(70))
    expected = genetic @ inverse @ (y[:70] - (inverse @ y[:70]).sum() / inverse.sum())
    np.testing.assert_allclose(blup(matrix.values, y[:, None], trained)[:, 0], expected, atol=1e-3)
