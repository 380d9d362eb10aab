import itertools

import numpy as np
import pytest
import torch
import yaml

from ddc_lightning import estimate, solve_bellman
from ddc_lightning.errors import InputError
from ddc_lightning.estimators.moments import Quadratic
from ddc_lightning.estimators.objective import Objective
from ddc_lightning.optimizers.base import Status
from ddc_lightning.optimizers.registry import OPTIMIZERS, build_optimizer
from tests.conftest import ROOT
from tests.models import toy

every_optimizer = pytest.mark.parametrize("name", OPTIMIZERS)
pytestmark = pytest.mark.filterwarnings("ignore::ddc_lightning.errors.EstimationWarning")


class Function:
    """An objective from a function of one row. A Hessian's absolute value is its stand-in."""

    def __init__(self, function):
        self.function = function

    def value(self, theta, starts):
        return self.function(theta.T)

    def value_and_gradient(self, theta, starts):
        with torch.enable_grad():
            leaf = theta.clone().requires_grad_()
            (gradient,) = torch.autograd.grad(self.function(leaf.T).sum(), leaf)
        return self.value(theta, starts), gradient

    def curvature(self, theta, starts, exact=False):
        hessians = torch.stack([torch.autograd.functional.hessian(self.function, t) for t in theta])
        if exact:
            return hessians
        bends, axes = torch.linalg.eigh(hessians)
        return axes * bends.abs()[:, None] @ axes.mT


def minimize(choice, objective, rows, linear=True):
    theta = torch.as_tensor(rows, dtype=torch.float64).clone()
    optimizer = build_optimizer(choice, theta, torch.full(theta.shape[1:], linear))
    while len(optimizer.running):
        optimizer.step(objective=objective, starts=torch.arange(len(theta)))
    return theta, optimizer.rows


def statuses(rows):
    return [Status(int(status)) for status in rows["status"]]


def least_squares(matrix, solution):
    criterion = Quadratic(matrix, -matrix @ solution, matrix.square().sum(0))
    return Objective(criterion, toy(parameters=len(solution)).utility)


