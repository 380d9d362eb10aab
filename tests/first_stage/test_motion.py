import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ddc_lightning.errors import InputError
from ddc_lightning.first_stage import motion
from ddc_lightning.first_stage.binning import bin_means, bin_of, quantile_edges
from ddc_lightning.first_stage.expressions import Expression
from ddc_lightning.mdp.factored import Factor

NAN = np.nan
ROWS = pd.DataFrame(
    {
        "x": [0.0, 2.0, NAN],
        "y": [1.0, 3.0, 1.0],
        "size ($)": [1, 2, 3],
        "answer": ["no", "yes", "maybe"],
        "day": pd.to_datetime(["2020-01-01", "2021-01-01", None]),
    }
)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x ** 2 + y // 2", [0, -3, NAN]),
        ("x > 1", [0, 1, NAN]),
        ("(x > 1) + (y > 1)", [0, 2, NAN]),
        ("x > 1 & y > 1", [0, 1, 0]),
        ("missing(x) or not x", [1, 0, 1]),
        ("0 < y <= 1", [1, 0, 1]),
        ("y / x > 1", [NAN, 1, NAN]),
        ("where(y > 2, log(x / 2), 7)", [7, 0, 7]),
        ("max(x, 1) * `size ($)`", [1, 4, NAN]),
        ("answer in ['yes', 'maybe']", [0, 1, 1]),
        ("answer == True", [0, 1, 0]),
        ("y == 'yes'", [1, 0, 1]),
        ("day >= '2020-06-01'", [0, 1, NAN]),
    ],
)
def test_expressions_carry_missing_values_through(text, expected):
    np.testing.assert_equal(Expression("key", text).on_rows(ROWS, {}).to_numpy(), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("answr == 'no'", "Did you mean 'answer'"),
        ("answer == 'mabye'", "Did you mean 'maybe'"),
        ("y == 2", "Unknown value of y"),
        ("lg(y)", "Did you mean 'log'"),
        ("max(y)", r"Write max\(x, y\)"),
        ("y = 1", "not a valid expression"),
        ("y.sum()", "not supported"),
        ("answer * 2", "not a number"),
        ("answer > 'no'", "no order"),
        ("log(answer)", "mixes"),
        ("1 / (y - 1)", "no finite value at y=1"),
    ],
)
def test_a_faulty_expression_names_its_key_and_the_cause(text, message):
    with pytest.raises(InputError, match=f"^key .*{message}"):
        Expression("key", text).defined_on(ROWS)


@given(st.lists(st.integers(0, 9), min_size=2, max_size=40), st.integers(2, 8))
def test_quantile_bins_are_never_empty_and_keep_the_mean(numbers, n_bins):
    values = np.array([*numbers, 10], float)
    edges = quantile_edges(values, n_bins)
    bins = bin_of(values, edges)
    assert 2 <= len(edges) - 1 <= n_bins
    assert set(bins) == set(range(len(edges) - 1))
    assert bin_means(values, edges)[bins].mean() == pytest.approx(values.mean())


def test_bins_include_their_lower_edge_and_the_ends_take_the_rest():
    edges = np.array([0.0, 1, 2, 4])
    assert list(bin_of(np.array([-5, 0, 1, 4, 9, NAN]), edges)) == [0, 0, 1, 2, 2, -1]
    assert list(bin_means(np.array([0.25, 0.75, 1]), edges)) == [0.5, 1, 3]


def test_unseen_parents_pool_over_other_variables_but_keep_the_action():
    counts = np.zeros((3, 2, 2, 3))  # x, action, z, tomorrow's x
    counts[0, 0, 0] = [8, 2, 0]
    counts[1, 1, 0] = [3, 0, 1]
    counts[1, 1, 1] = [4, 0, 0]
    table = motion.frequency_table(counts, "x", ["x", "action", "z"], ordered=True)
    np.testing.assert_allclose(table[1, 1], [[0.75, 0, 0.25], [1, 0, 0]])
    np.testing.assert_allclose(table[0, 0, 1], [0.8, 0.2, 0])
    np.testing.assert_allclose(table[2, 0, 0], [0, 0, 1])  # action 0 mostly leaves x as it is
    np.testing.assert_allclose(table[2, 1, 0], [7 / 8, 0, 1 / 8])  # as the nearest seen level


def test_increments_are_not_biased_by_the_ends_of_the_range():
    exact = np.zeros((5, 5))
    for origin in range(5):
        for step, share in {-1: 0.2, 0: 0.1, 2: 0.7}.items():
            exact[origin, np.clip(origin + step, 0, 4)] += share
    visits = np.array([50, 10, 0, 10, 900])[:, None]
    np.testing.assert_allclose(motion.increment_table(exact * visits), exact, atol=1e-12)


def test_a_rule_between_levels_keeps_the_mean_and_stops_at_the_ends():
    levels = {"x": np.array([0.0, 1.0, 3.0]), "action": np.array(["keep", "sell"], object)}
    factor = motion.rule_factor("x", Expression("rule", "(x + 0.5) * (action == 'keep')"), levels)
    assert factor.parents == ["x", "action"]
    np.testing.assert_allclose(factor.table @ levels["x"], [[0.5, 0], [1.5, 0], [3, 0]])


def test_a_rule_can_transform_the_draw_of_another_factor():
    levels = {"x": np.array([0, 1, 2]), "z": np.array([0, 1]), "action": np.array([0, 1])}
    table = np.random.default_rng(0).dirichlet(np.ones(3), (2, 3))
    base = Factor(["action", "x"], table)
    factor = motion.rule_factor("x", Expression("rule", "next * z"), levels, base)
    assert factor.parents == ["x", "z", "action"]
    np.testing.assert_allclose(factor.table[:, 1], table.transpose(1, 0, 2))
    np.testing.assert_allclose(factor.table[:, 0, :, 0], 1)
