"""The maps and the variogram of a field, against sums over all pairs of plots."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import bayespen as bp
from tests.samples import quietly


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(1)
    plots = [("a:1", r, c) for r in range(3, 9) for c in range(1, 8)]
    plots += [("$b$", r, c) for r in range(5) for c in range(5)]
    table = pd.DataFrame(plots, columns=["site", "range", "bed"]).drop([4, 20, 50])
    grain = np.sin(table["range"]) + np.cos(table["bed"] / 2) + 0.5 * rng.normal(size=len(table))
    return table.assign(grain=grain).sample(frac=1.0, random_state=rng)


@pytest.fixture(scope="module")
def prediction(data):
    spatial = bp.Spatial("range", "bed", by="site", start=(0.6, 0.3))
    model = quietly(bp.Model, data, "grain", fixed="site", random=spatial)
    return bp.predict(model, covariances={"spatial": 2.0, "residual": 0.5})


def test_the_variogram_is_that_of_all_pairs(data, prediction):
    # The only other effect is a site's mean, which cancels within it.
    pairs = pd.DataFrame(
        (a.site, abs(a.range - b.range), abs(a.bed - b.bed), 0.5 * (a.grain - b.grain) ** 2)
        for a, b in combinations(data.itertuples(), 2)
        if a.site == b.site
    )
    expected = pairs.groupby([0, 1, 2])[3].agg(["size", "mean"])
    least = expected.index.get_level_values(0).map(data["site"].value_counts() // 2)
    table = prediction.variogram
    found = table.set_index(["site", "rows_apart", "columns_apart"]).sort_index()
    np.testing.assert_allclose(found[["pairs", "sample"]], expected[expected["size"] >= least])
    curve = 0.5 + 2.0 * (1.0 - 0.6 ** table["rows_apart"] * 0.3 ** table["columns_apart"])
    np.testing.assert_allclose(table["fitted"], curve)
    assert "spatial.range = 0.6, spatial.bed = 0.3 were taken as known" in str(prediction.notes)


def test_the_maps_have_each_plot_in_its_place(data, prediction):
    figure = prediction.plot(site="a:1")
    residuals, trend = (axes.images[0].get_array().filled(np.nan) for axes in figure.axes[:2])
    assert figure.axes[0].images[0].get_extent() == [0.5, 7.5, 2.5, 8.5]
    own = data[data["site"] == "a:1"].pivot(index="range", columns="bed", values="grain")
    gaps = own.to_numpy() - residuals
    assert np.isnan(residuals).sum() == 2 and np.nanstd(gaps) < 1e-9
    effects = prediction.random_effects.set_index("level")["estimate"]
    assert trend[2, 4] == pytest.approx(effects["a:1:5:5"])


def test_the_report_has_each_field(prediction, tmp_path):
    bp.write_report(tmp_path / "report.html", prediction.model, reml=bp.fit(prediction.model))
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count("A field, mapped") == 2


def test_mistakes_are_named(data, prediction):
    with pytest.raises(bp.InputError, match="site 'c'"):
        prediction.plot(site="c")
    plain = quietly(bp.Model, data, "grain", random="site")
    with pytest.raises(bp.InputError, match="where its plots lie"):
        bp.predict(plain, covariances={"site": 1.0, "residual": 1.0}).plot()
