import json

import numpy as np
import pytest
import torch
from scipy import optimize, sparse

from ddc_lightning import EstimationWarning, InputError, LinearUtility, Problem, Result, estimate
from ddc_lightning.estimators.discount import SeriesQuadratic, folded_series
from ddc_lightning.estimators.discount_series import dual_series
from ddc_lightning.estimators.ensemble import ensemble_cells
from ddc_lightning.estimators.moments import Quadratic, first_order_conditions
from ddc_lightning.estimators.objective import Objective
from ddc_lightning.estimators.projections import random_weights
from ddc_lightning.estimators.starts import Starts
from ddc_lightning.mdp.solvers import PolicySolver
from ddc_lightning.utility.discount import LARGEST_BETA, Discount
from tests.machines import machine, mixed_rows, wear_network, write_study
from tests.models import toy

MOMENT_ESTIMATORS = ["ufxp", "oufxp", "iterated"]
BETAS = [0.0, 0.5, 0.8, 0.95, 0.9997, LARGEST_BETA]


def slow_chain(states):
    """Two halves of the states, which a unit crosses once in some hundred periods."""
    generator = np.random.default_rng(0)
    half = np.arange(states) % 2
    links = generator.random((2, states, states)) < 20 / states
    matrices = (links + np.eye(states)) * np.where(half[:, None] == half, 1, 0.003)
    matrices /= matrices.sum(2, keepdims=True)
    counts = generator.integers(1, 50, (states, 2))
    return Problem([sparse.csr_array(matrix) for matrix in matrices], counts, 0.5)


def series_criterion(problem, utility):
    weights = random_weights(problem, "information", 15, 0)
    series = folded_series(problem, utility.layout, weights)
    return SeriesQuadratic(problem, utility.layout, weights, series), weights


def errors_from(result, truth):
    table = result.parameters
    return ((table["estimate"] - truth) / table["std_error"]).abs()


@pytest.mark.parametrize("problem", [toy().exact, machine(0.9).exact, slow_chain(620)])
def test_series_duals_equal_solved_ones(problem):
    weights = random_weights(problem, "normal", 10, 0)
    series = dual_series(problem.transitions, problem.ccp, weights, lambda duals: duals.T)
    summed = series.combine(series.factors(torch.tensor(BETAS, dtype=torch.float64))[0])
    for beta, duals in zip(BETAS, summed, strict=True):
        solver = PolicySolver(problem.transitions, problem.ccp, beta, tolerance=1e-12)
        torch.testing.assert_close(duals.T, weights.duals(solver), rtol=0, atol=1e-8)


def test_the_criterion_at_each_beta_is_the_fixed_beta_one():
    available = np.ones((12, 3), bool)
    available[::3, 1] = False
    model = toy(available=available, shocks={"name": "nested", "nests": [[1, 2]], "scales": [0.6]})
    problem, utility = model.sample(), model.network() + Discount(model.exact.shape)
    criterion, weights = series_criterion(problem, utility)
    cells = torch.linspace(-1, 1, utility.layout.n_cells, dtype=torch.float64)[None]
    for beta in BETAS:
        duals = weights.duals(PolicySolver(problem.transitions, problem.ccp, beta))
        cells[0, -1], rows = beta, torch.arange(1)
        direct = first_order_conditions(problem, utility.layout, weights, duals)
        for form in (criterion, criterion.at(beta), criterion.near(cells[0])):
            difference = form.residuals(cells, rows) - direct.residuals(cells, rows)
            assert difference.abs().max() < 1e-8


