"""A prior on ψ: its normalizers, derivatives, mode and posterior, against quadrature."""

import json
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import integrate, special, stats

import bayespen as bp
from bayespen.arrays import pack_gradient, unpack
from bayespen.kernels.factors import value_and_gradient
from bayespen.optimizer.problem import Problem
from bayespen.optimizer.structure import structure_of
from bayespen.penalties import Beta, Covariance, EigenvaluePenalty, Penalty
from bayespen.penalties.names import bind, resolve
from bayespen.tuning.normalizers import summed_out
from tests.samples import half_sib_model, half_sibs, mixture, quietly

LOW, HIGH = 1e-4, 1 - 1e-4
GRID = np.geomspace(0.1, 1000, 81)
G = np.array([[0.6, 0.1, 0.0], [0.1, 0.3, -0.1], [0.0, -0.1, 0.2]])
E = np.array([[0.5, 0.4, 0.1], [0.4, 0.9, 0.2], [0.1, 0.2, 1.0]])
SHORT = {"draws": 100, "tune": 100, "chains": 2, "seed": 1, "progress": False}


def model_of(traits, **options):
    return half_sib_model(half_sibs(3, G[:traits, :traits], E[:traits, :traits], 40, 6), **options)


@pytest.fixture(scope="module")
def two():
    return model_of(2)


def mixed(model, penalty, **structure):
    problem = Problem.of(model, structure_of(model, **structure))
    return summed_out(bind(resolve(penalty), problem.reference), problem.structure)


def assert_normalizers(found, expected):
    """Within four Monte Carlo errors and the spline's error, up to one constant."""
    assert found.error < 0.1
    gaps = found.log_normalizers - expected
    assert np.ptp(gaps) < (4 * found.error + 0.02 if found.error else 1e-6)


def log_sum(logs, weights):
    return special.logsumexp(logs, b=weights, axis=-1)


class Squares(EigenvaluePenalty):
    def of_eigenvalues(self, values):
        return ((values - 0.3) ** 2).sum(axis=-1)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Variances(Penalty):
    """Exponential variances with the rate ψ/2, in the first ``count`` matrices."""

    count: int = 2
    base_measure = "flat"

    def measure(self, matrices):
        return np.einsum("...kii->...", matrices[..., : self.count, :, :])


def test_the_weights_make_the_inverse_root_half_cauchy(two):
    found, edges = mixed(two, "beta-mild"), np.geomspace(0.1 / 10**0.025, 1000 * 10**0.025, 82)
    chances = -np.diff(stats.halfcauchy.cdf(edges**-0.5))
    np.testing.assert_allclose(found.grid, GRID)
    np.testing.assert_allclose(found.weights, chances / chances.sum(), rtol=1e-3)


@pytest.mark.parametrize("rank", [3, 2])
def test_log_eigen_is_normalized_as_a_normal_with_its_mean_integrated_out(rank):
    # exp(−½ψS(x)) is in proportion to √ψ ∫ Π exp(−½ψ(xᵢ − m)²) dm, and x = log λ has eˣ dx.
    m, psi = np.linspace(-30, 15, 20_001), GRID[:, None]
    ends = [(np.log(end) - m - 1 / psi) * np.sqrt(psi) for end in (LOW, HIGH)]
    with np.errstate(divide="ignore"):
        each = m + 0.5 / psi - 0.5 * np.log(psi) + np.log(np.diff(special.ndtr(ends), axis=0)[0])
    expected = 0.5 * np.log(GRID) + log_sum(rank * each, 1.0)
    assert_normalizers(mixed(model_of(3), "log-eigen", rank=rank), expected)


def test_a_users_eigenvalue_penalty_is_normalized_as_a_truncated_normal(two):
    mass = np.diff(special.ndtr(np.outer(np.sqrt(GRID), [LOW - 0.3, HIGH - 0.3])))[:, 0]
    assert_normalizers(mixed(two, Squares()), 2 * np.log(mass / np.sqrt(GRID)))


