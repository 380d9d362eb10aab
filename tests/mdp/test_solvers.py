from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from scipy import sparse
from torch.testing import assert_close

from ddc_lightning.errors import ConvergenceError, InputError
from ddc_lightning.mdp import blocks, coarse, solvers, system
from ddc_lightning.mdp.factored import Factor, FactoredTransitions
from ddc_lightning.mdp.ledger import counting
from ddc_lightning.mdp.simulation import long_run_distribution
from ddc_lightning.mdp.solvers import PolicySolver
from ddc_lightning.mdp.transitions import SparseTransitions
from tests.kernels import (
    KINDS,
    cycle,
    dense_policy_matrix,
    normal,
    persistent,
    random_kernel,
    random_policy,
    stock_kernel,
    stored_as,
)

SUPPLY_CHAIN = {
    "r": (4, ["r"]),
    "i": (5, ["r", "i", "j"]),
    "k": (3, ["k", "l"]),
    "j": (2, ["k", "action"]),
    "l": (3, ["l"]),
}
CHAINS = {
    "persistent": lambda: stock_kernel(41, persistent(4)),
    "periodic": lambda: stock_kernel(41, cycle(4)),
    "reducible": lambda: stock_kernel(41, np.eye(4)),
    "supply chain": lambda: random_kernel(SUPPLY_CHAIN),
}
METHODS = {
    "dense LU": system.dense_lu,
    "sparse LU": lambda fixed_point: system.sparse_lu(fixed_point, 1e12),
    "BiCGSTAB": lambda fixed_point: fixed_point.iterate,
    "block-Jacobi": lambda fixed_point: blocks.block_jacobi(fixed_point, system.dense_lu),
    "two grids": lambda fixed_point: coarse.two_grid(fixed_point, system.dense_lu),
    "coarse blocks": lambda fixed_point: coarse.two_grid(
        replace(fixed_point, columns=100), METHODS["block-Jacobi"]
    ),
}


@cache
def model(name):
    kernel = CHAINS[name]()
    policy = random_policy(kernel)
    return kernel, policy, dense_policy_matrix(kernel, policy)


def use_only(monkeypatch, *methods):
    monkeypatch.setattr(solvers, "_methods", lambda given: (make(given) for make in methods))
    monkeypatch.setattr(system, "_TYPICAL_STEPS", 250)  # do not give up for dense LU


def assert_solves(solver, moves, columns=3):
    """Check both residuals against F_P, given as a NumPy or SciPy matrix."""
    rhs = normal(moves.shape[0], columns)
    for solve, matrix in ((solver.primal, moves), (solver.dual, moves.T)):
        solution = solve(rhs).numpy()
        image = solution - solver.beta * (matrix @ solution - solver.relative * solution.mean(0))
        assert (np.linalg.norm(image - rhs.numpy(), axis=0) <= 2e-9 * rhs.norm(dim=0).numpy()).all()


@pytest.mark.parametrize("relative", [True, False])
@pytest.mark.parametrize("beta", [0, 0.9, 0.9999])
@pytest.mark.parametrize("chain", CHAINS)
@pytest.mark.parametrize("method", METHODS)
def test_every_method_solves_every_chain_alone(monkeypatch, method, chain, beta, relative):
    monkeypatch.setattr(coarse, "_COARSE_STATES", 80)
    monkeypatch.setattr(coarse, "_COARSE_BLOCK", 8)
    use_only(monkeypatch, METHODS[method])
    kernel, policy, moves = model(chain)
    assert_solves(PolicySolver(kernel, policy, beta, relative), moves.numpy())


@pytest.mark.parametrize("chain", CHAINS)
def test_float32_iterations_are_refined_to_float64_accuracy(monkeypatch, chain):
    monkeypatch.setattr(coarse, "_COARSE_STATES", 80)
    use_only(monkeypatch, lambda given: coarse.two_grid(given, system.dense_lu, torch.float32))
    kernel, policy, moves = model(chain)
    assert_solves(PolicySolver(kernel, policy, 0.999), moves.numpy())


@pytest.mark.parametrize("kind", KINDS)
def test_relative_solutions_keep_the_duals_and_shift_the_values(kind):
    kernel, policy, moves = model("supply chain")
    solver = PolicySolver(stored_as(kind, kernel), policy, 0.99)
    matrix, rhs = torch.eye(len(moves)) - 0.99 * moves, normal(len(moves), 2)
    assert (solver.primal(rhs) - torch.linalg.solve(matrix, rhs)).std(0).max() < 1e-9
    rhs -= rhs.mean(0)
    assert_close(solver.dual(rhs), torch.linalg.solve(matrix.T, rhs))


def forbid_factorizing(monkeypatch):
    def small_only(given):
        assert given.transitions.n_states < 1500
        return system.dense_lu(given)

    monkeypatch.setattr(solvers, "dense_lu", small_only)
    monkeypatch.setattr(solvers, "sparse_lu", lambda *_: None)


@pytest.mark.parametrize("columns", [1, 6])
@pytest.mark.parametrize(("levels", "regimes"), [(100, 40), (900, 4)])
def test_large_factored_models_need_no_factorization(monkeypatch, levels, regimes, columns):
    forbid_factorizing(monkeypatch)
    kernel = stock_kernel(levels, persistent(regimes))
    policy = random_policy(kernel)
    assert_solves(
        PolicySolver(kernel, policy, 0.9999), kernel.sparse_policy_matrix(policy), columns
    )