def test_derivatives_match_finite_differences():
    model = machine(0.9)
    utility = wear_network(model) + Discount(model.exact.shape)
    objective = Objective(series_criterion(model.sample(), utility)[0], utility)
    theta = utility.initial(np.random.default_rng(0), 0)[None]
    steps, rows = 1e-6 * torch.eye(theta.shape[1]).double(), torch.zeros(theta.shape[1], dtype=int)
    up, down = (objective.value_and_gradient(theta + sign * steps, rows) for sign in (1, -1))
    gradient = objective.value_and_gradient(theta, rows[:1])[1][0]
    hessian = objective.curvature(theta, rows[:1], exact=True)[0]
    for exact, above, below in zip((gradient, hessian), up, down, strict=True):
        torch.testing.assert_close(exact, (above - below) / 2e-6, rtol=1e-5, atol=1e-3)


@pytest.mark.parametrize("estimator", MOMENT_ESTIMATORS)
@pytest.mark.parametrize("beta", [0.8, 0.95])
def test_beta_is_recovered_whatever_the_problem_says(estimator, beta):
    model = machine(beta)
    truth, sample = [*model.theta, beta], model.sample(500)
    exact = estimate(model.exact.replace(beta=0.1), model.utility, estimator, estimate_beta=True)
    np.testing.assert_allclose(exact.parameters["estimate"], truth, atol=1e-6)
    result, again = (
        estimate(problem, model.utility, estimator, estimate_beta=True)
        for problem in (sample, sample.replace(beta=0.1))
    )
    assert result.converged and not result.warnings
    assert errors_from(result, truth).max() < 3
    assert torch.equal(result.cells, again.cells)
    assert again.problem.beta == again.parameters.loc["beta", "estimate"]


def test_iterated_maximizes_the_likelihood_and_its_profile_is_the_likelihood_ratio():
    model = machine(0.9)
    problem = model.sample(500)
    result = estimate(problem, model.utility, estimate_beta=True)

    def loss(beta):
        fixed = estimate(problem.replace(beta=beta), model.utility)
        return 2 * (result.log_likelihood - fixed.log_likelihood)

    best = optimize.minimize_scalar(loss, bounds=(0.7, 0.99), options={"xatol": 1e-6})
    assert result.parameters.loc["beta", "estimate"] == pytest.approx(best.x, abs=1e-5)
    profile = dict(zip(*result.diagnostics["beta_profile"].values(), strict=True))
    for beta in (0.85, 0.93):
        assert profile[beta] == pytest.approx(loss(beta), rel=0.1)


@pytest.mark.parametrize("estimator", MOMENT_ESTIMATORS)
def test_a_network_recovers_beta(estimator):
    model = machine(0.9)
    problem, optimizer = model.sample(1000), {"name": "lm", "tolerance": 0.05}
    result = estimate(
        problem, wear_network(model), estimator, optimizer, starts=2, estimate_beta=True
    )
    assert result.converged and errors_from(result, [4, 0.9]).max() < 3
    assert result.parameters.loc["beta", "std_error"] < 0.05


