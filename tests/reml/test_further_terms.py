"""Published fits of models with further terms; docs/validation.md gives the sources."""

import numpy as np
import pandas as pd
import pytest

import bayespen as bp
from bayespen.arrays import unpack
from tests.samples import quietly


def fitted(folder, traits, id, *arguments, data=None, **options):
    data = folder / "traits.csv" if data is None else data
    fit = quietly(bp.fit, quietly(bp.Model, data, traits, id, *arguments, **options))
    assert fit.converged
    return fit


def values(matrices):
    return {name: matrix.iloc[0, 0] for name, matrix in matrices.items()}


def test_dfreml(reference):
    folder = reference / "dfreml"
    shared = folder, "weight", "animal", folder / "pedigree.csv", "C(generation)"
    plain, full = fitted(*shared), fitted(*shared, [bp.Maternal("dam"), "litter"])
    assert values(plain.covariances) == pytest.approx(
        {"genetic": 43.98043, "residual": 50.93842}, rel=1e-4
    )
    assert plain.log_likelihood == pytest.approx(-759.5034, abs=1e-4)
    expected = {"genetic": 31.6892, "direct_maternal": -8.3549, "maternal": 15.1146}
    expected |= {"litter": 8.0406, "residual": 49.8513}
    assert values(full.covariances) == pytest.approx(expected, abs=2e-3)
    assert full.log_likelihood == pytest.approx(-754.5929, abs=1e-4)
    total = sum(expected.values())
    found = [full.estimates[f"{kind}heritability"].item() for kind in ("", "maternal_", "total_")]
    shares = np.array([31.6892, 15.1146, 31.6892 - 1.5 * 8.3549 + 0.5 * 15.1146]) / total
    assert found == pytest.approx(shares, abs=1e-4)
    test = bp.likelihood_ratio_test(plain, full)
    assert (test.df, test.statistic) == (3, pytest.approx(9.821, abs=1e-3))


def test_merino(reference):
    folder = reference / "merino"
    fixed, random = "Sex + C(Yearbi) + C(Birls)", [bp.Maternal("dam"), "dam"]
    fit = fitted(folder, "Weanwt", "animal", folder / "pedigree.csv", fixed, random)
    assert fit.model.n_records == 2947
    expected = {"genetic": 1.6493, "direct_maternal": 0.4318, "maternal": 1.0862}
    assert values(fit.covariances) == pytest.approx(
        expected | {"dam": 0.7678, "residual": 4.9927}, abs=2e-4
    )
    errors = values(fit.standard_errors)
    assert [errors[name] for name in expected] == pytest.approx([0.3831, 0.2390, 0.3754], abs=2e-4)
    assert fit.log_likelihood == pytest.approx(-4457.8648, abs=1e-4)


def test_dominance_from_markers(reference):
    folder = reference / "fullsibs"
    related = quietly(bp.genomic_relationship, folder / "genotypes.csv.gz")
    fit = fitted(folder, "color", "id", related, random=bp.Dominance())
    expected = {"genetic": 0.003662, "dominance": 0.001295, "residual": 0.002107}
    assert values(fit.covariances) == pytest.approx(expected, abs=3e-6)


def test_potato_interactions(reference):
    fit = fitted(reference / "potato", "Yield", "Name", random=["Env", "Env:Name", "Env:Block"])
    expected = {"genetic": 3.7183, "Env": 12.0085, "Env:Name": 5.1526, "Env:Block": 0.0}
    assert values(fit.covariances) == pytest.approx(expected | {"residual": 4.3662}, abs=5e-3)


def test_potato_environments(reference):
    """With a trait for each environment, as the manual says; and pooled, with `residual_by`."""
    long = pd.read_csv(reference / "potato/traits.csv")
    traits = ["CA.2011", "CA.2012", "CA.2013"]
    fit = fitted(None, "Yield", "Name", data=long, traits_by="Env")
    genetic = unpack(np.array([15.665, 6.110, 4.530, 6.384, 0.393, 8.597]), 3)[0]
    np.testing.assert_allclose(fit.genetic, genetic, atol=5e-3)
    np.testing.assert_allclose(np.diag(fit.residual), [4.970, 5.673, 2.557], atol=2e-3)
    assert fit.log_likelihood == pytest.approx(-292.2060, abs=1e-4)
    by_level = fitted(None, "Yield", "Name", data=long, traits_by="Env", residual_by="Env")
    assert by_level.log_likelihood == pytest.approx(-292.2060, abs=1e-4)
    for name in traits:
        own = by_level.covariances[f"residual[{name}]"].loc[name, name]
        assert own == pytest.approx(fit.residual.loc[name, name], rel=1e-4)


def test_sleep(reference):
    regression = bp.Legendre("Days", 1)
    fit = fitted(reference / "sleep", "Reaction", "Subject", None, "Days", regression=regression)
    raw = np.array([[np.sqrt(0.5), -np.sqrt(1.5)], [0, np.sqrt(1.5) / 4.5]])
    expected = [[612.100, 9.6044], [9.6044, 35.0717]]
    np.testing.assert_allclose(raw @ fit.genetic.to_numpy() @ raw.T, expected, atol=0.02)
    assert fit.residual.iloc[0, 0] == pytest.approx(654.940, abs=2e-3)
    assert fit.log_likelihood - 89 * np.log(2 * np.pi) == pytest.approx(-871.8141, abs=1e-4)
    days = np.array([[1, 0], [1, 9]])
    function = bp.statistics.covariance_function(fit, at=[0, 9]).to_numpy()[0]
    np.testing.assert_allclose(function, days @ expected @ days.T, rtol=1e-4)
    ends = fit.estimates["heritability_trajectory"].to_numpy()[[0, -1], 0]
    np.testing.assert_allclose(ends, np.diag(function) / (np.diag(function) + 654.94), rtol=1e-5)


def test_genetic_groups(reference):
    folder = reference / "groups"
    fit = fitted(folder, "p", "animal", bp.read_pedigree(folder / "pedigree.csv", groups=True), "f")
    assert values(fit.covariances) == pytest.approx(
        {"genetic": 1.07775, "residual": 0.984373}, abs=1e-4
    )
    assert fit.log_likelihood == pytest.approx(-4697.47, abs=0.01)
    prediction, asreml = bp.predict(fit), pd.read_csv(folder / "solutions.csv", dtype={"id": str})
    effects = prediction.fixed_effects.set_index("effect")
    assert list(effects.loc["genetic group[g1]"].iloc[1:]) == pytest.approx(
        [3.117, 0.0893], abs=1e-3
    )
    ours = prediction.breeding_values.loc[asreml["id"], "p"] + effects["estimate"].iloc[0]
    np.testing.assert_allclose(ours, asreml["asreml_u_fixed"], atol=0.006)
