import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from ddc_lightning.errors import InputError
from ddc_lightning.mdp.bellman import solve_bellman
from ddc_lightning.mdp.endings import with_ends
from ddc_lightning.mdp.factored import Factor, FactoredTransitions
from ddc_lightning.mdp.interpolated import Interpolated, Interpolation, cubic_weights
from ddc_lightning.mdp.laws import Shares
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.mdp.reachable import Reachable
from ddc_lightning.mdp.simulation import simulate_panel
from ddc_lightning.mdp.solvers import PolicySolver, _first_method
from ddc_lightning.mdp.sweep import sweep
from ddc_lightning.mdp.system import System
from ddc_lightning.storage.archive import load_archive, save_archive
from tests.kernels import KINDS, dense_matrices, normal, random_kernel, random_policy, stored_as
from tests.mdp.test_sensitivity import check_against_differences

AGES = 5
OLDER = np.eye(AGES)[np.minimum(np.arange(AGES) + 1, AGES - 1)]
CLOCKS = {
    "rises": OLDER,
    "falls": OLDER[::-1, ::-1].copy(),
    "may stay": (OLDER + np.eye(AGES)) / 2,
    "never changes": np.eye(AGES),
}


def aging_kernel(clock="rises", seed=0):
    graph = {"a": (4, ["a", "action", "age"]), "age": (AGES, []), "b": (3, ["b", "a"])}
    factors = random_kernel(graph, seed=seed).factors | {"age": Factor(["age"], CLOCKS[clock])}
    return FactoredTransitions(factors, 3)


def endings(kind, kernel):
    ends = torch.zeros(kernel.n_states, 3, dtype=torch.float64)
    if "exit" in kind:
        ends[:, 2] = 1
    if "mortality" in kind:
        ends = 1 - (1 - ends) * normal(*ends.shape, seed=3).sigmoid()
    if "horizon" in kind:
        ends[kernel.codes(np.arange(kernel.n_states))["age"] == AGES - 1] = 1
    return ends


def iterated_values(matrices, ends, utilities, beta):
    matrices, ends, utilities = map(np.asarray, (matrices, ends, utilities))
    values = np.zeros(len(utilities))
    for _ in range(1000):
        values = np.logaddexp.reduce(utilities + beta * (1 - ends) * (matrices @ values).T, 1)
    return torch.from_numpy(values)


@given(
    st.sampled_from(KINDS),
    st.sampled_from(["exit", "horizon", "mortality", "exit, horizon, mortality"]),
    st.sampled_from([0.0, 0.9, 1.0]),
    st.integers(0, 1000),
)
def test_models_that_end_match_plain_iteration(stored, kind, beta, seed):
    kernel, beta = aging_kernel(seed=seed), min(beta, 0.95) if kind == "exit" else beta
    ends, utilities = endings(kind, kernel), normal(kernel.n_states, 3, seed=seed)
    problem = Problem(stored_as(stored, kernel), torch.ones_like(ends), beta, ends=ends)
    expected = iterated_values(dense_matrices(kernel), ends, utilities, beta)
    assert (solve_bellman(problem, utilities).checked().values - expected).abs().max() < 1e-8


def dense_system(kernel, policy, beta, relative):
    eye = torch.eye(kernel.n_states, dtype=torch.float64)
    moves = (policy[..., None] * kernel.expect(eye)).sum(1)
    return eye - beta * moves + beta * (relative and kernel.endless) / len(eye)


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize("kind", ["", "horizon, mortality"])
@pytest.mark.parametrize("as_list", [False, True])
def test_one_sweep_is_exact(clock, kind, as_list):
    grid = aging_kernel(clock)
    kernel = Reachable(grid, np.arange(grid.n_states)) if as_list else grid
    assert torch.allclose(kernel.expect(normal(60, 2)), grid.expect(normal(60, 2)))
    kernel, policy, rhs = with_ends(kernel, endings(kind, grid)), random_policy(grid), normal(60, 2)
    inverse = sweep(System(kernel, policy, 0.9, kernel.endless), _first_method)
    matrix = dense_system(kernel, policy, 0.9, True)
    assert torch.allclose(matrix @ inverse(rhs, False, 1e-12), rhs, atol=1e-10)
    assert torch.allclose(matrix.T @ inverse(rhs, True, 1e-12), rhs, atol=1e-10)


