import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayespen as bp
from bayespen.cli import app
from bayespen.cli.options import SamplerOptions
from bayespen.display import to_text
from bayespen.io.export import json_text
from bayespen.statistics.labels import Labels


def row(text, start):
    line = next(line for line in text.splitlines() if line.strip().startswith(start))
    return line.strip().removeprefix(start).split()


def known(size):
    """Heritabilities from 0.1 to 0.9, and genetic correlations that are all 0.5."""
    shares = np.linspace(0.1, 0.9, size)
    genetic = (0.5 + 0.5 * np.eye(size)) * np.sqrt(np.outer(shares, shares))
    labels = Labels(tuple(f"t{k}" for k in range(size)), ("genetic", "residual"))
    return labels.dataset(np.array([genetic, np.diag(1.0 - shares)]))


@pytest.fixture(scope="module")
def fit():
    data = bp.simulate_half_sibs(np.eye(13) + 0.3, np.eye(13), sires=300, seed=1)
    return bp.fit(bp.Model(data, data.columns[-13:], "sire", family="half-sib"), "auto")


def test_the_summary_has_the_quantiles_and_the_effective_rank():
    text = str(bp.compare(truth=known(101)))
    assert row(text, "heritability") == [
        "0.100",
        "0.140",
        "0.300",
        "0.500",
        "0.700",
        "0.860",
        "0.900",
    ]
    assert row(text, "genetic correlation") == ["0.500"] * 7
    # The eigenvalues are 51, and 0.5 a hundred times.
    assert row(text, "effective rank of G") == [f"{101**2 / (51**2 + 25):.1f}"]
    assert row(text, "t100") == ["0.900"]
    assert len(text.splitlines()) < 50


def test_a_fit_prints_a_summary_and_keeps_its_tables(fit):
    text, table = str(fit), fit.to_frame().set_index(["statistic", "first", "second"])
    assert "Covariance: genetic" not in text
    assert "to_frame()" in text
    value, error = row(text, f"{fit.traits[0]} ")
    expected = table.loc["heritability", fit.traits[0], ""].to_numpy()
    assert [float(value), float(error.strip("()"))] == pytest.approx(expected, rel=1e-3)
    pair = table.loc["genetic", fit.traits[2], fit.traits[11]]
    assert pair["estimate"] == fit.genetic.iloc[11, 2]
    assert float(row(text, "prior's share of h²")[-1]) == pytest.approx(
        fit.prior_share["heritability"].max().item(), abs=1e-3
    )


def test_json_is_laid_out_as_the_standard_library_does_it(fit):
    content = {**fit.to_dict(), 1: [[], {}, (1, "ψ", None), [None, 0.5]]}
    assert json_text(content) == json.dumps(content, indent=2)


def test_the_overview_draws_each_estimate(fit):
    figure = bp.compare(map=fit).plot()
    assert figure.axes[0].lines[0].get_ydata() == pytest.approx(fit.heritability.to_numpy())
    maps = [axes.images[0].get_array() for axes in figure.axes if axes.images]
    for drawn, name in zip(maps, ("genetic", "residual"), strict=True):
        assert drawn[10, 3] == pytest.approx(fit.estimates[f"{name}_correlation"][11, 3].item())


def test_draws_of_many_traits_give_their_means_and_a_few_densities():
    one = known(14)
    draws = xr.concat([one * 0.9, one, one * 1.1], pd.RangeIndex(3, name="draw"))
    comparison = bp.compare(truth=one, draws=draws)
    text = to_text(comparison._sections())
    assert row(text, "t13")[:3] == ["0.900", "0.900", "(0.090)"]
    assert len(comparison.plot("density", "genetic_correlation").axes) == 12


def test_compare_leaves_out_a_posterior_that_would_take_too_long(fit, monkeypatch, capsys):
    monkeypatch.setattr(app, "_MOST_SAMPLED", 12)
    results = dict(app.three_ways(fit.model, SamplerOptions(), 1, penalty="auto"))
    assert list(results) == ["reml", "map"]
    assert "only REML and the MAP" in capsys.readouterr().err
