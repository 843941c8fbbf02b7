"""What every penalty must do. A new name is picked up here without further work."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayespen as bp
from bayespen.arrays import pack_gradient, unpack
from bayespen.likelihood import engine_for
from tests.penalties.formulas import on_paper
from tests.samples import half_sib_model, half_sibs, quietly, random_model


class Quartic(bp.penalties.EigenvaluePenalty):
    def of_eigenvalues(self, values):
        return 100 * ((values - values.mean(axis=-1, keepdims=True)) ** 4).sum(axis=-1)


class GeneticRidge(bp.penalties.Penalty):
    def measure(self, matrices):
        genetic = matrices[..., 0, :, :]
        deviations = np.sqrt(np.diagonal(genetic, axis1=-2, axis2=-1))
        return ((genetic / deviations[..., None] / deviations[..., None, :]) ** 2).sum((-1, -2))


FURTHER = [
    Quartic(),
    GeneticRidge(),
    bp.penalties.Beta(alpha=3, beta=5, scaled=False),
    bp.penalties.Covariance(target="diagonal", k=4),
    bp.penalties.Correlation(target="factor-analytic-1", terms=("genetic", "residual"), k=1),
]
every = pytest.mark.parametrize("penalty", [*bp.penalties.NAMES, *FURTHER], ids=str)

GENETIC = np.diag([0.6, 0.3, 0.2, 0.05]) + 0.04
DATA = half_sibs(4, GENETIC, np.diag([0.3, 0.6, 0.7, 0.8]) + 0.1)
MODELS = {
    "spectral": lambda: half_sib_model(DATA),
    "sparse": lambda: random_model(2, traits=3, size=150, missing=0.1, random=["pen"]),
    "dense": lambda: random_model(2, "matrix", traits=3, size=80, missing=0.05),
}


@pytest.fixture(scope="module", params=MODELS)
def model(request):
    return MODELS[request.param]()


@pytest.fixture(scope="module")
def balanced():
    return MODELS["spectral"]()


def differences(function, point, step):
    units = unpack(step * np.eye(len(pack_gradient(point))), point.shape[-1])
    return np.array([(function(point + u) - function(point - u)) / (2 * step) for u in units])


def with_eigenvalues(values):
    root = np.linalg.cholesky(GENETIC + np.eye(4))
    return np.array([root * share @ root.T for share in (np.array(values), 1 - np.array(values))])


@every
@pytest.mark.parametrize("values", [[0.5, 0.4, 0.3, 0.1], [0.4, 0.2, 0.2, 0.1], [0.3] * 4])
def test_derivatives_hold_at_ties_too(balanced, penalty, values):
    bound = bp.fit(balanced, penalty, psi=2.5).penalty
    if "ascending" in bound.name and len(set(values)) < 4:
        # This one has a true ridge at ties, which no maximum lies on; only the value is defined.
        assert np.isfinite(bound.value_and_gradient(with_eigenvalues(values))[1]).all()
        return
    point = with_eigenvalues(values)
    step = 1e-8 if "order" in bound.name else 1e-5
    slopes = differences(lambda x: bound.value_and_gradient(x)[0], point, step)
    np.testing.assert_allclose(pack_gradient(bound.value_and_gradient(point)[1]), slopes, atol=1e-4)
    bends = differences(lambda x: pack_gradient(bound.value_and_gradient(x)[1]), point, step)
    np.testing.assert_allclose(bound.hessian(point), bends, atol=1e-4 * np.abs(bends).max() + 1e-4)


@pytest.mark.parametrize("name", bp.penalties.NAMES)
def test_the_value_is_the_formula(balanced, name):
    bound = bp.fit(balanced, name, psi=2.5).penalty
    point = with_eigenvalues([0.5, 0.4, 0.3, 0.1])
    expected = on_paper(name, 2.5, point, bp.fit(balanced)._matrices)
    assert bound.value_and_gradient(point)[0] == pytest.approx(expected, abs=1e-6)


@every
def test_psi_zero_is_reml(balanced, penalty):
    np.testing.assert_array_equal(
        bp.fit(balanced, penalty, psi=0).genetic, bp.fit(balanced).genetic
    )


@every
@pytest.mark.parametrize("psi", [0.7, 30.0])
def test_the_estimate_is_a_maximum(model, penalty, psi):
    fit, engine = bp.fit(model, penalty, psi=psi), engine_for(model.design)
    plain, scale = bp.fit(model)._matrices, np.sqrt(np.diag(fit.phenotypic))

    def objective(point):
        if isinstance(penalty, str) and "ascending" not in penalty:
            cost = on_paper(penalty, psi, point, plain)
        else:
            cost = fit.penalty.value_and_gradient(point)[0]
        return engine.value_and_gradient(point)[0] - 0.5 * cost

    assert fit.converged
    peak, rng = objective(fit._matrices), np.random.default_rng(0)
    assert np.isfinite(peak)
    # Moving the factors of each matrix's excess over its floor stays inside the space.
    floors = np.array([1e-4, *[1e-8] * (len(plain) - 2), 1e-4])[:, None, None]
    values, vectors = np.linalg.eigh(
        (fit._matrices - floors * fit._matrices.sum(0)) / np.outer(scale, scale)
    )
    roots = vectors * np.sqrt(np.maximum(values, 0))[:, None]
    for size in np.repeat([3e-2, 3e-3], 10):
        moved = scale[:, None] * (roots + size * rng.normal(size=roots.shape))
        excess = moved @ moved.swapaxes(1, 2)
        with np.errstate(all="ignore"):
            assert not objective(excess + floors * excess.sum(0) / (1 - floors.sum())) > peak + 1e-6


@every
def test_units_and_trait_order_do_not_matter(balanced, penalty):
    units = np.array([1e-3, 1.0, 50.0, 1e4])
    data = DATA.assign(**{f"t{i}": DATA[f"t{i}"] * unit for i, unit in enumerate(units)})
    first = bp.fit(balanced, penalty, tuning="L5%")
    second = bp.fit(half_sib_model(data, ["t2", "t0", "t3", "t1"]), penalty, tuning="L5%")
    assert first.converged and second.converged
    assert second.penalty.psi == pytest.approx(first.penalty.psi, rel=2e-3)
    found = second.genetic.loc[list(first.traits), list(first.traits)] / np.outer(units, units)
    np.testing.assert_allclose(found, first.genetic, atol=1e-4)


def equal_eigenvalues():
    """Family means are removed, so every unpenalized eigenvalue is at its lower limit."""
    traits = DATA.filter(regex="^t")
    return DATA.assign(**(traits - 0.9 * traits.groupby(DATA["sire"]).transform("mean")))


@every
@pytest.mark.parametrize("case", ["one trait", "equal"])
def test_degenerate_cases_are_sound_or_refused(penalty, case):
    model = (
        half_sib_model(DATA, ["t0"]) if case == "one trait" else half_sib_model(equal_eigenvalues())
    )
    try:
        fit = quietly(bp.fit, model, penalty, tuning="L5%")
    except bp.InputError as error:
        assert any(cause in str(error) for cause in ("only one", "all equal", "more traits"))
    else:
        assert fit.converged
        assert np.linalg.eigvalsh(fit._matrices).min() > 0
        assert np.isfinite(fit.errors["genetic"]).all()
        assert fit.log_likelihood > bp.fit(model).log_likelihood - 1.921


def test_two_strengths_act_on_their_own_parts(balanced):
    for name in ("log-eigen", "covariance", "correlation"):
        alone, both = (
            bp.fit(balanced, name, psi=3.0),
            bp.fit(balanced, f"{name}-both", psi=(3.0, 0.0)),
        )
        np.testing.assert_allclose(both.genetic, alone.genetic, atol=1e-5)
    fit = bp.fit(balanced, "correlation-both", psi=(0.1, 1e6))
    target = bp.fit(balanced).estimates["phenotypic_correlation"]
    np.testing.assert_allclose(fit.estimates["residual_correlation"], target, atol=1e-3)
    assert np.abs(fit.estimates["genetic_correlation"] - target).max() > 0.05


def test_a_strong_penalty_reaches_its_target(balanced):
    names = list(balanced.traits)
    literature = pd.DataFrame(GENETIC, names, names).iloc[::-1, ::-1]
    fit = bp.fit(balanced, bp.penalties.Covariance(target=literature), psi=1e6)
    np.testing.assert_allclose(fit.genetic, GENETIC, atol=1e-4)
    assert not fit.penalty.uses_data

    def reached(target):
        fit = bp.fit(balanced, bp.penalties.Correlation(target=target), psi=1e6)
        return fit.genetic_correlation.to_numpy()

    pairs = np.tril_indices(4, -1)
    np.testing.assert_allclose(reached("diagonal"), np.eye(4), atol=1e-4)
    mean = bp.fit(balanced).genetic_correlation.to_numpy()[pairs].mean()
    np.testing.assert_allclose(reached("compound-symmetric")[pairs], mean, atol=1e-4)
    r = reached("factor-analytic-1")
    assert r[0, 1] * r[2, 3] == pytest.approx(r[0, 2] * r[1, 3], abs=1e-4)  # a tetrad vanishes


def test_a_further_term_can_be_penalized():
    model = MODELS["sparse"]()
    pens = np.random.default_rng(0).normal(size=(12, 1)) + np.eye(12, 3)
    model = model.with_values(model.design.y + (pens * [1, 10, 100])[model.design.terms[1].codes])
    penalty = bp.penalties.Correlation(terms=("genetic", "pen"), target={"pen": "diagonal"})
    fit = bp.fit(model, penalty, psi=1e5)
    assert fit.converged and bp.fit(model).estimates["pen_correlation"][0, 1] > 0.5
    np.testing.assert_allclose(fit.estimates["pen_correlation"], np.eye(3), atol=1e-3)
    with pytest.raises(bp.InputError, match="Did you mean 'pen'"):
        bp.fit(model, replace(penalty, terms="pens", target="phenotypic"))


@pytest.mark.parametrize(
    ("target", "message"),
    [(np.eye(3), "shape"), (np.ones((4, 4)), "not positive definite"), ("diagonl", "Did you mean")],
)
def test_a_bad_target_is_refused(balanced, target, message):
    with pytest.raises(bp.InputError, match=message):
        bp.fit(balanced, bp.penalties.Covariance(target=target))


def test_the_mild_penalty_needs_no_tuning(balanced):
    fit = bp.fit(balanced, "beta-mild")
    assert fit.tuning is None and fit.penalty.psi == 2
    assert "prior sample size 8" in str(fit)
    assert np.ptp(fit.canonical_eigenvalues) < np.ptp(bp.fit(balanced).canonical_eigenvalues)


def test_bending_regresses_the_eigenvalues_and_keeps_p(balanced):
    plain = bp.fit(balanced)
    bent, values = bp.bend(plain, 0.4), plain.canonical_eigenvalues
    np.testing.assert_allclose(bent["canonical_eigenvalues"], 0.6 * values + 0.4 * values.mean())
    np.testing.assert_allclose(bent["phenotypic"], plain.phenotypic)
