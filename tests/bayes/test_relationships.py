"""The posterior of a relationship's parameters, against dense formulas and quadrature."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import norm

import bayespen as bp
from bayespen.bayes.relationships import JointDensity
from bayespen.bayes.target import target_for
from bayespen.comparison.leave_one_out import pointwise
from tests.extending.test_relationship import Row
from tests.samples import quietly

ROWS, COLUMNS = np.delete(np.indices((5, 6)).reshape(2, -1), [8, 15], axis=1)
SIZE = len(ROWS)


def correlations(by_row, by_column):
    return by_row ** abs(ROWS[:, None] - ROWS) * by_column ** abs(COLUMNS[:, None] - COLUMNS)


Y = 5.0 + np.linalg.cholesky(correlations(0.6, -0.2)) @ np.random.default_rng(3).normal(size=SIZE)
DATA = pd.DataFrame({"grain": Y, "row": ROWS, "col": COLUMNS, "plot": list(map(str, range(SIZE)))})


def dense(variance):
    """Return log|V| + log|X'V⁻¹X|, P, and the mean by generalized least squares."""
    inverse = np.linalg.inv(variance)
    sums = inverse.sum(axis=0)
    logs = np.linalg.slogdet(variance)[1] + np.log(sums.sum())
    return logs, inverse - np.outer(sums, sums) / sums.sum(), sums @ Y / sums.sum()


def log_likelihood(variance):
    logs, projection, _ = dense(variance)
    return -0.5 * (logs + Y @ projection @ Y)


@pytest.fixture(scope="module")
def model():
    return quietly(bp.Model, DATA, "grain", random=bp.Spatial("row", "col"), residual=False)


@pytest.fixture(scope="module")
def posterior(model):
    return quietly(bp.sample, model, draws=250, tune=60, chains=2, seed=1, progress=False)


def variances_at(posterior, draws):
    """Return V at some draws of each chain."""
    own = posterior["posterior"].to_dataset().isel(draw=draws)
    each = zip(
        own["spatial"].data.ravel(), own["autocorrelations"].data.reshape(-1, 2), strict=True
    )
    return [variance * correlations(*rho) for variance, rho in each]


def test_the_posterior_is_that_of_quadrature(posterior):
    # With a prior uniform on log σ², y'Py/σ² is χ² with n − 1 degrees of freedom, given ρ.
    nodes, weights = np.polynomial.legendre.leggauss(30)
    grid = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
    each = [dense(correlations(*rho)) for rho in grid]
    logs, squares = np.array([(own[0], Y @ own[1] @ Y) for own in each]).T
    weights = np.outer(weights, weights).ravel() * np.exp(-0.5 * logs) * squares ** (0.5 - SIZE / 2)
    values = np.column_stack([grid, (SIZE - 1) / squares])
    mean = np.average(values, 0, weights)
    noise = np.array([0.0, 0.0, 2.0 / (SIZE - 1)]) * values**2
    sd = np.sqrt(np.average((values - mean) ** 2 + noise, 0, weights))
    own = posterior["posterior"]
    assert own["direction"].data.tolist() == ["row", "col"]
    draws = np.c_[own["autocorrelations"].data.reshape(-1, 2), 1.0 / own["spatial"].data.ravel()]
    errors = sd / np.sqrt(posterior.attrs["min_ess_bulk"])
    assert (abs(draws.mean(axis=0) - mean) < 3.5 * errors).all()
    assert (abs(draws.std(axis=0) - sd) < 3.5 * errors).all()


def test_draws_keep_their_likelihood(posterior):
    found = posterior["log_likelihood"]["reml"].isel(draw=[0, 99]).data.ravel()
    expected = [log_likelihood(variance) for variance in variances_at(posterior, [0, 99])]
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_the_density_of_a_users_relationship():
    term = bp.Term("field", "plot", relationship=Row(pd.Index(DATA["plot"])))
    target = target_for(bp.Model(DATA, "grain", random=term), None, None, None)
    density, u = JointDensity.of(target.density, target.model.design), np.array([0.4, -0.7, 0.9])
    value, gradient = density(u)
    slopes = [(density(u + h)[0] - density(u - h)[0]) / 2e-5 for h in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(gradient, slopes, atol=1e-5)
    found = density.draws(u[None, None], np.array([[value]]))
    (field, residual), rho = found.matrices.ravel(), found.parameters.item()
    assert rho == pytest.approx(2.0 * expit(density.centre + density.axes @ u)[-1] - 1.0)
    variance = field * rho ** abs(np.c_[:SIZE] - np.r_[:SIZE]) + residual * np.eye(SIZE)
    assert found.log_likelihood.item() == pytest.approx(log_likelihood(variance))


def test_predictions_are_at_each_draws_autocorrelations(model, posterior):
    means = [dense(variance)[2] for variance in variances_at(posterior, [0, -1])]
    found = bp.predict(posterior, model, draws=4).fixed_effects["estimate"].item()
    assert found == pytest.approx(np.mean(means), abs=1e-6)


def test_leaving_out_is_at_each_draws_autocorrelations(model, posterior):
    found = pointwise(posterior, model, "id", 4)["conditional"].data.reshape(4, SIZE)
    for own, variance in zip(found, variances_at(posterior, [0, -1]), strict=True):
        projection = dense(variance)[1]
        expected = norm.logpdf(projection @ Y / np.diag(projection), 0, np.diag(projection) ** -0.5)
        # A nugget of 0.00001 of the variance stands for none.
        np.testing.assert_allclose(own, expected, rtol=1e-3)


def test_results_show_the_autocorrelations(model, posterior, tmp_path):
    fit = bp.fit(model)
    bp.save(posterior, tmp_path / "posterior.nc")
    both = bp.compare(reml=fit, posterior=bp.load(tmp_path / "posterior.nc"))
    table = both.to_frame("autocorrelations").set_index(["result", "first"])
    np.testing.assert_allclose(
        table.loc["reml"][fit.autocorrelations.columns], fit.autocorrelations
    )
    mean = posterior["posterior"]["autocorrelations"].sel(direction="col").mean().item()
    assert both.to_dict()["posterior"]["autocorrelations"]["col"] == pytest.approx(mean)
    assert "Spatial autocorrelations" in str(both)
    assert "autocorrelations had independent uniform" in bp.methods_paragraph(model, posterior)
    # A fit does not keep the covariance of the two.
    assert (
        bp.interval(fit, lambda data: data["autocorrelations"].sum("direction"))["standard_error"]
        .isna()
        .all()
    )


def test_traits_that_are_not_normal_are_refused():
    counts = DATA.assign(grain=np.arange(SIZE) % 5)
    spatial = bp.Spatial("row", "col")
    model = quietly(bp.Model, counts, "grain", random=spatial, response={"grain": "poisson"})
    with pytest.raises(bp.InputError, match=r"not normal cannot estimate spatial\.row"):
        bp.sample(model)