MATRIX = torch.randn(8, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
SOLUTION = torch.tensor([1.0, -2.0, 3.0], dtype=torch.float64)
VALLEY = Function(lambda t: 100 * (t[1] - t[0] ** 2) ** 2 + (1 - t[0]) ** 2)


@every_optimizer
def test_units_do_not_matter(name):
    units = torch.tensor([1e-5, 1.0, 1e5], dtype=torch.float64)
    theta, rows = minimize(name, least_squares(MATRIX / units, SOLUTION * units), torch.zeros(1, 3))
    assert statuses(rows) == [Status.converged]
    torch.testing.assert_close(theta[0] / units, SOLUTION, rtol=0, atol=1e-4)


@every_optimizer
def test_the_units_of_a_users_module_do_not_matter(name):
    data, units = toy(), np.array([1e-5, 1, 1e5])

    class Rescaled(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.theta = torch.nn.Parameter(torch.zeros(3))

        def forward(self):
            return torch.from_numpy(data.features / units).to(self.theta) @ self.theta

    result = estimate(data.exact, Rescaled(), "ufxp", name, starts=1)
    assert result.converged
    np.testing.assert_allclose(result.parameters["estimate"] / units, data.theta, atol=1e-5)


@every_optimizer
def test_a_start_at_the_minimum_converges_at_once(name):
    theta, rows = minimize(name, least_squares(MATRIX, SOLUTION), SOLUTION[None])
    assert statuses(rows) == [Status.converged]
    assert rows["iterations"] == 1
    torch.testing.assert_close(theta[0], SOLUTION)


@every_optimizer
def test_collinear_and_idle_parameters_converge(name):
    matrix = MATRIX[:, [0, 0, 1]] * torch.tensor([1, 1, 0])
    theta, rows = minimize(name, least_squares(matrix, SOLUTION), torch.zeros(1, 3))
    assert statuses(rows) == [Status.converged]
    assert theta[0, :2].sum() == pytest.approx(-1, abs=1e-4)
    assert theta[0, 2] == 0


@pytest.mark.parametrize("name", ["trust", "lbfgs", "interior_point"])
@pytest.mark.parametrize("linear", [True, False])
def test_each_start_follows_a_curved_valley_by_itself(name, linear):
    together, rows = minimize(name, VALLEY, [[-1.2, 1], [2, -1]], linear)
    alone, own = minimize(name, VALLEY, [[2, -1]], linear)
    assert statuses(rows) == [Status.converged] * 2
    torch.testing.assert_close(together, torch.ones_like(together), rtol=0, atol=1e-4)
    torch.testing.assert_close(together[1], alone[0])
    assert rows["iterations"][1] == own["iterations"][0]


def test_trust_leaves_a_saddle_point():
    saddle = Function(lambda t: t[0] ** 2 + (t[1] ** 2 - 1) ** 2)
    theta, rows = minimize("trust", saddle, [[0, 0]])
    assert statuses(rows) == [Status.converged]
    assert theta[0].abs().tolist() == pytest.approx([0, 1])


@every_optimizer
@pytest.mark.parametrize(
    ("limit", "status"),
    [({"max_iterations": 1}, Status.iteration_limit), ({"time_limit": 0}, Status.time_out)],
)
def test_limits_are_reported(name, limit, status):
    assert statuses(minimize({"name": name, **limit}, VALLEY, [[-1.2, 1]])[1]) == [status]


@every_optimizer
def test_a_wall_is_not_a_minimum(name):
    # The objective falls all the way to 1, and cannot be evaluated beyond.
    walled = Function(lambda t: (t[0] - 3) ** 2 + torch.where(t[0] > 1, torch.inf, 0.0))
    theta, rows = minimize({"name": name, "max_iterations": 300}, walled, [[0], [2]])
    assert statuses(rows)[0] in (Status.stalled, Status.iteration_limit)
    assert statuses(rows)[1] == Status.not_finite
    assert 0.9 < theta[0] <= 1


@pytest.mark.parametrize("name", ["lm", "trust", "lbfgs", "interior_point"])
def test_a_start_that_jams_at_a_kink_follows_it_down(name):
    crease = Function(lambda t: 1 + 50 * (t[0] - t[1]).abs() + (t[0] - 3) ** 2 + (t[1] - 1) ** 2)
    crease.has_kinks = True
    theta, rows = minimize(name, crease, [[-4, -4.1]], linear=False)
    assert statuses(rows) == [Status.converged]
    assert theta[0].tolist() == pytest.approx([2, 2], abs=0.1)


def test_the_barrier_holds_and_says_so():
    bowl = Function(lambda t: (t[0] - 3) ** 2)
    theta, rows = minimize({"name": "interior_point", "bound": 2}, bowl, [[0], [2]], linear=False)
    assert statuses(rows) == [Status.stalled, Status.converged]
    assert 1.99 < theta[0] < 2
    assert theta[1] == pytest.approx(3, abs=1e-4)


@pytest.mark.parametrize(
    "choice", [{"name": "adam", "learning_rate": 0}, {"name": "interior_point", "bound": "far"}]
)
def test_bad_settings_are_named(choice):
    with pytest.raises(InputError, match=list(choice)[1]):
        minimize(choice, VALLEY, [[0, 0]])


@pytest.mark.parametrize(
    ("model", "activation", "name"),
    list(itertools.product(["wide", "balanced", "deep"], ["relu", "softplus", "tanh"], OPTIMIZERS)),
)
def test_every_network_trains(model, activation, name):
    hidden = yaml.safe_load((ROOT / "conf" / "model" / f"{model}.yaml").read_text())["hidden"]
    data = toy()
    utility = data.network(activation, hidden)
    cost = torch.arange(12)[:, None] // 2
    policy = solve_bellman(data.exact, torch.from_numpy(data.features @ data.theta) - cost).policy
    problem = data.exact.replace(counts=1000 * policy, ccp=policy)

    def objective(iterations):
        optimizer = {"name": name, "max_iterations": iterations}
        return estimate(problem, utility, "ufxp", optimizer, starts=1, errors="none").objective

    assert objective(25 if name == "adam" else 8) < 0.9 * objective(1)