def test_a_module_gives_the_linear_estimate():
    model = machine(0.9)

    class Costs(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.log_cost = torch.nn.Parameter(torch.zeros(2))

        def forward(self):
            return torch.from_numpy(model.features) @ self.log_cost.exp()

    own, linear = (
        estimate(model.sample(), utility, starts=1, estimate_beta=True).parameters.loc["beta"]
        for utility in (Costs(), model.utility)
    )
    np.testing.assert_allclose(own, linear, rtol=1e-4)


@pytest.mark.parametrize(
    ("estimator", "optimizer"), [*((name, "lm") for name in MOMENT_ESTIMATORS), ("ufxp", "lbfgs")]
)
def test_an_estimate_at_the_bound_is_the_fixed_beta_one_and_says_so(estimator, optimizer):
    model = machine(0.9999)
    problem = model.sample(500, seed=1)
    with pytest.warns(EstimationWarning, match="at its bound"):
        result = estimate(problem, model.utility, estimator, optimizer, estimate_beta=True)
    fixed = estimate(problem.replace(beta=LARGEST_BETA), model.utility, estimator)
    assert result.converged and result.cells[-1] == LARGEST_BETA
    torch.testing.assert_close(result.cells[:2], fixed.cells, rtol=1e-4, atol=0)
    assert 0.9 < result.draws[:, -1].min() < result.draws[:, -1].max() < 1
    assert result.parameters.loc["beta", "upper"] == 1


@pytest.mark.parametrize("estimator", MOMENT_ESTIMATORS)
@pytest.mark.parametrize("cause", ["no dynamics", "no restriction"])
def test_an_unidentified_beta_has_no_standard_error(estimator, cause):
    model = machine(0.9)
    problem, utility = model.sample(), model.utility
    if cause == "no dynamics":
        problem = problem.replace(transitions=model.transitions[[0, 0]])
    else:
        utility = LinearUtility(np.eye(40).reshape(20, 2, 40)[..., ::2])
    with pytest.warns(EstimationWarning):
        result = estimate(problem, utility, estimator, estimate_beta=True)
    assert np.isnan(result.parameters.loc["beta", "std_error"])
    assert any("profile is flat" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    "moves",
    [[[1, 0, 0], [1, 0, 1]], [[1, 1, 2], [2, 1, 2]]],
    ids=["a choice shifts a cycle", "two absorbing states"],
)
def test_a_series_that_does_not_decay_is_refused(moves):
    transitions = np.eye(3)[moves]
    problem = Problem(transitions, np.full((3, 2), [30, 70]), 0.9)
    with pytest.raises(InputError, match="does not decay"):
        estimate(problem, LinearUtility(np.arange(6.0).reshape(3, 2, 1)), estimate_beta=True)


@pytest.mark.parametrize("errors", ["bootstrap", "full_bootstrap"])
def test_bootstraps_agree_with_the_formula(errors):
    model = machine(0.8)
    formula, resampled = (
        estimate(model.sample(500), model.utility, "ufxp", estimate_beta=True, **options)
        for options in ({}, {"errors": errors, "replicates": 30})
    )
    torch.testing.assert_close(resampled.std_errors, formula.std_errors, rtol=0.4, atol=0)


def test_the_series_is_cached_for_any_beta_and_counted(tmp_path):
    model = machine(0.9)
    problem = model.sample()
    swapped = LinearUtility(model.features[..., ::-1])
    first, again, other = (
        estimate(problem.replace(beta=beta), u, "ufxp", estimate_beta=True, cache_dir=tmp_path)
        for beta, u in ((0.9, model.utility), (0.5, model.utility), (0.9, swapped))
    )
    assert [r.duals_from_cache for r in (first, again, other)] == [False, True, False]
    torch.testing.assert_close(first.cells, again.cells)
    assert first.fixed_points == again.fixed_points == {"workload": 20, "span": 1}


def test_from_config(run_cli, tmp_path):
    model = machine(0.8)
    study = write_study(tmp_path, mixed_rows(model, [(400, model.theta)], 100))
    folder = run_cli(study, "estimate_beta=true")
    record = json.loads((folder / "results.json").read_text())
    beta = record["parameters"]["beta"]
    assert abs(beta["estimate"] - 0.8) < 3 * beta["std_error"] < 0.1
    assert Result.load(folder).diagnostics["beta_profile"] == record["diagnostics"]["beta_profile"]


def test_refitting_an_ensemble_leaves_beta_within_its_bounds():
    utility = LinearUtility(np.ones((2, 2, 1))) + Discount((2, 2))
    eye = torch.eye(2, dtype=torch.float64)
    wants_beta_of_two = Quadratic(eye, -eye.new_tensor([3.0, 2.0]), eye.diagonal())
    theta, ones = eye.new_tensor([[1.0, 0.9], [2.0, 0.9]]), torch.ones(2, dtype=torch.long)
    members = Starts(torch.arange(2), theta, eye.diagonal(), ones, ones)
    assert ensemble_cells(utility, members, wants_beta_of_two).tolist() == pytest.approx([3, 0.9])