def test_a_users_penalty_on_a_flat_measure_is_normalized_as_gammas(two):
    # A flat 2 × 2 matrix gives each variance the density √v, so each has Γ(3/2)(ψ/2)^(−3/2).
    assert_normalizers(mixed(two, Variances()), -4 * 1.5 * np.log(GRID))


@pytest.mark.parametrize("penalty", ["beta-moments", "beta-range"])
def test_betas_are_normalized_as_by_quadrature(two, penalty):
    found = mixed(two, penalty)
    x = np.linspace(*found.support, 20_001)[1:-1]
    # The eigenvalues are independent and alike, so two equal ones have twice the cost of one.
    cost = found.at(1.0).value_and_slopes(np.column_stack([x, x]))[0] / 2
    gaps = found.log_normalizers - 2 * log_sum(-0.5 * GRID[:, None] * cost, 1.0)
    assert np.ptp(gaps) < 1e-3


def test_correlations_are_normalized_as_by_quadrature(two):
    found = mixed(two, "correlation-both")
    target, r = bp.fit(two).estimates["phenotypic_correlation"].data[0, 1], np.linspace(-1, 1, 4001)
    cost = np.log1p(-(r[1:-1] ** 2)) + 2 * (1 - r[1:-1] * target) / (1 - r[1:-1] ** 2)
    assert_normalizers(found, 2 * log_sum(-0.5 * GRID[:, None] * cost, 1.0))


def test_covariances_mix_inverse_wisharts_where_those_are_proper(two):
    found, plain = mixed(two, "covariance-both"), bp.fit(two)
    np.testing.assert_allclose(found.grid, GRID[GRID + 1 > 4])
    points = plain._matrices * np.array([0.7, 1.0, 1.4])[:, None, None, None] + 0.1 * np.eye(2)
    target = plain._matrices.sum(axis=0)
    logs = [
        [stats.invwishart(psi - 2, psi * target).logpdf(point.T).sum() for psi in found.grid]
        for point in points
    ]
    expected = -2 * log_sum(np.array(logs), found.weights)
    np.testing.assert_allclose(found.value_and_gradient(points)[0], expected)


def test_padding_and_diagonal_matrices_are_normalized_at_their_own_sizes():
    model = mixture(1, {"maternal"}, size=60)
    found = mixed(model, "covariance-both", structure={"residual": "diagonal"})
    shape = model.design.components
    point = shape.frames(np.diag([1.0, 2.0])) * 0.4
    point[-1] += 3.0 * np.diag(~shape.present[-1])
    (_, genetic, *_), (_, residual, *_) = found.at(1.0).parts()
    logs = [
        stats.invwishart(psi - 4, psi * genetic).logpdf(point[0])
        + stats.invgamma(psi / 2 - 0.5, scale=psi / 2 * np.diag(residual)[:2])
        .logpdf(np.diag(point[-1])[:2])
        .sum()
        for psi in found.grid
    ]
    expected = log_sum(np.array(logs), found.weights)
    assert -0.5 * found.value_and_gradient(point)[0] == pytest.approx(expected)
    assert value_and_gradient(found.factor(), point)[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    "penalty",
    [
        "beta-moments",
        "correlation-both",
        Covariance(terms=("genetic", "residual"), psi=1.0, psi_residual=3.0),
        Squares(),
    ],
    ids=repr,
)
def test_gradient_hessian_and_factor_agree_with_the_value(two, penalty):
    found, point = mixed(two, penalty), np.array([G, E])[:, :2, :2]
    steps = 1e-4 * unpack(np.eye(6), 2)
    ahead, behind = (found.value_and_gradient(point + sign * steps) for sign in (1, -1))
    value, gradient = found.value_and_gradient(point)
    close = {"rtol": 2e-3, "atol": 1e-3}
    np.testing.assert_allclose(pack_gradient(gradient), (ahead[0] - behind[0]) / 2e-4, **close)
    second = pack_gradient(ahead[1] - behind[1]) / 2e-4
    np.testing.assert_allclose(found.hessian(point), second, **close)
    compiled = value_and_gradient(found.factor(), point)
    assert compiled[0] == pytest.approx(-0.5 * value)
    np.testing.assert_allclose(compiled[1], -0.5 * gradient, atol=1e-7)


