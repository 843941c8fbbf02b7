"""Other programs' results on public data; docs/validation.md gives the sources."""

import numpy as np
import pytest

import bayespen as bp
from bayespen.arrays import unpack
from tests.samples import quietly

# ASReml-R 4.2, as published in Wilson et al.'s tutorial (wam_tuto). Lower triangles by row.
GRYPHON = [
    (
        "traits.csv",
        {"traits": ["bwt"]},
        {"genetic": [3.395398], "residual": [3.828602]},
        {"genetic": [0.634992], "residual": [0.518592]},
        -1247.183,
    ),
    (
        "traits.csv",
        {"traits": ["bwt"], "fixed": "C(sex)", "random": ["byear", "mother"]},
        {"genetic": [2.298532], "byear": [0.882031], "mother": [1.11847], "residual": [1.629003]},
        {"genetic": [0.496250]},
        -1094.815,
    ),
    (
        "repeated.csv",
        {"traits": ["laydate"], "fixed": "C(age)", "permanent": True},
        {"genetic": [4.876101], "permanent": [7.400983], "residual": [16.380188]},
        {"genetic": [1.808771]},
        -3340.679,
    ),
    (
        "repeated.csv",
        {"traits": ["laydate"], "fixed": "C(age)", "permanent": True, "random": ["year", "byear"]},
        {
            "genetic": [4.815136],
            "permanent": [8.433325],
            "year": [7.938576],
            "byear": [0.0],
            "residual": [7.795560],
        },
        {},
        -2955.095,
    ),
    (
        "traits.csv",
        {"traits": ["bwt", "tarsus"]},
        {"genetic": [3.368397, 2.459809, 12.345792], "residual": [3.849916, 3.313282, 17.646432]},
        {"genetic": [0.634831, 1.073264, 3.074429], "residual": [0.52001, 0.912923, 2.667038]},
        -2679.741,
    ),
    (
        "traits.csv",
        {"traits": ["bwt", "tarsus"], "fixed": "C(sex)", "random": ["byear", "mother"]},
        {
            "genetic": [1.989355, 3.31704, 10.229489],
            "byear": [0.974639, 0.162408, 3.738372],
            "mother": [1.144518, -1.556731, 4.820613],
            "residual": [1.844311, 4.014284, 12.484596],
        },
        {},
        -2380.246,
    ),
]


def assert_matrices(found, expected, tolerance=1e-3):
    """Compare on each matrix's own correlation scale."""
    for term, elements in expected.items():
        matrix = unpack(np.array(elements), len(found[term]))[0]
        scale = np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
        difference = (found[term].to_numpy() - matrix) / np.where(scale > 0, scale, 1)
        np.testing.assert_allclose(difference, 0, atol=tolerance, err_msg=term)


def fit_of(reference, folder, file="traits.csv", id="animal", **options):
    pedigree = reference / folder / "pedigree.csv"
    relationship = bp.read_pedigree(pedigree) if pedigree.exists() else None
    model = quietly(
        bp.Model, reference / folder / file, id=id, relationship=relationship, **options
    )
    fit = bp.fit(model)
    assert fit.converged
    return fit


@pytest.mark.parametrize(("file", "options", "estimates", "errors", "log_likelihood"), GRYPHON)
def test_gryphon_matches_asreml(reference, file, options, estimates, errors, log_likelihood):
    fit = fit_of(reference, "gryphon", file, **options)
    assert_matrices(fit.covariances, estimates)
    assert_matrices(fit.standard_errors, errors)
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=0.005)
    assert fit.on_boundary == (estimates.get("byear") == [0.0])


def test_gryphon_ratios_match_asreml(reference):
    one = fit_of(reference, "gryphon", **GRYPHON[0][1])
    assert one.heritability["bwt"] == pytest.approx(0.470016, abs=1e-4)
    assert one.errors["heritability"].item() == pytest.approx(0.076509, abs=1e-4)
    for row, value, error in ((4, 0.381444, 0.129976), (5, 0.735305, 0.109475)):
        fit = fit_of(reference, "gryphon", **GRYPHON[row][1])
        assert fit.genetic_correlation.iloc[0, 1] == pytest.approx(value, abs=1e-3)
        assert fit.errors["genetic_correlation"][0, 1] == pytest.approx(error, abs=1e-3)


def test_lambs_match_harville_and_fenech(reference):
    options = {"id": "sire", "traits": ["weight"], "fixed": "C(line) + C(damage)"}
    fit = fit_of(reference, "lambs", **options)
    assert_matrices(fit.covariances, {"genetic": [0.5171], "residual": [2.9616]}, 2e-4)
    assert fit.iterations < 20  # though fixed effects take a third of the sires' information
    animal = fit_of(reference, "lambs", family="half-sib", **options)
    assert_matrices(
        animal.covariances, {"genetic": [4 * 0.5171], "residual": [2.9616 - 3 * 0.5171]}
    )


def blupf90_fit(reference):
    fixed = "C(farm) + C(sex) + C(year)"
    return fit_of(
        reference, "blupf90", id="id", traits=["y1"], fixed=fixed, weights="weight", missing=0
    )


def test_blupf90_data_match_a_dense_fit_with_inbreeding(reference):
    expected = {"genetic": [38.6115], "residual": [62.7899]}
    assert_matrices(blupf90_fit(reference).covariances, expected, 1e-4)


def test_blue_tits_match_a_dense_fit(reference):
    fit = fit_of(
        reference, "bluetit", traits=["tarsus", "back"], fixed="sex", random=["fosternest"]
    )
    expected = {
        "genetic": [0.455143, -0.132187, 0.141947],
        "fosternest": [0.070013, 0.075060, 0.118712],
        "residual": [0.340091, 0.029105, 0.733259],
    }
    assert_matrices(fit.covariances, expected)
    assert fit.log_likelihood == pytest.approx(-662.7935, abs=1e-3)
