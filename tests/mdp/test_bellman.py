import math

import pytest
import torch
from torch.testing import assert_close

from ddc_lightning.errors import ConvergenceError
from ddc_lightning.mdp import bellman
from ddc_lightning.mdp.bellman import solve_bellman
from ddc_lightning.mdp.ledger import counting
from ddc_lightning.mdp.problem import Problem
from tests.kernels import KINDS, dense_matrices, normal, persistent, stock_kernel, stored_as

KERNEL = stock_kernel(10, persistent(3))
UTILITIES = normal(30, 2)


def problem_of(transitions, beta, **options):
    counts = torch.tensor([1, 0]).expand(transitions.n_states, 2)
    return Problem(transitions, counts, beta, **options)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("beta", [0, 0.9])
@pytest.mark.parametrize("shocks", ["gumbel", "normal"])
def test_the_solution_equals_value_iteration(kind, beta, shocks):
    available = torch.ones(30, 2, dtype=torch.bool)
    available[::4, 1] = False
    problem = problem_of(stored_as(kind, KERNEL), beta, shocks=shocks, available=available)
    values, matrices = torch.zeros(30, dtype=torch.float64), dense_matrices(KERNEL)
    for _ in range(300):
        choices = problem.mask(UTILITIES + beta * (matrices @ values).T)
        values = problem.shocks.surplus(choices)
    solution = solve_bellman(problem, UTILITIES).checked()
    assert_close(solution.values, values, rtol=0, atol=1e-9)
    assert_close(solution.policy, problem.shocks.probabilities(choices), rtol=0, atol=1e-9)
    assert not solution.policy[~available].any()


def test_equal_utilities_have_a_closed_form():
    solution = solve_bellman(problem_of(KERNEL, 0.9999), torch.ones_like(UTILITIES))
    expected = torch.full_like(solution.values, (1 + math.log(2)) / (1 - 0.9999))
    assert_close(solution.values, expected, rtol=1e-11, atol=0)


@pytest.mark.parametrize("scale", [1, 1000])
@pytest.mark.parametrize("stay", [0.99, 1])
def test_a_large_patient_model_has_the_value_of_its_own_policy(scale, stay):
    kernel = stock_kernel(60, persistent(20, stay))
    stock = torch.linspace(0, 1, 60).repeat_interleave(20)[:, None]
    utilities = scale * (0.1 * normal(1200, 2) - (stock - 0.5) ** 2 - torch.tensor([0, 1]))
    solution = solve_bellman(problem_of(kernel, 0.9999), utilities).checked()
    rewards = (solution.policy * (utilities - solution.log_policy)).sum(1)
    matrix = torch.eye(kernel.n_states) - 0.9999 * kernel.policy_matrix(solution.policy)
    assert_close(solution.values, torch.linalg.solve(matrix, rewards), rtol=1e-7, atol=0)


def test_a_warm_start_saves_steps_and_counts_as_one_fixed_point(monkeypatch):
    problem = problem_of(KERNEL, 0.9999)
    nearby, cold = (solve_bellman(problem, scale * UTILITIES) for scale in (1.0001, 1))
    monkeypatch.setattr(bellman, "_MAX_NEWTON_STEPS", 3)
    with counting() as ledger:
        warm = solve_bellman(problem, UTILITIES, nearby.relative_values).checked()
    assert (ledger.workload, ledger.span) == (1, 1)
    assert_close(warm.policy, cold.policy)
    assert not solve_bellman(problem, UTILITIES).converged


@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_utilities_that_are_not_finite_are_reported(value):
    utilities = UTILITIES.clone()
    utilities[3, 1] = value
    solution = solve_bellman(problem_of(KERNEL, 0.9), utilities)
    assert not solution.converged
    with pytest.raises(ConvergenceError, match="scale of the utilities"):
        solution.checked()
