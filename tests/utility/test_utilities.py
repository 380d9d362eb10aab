import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from ddc_lightning import Architecture, InputError, LinearUtility, NetworkUtility, estimate
from ddc_lightning.data.inventory.model import Store
from ddc_lightning.estimators.initial import draw_start
from ddc_lightning.utility.product import ProductUtility
from tests.models import toy

GRID = pd.DataFrame(np.indices((2, 3, 5)).reshape(3, -1).T, columns=["r", "o", "i"])
RESTRICTIONS = [
    {},
    {"nonnegative": True},
    {"zero_at": {"i": 2}},
    {"zero_at": {"i": 0}, "nonnegative": True},
    {"monotone": {"i": "increasing"}},
    {"monotone": {"i": "decreasing"}, "nonnegative": True},
    {"monotone": {"o": "increasing"}, "zero_at": {"o": 1}, "nonnegative": True},
]


def two_starts(utility, seed=0):
    return torch.stack([draw_start(utility, seed, number) for number in range(2)])


def assert_jacobian_matches_differences(utility):
    theta = two_starts(utility)
    steps = 1e-6 * torch.eye(utility.n_parameters, dtype=torch.float64)
    differences = [(utility.cells(theta + s) - utility.cells(theta - s)) / 2e-6 for s in steps]
    expected = torch.stack(differences, 1)
    torch.testing.assert_close(utility.derivatives(theta), expected, atol=1e-6, rtol=1e-5)


@pytest.mark.parametrize("activation", ["softplus", "relu", "tanh"])
@pytest.mark.parametrize("restrictions", RESTRICTIONS)
def test_network_jacobians(activation, restrictions):
    network = NetworkUtility("h", GRID, [-1, 0], Architecture((4, 3), activation), **restrictions)
    assert_jacobian_matches_differences(LinearUtility(np.ones((30, 2, 2))) + network)


def test_the_monotone_product():
    utility = ProductUtility("h", GRID, [-1, -1], Architecture((11,)))
    assert utility.n_parameters == 77
    assert_jacobian_matches_differences(utility)
    h = utility.cells(two_starts(utility)).reshape(2, 2, 3, 5)
    assert (h[..., 0] == 0).all() and (h.diff(dim=-1) > 0).all() and (h.diff(dim=-2) >= 0).all()


@given(seed=st.integers(0, 10_000), restrictions=st.sampled_from(RESTRICTIONS[1:]))
def test_restrictions_hold_at_any_weights(seed, restrictions):
    utility = NetworkUtility("h", GRID, [1], **restrictions)
    theta = 3 * draw_start(utility, seed, 0)
    h = utility.layout.utilities(utility.cells(theta[None])[0]).reshape(2, 3, 5)
    assert not restrictions.get("nonnegative") or h.min() >= 0
    for column, level in restrictions.get("zero_at", {}).items():
        assert not h.select(GRID.columns.get_loc(column), level).any()
    for column, direction in restrictions.get("monotone", {}).items():
        rises = h.diff(dim=GRID.columns.get_loc(column))
        assert (rises if direction == "increasing" else -rises).min() >= 0


@pytest.mark.parametrize(("hidden", "size"), [((6, 6), 91), ((4,) * 4, 93), ((3,) * 6, 85)])
def test_the_papers_networks_have_its_sizes(hidden, size):
    assert NetworkUtility("h", Store(1).states, [-1], Architecture(hidden)).n_parameters == size


class Parametric(torch.nn.Module):
    def __init__(self, features):
        super().__init__()
        self.features = torch.tensor(features)
        self.log_first = torch.nn.Parameter(torch.tensor(0.0))
        self.rest = torch.nn.Parameter(torch.zeros(2))

    def forward(self):
        return self.features @ torch.cat([self.log_first.exp()[None], self.rest])


def test_a_users_module_gets_the_linear_estimate_and_delta_method_errors():
    model = toy()
    problem = model.sample()
    linear = estimate(problem, model.utility).parameters
    result = estimate(problem, Parametric(model.features), starts=3)
    own = result.parameters
    assert result.converged and list(own.index) == ["log_first", "rest[0]", "rest[1]"]
    first = np.exp(own["estimate"].iloc[0])
    np.testing.assert_allclose([first, *own["estimate"][1:]], linear["estimate"], rtol=1e-6)
    np.testing.assert_allclose(own["std_error"] * [first, 1, 1], linear["std_error"], rtol=1e-4)


def test_a_users_float32_network_trains():
    class Network(torch.nn.Module):
        def __init__(self, features):
            super().__init__()
            self.register_buffer("features", torch.tensor(features, dtype=torch.float32))
            layers = (torch.nn.Linear(3, 8), torch.nn.Softplus(), torch.nn.Linear(8, 1))
            self.layers = torch.nn.Sequential(*layers)

        def forward(self):
            return self.layers(self.features)[..., 0]

    torch.manual_seed(0)
    model = toy(states=40)
    result = estimate(model.sample(1000), Network(model.features), starts=2)
    assert result.converged
    assert (result.policy - model.exact.ccp).abs().max() < 0.03


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: LinearUtility(np.ones((3, 2))), "states, actions, parameters"),
        (lambda: LinearUtility(np.full((3, 2, 1), np.nan)), "NaN"),
        (lambda: LinearUtility(np.ones((3, 2, 2)), ["a", "a"]), "distinct names"),
        (lambda: NetworkUtility("h", GRID, [1], zero_at={"i": 9}), "level of 'i'"),
        (lambda: Architecture(activation="softpus"), "Did you mean 'softplus'"),
        (lambda: estimate(toy().exact, toy(states=5).utility), "one row for each state"),
        (lambda: estimate(toy().exact, toy().features), "Wrap an array"),
        (lambda: estimate(toy().exact, torch.nn.Linear(2, 2)), "no arguments"),
        (lambda: estimate(toy().exact, toy().utility, "ufx"), "Did you mean 'ufxp'"),
        (lambda: estimate(toy().exact, toy().utility, starts=0), "at least 1"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_a_module_that_makes_float32_tensors_runs_in_float64():
    model = toy()

    class Careless(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.theta = torch.nn.Parameter(torch.zeros(3))
            self.register_buffer("features", torch.from_numpy(model.features))

        def forward(self):
            utilities = torch.zeros(12, 3)
            for action in range(3):
                utilities[:, action] = self.features[:, action].float() @ torch.eye(3) @ self.theta
            return utilities.to(torch.float32)

    result = estimate(model.exact, Careless(), starts=1)
    assert result.converged
    np.testing.assert_allclose(result.parameters["estimate"], model.theta, atol=1e-8)


def test_names_may_be_any_iterable():
    utility = LinearUtility(np.ones((2, 2, 2)), {"a": 1, "b": 2}.keys())
    assert list(utility.layout.scalars) == ["a", "b"]