@pytest.fixture(scope="module")
def one_way():
    """One trait under Beta(1 + ψ, 1 + 2ψ): h², and the log of each term of its posterior."""
    data = half_sibs(5, 0.7, 0.3, sires=80, progeny=8)
    y, h = data["t0"].to_numpy().reshape(80, 8), np.linspace(LOW, HIGH, 4001)[:, None]
    squares = 8 * 80 * y.mean(axis=1).var(), 640 * y.var(axis=1).mean()
    between, within = 1 + 1.75 * h, 1 - 0.25 * h
    # Jeffreys' prior on P integrates to the same function of h² as maximizing over P gives.
    likelihood = -0.5 * (79 * np.log(between) + 560 * np.log(within))
    likelihood -= 0.5 * 639 * np.log(squares[0] / between + squares[1] / within)
    logs = likelihood + stats.beta.logpdf(h, 1 + GRID, 1 + 2 * GRID)
    return half_sib_model(data), Beta(alpha=3, beta=5, scaled=False), h[:, 0], logs


def test_the_fit_is_the_highest_mode_and_the_penalized_estimate_at_its_psi(one_way):
    model, penalty, h, logs = one_way
    found = bp.fit(model, penalty, tuning="hyperprior")
    best = log_sum(logs, np.sqrt(GRID) / (1 + GRID)).argmax()
    assert found.converged and found.tuning == "hyperprior"
    assert found.heritability.iloc[0] == pytest.approx(h[best], abs=3e-4)
    single = bp.fit(model, found.penalty, psi=found.penalty.psi)
    np.testing.assert_allclose(single.genetic, found.genetic, rtol=1e-3)
    assert "hyperprior" not in single.to_dict()["penalty"]
    assert (found.errors["heritability"] > single.errors["heritability"]).all()
    assert not any("twice" in note for note in found.notes)


def test_the_posterior_and_the_evidence_of_psi_match_quadrature(one_way):
    model, penalty, h, logs = one_way
    draws = bp.sample(model, penalty, tuning="hyperprior", seed=1, progress=False)
    evidence = integrate.trapezoid(np.exp(logs - logs.max()), h, axis=0)
    chances = evidence * np.sqrt(GRID) / (1 + GRID)
    chances /= chances.sum()
    found = bp.psi_evidence(draws, model, penalty)
    table = found.to_frame()
    assert np.abs(table["posterior"].cumsum() - chances.cumsum()).max() < 0.02
    likely = chances > 0.003
    gaps = table["log_evidence"] - np.log(evidence / evidence.max())
    assert np.abs(gaps[likely]).max() < 0.25
    psi = draws["posterior"]["psi"].to_numpy().ravel()
    assert np.abs((psi[:, None] <= GRID * 1.01).mean(axis=0) - chances.cumsum()).max() < 0.04
    for rule in ("L5%", "CV3"):
        assert found.choices.loc[rule, "psi"] == bp.fit(model, penalty, tuning=rule).penalty.psi
    assert "twice" not in draws.attrs["notes"]
    assert len(found.plot().axes) == 2 and "L5%" in repr(found)
    with pytest.raises(bp.InputError, match="give the penalty"):
        bp.psi_evidence(draws, model)


def test_the_prior_alone_gives_psi_its_hyperprior():
    # With a diagonal matrix, Z has no formula, and the sampler's measure is not the canonical one.
    options = {"structure": {"residual": "diagonal"}, "draws": 1000, "seed": 1, "progress": False}
    draws = quietly(bp.sample_prior, model_of(2), "eigen", tuning="hyperprior", **options)
    grid = json.loads(draws.attrs["psi_grid"])
    assert np.abs(np.cumsum(grid["posterior"]) - np.cumsum(grid["prior"])).max() < 0.03


