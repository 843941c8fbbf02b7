import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import bayespen as bp
from bayespen.cli import main
from bayespen.comparison.leave_one_out import Conditionals, pointwise
from bayespen.comparison.sensitivity import Sensitivity
from bayespen.statistics.variables import matrices_of
from tests.likelihood.test_engines import random_point
from tests.samples import half_sib_model, half_sibs, quietly, random_model, with_errors
from tests.textbook import Textbook

GENETIC, RESIDUAL = np.array([[0.5, 0.1], [0.1, 0.3]]), np.array([[0.5, 0.2], [0.2, 0.7]])


def draw(model, *penalty, **options):
    options = {"draws": 400, "chains": 2, "seed": 1, "progress": False, **options}
    return quietly(bp.sample, model, *penalty, **options)


@pytest.mark.parametrize("kind", ["pedigree", "matrix"])
@pytest.mark.parametrize("options", [{}, {"missing": 0.2, "weights": True, "random": ["pen"]}])
@pytest.mark.parametrize("known", [False, True])
def test_a_conditional_density_is_a_ratio_of_textbook_likelihoods(kind, options, known):
    model = random_model(1, kind, **options)
    model = with_errors(model) if known else model
    design, point = model.design, random_point(model, 1)
    labels = np.unique(
        np.random.default_rng(0).integers(20, size=len(design.y)), return_inverse=True
    )[1]
    found = Conditionals(design, labels, 2 * point).at(point)
    whole = Textbook(design).value(point)
    for label in range(labels.max() + 1):
        out = (labels == label)[:, None]
        rest = Textbook(replace(design, y=np.where(out, np.nan, design.y))).value(point)
        cells = np.isfinite(design.y[labels == label]).sum()
        assert found[label] == pytest.approx(
            whole - rest - 0.5 * cells * np.log(2 * np.pi), abs=1e-7
        )


def test_a_record_alone_in_its_fixed_level_scores_a_constant():
    data = half_sibs(1, GENETIC, RESIDUAL, sires=20).assign(herd=["own"] + ["big"] * 159)
    design = half_sib_model(data, fixed="herd").design
    conditionals = Conditionals(design, np.arange(160), np.array([GENETIC, RESIDUAL]))
    first, second = (conditionals.at(np.array([g * GENETIC, RESIDUAL])) for g in (1, 2))
    assert first[0] == pytest.approx(second[0]) and np.isfinite(first).all()


def test_loo_agrees_with_actual_refits():
    data = half_sibs(2, GENETIC, RESIDUAL, sires=14, progeny=5)
    model, prior = half_sib_model(data), bp.penalties.BetaMild(centre=0.4)
    score = bp.loo(draw(model, prior, draws=1000), model, draws=2000)
    for sire in ("s0", "s5", "s9"):
        rest = half_sib_model(data[data["sire"] != sire])
        points = matrices_of(draw(rest, prior).posterior.to_dataset()).reshape(-1, 2, 2, 2)[::2]
        whole, part = Textbook(model.design), Textbook(rest.design)
        densities = [whole.value(p) - part.value(p) - 5 * np.log(2 * np.pi) for p in points]
        refitted = logsumexp(densities) - np.log(len(points))
        assert score.elpd_i.sel(unit=sire).item() == pytest.approx(refitted, abs=0.12)


@pytest.fixture(scope="module")
def model():
    return half_sib_model(half_sibs(3, GENETIC, RESIDUAL))


@pytest.fixture(scope="module")
def posterior(model):
    return draw(model, "log-eigen", psi=2.0)


def test_a_wrong_prior_is_ranked_last(model, posterior):
    wrong = draw(model, bp.penalties.BetaMild(centre=0.98, size=300.0))
    table = bp.rank_priors({"wrong": wrong, "mild": posterior}, model, by="family", draws=400)
    assert list(table.index) == ["mild", "wrong"]
    assert pointwise(posterior, model, "id", 10).sizes["unit"] == 60


def test_the_log_groups_are_the_likelihood_and_the_kernel(model, posterior):
    textbook, points = Textbook(model.design), matrices_of(posterior.posterior.to_dataset())
    for at in ((0, 0), (1, 77)):
        assert posterior.log_likelihood["reml"][at].item() == pytest.approx(
            textbook.value(points[at])
        )
        logs = np.log(posterior.posterior["canonical_eigenvalues"][at].to_numpy())
        assert posterior.log_prior["penalty"][at].item() == pytest.approx(-2 * logs.var())


