"""Follow the recipe for a new relationship, with public names only: plots along a row."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import bayespen as bp
from tests.extending.dense import reml
from tests.samples import quietly

PLOTS, LINES = 120, 30
IDS = pd.Index([f"p{i}" for i in range(PLOTS)])
LAGS = np.abs(np.subtract.outer(range(PLOTS), range(PLOTS)))
LINE = np.random.default_rng(0).permutation(PLOTS) % LINES
SAME_LINE = np.equal.outer(LINE, LINE)
# The variances of lines, of the spatial trend and of residuals; and the autocorrelation.
TRUTH = np.array([1.0, 2.0, 0.7, 0.8])


@dataclass(frozen=True, eq=False)
class Row(bp.extending.Relationship):
    """Plots that are d apart have the correlation rho to the power d."""

    ids: pd.Index
    rho: float = 0.5

    def among(self, positions):
        return self.rho ** np.abs(np.subtract.outer(positions, positions))

    @property
    def parameters(self):
        return {"rho": self.rho}

    @property
    def bounds(self):
        return {"rho": (-1.0, 1.0)}


class SparseRow(Row):
    """The same, with its tridiagonal inverse."""

    def precision(self):
        size, rest = len(self.ids), 1.0 - self.rho**2
        middle = np.r_[1.0, np.full(size - 2, 1.0 + self.rho**2), 1.0]
        beside = np.full(size - 1, -self.rho)
        inverse = sparse.diags_array([beside, middle, beside], offsets=[-1, 0, 1], format="csr")
        return inverse / rest, (size - 1) * np.log(rest)


def variance(point):
    return point[0] * SAME_LINE + point[1] * point[3] ** LAGS + point[2] * np.eye(PLOTS)


@pytest.fixture(scope="module")
def data():
    y = np.linalg.cholesky(variance(TRUTH)) @ np.random.default_rng(1).normal(size=PLOTS)
    return pd.DataFrame({"grain": y + 10.0, "line": [f"l{k}" for k in LINE], "plot": IDS})


def field_model(data, related):
    return bp.Model(data, "grain", "line", random=bp.Term("field", "plot", relationship=related))


@pytest.fixture(scope="module")
def dense(data):
    bounds = [*[(0.01, 20.0)] * 3, (-0.99, 0.99)]
    return reml(data["grain"].to_numpy(), np.ones((PLOTS, 1)), variance, TRUTH, bounds)


@pytest.fixture(scope="module")
def fit(data):
    return bp.fit(field_model(data, Row(IDS)))


def estimates_of(fit):
    variances = [fit.covariances[term].iloc[0, 0] for term in ("genetic", "field", "residual")]
    return [*variances, fit.correlation_parameters.loc["field.rho", "estimate"]]


@pytest.mark.parametrize("related", [Row(IDS), Row(IDS, -0.5), SparseRow(IDS)])
def test_the_fit_is_that_of_dense_reml(data, dense, related):
    fit = bp.fit(field_model(data, related))
    assert fit.converged and not fit.on_boundary and fit.n_parameters == 4
    assert fit.log_likelihood == pytest.approx(dense.log_likelihood, abs=1e-6)
    np.testing.assert_allclose(estimates_of(fit), dense.parameters, rtol=2e-3)


def test_standard_errors_allow_for_the_estimate_of_rho(data, fit, dense):
    error = fit.correlation_parameters["standard_error"].item()
    assert error == pytest.approx(np.sqrt(dense.observed[3, 3]), rel=0.01)
    # Var(σ²) = Var(σ² given rho), from the average information, + Var(E(σ² given rho)).
    given = np.linalg.inv(np.linalg.inv(dense.average)[:3, :3])
    expected = np.sqrt(np.diag(given) + dense.observed[:3, 3] ** 2 / dense.observed[3, 3])
    found = [table.iloc[0, 0] for table in fit.standard_errors.values()]
    np.testing.assert_allclose(found, expected, rtol=0.01)


def test_results_show_rho(fit):
    rho = estimates_of(fit)[3]
    assert "field.rho" in str(fit) and "field term, related" in str(fit.model)
    assert fit.to_dict()["correlation_parameters"]["field.rho"]["estimate"] == rho
    assert fit.model.settings["random"][0].relationship.rho == rho


def test_predictions_are_at_the_estimate_of_rho(fit, dense):
    expected = dense.parameters[0] * np.bincount(LINE, dense.weighted)
    found = bp.predict(fit).breeding_values.loc[[f"l{k}" for k in range(LINES)], "grain"]
    np.testing.assert_allclose(found, expected, atol=2e-3)


def test_it_can_relate_the_levels_of_id(data, dense):
    fit = bp.fit(bp.Model(data, "grain", "plot", Row(IDS), random="line"))
    assert fit.log_likelihood == pytest.approx(dense.log_likelihood, abs=1e-6)
    assert fit.model.relationship.rho == pytest.approx(dense.parameters[3], abs=1e-3)
    expected = dense.parameters[1] * dense.parameters[3] ** LAGS @ dense.weighted
    np.testing.assert_allclose(bp.predict(fit).breeding_values.loc[IDS, "grain"], expected, 0, 3e-3)


def test_it_is_saved_as_its_matrix_at_the_estimate(fit, tmp_path):
    bp.save(fit, tmp_path / "fit.nc")
    found = bp.load(tmp_path / "fit.nc")
    assert found.to_dict() == fit.to_dict() and str(found) == str(fit)
    pd.testing.assert_frame_equal(bp.predict(found).to_frame(), bp.predict(fit).to_frame())
    bp.save(found, tmp_path / "again.nc")
    assert bp.load(tmp_path / "again.nc").to_dict() == fit.to_dict()
    with pytest.raises(bp.InputError, match="only as its matrix at rho = "):
        bp.fit(found.model)
    matrix = found.model.settings["random"][0].relationship.to_frame()
    held = quietly(lambda: bp.fit(field_model(found.model.records, matrix)))
    assert held.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-6)
    assert held.n_parameters == 3


def test_levels_that_were_added_for_unknown_dams_are_saved(data, tmp_path):
    dams = pd.Series(IDS[LINE]).mask(np.arange(PLOTS) % 10 == 0)
    model = quietly(
        bp.Model, data.assign(dam=dams), "grain", "plot", Row(IDS), random=bp.Maternal("dam")
    )
    fit = quietly(bp.fit, model)
    bp.save(fit, tmp_path / "fit.nc")
    found = bp.load(tmp_path / "fit.nc")
    assert len(found.model.relationship) == PLOTS + 12 and found.to_dict() == fit.to_dict()
    pd.testing.assert_frame_equal(bp.predict(found).to_frame(), bp.predict(fit).to_frame())


def test_the_evidence_and_pymc_refuse_rho(fit):
    for function in (bp.evidence, bp.to_pymc):
        with pytest.raises(bp.InputError, match=r"cannot estimate field\.rho"):
            function(fit.model)


def test_a_test_of_the_term_counts_rho(data, fit):
    assert bp.likelihood_ratio_test(bp.fit(bp.Model(data, "grain", "line")), fit).df == 2


@pytest.mark.parametrize(
    ("related", "message"),
    [(Row(pd.RangeIndex(PLOTS)), "distinct labels, as text"), (Row(IDS, 1.5), "two finite ends")],
)
def test_mistakes_are_named(data, related, message):
    with pytest.raises(bp.InputError, match=message):
        field_model(data, related)


def test_a_fit_brings_its_rho_to_the_model_that_it_came_from(fit):
    start = fit.model._at({"field.rho": 0.1})
    given, own = (bp.predict(fit, model).fixed_effects for model in (start, None))
    pd.testing.assert_frame_equal(given, own)
    assert bp.methods_paragraph(start, fit)