def test_fits_and_draws_are_saved_shown_and_sampled_again(two, tmp_path):
    found = quietly(bp.fit, two, "covariance-both", tuning="hyperprior")
    assert any("far too much" in note for note in found.notes)
    bp.save(found, tmp_path / "map.nc")
    loaded = bp.load(tmp_path / "map.nc")
    assert loaded.to_dict() == found.to_dict()
    assert "half-Cauchy" in loaded.penalty._statement()
    draws = quietly(bp.sample, two, loaded.penalty, **SHORT)
    again = quietly(bp.sample, two, "covariance-both", tuning="hyperprior", **SHORT)
    np.testing.assert_array_equal(draws["posterior"]["psi"], again["posterior"]["psi"])
    assert "centre was estimated" in draws.attrs["notes"]
    bp.save(draws, tmp_path / "posterior.nc")
    both = bp.compare(map=loaded, posterior=bp.load(tmp_path / "posterior.nc"))
    assert both.to_dict()["posterior"]["psi"] == pytest.approx(draws["posterior"]["psi"].mean())
    assert "The strength ψ" in both._repr_html_()


def test_a_binary_trait_takes_a_hyperprior():
    data = half_sibs(3, G[:2, :2], E[:2, :2], 15, 4)
    model = half_sib_model(data.assign(t1=(data["t1"] > 0) * 1), response={"t1": "binary"})
    options = {"tuning": "hyperprior", "draws": 500, "seed": 1, "progress": False}
    grid = json.loads(quietly(bp.sample_prior, model, "eigen", **options).attrs["psi_grid"])
    assert np.abs(np.cumsum(grid["posterior"]) - np.cumsum(grid["prior"])).max() < 0.05
    draws = quietly(bp.sample, model, "eigen", tuning="hyperprior", **SHORT)
    tuned = quietly(bp.fit, model, "eigen").penalty.psi
    assert bp.psi_evidence(draws, model, rules="L5%").choices["psi"]["L5%"] == tuned


def test_the_command_shows_the_evidence(run, tmp_path):
    half_sibs(3, G[:2, :2], E[:2, :2], 40, 6).to_csv(tmp_path / "d.csv", index=False)
    words = "--traits t0,t1 --id sire --family half-sib --penalty beta-mild --tuning hyperprior"
    more = "--draws 100 --chains 2 --seed 1 --out"
    status, out, _ = run("sample", tmp_path / "d.csv", *words.split(), *more.split(), tmp_path)
    assert status == 0 and "Choices of" in out
    saved = json.loads((tmp_path / "results.json").read_text(encoding="utf-8"))
    assert list(saved["psi_evidence"]["choices"]) == ["greatest evidence", "L5%", "CV3"]
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "The evidence for ψ" in page and "The prior is not drawn" not in page


def test_a_study_takes_the_rule():
    cases = [{"name": "one", "genetic": G[:2, :2], "residual": E[:2, :2]}]
    options = {"sires": 30, "replicates": 2, "workers": 1, "progress": False}
    data = bp.run_study(cases, "beta-mild", "hyperprior", **options).data
    assert data["tuning"].values.tolist() == ["", "hyperprior"]
    assert data["converged"].all() and (data["psi"][0, 1] > 0.1).all()


class Improper(Squares):
    @property
    def improper(self):
        return "it says so"


@pytest.mark.parametrize(
    ("penalty", "options", "words"),
    [
        ("covariance", {}, "flat on the residual matrix. Use covariance-both"),
        (Improper(), {}, "as it says so"),
        (Variances(count=1), {}, "do not settle"),
        ("log-eigen", {"zero": {"residual": [("t0", "t1")]}}, "only some covariances at zero"),
        ("auto", {"rank": 2}, "reduced rank"),
        ("log-eigen", {"psi": 2.0}, "not both"),
    ],
)
def test_what_has_no_proper_prior_is_refused(penalty, options, words):
    with pytest.raises(bp.InputError, match=words):
        bp.fit(model_of(3), penalty, tuning="hyperprior", **options)


def test_a_mixture_is_normalized_again_for_other_traits(two):
    found, three = mixed(two, Beta(scaled=False)), model_of(3)
    assert quietly(bp.fit, three, found).penalty.orders == (3, 3, 3)
    with pytest.raises(bp.InputError, match="other numbers of traits"):
        bind(found, Problem.of(three).reference)
