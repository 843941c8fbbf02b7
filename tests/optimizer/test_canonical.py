"""The search in canonical frames, against Newton's method and the dense likelihood."""

import numpy as np
import pytest

import bayespen as bp
from bayespen.arrays import outer, pack_gradient, symmetrize
from bayespen.frames import Curvature, Frame
from bayespen.likelihood import engine_for
from bayespen.likelihood.completed import CompletedEngine
from bayespen.likelihood.engine import centre
from bayespen.optimizer import curvature, searches, starts
from bayespen.optimizer.problem import Problem
from bayespen.optimizer.structure import structure_of
from bayespen.penalties import NAMES
from bayespen.penalties.names import bind, resolve
from tests.benchmarks.data import afresh, genomic_model
from tests.samples import covariance, half_sib_model, half_sibs, quietly, random_model, random_stack
from tests.textbook import Textbook


def families(traits, sires=30, progeny=6):
    rng = np.random.default_rng(traits)
    truth = covariance(rng, traits), covariance(rng, traits) + 0.5 * np.eye(traits)
    return half_sibs(1, *truth, sires, progeny)


@pytest.fixture(scope="module")
def model():
    return half_sib_model(families(16))


@pytest.mark.parametrize("options", [{}, {"repeats": True}, {"missing": 0.15, "weights": True}])
def test_the_likelihood_in_a_frame_is_the_textbook_one(options):
    model = random_model(2, "matrix", 3, 40, **options)
    design, point = model.design, random_stack(model, 1)
    engine, term = engine_for(design), design.terms[0]
    if "missing" in options:
        related = term.among(np.arange(len(term.levels)))
        engine = CompletedEngine(design, centre(design), related, term.codes)
    frame, textbook = Frame.of(point), Textbook(design)
    value, gradient, *_ = engine.in_frame(frame)
    assert value == pytest.approx(textbook.value(point))
    assert pack_gradient(frame.gradient(gradient)) == pytest.approx(textbook.derivatives(point)[0])


def objective(optimum, costs):
    cost = sum(each.value_and_gradient(optimum.matrices)[0][0] for each in costs)
    return optimum.log_likelihood[0] - 0.5 * cost


@pytest.mark.parametrize(
    ("name", "rank"), [(None, None), (None, 4), ("auto", 4), *((name, None) for name in NAMES)]
)
def test_it_ends_where_newtons_method_does(model, name, rank):
    problem, costs = Problem.of(model, structure_of(model, rank)), []
    start = problem.space.project(starts.first_guess(problem))
    if name:
        penalty = bind(resolve(name), problem.reference)
        costs = [penalty if penalty.psi else penalty.at_each(3.0)]
        start = problem.bent(costs[0])
    found = searches.in_frames(problem, costs[0] if costs else None, start, 1e-10)
    polished = searches.by_newton(problem, costs, found.matrices, True, False)
    assert problem.canonical
    assert found.converged[0]
    assert objective(found, costs) == pytest.approx(objective(polished, costs), abs=1e-5)
    assert found.matrices == pytest.approx(polished.matrices, abs=2e-3)


def test_the_blocks_of_an_eigenvalue_penalty_are_its_hessian(model):
    problem = Problem.of(model)
    penalty = bind(resolve("log-eigen-both", 3.0), problem.reference)
    frame = Frame.of(problem.bent()[0] + [[[0.0]], [[1.0]]] * np.diag(np.arange(16.0)))
    change = symmetrize(np.random.default_rng(0).normal(size=(2, 16, 16)))
    (a, b, c), spectrum = penalty.curvature_in(frame)
    moved = (1 - frame.values) * np.diag(change[0]) - frame.values * np.diag(change[1])
    form = a * change[0] ** 2 + 2 * b * change[0] * change[1] + c * change[1] ** 2
    costs = [
        penalty.value_and_gradient(frame.matrices + step * frame.change(change))[0]
        for step in (-1e-5, 0.0, 1e-5)
    ]
    assert form.sum() + moved @ spectrum @ moved == pytest.approx(
        np.diff(costs, 2)[0] / 1e-10, rel=1e-3
    )


