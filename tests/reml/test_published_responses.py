"""Maximum likelihood on public data that are not normal; docs/validation.md gives the sources.

REML's variances are higher than those. To tell that from an error, models with one random factor
are also fitted by quadrature, in both ways.
"""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize
from scipy.special import log_expit, ndtr

import bayespen as bp
from tests.samples import quietly

NODES = np.linspace(-6.0, 6.0, 31)


def by_quadrature(log_density, x, groups, near, further=(), liability=False):
    """Return the variance between groups by maximum likelihood and by REML, if ``near`` a value.

    ``log_density`` takes records × nodes of latent values, and any ``further`` parameters. REML
    integrates over the fixed effects, by Laplace's method, which suits so few of them. Those of a
    liability are in units of its whole standard deviation.
    """
    members, size = pd.get_dummies(groups).to_numpy(float).T, x.shape[1]
    point, variances, costs = (
        np.append(np.zeros(size), further),
        near * np.linspace(0.9, 1.3, 5),
        [],
    )

    def cost(point, variance):
        latent = (x @ point[:size])[:, None] + np.sqrt(variance) * NODES
        each = members @ log_density(latent, *point[size:]) - 0.5 * NODES**2
        return -np.logaddexp.reduce(each, axis=1).sum()

    for variance in variances:
        found = minimize(cost, point, (variance,), tol=1e-3)
        point, steps = found.x, 0.01 * np.eye(size, len(point))
        slopes = [
            [cost(point + a + b, variance) - cost(point + a - b, variance) for b in steps]
            for a in (*steps, *-steps)
        ]
        volume = np.linalg.slogdet(np.subtract(slopes[:size], slopes[size:]))[1]
        costs.append(
            [found.fun, found.fun + 0.5 * (volume + liability * size * np.log1p(variance))]
        )
    grid = np.linspace(variances[0], variances[-1], 4000)
    return grid[CubicSpline(variances, costs)(grid).argmin(axis=0)]


def effects(fit):
    return bp.predict(fit).fixed_effects["estimate"].to_numpy()


def test_pleuropneumonia_in_herds(reference):
    """lme4 with 25 quadrature points."""
    data = pd.read_csv(reference / "cbpp/traits.csv")
    how = {"response": {"incidence": "binomial:size"}, "link": {"incidence": "logit"}}
    model = bp.Model(data, "incidence", fixed="C(period)", random="herd", residual=False, **how)
    fit = bp.fit(model, progress=False)
    sick, size = data[["incidence"]].to_numpy(), data[["size"]].to_numpy()
    maximum, restricted = by_quadrature(
        lambda latent: sick * log_expit(latent) + (size - sick) * log_expit(-latent),
        model.design.x.toarray(),
        data["herd"],
        0.6475**2,
    )
    assert np.sqrt(maximum) == pytest.approx(0.6475, abs=0.0005)
    assert fit.covariances["herd"].iloc[0, 0] == pytest.approx(restricted, rel=0.01)
    np.testing.assert_allclose(effects(fit), [-1.3992, -0.9914, -1.1278, -1.5795], atol=0.05)


def test_foot_scores_of_lambs(reference):
    """SAS 9.2, which models the chance of a low score."""
    data = pd.read_csv(reference / "footscores/traits.csv")
    fixed, kind = "yr + b1 + b2 + b3", {"score": "ordinal"}
    fit = bp.fit(bp.Model(data, "score", fixed=fixed, random="sire", response=kind), progress=False)
    cells = data.value_counts().reset_index()
    score, counts = cells["score"].to_numpy(), cells[["count"]].to_numpy()

    def log_density(latent, width):
        cuts = np.array([-np.inf, 0.0, np.exp(width), np.inf])[:, None]
        return counts * np.log(ndtr(cuts[score] - latent) - ndtr(cuts[score - 1] - latent) + 1e-300)

    x = cells[fixed.split(" + ")].assign(mean=1.0).to_numpy()
    maximum, restricted = by_quadrature(log_density, x, cells["sire"], 0.04849, [0.0], True)
    # Predictions are of a liability whose whole variance is 1, and not its residual one.
    found = -effects(fit) * np.sqrt(fit.phenotypic.iloc[0, 0])
    assert maximum == pytest.approx(0.04849, abs=0.0001)
    assert fit.covariances["sire"].iloc[0, 0] == pytest.approx(restricted, rel=0.01)
    np.testing.assert_allclose(found, [0.3781, 0.1422, 0.3781, 0.3157, -0.0989], atol=0.01)
    assert found[0] + fit.estimates["thresholds"].item() == pytest.approx(1.6435, abs=0.01)


def test_mastitis_in_days_at_risk(reference):
    """Maximum likelihood by Laplace's method. With some 40 levels, REML adds under a tenth."""
    data = pd.read_csv(reference / "mastitis/traits.csv").eval("risk = DIM / 305")
    how = {"random": "herd", "response": {"NCM": "poisson:risk"}, "residual": False}
    model = quietly(bp.Model, data, "NCM", "sire", reference / "mastitis/pedigree.csv", **how)
    fit = bp.fit(model, progress=False)
    assert 0.1335 < fit.genetic.iloc[0, 0] < 1.1 * 0.1335
    assert 0.8819 < fit.covariances["herd"].iloc[0, 0] < 1.1 * 0.8819
    assert effects(fit) == pytest.approx([-2.456], abs=0.05)
