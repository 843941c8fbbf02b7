"""Whole data sets of every response family, against closed forms."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr
from scipy.stats import norm

import bayespen as bp
from bayespen.likelihood.simulation import Simulator
from bayespen.model.drawing import draw_records, draw_values
from tests.samples import quietly

SIZE = 1200
RNG = np.random.default_rng(1)
MALE = np.arange(SIZE) % 2
LATENT = 0.8 * MALE - 0.5 + RNG.normal(size=SIZE)
TRIALS = RNG.integers(2, 12, SIZE)
G, E = [[0.2]], [[0.8]]


def model_of(y, kind, rows=slice(None), fixed="sex", **options):
    data = pd.DataFrame({"y": y, "sire": np.arange(SIZE) // 4 + 1, "n": TRIALS})
    data = data.assign(sex=np.where(MALE, "m", "f"))[rows]
    response = kind and {"y": kind}
    return quietly(
        bp.Model, data, "y", "sire", fixed=fixed, family="half-sib", response=response, **options
    )


def copies(model, matrices, count=30):
    simulator, rng = Simulator(model.design, np.array(matrices)), np.random.default_rng(2)
    return [simulator.draw(rng) for _ in range(count)]


@pytest.mark.parametrize("scale", [1.0, 9.0])
def test_categories_keep_their_shares_in_each_sex(scale):
    model = model_of(np.searchsorted([0.0, 1.0], LATENT), "ordinal")
    y = np.array([each.y[:, 0] for each in copies(model, scale * np.array([G, E]))])
    for sex in (0, 1):
        found = [np.mean(y[:, sex::2] <= rank) for rank in (0, 1)]
        np.testing.assert_allclose(found, ndtr(np.array([0.5, 1.5]) - 0.8 * sex), atol=0.035)


def test_counts_follow_their_exposures():
    model = model_of(np.random.default_rng(3).poisson(TRIALS * np.exp(LATENT)), "poisson:n")
    rates = np.array([each.y[:, 0] for each in copies(model, [G, E])]) / TRIALS
    np.testing.assert_allclose(rates.reshape(-1, 2).mean(axis=0), np.exp([0.0, 0.8]), rtol=0.1)


def test_the_link_is_a_part_of_the_residual():
    """Two trials of a record have the liabilities' correlation ½, so both succeed in a third."""
    model = model_of(np.random.default_rng(3).binomial(TRIALS, 0.5), "binomial:n", fixed=None)
    y = np.array([each.y[:, 0] for each in copies(model, [G, [[1.8]]])])
    assert np.mean(y * (y - 1.0) / (TRIALS * (TRIALS - 1.0))) == pytest.approx(1 / 3, abs=0.015)
    with pytest.raises(bp.InputError, match=r"includes the variance of each link.*1 for 'y'"):
        bp.simulate(model, G, E, seed=1)
    bare = model_of(model.design.y[:, 0], "binomial:n", residual=False)
    with pytest.raises(bp.InputError, match="no residual, so its residual variance must be 1"):
        bp.simulate(bare, G, [[1.8]], seed=1)


def test_known_errors_add_to_the_residual():
    design = model_of(LATENT, None, error_variance={"y": "n"}).design
    rng, matrices = np.random.default_rng(1), np.array([G, E])
    y = np.array([draw_values(design, matrices, rng)[:, 0] for _ in range(30)])
    assert np.mean(y**2 / (1.0 + TRIALS)) == pytest.approx(1.0, abs=0.025)


@pytest.mark.parametrize("spread", [0.0, 1.0])
def test_censoring_keeps_its_share_where_limits_vary(spread):
    rng = np.random.default_rng(4)
    values, upper = rng.normal(size=SIZE), 0.5 + spread * rng.uniform(-1.0, 1.0, SIZE)
    signs = np.select([values > upper, values < -1.0], [">", "<"], "")
    design = model_of(
        np.char.add(signs, np.clip(values, -1.0, upper).astype(str)), "censored"
    ).design
    drawn = [draw_records(design, rng.normal(size=(SIZE, 1)), [[]], rng) for _ in range(30)]
    y, sides = np.array([(each.y, each.sizes) for each in drawn]).swapaxes(0, 1)
    assert np.mean(sides > 0.0) == pytest.approx(norm.sf(upper).mean(), abs=0.015)
    assert np.mean(sides < 0.0) == pytest.approx(ndtr(-1.0), abs=0.01)
    assert (y[sides < 0.0] == -1.0).all()
    assert np.isin(y[sides > 0.0], upper).all()


def test_a_hurdle_has_counts_where_it_is_passed():
    counts = (LATENT > 0.0) * (1.0 + np.random.default_rng(5).poisson(3.0, SIZE))
    counts[:5] = np.nan
    model, matrices = model_of(counts, "hurdle"), [0.1 * np.eye(2), np.diag([1.0, 0.05])]
    (design,) = copies(model, matrices, 1)
    assert np.array_equal(design.y[:, 0] == 1.0, design.y[:, 1] >= 1.0)
    assert not np.array_equal(np.isnan(design.y), np.isnan(model.design.y))
    table = bp.simulate(model, *matrices, seed=2)
    np.testing.assert_array_equal(table["y"], np.nan_to_num(design.y[:, 1]))


@pytest.mark.parametrize(
    ("y", "kind"),
    [
        (np.array(["low", "medium", "high"])[np.searchsorted([0.0, 1.0], LATENT)], "ordinal"),
        (np.where(LATENT > 1.0, ">1", LATENT.astype(str)), "censored"),
        (LATENT + 100.0, None),
    ],
)
def test_a_fit_gives_a_table_like_the_users(y, kind):
    fit = bp.fit(model := model_of(y, kind), progress=False)
    table = bp.simulate(fit, seed=1)
    assert table.equals(bp.simulate(fit, seed=1))
    again = model_of(table["y"].to_numpy(), kind)
    assert again.design.families == model.design.families
    assert again.design.y.mean() == pytest.approx(model.design.y.mean(), abs=0.1)
    assert not np.array_equal(again.design.y, model.design.y)
    with pytest.raises(bp.InputError, match="pass its model"):
        bp.simulate(fit, G, E, seed=1)


def test_rare_categories_can_be_lost_but_a_trait_always_varies():
    y = np.zeros(SIZE)
    y[[3, 17]] = 1.0, 2.0
    model = model_of(y, "ordinal", slice(40), fixed=None)
    drawn = copies(model, [G, E], 60)
    labels = [each.responses[0].labels for each in drawn]
    assert set(labels) == {("0", "1"), ("0", "2"), ("0", "1", "2")}
    for design, own in zip(drawn, labels, strict=True):
        assert set(model._with_design(design).records["y"]) == set(own)
        assert set(design.y[:, 0]) == set(range(len(own)))
    simulator = Simulator(replace(model.design), np.array([G, E]))
    simulator.means -= 20.0
    with pytest.raises(bp.InputError, match="too few records of its rarer values"):
        simulator.draw(np.random.default_rng(1))
