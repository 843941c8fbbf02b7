"""The MAP beside the posterior, where a trait is not normal."""

import numpy as np
import pytest
from scipy.special import softmax

import bayespen as bp
from bayespen.likelihood import engine_for
from tests.samples import half_sib_model, half_sibs, quietly

SHORT = {"draws": 150, "tune": 100, "chains": 2, "seed": 1, "progress": False}


@pytest.fixture(scope="module")
def model():
    data = half_sibs(1, 0.4, 0.6, sires=40)
    return half_sib_model(data.assign(t0=1 * (data["t0"] > 0.2)), response={"t0": "binary"})


def test_a_study_has_reml_and_the_map_beside_each_posterior(model):
    study = quietly(bp.sensitivity, model, ["auto", "inverse-wishart"], workers=1, **SHORT)
    rows = study.to_frame().query("statistic == 'heritability'").set_index("penalty")
    plain, mode = (quietly(bp.fit, model, name, progress=False) for name in (None, "auto"))
    np.testing.assert_allclose(rows["reml"], plain.heritability.item())
    assert rows.loc["auto", "map"] == pytest.approx(mode.heritability.item(), abs=1e-5)
    assert ((rows["lower"] < rows["map"]) & (rows["map"] < rows["upper"])).all()
    assert "approximate likelihood" in str(study)


def test_the_band_of_a_path_agrees_with_quadrature(model):
    path = quietly(bp.path, model, "beta-mild", [2.0, 4.0, 6.0], posterior=True, **SHORT).estimates
    prior = quietly(bp.fit, model, "beta-mild", psi=4.0, progress=False).penalty
    shares = np.linspace(0.02, 0.98, 25)
    points = np.stack([shares, 1.0 - shares], axis=1)[..., None, None]
    logs = engine_for(model.design).value_and_gradient(points)[0]
    mean = softmax(logs - 0.5 * prior.value_and_gradient(points)[0]) @ shares
    assert path["heritability_mean"].sel(psi=4.0).item() == pytest.approx(mean, abs=0.04)
