import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from ddc_lightning.errors import InputError
from ddc_lightning.mdp.shocks import UNAVAILABLE, Gumbel, NestedLogit, Normal, as_shocks
from tests.kernels import normal

FAMILIES = {
    "gumbel": (Gumbel(), 3),
    "nested": (NestedLogit([[0, 3], [1, 4]], [0.4, 0.8]), 5),
    "normal": (Normal(), 2),
}
STEP = 1e-5


def for_all_choices(test):
    """Call `test(shocks, values, available)` for each family, with some actions unavailable."""

    @pytest.mark.parametrize("family", FAMILIES)
    @given(data=st.data())
    def run(family, data):
        shocks, size = FAMILIES[family]
        values = data.draw(st.lists(st.floats(-2, 2), min_size=size, max_size=size))
        missing = data.draw(st.sets(st.integers(0, size - 1), max_size=size - 1))
        available = torch.tensor([action not in missing for action in range(size)])
        values = torch.tensor(values, dtype=torch.float64).masked_fill(~available, UNAVAILABLE)
        test(shocks, values, available)

    return run


def derivative(function, point, direction):
    return (function(point + STEP * direction) - function(point - STEP * direction)) / (2 * STEP)


def jacobian(function, point):
    axes = torch.eye(len(point), dtype=point.dtype)
    return torch.stack([derivative(function, point, axis) for axis in axes], -1)


@for_all_choices
def test_probabilities_are_the_gradient_of_the_surplus(shocks, values, available):
    probabilities = shocks.probabilities(values)
    assert_close(probabilities, jacobian(shocks.surplus, values))
    assert torch.equal(probabilities > 0, available)
    assert float(probabilities.sum()) == pytest.approx(1, abs=1e-14)


@for_all_choices
def test_products_with_the_scores_need_no_matrix(shocks, values, available):
    scores, eye = shocks.scores(values), torch.eye(len(values), dtype=values.dtype)
    assert_close(shocks.log_changes(values, eye), scores)
    assert_close(shocks.pull_back(values, eye), scores.T)


@for_all_choices
def test_the_inverse_recovers_values_net_of_the_surplus(shocks, values, available):
    probabilities = shocks.probabilities(values)
    recovered = shocks.inverse(probabilities)
    assert_close(recovered[available], (values - shocks.surplus(values))[available])
    assert_close(shocks.probabilities(recovered), probabilities)


@for_all_choices
def test_the_surplus_is_the_mean_value_plus_the_expected_shock(shocks, values, _):
    probabilities = shocks.probabilities(values)
    expected = shocks.expected_shock(probabilities) + probabilities @ values
    assert_close(shocks.surplus(values), expected)


@for_all_choices
def test_scores_and_information_match_finite_differences(shocks, values, available):
    slopes = jacobian(shocks.log_probabilities, values)[available]
    assert_close(shocks.scores(values)[available], slopes)
    weighted = shocks.probabilities(values)[available, None] * slopes
    assert_close(shocks.information(values), slopes.T @ weighted)


@for_all_choices
def test_gamma_is_the_derivative_of_the_inverse(shocks, values, available):
    probabilities, tilt = shocks.probabilities(values), normal(len(values))
    change = probabilities * (tilt - probabilities @ tilt)
    expected = derivative(shocks.inverse, probabilities, change)
    assert_close((shocks.inverse_derivative(values) @ change)[available], expected[available])


@pytest.mark.parametrize("family", FAMILIES)
def test_extreme_values_stay_finite(family):
    shocks, size = FAMILIES[family]
    values = normal(50, size) * torch.logspace(0, 6, 50)[:, None]
    probabilities = shocks.probabilities(values)
    for method in (shocks.surplus, shocks.scores, shocks.information, shocks.inverse_derivative):
        assert method(values).isfinite().all()
    assert shocks.expected_shock(probabilities).abs().max() < 2


def test_scales_of_one_are_the_logit_model():
    values = normal(4, 3)
    assert_close(NestedLogit([[0, 2]], [1]).probabilities(values), Gumbel().probabilities(values))


def test_nested_probabilities_match_a_worked_case():
    nest = np.sqrt(2)  # two equal actions at scale one half
    shares = NestedLogit([[1, 2]], [0.5]).probabilities(torch.zeros(3, dtype=torch.float64))
    assert shares.tolist() == pytest.approx(np.array([1, nest / 2, nest / 2]) / (1 + nest))


def test_normal_surplus_matches_simulated_shocks():
    values = torch.tensor([0.3, -0.4], dtype=torch.float64)
    best = (values + normal(400_000, 2) / np.sqrt(2)).amax(1).mean()
    assert float(Normal().surplus(values)) == pytest.approx(float(best), abs=4e-3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"name": "normal"}, "exactly two actions"),
        ({"name": "nested"}, "one scale for each"),
        ({"name": "nested", "nests": [[0, 1]], "scales": [1.5]}, r"in \(0, 1\]"),
        ({"name": "nested", "nests": [[0, 1], [1, 2]], "scales": [1, 1]}, "one nest only"),
        ({"name": "nested", "nests": [["bus", "trian"]], "scales": [1]}, "mean 'train'"),
        ({"name": "nested", "nests": [[0, 3]], "scales": [1]}, "position"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(InputError, match=message):
        as_shocks(settings).resolve(["car", "bus", "train"])
