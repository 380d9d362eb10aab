import numpy as np
import pandas as pd
import pytest
import torch

from ddc_lightning import Architecture, InputError, NetworkUtility
from ddc_lightning.utility.grid import interpolation
from ddc_lightning.utility.product import ProductUtility
from tests.utility.test_utilities import GRID, RESTRICTIONS, two_starts


def assert_derivatives_match_autograd(utility):
    theta = two_starts(utility)
    weights = torch.from_numpy(np.random.default_rng(0).normal(size=(2, utility.layout.n_cells)))
    cells, pull = utility.pullback(theta)
    torch.testing.assert_close(cells, utility.cells(theta))
    torch.testing.assert_close(
        pull(weights), (utility.derivatives(theta) @ weights[..., None])[..., 0]
    )
    hessian = torch.func.jacrev(
        torch.func.grad(lambda row: utility.cells(row[None])[0] @ weights[1])
    )
    torch.testing.assert_close(utility.bending(theta, weights)[1], hessian(theta[1]))


@pytest.mark.parametrize("activation", ["softplus", "relu", "tanh"])
@pytest.mark.parametrize("restrictions", RESTRICTIONS)
def test_a_networks_gradient_and_hessian(activation, restrictions):
    layers = Architecture((4, 2, 3), activation)
    assert_derivatives_match_autograd(NetworkUtility("h", GRID, [-3, 0], layers, **restrictions))


def test_the_gradient_and_hessian_of_a_product_and_of_no_hidden_layer():
    assert_derivatives_match_autograd(ProductUtility("h", GRID, [-1, -1], Architecture((5,))))
    assert_derivatives_match_autograd(
        NetworkUtility("h", GRID, [1], Architecture(()), nonnegative=True)
    )


def continuous_rows(size):
    generator = np.random.default_rng(0)
    kind = generator.choice(["old", "new"], size)
    return pd.DataFrame(
        {"x": generator.lognormal(size=size), "kind": kind, "y": generator.normal(size=size)}
    )


def test_continuous_inputs_have_few_cells_that_reproduce_a_plane():
    rows = continuous_rows(20_000)
    layout = NetworkUtility("h", rows, [0, 2], continuous=["x", "y"]).layout

    def plane(frame):
        return (frame["x"] - 3 * frame["y"] + (frame["kind"] == "old")).to_numpy()

    assert layout.n_cells <= 600
    utilities = layout.utilities(torch.tensor(plane(layout.functions[0].inputs)))
    np.testing.assert_allclose(utilities, np.outer(plane(rows), [0, 2]), atol=1e-10)


def test_restrictions_hold_between_the_knots():
    restrictions = {"zero_at": {"y": 0.3}, "monotone": {"y": "increasing"}}
    utility = NetworkUtility("h", continuous_rows(500), [1], continuous=["x", "y"], **restrictions)
    line = pd.DataFrame({"x": 1.234, "kind": "new", "y": np.linspace(-9.7, 10.3, 201)})
    shares = interpolation(utility.layout.functions[0].inputs, line)
    h = shares @ utility.cells(two_starts(utility))[0].numpy()
    assert np.diff(h).min() >= 0 and h[0] < 0 < h[-1] and abs(h[100]) < 1e-12


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"x": 1, "kind": "odd", "y": 0}, "Did you mean 'old'"),
        ({"x": 1, "kind": "old"}, "lack the function's input 'y'"),
        ({"x": np.nan, "kind": "old", "y": 0}, "NaN"),
        ({"x": 2, "kind": "old", "y": 0}, "no state has that combination"),
    ],
)
def test_rows_at_which_a_function_has_no_value_are_named(row, message):
    points = pd.DataFrame({"x": [1, 2], "kind": ["old", "new"], "y": 0})
    with pytest.raises(InputError, match=message):
        interpolation(points, pd.DataFrame([row]))