def with_rows(grid):
    knots, values = {"a": np.arange(4.0)}, {"a": np.linspace(0, 3, 7)}
    return Interpolated(grid, Interpolation(np.arange(7), values, knots))


@pytest.mark.parametrize("relative", [False, True])
@pytest.mark.parametrize("kind", ["", "mortality"])
def test_rows_need_no_fixed_point(kind, relative):
    kernel = with_rows(aging_kernel())
    kernel, policy, rhs = (
        with_ends(kernel, endings(kind, kernel)),
        random_policy(kernel),
        normal(67, 2),
    )
    solver, matrix = (
        PolicySolver(kernel, policy, 0.9, relative),
        dense_system(kernel, policy, 0.9, relative),
    )
    assert torch.allclose(matrix @ solver.primal(rhs), rhs, atol=1e-9)
    assert torch.allclose(matrix.T @ solver.dual(rhs), rhs, atol=1e-9)
    utilities, matrices = normal(67, 3), kernel.expect(torch.eye(67).double()).transpose(0, 1)
    solution = solve_bellman(Problem(kernel, torch.ones(67, 3), 0.9), utilities).checked()
    assert torch.allclose(solution.values, iterated_values(matrices, 0, utilities, 0.9), atol=1e-9)
    future = kernel.expect(solution.relative_values[:, None])[..., 0]
    assert torch.allclose(solution.choice_values, utilities + 0.9 * future, atol=1e-9)


def test_cubics_are_interpolated_exactly():
    knots, values = np.array([0, 1, 1.5, 3, 4, 7]), np.linspace(0, 7, 29)
    near, weights = cubic_weights(values, knots)
    np.testing.assert_allclose((weights * knots[near] ** 3).sum(1), values**3, atol=1e-12)


@pytest.mark.parametrize("wrap", [lambda k: k, with_rows, lambda k: Reachable(k, np.arange(60))])
def test_every_kernel_has_derivatives_and_is_saved(wrap, tmp_path):
    grid = aging_kernel()
    ends = endings("mortality", wrap(grid))
    problem = Problem(wrap(grid), torch.ones_like(ends), 1, ends=ends)
    law = Shares.of("b", 50 * grid.factors["b"].table.numpy())
    check_against_differences(problem.transitions, law)
    save_archive(tmp_path / "saved", "problem", problem.to_tree())
    loaded = Problem.from_tree(load_archive(tmp_path / "saved", "problem"))
    values = normal(problem.n_states, 1)
    for same in (loaded, problem.replace(transitions=problem.transitions.shifted({}))):
        assert torch.allclose(same.transitions.expect(values), problem.transitions.expect(values))


@pytest.mark.parametrize("kind", ["", "exit"])
def test_beta_of_one_needs_a_sure_end(kind):
    kernel = aging_kernel()
    with pytest.raises(InputError, match="ends"):
        Problem(kernel, torch.ones(60, 3), 1, ends=endings(kind, kernel))


def test_bad_ends_are_refused_and_ended_rows_may_be_empty():
    matrices, counts = np.array([np.eye(3), np.zeros((3, 3))]), np.ones((3, 2))
    assert not Problem(matrices, counts, 0.9, ends=[[0, 1]] * 3).transitions.endless
    for ends in ([[0, 2]] * 3, [0, 1], [[0, 1]] * 2):
        with pytest.raises(InputError, match="ends"):
            Problem(matrices, counts, 0.9, ends=ends)


def test_simulated_units_stop_when_they_end():
    grid = aging_kernel()
    kernel = with_ends(grid, endings("exit, horizon", grid))
    rows = simulate_panel(kernel, random_policy(grid), torch.ones(60).double(), 200, 20, seed=0)
    ended = kernel.ends.numpy()[rows["state"], rows["action"]] == 1
    np.testing.assert_array_equal(ended, ~rows["unit"].duplicated(keep="last"))
