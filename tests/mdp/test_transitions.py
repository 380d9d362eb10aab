import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from ddc_lightning.errors import InputError
from ddc_lightning.mdp import contraction
from ddc_lightning.mdp.factored import Factor, FactoredTransitions
from ddc_lightning.mdp.simulation import simulate_panel
from tests.kernels import (
    KINDS,
    dense_matrices,
    dense_policy_matrix,
    normal,
    random_kernel,
    random_policy,
    stored_as,
)

INVENTORY = {"r": (4, ["r", "i"]), "o": (2, ["o"]), "i": (40, ["r", "i", "action"])}
SMALL = {"a": (2, ["action", "b"]), "b": (3, ["b", "a"])}


@st.composite
def graphs(draw):
    names = list("abcd")[: draw(st.integers(1, 4))]
    parents = st.lists(st.sampled_from([*names, "action"]), unique=True)
    return {name: (draw(st.integers(1, 4)), draw(parents)) for name in names}


def assert_equals_dense(transitions, kernel, columns):
    matrices, policy = dense_matrices(kernel), random_policy(kernel)
    values = normal(kernel.n_states, columns)
    weights = normal(kernel.n_states, kernel.n_actions, columns)
    assert_close(transitions.expect(values), torch.einsum("axy,yk->xak", matrices, values))
    assert_close(transitions.push(weights), torch.einsum("axy,xak->yk", matrices, weights))
    moves, product = dense_policy_matrix(kernel, policy), transitions.policy_operator(policy)
    assert_close(transitions.policy_matrix(policy), moves)
    assert_close(product(values, False), moves @ values)
    assert_close(product(values, True), moves.T @ values)
    if (stored := transitions.sparse_policy_matrix(policy)) is not None:
        assert_close(torch.from_numpy(stored.toarray()), moves)


@pytest.mark.parametrize("kind", KINDS)
@given(graph=graphs(), columns=st.integers(0, 3))
def test_operators_equal_the_dense_definition(kind, graph, columns):
    kernel = random_kernel(graph)
    assert_equals_dense(stored_as(kind, kernel), kernel, columns)


def test_averaging_a_table_over_actions_in_advance_changes_nothing():
    kernel = random_kernel(INVENTORY, n_actions=4)
    assert isinstance(kernel.policy_operator(random_policy(kernel)), contraction.Contraction)
    assert_equals_dense(kernel, kernel, 2)


class LargestProduct(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if function is torch.ops.aten.bmm.default:
            self.entries = max(self.entries, result.numel())
        return result


def test_a_fully_linked_kernel_keeps_its_intermediate_results_small(monkeypatch):
    monkeypatch.setattr(contraction, "MAX_ENTRIES", 500)
    monkeypatch.setattr(contraction, "_CACHED_ENTRIES", 500)
    kernel = random_kernel(dict.fromkeys("abc", (5, ["c", "action", "a", "b"])))
    with LargestProduct() as largest:
        kernel.push(kernel.expect(normal(kernel.n_states, 4)))
    assert 0 < largest.entries <= 500
    assert_equals_dense(kernel, kernel, 4)


def test_endogenous_variables_include_those_moved_through_a_parent():
    graph = {"i": (2, ["j", "r"]), "r": (2, ["r"]), "j": (2, ["k", "action"]), "k": (2, [])}
    assert random_kernel(graph).endogenous == ["i", "j"]


@pytest.mark.parametrize("kind", KINDS)
def test_simulated_panels_follow_the_policy_and_the_kernel(kind):
    kernel = random_kernel(SMALL)
    policy, initial = random_policy(kernel), torch.eye(6, dtype=torch.float64)[4]
    panel = simulate_panel(stored_as(kind, kernel), policy, initial, 4000, 20, seed=0)
    states, actions = (panel[name].to_numpy().reshape(4000, 20) for name in ("state", "action"))
    assert (states[:, 0] == 4).all()
    counts = np.zeros((3, 6, 6))
    np.add.at(counts, (actions[:, :-1], states[:, :-1], states[:, 1:]), 1)
    chances = (policy.T[..., None] * dense_matrices(kernel)).numpy()
    expected = chances * counts.sum((0, 2), keepdims=True)
    assert (np.abs(counts - expected) <= 5 * np.sqrt(expected)).all()


@pytest.mark.parametrize(
    ("factors", "message"),
    [
        ({}, "one factor for each"),
        ({"action": Factor([], [1.0])}, "none named 'action'"),
        ({"stock": Factor(["stok"], np.eye(2))}, "Did you mean 'stock'"),
        ({"a": Factor(["action"], np.eye(3))}, r"shape \(3, 3\).*\(2, 3\)"),
        ({"a": Factor(["a", "a"], np.full((2, 2, 2), 0.5))}, "distinct parents"),
        ({"a": Factor(["a"], [[0.5, 0.4], [0, 1]])}, "sum to one"),
        ({"a": Factor(["a"], [[1.5, -0.5], [0, 1]])}, "negative"),
        ({"a": Factor(["a"], [[np.nan, 1], [0, 1]])}, "NaN"),
        ({"a": Factor([], 1.0)}, "last axis"),
        ({"a": Factor([], [])}, "last axis"),
    ],
)
def test_bad_factors_are_named(factors, message):
    with pytest.raises(InputError, match=message):
        FactoredTransitions(factors, 2)
