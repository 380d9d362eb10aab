import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from ddc_lightning import EstimationWarning, LinearUtility, Problem, estimate, solve_bellman
from ddc_lightning.estimators.base import Model
from ddc_lightning.estimators.initial import draw_start
from ddc_lightning.estimators.objective import Objective
from ddc_lightning.estimators.ufxp import UFXP
from tests.models import toy

MOMENT_ESTIMATORS = ["ufxp", "oufxp", "iterated"]


def build(problem, utility, **settings):
    return UFXP(**settings).build(Model(problem, utility))


@pytest.mark.parametrize("weights", ["information", "counts", "normal"])
def test_dual_objective_and_derivatives_equal_the_dense_primal_ones(weights):
    model = toy(states=24)
    problem, utility = model.sample(), model.network()
    moments = build(problem, utility, moments=30, weights=weights)
    z, kernel, ccp = moments.weights.values, torch.from_numpy(model.transitions), problem.ccp
    system = torch.eye(24) - problem.beta * torch.einsum("xa,axy->xy", ccp, kernel)

    def primal(theta):
        loading = torch.from_numpy(utility.layout.loading.toarray())
        u = (loading @ utility.cells(theta[None])[0]).reshape(24, 3)
        value = torch.linalg.solve(system, (ccp * (u - ccp.log())).sum(1))
        gaps = ccp.log() - u - problem.beta * (kernel @ value).T
        against_last = gaps[:, :-1] - gaps[:, -1:]
        projections = torch.einsum("xam,xa->m", z[:, :-1], against_last)
        return (
            projections.square().sum()
            + utility.ridges(start)[0] @ utility.departures(theta[None], start)[0] ** 2
        )

    theta, start = draw_start(utility, 0, 0) + 0.1, torch.tensor([0])
    objective = Objective(moments.criterion, utility)
    value, gradient = objective.value_and_gradient(theta[None], start)
    hessian = objective.curvature(theta[None], start, exact=True)
    torch.testing.assert_close(value[0], primal(theta))
    torch.testing.assert_close(gradient[0], torch.func.grad(primal)(theta))
    torch.testing.assert_close(hessian[0], torch.autograd.functional.hessian(primal, theta))


@pytest.mark.parametrize("estimator", MOMENT_ESTIMATORS)
@given(seed=st.integers(0, 1000), beta=st.sampled_from([0, 0.5, 0.95, 0.9999]))
def test_exact_ccps_give_the_true_parameters(estimator, seed, beta):
    model = toy(beta=beta, seed=seed)
    result = estimate(model.exact, model.utility, estimator, moments=10)
    assert result.converged
    np.testing.assert_allclose(result.parameters["estimate"], model.theta, atol=1e-7)


@pytest.mark.parametrize("estimator", MOMENT_ESTIMATORS)
def test_unavailable_actions_and_unvisited_states(estimator):
    available = np.ones((12, 3), bool)
    available[:4, 0] = available[3:6, 2] = False
    model = toy(available=available)
    counts = model.exact.counts.clone()
    counts[7:9] = 0
    kernel = model.transitions * available.T[..., None]
    for transitions in (kernel, [sparse.csr_array(matrix) for matrix in kernel]):
        problem = Problem(transitions, counts, 0.9, model.exact.ccp, available)
        result = estimate(problem, model.utility, estimator)
        np.testing.assert_allclose(result.parameters["estimate"], model.theta, atol=1e-7)


def test_count_weights_have_the_variance_of_the_paper():
    model = toy(states=300, seed=1)
    counts = model.exact.counts
    z = build(model.exact, model.utility, moments=500, weights="counts").weights.values
    variance = counts[:, 1:] * counts[:, :1] / (counts[:, 1:] + counts[:, :1])
    ratios = z[:, 1:].square().sum(2) / variance
    assert ratios.mean() == pytest.approx(1, abs=0.02)
    assert ratios.std() < 0.1


def test_every_condition_is_used_when_m_exceeds_them():
    model = toy()
    problem = model.sample()
    first, second = (estimate(problem, model.utility, "ufxp", seed=seed) for seed in (0, 1))
    assert first.fixed_points == {"workload": 24, "span": 1}
    torch.testing.assert_close(first.cells, second.cells)


def test_too_few_moments_warn_and_give_no_errors():
    model = toy()
    with pytest.warns(EstimationWarning) as caught:
        result = estimate(model.sample(), model.utility, "ufxp", moments=2)
    assert "does not exceed the number of parameters, 3" in str(caught[0].message)
    assert result.parameters["std_error"].isna().all()


def test_estimates_do_not_depend_on_the_units_of_a_feature():
    model = toy()
    problem, units = model.sample(), np.array([1e-6, 1, 1e7])
    plain = estimate(problem, model.utility).parameters
    scaled = estimate(problem, LinearUtility(model.features * units)).parameters
    np.testing.assert_allclose(scaled.mul(units, axis=0), plain, rtol=1e-6)


class TestCache:
    @pytest.fixture
    def run(self, tmp_path):
        def run(problem, utility, **options):
            return estimate(problem, utility, "ufxp", cache_dir=tmp_path, **options)

        return run

    def test_another_utility_or_optimizer_reuses_the_duals(self, run):
        model = toy(states=24)
        problem = model.sample()
        first, again = run(problem, model.utility), run(problem, model.utility)
        assert (first.duals_from_cache, again.duals_from_cache) == (False, True)
        torch.testing.assert_close(first.cells, again.cells)
        assert run(problem, model.network(), starts=2, optimizer="trust").duals_from_cache

    def test_nothing_else_does(self, run):
        model = toy()
        problem = model.sample()
        run(problem, model.utility, moments=10)
        others = [
            model.sample(seed=1),
            problem.replace(beta=0.8),
            problem.replace(ccp=model.exact.ccp),
            problem.replace(transitions=toy(seed=1).transitions),
            problem.replace(counts=problem.counts + 1, panel=None),
        ]
        for other in others:
            assert not run(other, model.utility, moments=10).duals_from_cache
        assert not run(problem, model.utility, moments=10, seed=1).duals_from_cache
        assert not run(problem, model.utility, moments=11).duals_from_cache

    @pytest.mark.parametrize("damage", ["empty", "truncate", "flip"])
    def test_a_damaged_entry_is_rebuilt(self, run, tmp_path, damage):
        model = toy()
        problem = model.sample()
        first = run(problem, model.utility)
        (entry,) = tmp_path.glob("*.npz")
        content = bytearray(entry.read_bytes())
        content[1000] ^= 0xFF
        entry.write_bytes(content[: {"empty": 0, "truncate": 900, "flip": None}[damage]])
        second = run(problem, model.utility)
        assert not second.duals_from_cache
        torch.testing.assert_close(first.cells, second.cells)
        assert run(problem, model.utility).duals_from_cache


@pytest.mark.parametrize("weights", ["information", "counts", "normal"])
def test_the_ridge_fades_as_the_sample_grows(weights):
    model = toy(states=24)
    cost = torch.arange(24)[:, None] // 2 / 10
    utilities = torch.from_numpy(model.features @ model.theta) - cost
    policy = solve_bellman(model.exact, utilities).policy
    problem = model.exact.replace(counts=1e7 * policy, ccp=policy)
    result = estimate(problem, model.network(), {"name": "ufxp", "weights": weights}, starts=3)
    np.testing.assert_allclose(result.parameters["estimate"], model.theta, atol=1e-3)
    assert result.parameters["std_error"].max() < 1e-3