def test_leading_rows_enter_a_step_with_their_observed_information(monkeypatch):
    monkeypatch.setattr(curvature, "_ERROR", 1e-4)
    rng = np.random.default_rng(0)
    frame = Frame.of(np.array([covariance(rng, 5), covariance(rng, 5) + np.eye(5)]))
    loads, y = np.array([[30.0, 12.0], [1.0, 1.0]]), 4.0 * rng.normal(size=(2, 5))
    rows = curvature.LeadingRows(loads, np.ones(2), y / (loads.T @ frame.variances))
    blocks, gradient = np.array([4e3, 0.0, 50.0]), symmetrize(rng.normal(size=(2, 5, 5)))
    step = rows.solver(frame, Curvature(blocks[:, None, None] * np.ones((5, 5))))(gradient)

    def slope(change):
        """The gradient of the two rows' log density, at G and E plus a change."""
        inverses = np.linalg.inv(
            np.tensordot(loads.T, frame.variances[:, None] * np.eye(5) + change, 1)
        )
        return 0.5 * np.tensordot(loads, outer(np.einsum("rij,rj->ri", inverses, y)) - inverses, 1)

    step = step.astype(float)
    observed = (slope(-1e-4 * step) - slope(1e-4 * step)) / 2e-4
    # The blocks held the rows' expected information.
    inverses = outer(1.0 / (loads.T @ frame.variances))
    expected = 0.5 * np.tensordot(loads, inverses * np.tensordot(loads.T, step, 1), 1)
    assert np.abs(observed - expected).max() > 0.01
    assert blocks[::2, None, None] * step + observed - expected == pytest.approx(gradient, abs=1e-3)


def test_leading_rows_shorten_the_search_and_leave_its_end(monkeypatch):
    crosses = genomic_model(500, 48)
    quick = quietly(bp.fit, crosses)
    monkeypatch.setattr(curvature, "_OUTSTANDING", np.inf)
    plain = quietly(bp.fit, afresh(crosses))
    assert quick.converged and plain.converged
    assert quick.iterations < 0.85 * plain.iterations
    assert quick.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-4)


def test_a_boundary_of_many_dimensions_takes_few_steps_and_matches_the_closed_form():
    data = families(60, 40, 8)
    fit, y = quietly(bp.fit, half_sib_model(data)), data.iloc[:, :60].to_numpy().reshape(40, 8, 60)
    between = 8 * np.cov(y.mean(axis=1).T)
    within = np.cov((y - y.mean(axis=1, keepdims=True)).reshape(-1, 60).T, ddof=40)
    ratios = np.sort(np.linalg.eigvals(np.linalg.solve(within, between)).real)[::-1]
    expected = np.clip(4 * (ratios - 1) / (ratios + 7), 1e-4, 1 - 1e-4)
    assert fit.converged
    assert fit.iterations < 40
    assert fit.canonical_eigenvalues.to_numpy() == pytest.approx(expected, abs=1e-4)


def test_more_traits_than_records_need_a_penalty_that_holds_both_matrices():
    model = half_sib_model(families(50, 10, 4))
    for penalty in (None, "auto", "correlation-both"):
        with pytest.raises(bp.InputError, match=r"50 traits are too many for the 40 .*wishart"):
            bp.fit(model, penalty)
    both = bp.penalties.Correlation(terms=("genetic", "residual"), target="diagonal", psi=20.0)
    for penalty in ("inverse-wishart", both):
        fit = quietly(bp.fit, model, penalty)
        assert fit.converged
        assert np.linalg.eigvalsh(fit.phenotypic)[0] > 0.01
        assert fit.prior_share is None


def test_so_does_a_trait_with_fewer_records_than_there_are_traits():
    data = families(20)
    data.loc[data.index >= 18, "t3"] = np.nan
    with pytest.raises(bp.InputError, match="too many for the 18 records of 't3'"):
        bp.fit(half_sib_model(data))


def test_heritabilities_far_from_those_of_one_trait_fits_are_pointed_out(model):
    alone = bp.fit(half_sib_model(model.records, ["t3"])).heritability.item()
    assert engine_for(model.design).separate_heritabilities()[3] == pytest.approx(alone, abs=0.01)
    low = bp.penalties.Beta(alpha=1.0, beta=200.0, scaled=False, psi=2.0)
    with pytest.warns(bp.BayespenWarning, match="if each trait is fitted alone"):
        bp.fit(model, low)


def test_a_mode_of_auto_beside_a_singular_reml_estimate_is_said_to_be_one_of_several(model):
    assert any("several maxima" in note for note in quietly(bp.fit, model, "auto").notes)
    ample = quietly(bp.fit, half_sib_model(half_sibs(1, np.eye(16), np.eye(16), 500, 20)), "auto")
    assert not any("several maxima" in note for note in ample.notes)
