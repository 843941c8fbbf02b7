"""A result is checked against the model that it meets, and leaving out survives lone levels."""

import io
from contextlib import redirect_stdout

import arviz_stats
import numpy as np
import pytest

import bayespen as bp
from tests.samples import half_sib_model, half_sibs, quietly, random_model, random_pedigree

SHORT = {"draws": 250, "tune": 100, "chains": 2, "seed": 1, "progress": False}


@pytest.fixture(scope="module")
def results():
    model = random_model(1, size=90)
    return model, bp.fit(model), quietly(bp.sample, model, "auto", **SHORT)


def rebuilt(model, records=None, **changes):
    records = model.records if records is None else records
    return quietly(
        bp.Model, records, **{"relationship": model.relationship, **model.settings, **changes}
    )


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda model: model.subset(np.arange(60)), "records of 't0'"),
        (lambda model: model.with_values(2 * model.design.y), "records of 't0'"),
        (lambda model: rebuilt(model, fixed="sex"), "fixed effects of 't0'"),
        (lambda model: rebuilt(model, fixed="sex + I(year**2)"), "likelihood"),
        (
            lambda model: rebuilt(
                model, relationship=random_pedigree(np.random.default_rng(5), 90)
            ),
            "likelihood",
        ),
    ],
)
def test_another_model_is_refused_wherever_a_result_meets_it(results, change, named, tmp_path):
    model, fit, posterior = results
    for use in (
        lambda other: bp.write_report(tmp_path / "report.html", other, reml=fit),
        lambda other: bp.write_report(tmp_path / "report.html", other, posterior=posterior),
        lambda other: bp.loo(posterior, other),
        lambda other: bp.to_arviz(posterior, other),
        lambda other: bp.posterior_check(posterior, other),
    ):
        with pytest.raises(bp.InputError, match=f"not of this model.*{named}"):
            use(change(model))
    assert not list(tmp_path.iterdir())


def test_the_same_model_in_another_order_is_taken(results):
    model, _, posterior = results
    other = rebuilt(model, model.records[::-1], traits=model.traits[::-1])
    scores = [quietly(bp.loo, posterior, each, draws=100).elpd for each in (model, other)]
    assert scores[0] == pytest.approx(scores[1])


def test_a_level_with_one_record_adds_nothing_to_a_score(results):
    records = results[0].records.assign(sex=lambda table: ["x", *table["sex"][1:]])
    lone, without = rebuilt(results[0], records), rebuilt(results[0], records[1:])
    # Pareto k is itself an estimate, which few draws leave noisy.
    longer = SHORT | {"draws": 1000}
    trees = {name: quietly(bp.sample, lone, name, **longer) for name in ("auto", "lkj")}
    with pytest.warns(bp.BayespenWarning, match=f"not scored.*{records['id'].iloc[0]}"):
        score = bp.loo(trees["auto"], lone)
    expected = bp.loo(quietly(bp.sample, without, "auto", **SHORT), without)
    assert score.pareto_k.max() < 0.7 and score.elpd == pytest.approx(expected.elpd, abs=1.0)
    table = quietly(bp.rank_priors, trees, lone)
    assert table.loc["auto", "elpd"] == pytest.approx(score.elpd, abs=1e-9)
    assert table["elpd_diff"].iloc[1] == table["elpd"].iloc[0] - table["elpd"].iloc[1] > 0


def test_arviz_power_scales_the_likelihood_itself(results):
    model, _, posterior = results
    data = bp.to_arviz(posterior, model)
    data = data.to_datatree() if hasattr(data, "to_datatree") else data
    ours, whole = (
        arviz_stats.psense(tree, var_names=["heritability"], group="likelihood")["heritability"]
        for tree in (data, posterior)
    )
    np.testing.assert_allclose(ours, whole, rtol=1e-6)
    assert arviz_stats.loo(data).elpd == pytest.approx(bp.loo(posterior, model).elpd, abs=0.02)


def test_arviz_takes_too_few_draws_to_leave_any_out(results):
    model, _, posterior = results
    each = bp.to_arviz(posterior, model, thin=50).log_likelihood["conditional"]
    evenly = np.linspace(0, SHORT["draws"] - 1, 5).round().astype(int)
    whole = posterior["log_likelihood"]["reml"].values[:, evenly]
    assert np.ptp(each.sum("unit").values - whole) < 1e-8


def test_a_small_heritability_keeps_its_digits():
    model = half_sib_model(half_sibs(0, [[0.4]], [[0.6]]))
    values = bp.fit(model).estimates
    values["heritability"][:] = 0.000342
    assert "0.00034" in str(bp.compare(given=values))


def test_results_print_on_a_stream_without_greek():
    mode = bp.fit(bp.example(), "auto")
    with redirect_stdout(io.TextIOWrapper(io.BytesIO(), "cp1252")) as stream:
        print(mode, bp.compare(map=mode), mode.model, flush=True)
    assert "auto (psi = 2)" in stream.buffer.getvalue().decode("cp1252")


def test_bending_takes_a_fit():
    with pytest.raises(bp.InputError, match=r"result of bayespen\.fit"):
        bp.bend(np.eye(2), 0.5)