@pytest.mark.parametrize(("method", "most"), [("block-Jacobi", 0.25), ("two grids", 0.6)])
def test_preconditioning_saves_products(monkeypatch, method, most):
    kernel = stock_kernel(120, persistent(6))
    policy = torch.tensor([0.98, 0.02], dtype=torch.float64).expand(kernel.n_states, 2)
    products = []

    def counted(operator, *arguments, solve=system.bicgstab):
        return solve(lambda columns: products.append(1) or operator(columns), *arguments)

    def count(name):
        products.clear()
        use_only(monkeypatch, METHODS[name])
        assert_solves(PolicySolver(kernel, policy, 0.9999), kernel.sparse_policy_matrix(policy))
        return len(products)

    for module in (blocks, system):
        monkeypatch.setattr(module, "bicgstab", counted)
    assert count(method) < most * count("BiCGSTAB")


def test_long_deterministic_cycles_are_solved():
    factors = {"day": Factor(["day"], cycle(401)), "shift": Factor(["shift"], cycle(5))}
    kernel = FactoredTransitions(factors, 2)
    moves = sparse.csr_array(sparse.kron(sparse.csr_array(cycle(401)), cycle(5)))
    for transitions in (kernel, SparseTransitions([moves, moves])):
        assert_solves(PolicySolver(transitions, random_policy(kernel), 0.9999), moves, 1)


def test_a_renewal_model_is_factorized_and_a_tangled_one_is_not():
    size = 20_000
    states, ones = np.arange(size), np.ones(size)

    def moving_to(targets):
        return sparse.csr_array((ones, (states, targets)), shape=(size, size))

    generator = np.random.default_rng(0)
    renewal = [moving_to(np.minimum(states + 1, size - 1)), moving_to(0 * states)]
    tangled = [moving_to(generator.integers(size, size=size)) for _ in range(2)]
    for matrices, factorized in ((renewal, True), (tangled, False)):
        kernel = SparseTransitions(matrices)
        policy = random_policy(kernel)
        inverse = system.sparse_lu(system.System(kernel, policy, 0.9999, True), 1e8)
        assert (inverse is not None) == factorized
        assert_solves(PolicySolver(kernel, policy, 0.9999), kernel.sparse_policy_matrix(policy))


@pytest.mark.parametrize("method", ["dense LU", "block-Jacobi", "BiCGSTAB"])
def test_columns_of_any_scale_count_as_one_batch(monkeypatch, method):
    use_only(monkeypatch, METHODS[method])
    kernel, policy, _ = model("persistent")
    solver, rhs = PolicySolver(kernel, policy, 0.99), normal(kernel.n_states, 1)
    expected = solver.dual(rhs)
    monkeypatch.setattr(solvers, "_BLOCK_ENTRIES", 1)
    scales = torch.tensor([0, 1e-200, 1e200, *range(1, 68)], dtype=torch.float64)
    with counting() as ledger:
        solution = solver.dual(rhs * scales)
    assert (ledger.workload, ledger.span) == (70, 1)
    assert not solution[:, 0].any()
    assert_close(solution[:, 1:] / scales[1:], expected.expand(-1, 69))
    assert not solver.primal(0 * rhs).any()
    assert solver.primal(rhs[:, :0]).shape == (kernel.n_states, 0)


@pytest.mark.parametrize("factor", [0, 1, 1e300, np.nan])
def test_a_failed_method_gives_way_and_the_last_one_raises(monkeypatch, factor):
    def broken(_):
        return lambda rhs, *_: factor * rhs

    kernel, policy, moves = model("persistent")
    use_only(monkeypatch, broken, system.dense_lu)
    assert_solves(PolicySolver(kernel, policy, 0.999), moves.numpy())
    use_only(monkeypatch, broken)
    with pytest.raises(ConvergenceError, match=r"164 states.*smaller beta"):
        PolicySolver(kernel, policy, 0.999).primal(normal(kernel.n_states, 2))


def test_bad_right_hand_sides_are_refused():
    kernel, policy, _ = model("persistent")
    solver = PolicySolver(kernel, policy, 0.9)
    with pytest.raises(InputError, match=r"must have \(164, k\)"):
        solver.primal(normal(164))
    with pytest.raises(ConvergenceError, match="NaN"):
        solver.dual(normal(164, 1).log())


@pytest.mark.parametrize("levels", [20, 300])
@pytest.mark.parametrize(
    ("regimes", "expected"),
    [
        (persistent(4, 0.9999), [0.25] * 4),
        (cycle(4), [0.25] * 4),
        (np.eye(4), [0.1, 0.2, 0.3, 0.4]),
        ([[1, 0, 0, 0], [0.1, 0.6, 0.3, 0], [0, 0, 0, 1], [0, 0, 1, 0]], [0.15, 0, 0.425, 0.425]),
    ],
)
def test_long_run_shares_are_stationary_and_keep_each_class_mass(levels, regimes, expected):
    kernel = stock_kernel(levels, regimes)
    policy, initial = random_policy(kernel), torch.zeros(kernel.n_states, dtype=torch.float64)
    initial[:4] = torch.arange(1, 5)
    shares = long_run_distribution(kernel, policy, initial).numpy()
    assert np.abs(shares @ kernel.sparse_policy_matrix(policy) - shares).sum() < 1e-10
    np.testing.assert_allclose(shares.reshape(levels, 4).sum(0), expected, atol=1e-6)