def test_the_entropy_estimate_has_the_least_expected_entropy_loss(posterior):
    inverses = np.linalg.inv(posterior.posterior["genetic"].to_numpy())

    def risk(estimate):
        return np.trace(inverses.mean(axis=(0, 1)) @ estimate) - np.linalg.slogdet(estimate)[1]

    found = {kind: bp.point_estimate(posterior, kind) for kind in ("mean", "median", "entropy")}
    best = found["entropy"]["genetic"].to_numpy()
    rivals = [
        found["mean"]["genetic"].data,
        found["median"]["genetic"].data,
        0.98 * best,
        1.02 * best,
    ]
    assert all(risk(best) < risk(rival) for rival in rivals)
    shares = np.diag(best) / np.diag(found["entropy"]["phenotypic"])
    np.testing.assert_allclose(found["entropy"]["heritability"], shares)
    assert found["median"]["heritability"][0] == np.median(
        posterior.posterior["heritability"][..., 0]
    )


def test_the_predictive_check_passes_normal_data_and_catches_skew(model, posterior):
    check = bp.posterior_check(posterior, model, seed=1)
    assert "look like the simulations" in str(check)
    assert len(check.plot().axes) == 5
    y = model.design.y
    skewed = model.with_values(np.column_stack([np.exp(y[:, 0]), y[:, 1]]))
    assert "skewness of t0" in str(bp.posterior_check(draw(skewed), skewed, seed=1))


def test_sensitivity_tells_strong_data_from_weak():
    def verdicts(sires, psi):
        model = half_sib_model(half_sibs(1, GENETIC, RESIDUAL, sires=sires, progeny=6))
        options = {"draws": 500, "chains": 2, "seed": 1, "workers": 1, "progress": False}
        return quietly(bp.sensitivity, model, ["correlation"], psi=psi, **options)

    strong, weak = verdicts(3000, [0.5, 2.0]), verdicts(12, [0.1, 30.0, 300.0])
    assert (strong.verdicts["determined_by"] == "data").all()
    assert weak.verdicts.loc[("genetic_correlation", "t0", "t1"), "determined_by"] != "data"
    assert "genetic correlation of t0 with t1" in str(weak).split("Conclusion")[1]
    assert len(weak.posteriors) == 3 and len(weak.plot().axes) == 5


def test_the_sensitivity_command(tmp_path, capsys):
    half_sibs(1, GENETIC, RESIDUAL).to_csv(tmp_path / "data.csv", index=False)
    words = f"sensitivity {tmp_path}/data.csv --traits t0,t1 --id sire --family half-sib --seed 1"
    words += " --penalty log-eigen,hierarchical --draws 150 --tune 50 --chains 2 --json --workers"
    outputs = []
    for more in (["1", "--out", str(tmp_path / "out")], ["2"]):
        assert main([*words.split(), *more]) == 0
        outputs.append(json.loads(capsys.readouterr().out))
    assert outputs[0] == outputs[1]
    assert len(outputs[0]["priors"]) == 4 and outputs[0]["conclusion"]
    assert (tmp_path / "out" / "comparison.png").exists()


def test_a_range_prior_owns_up_to_its_walls(model):
    options = {"draws": 200, "chains": 2, "seed": 1, "workers": 1, "progress": False}
    result = quietly(bp.sensitivity, model, ["beta-moments-range"], psi=[2.0], **options)
    base, barred = result.posteriors.values()
    assert "confines" in barred.attrs["notes"] and "confines" not in base.attrs["notes"]
    assert (result.verdicts.loc["canonical_eigenvalues", "determined_by"] != "data").any()


@pytest.mark.parametrize(("lowest", "verdict"), [(0.6, "both"), (0.05, "prior")])
def test_the_prior_determines_only_a_conclusion_that_changes(lowest, verdict):
    means = np.array([0.95, lowest])
    table = pd.DataFrame({"mean": means, "lower": means - 0.1, "upper": means + 0.04}).assign(
        statistic="genetic_correlation", first="a", second="b", sd=0.05, middle=True
    )
    table = table.assign(prior_sensitivity=0.2, likelihood_sensitivity=0.2)
    assert Sensitivity(0, {}, table).verdicts["determined_by"].tolist() == [verdict]
