import numpy as np
import pytest
import torch
from scipy import sparse

from ddc_lightning.errors import InputError
from ddc_lightning.mdp.laws import Shares
from tests.kernels import normal, random_kernel
from tests.studies import case


def check_against_differences(kernel, law):
    values, step = normal(kernel.n_states), 1e-7
    change = law.spread(normal(len(law.values), 1).numpy())[:, 0]
    moved = [kernel.shifted({law.table: law.loading @ change * h}) for h in (step, -step)]
    up, down = (each.expect(values[:, None]).flatten().numpy() for each in moved)
    slopes = kernel.sensitivity(law.table, law.loading, values)
    assert abs(up - down).max() > 0
    np.testing.assert_allclose(slopes @ change, (up - down) / (2 * step), atol=1e-7)


@pytest.mark.parametrize("name", ["a", "b", "c"])
def test_sensitivity_matches_finite_differences(name):
    kernel = random_kernel({"a": (4, ["b", "action", "a"]), "b": (3, ["b"]), "c": (5, [])})
    check_against_differences(kernel, Shares.of(name, 50 * kernel.factors[name].table.numpy()))


def test_a_shifted_table_stays_proper():
    kernel = random_kernel({"a": (4, ["a"])})
    table = kernel.shifted({"a": 0.1 * normal(16).numpy()}).factors["a"].table
    assert table.min() == 0
    assert torch.allclose(table.sum(1), torch.ones(4, dtype=table.dtype))


def test_dense_columns_match_a_table_in_its_place():
    kernel, columns = random_kernel({"a": (4, ["a"])}), normal(16, 3).numpy()
    slopes = kernel.sensitivity("a", sparse.csr_array(columns), normal(4)).toarray()
    expected = np.einsum("xyk,y->xk", columns.reshape(4, 4, 3), normal(4).numpy())
    np.testing.assert_allclose(slopes, expected.repeat(3, 0))


@pytest.mark.parametrize("transition", ["frequencies", "increments"])
def test_a_study_says_how_its_tables_were_estimated(transition):
    name = next(iter(case("quality_ladder").problem.states))
    problem = case("quality_ladder", states={name: {"transition": transition}}).problem
    law, table = problem.laws[0], problem.transitions.factors[name].table.flatten().numpy()
    touched = law.loading.sum(1) > 0
    np.testing.assert_allclose((law.loading @ law.values)[touched], table[touched])
    check_against_differences(problem.transitions, law)


def test_rows_never_seen_are_guesses_and_rules_are_known():
    assert case("stray_label").problem.laws == []
    (guess,) = case("stray_label", states={"age": {"levels": list(range(30))}}).problem.laws
    assert guess.is_guess
    assert np.allclose(np.bincount(guess.rows, guess.counts), 1)


def test_unit_weights():
    assert case("stray_label").unit_weights is None
    data = case("stray_label", weights="id % 3")
    np.testing.assert_array_equal(data.unit_weights, data.problem.panel.labels.astype(int) % 3)
    for weights, fault in [("age", "several weights"), ("id - 1", "negative"), ("0", "zero")]:
        with pytest.raises(InputError, match=fault):
            _ = case("stray_label", weights=weights).unit_weights
