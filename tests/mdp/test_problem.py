import numpy as np
import pytest
import torch
from scipy import sparse
from torch.testing import assert_close

from ddc_lightning.errors import InputError
from ddc_lightning.mdp.panel import Panel
from ddc_lightning.mdp.problem import Problem
from tests.kernels import KINDS, dense_matrices, normal, persistent, stock_kernel, stored_as

KERNEL = stock_kernel(3, persistent(2))
F = dense_matrices(KERNEL).numpy()
COUNTS = np.array([[5, 1], [0, 0], [3, 0], [2, 2], [0, 4], [9, 1]])
ALLOWED = np.ones((6, 2), dtype=bool)


def changed(array, index, value):
    result = np.array(array, dtype=float)
    result[index] = value
    return result


def as_sparse(matrices):
    return [sparse.csr_array(matrix) for matrix in matrices]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transitions": F[0]}, "one square matrix for each action"),
        ({"transitions": F.transpose(1, 0, 2)}, r"shape \(6, 2, 6\)"),
        ({"transitions": [F[0], F[1, :5]]}, "rectangular"),
        ({"transitions": changed(F, (1, 4), 0)}, "row 4 of action 1 sums to 0"),
        ({"transitions": F.transpose(0, 2, 1)}, "transpose each matrix"),
        ({"transitions": as_sparse(F.transpose(0, 2, 1))}, "transpose each matrix"),
        ({"transitions": as_sparse([F[0], np.eye(5)])}, r"transitions\[1\] has shape"),
        ({"transitions": changed(F, (0, 1, 2), np.nan)}, r"NaN.*\[0, 1, 2\]"),
        ({"transitions": as_sparse(changed(F, (0, 1, 2), np.nan))}, "NaN"),
        ({"transitions": changed(F, (0, 1, 2), -0.1)}, "negative"),
        ({"transitions": np.broadcast_to(1e-6, (2, 10**6, 10**6))}, "GB of memory.*sparse"),
        ({"transitions": F[:1]}, "at least two actions"),
        *(({"beta": beta}, r"in \[0, 1\)") for beta in (1, -0.1, np.nan, "0.9", None, False)),
        ({"counts": COUNTS.T}, "Transpose it"),
        ({"counts": -COUNTS}, "counts must not be negative"),
        ({"counts": 0 * COUNTS}, "all zero"),
        ({"counts": changed(COUNTS, (2, 1), np.inf)}, r"counts has NaN.*\[2, 1\]"),
        ({"ccp": np.full((6, 2), 0.4)}, "row 0 sums to 0.8"),
        ({"available": ALLOWED[:5]}, "available has shape"),
        ({"available": 2 * ALLOWED}, "True and False"),
        ({"available": changed(ALLOWED, 1, 0)}, "No action is available in state 1"),
        ({"available": changed(ALLOWED, (3, 1), 0)}, "'1' is observed in state 3"),
        ({"fit_states": [True]}, "fit_states has shape"),
        ({"actions": ["keep", "keep"]}, "distinct actions"),
        ({"shocks": "gumble"}, "Did you mean 'gumbel'"),
        ({"panel": Panel.from_rows([1], [0], [0])}, "differ from the panel"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    with pytest.raises(InputError, match=message):
        Problem(**{"transitions": F, "counts": COUNTS, "beta": 0.9, **changes})


def test_unvisited_states_and_zero_counts_get_interior_probabilities():
    ccp = Problem(F, COUNTS, 0.9).ccp
    assert ccp.min() > 0
    assert_close(ccp.sum(1), torch.ones_like(ccp[:, 0]))
    shares = Problem(F, 10**8 * COUNTS, 0.9).ccp[0]
    assert shares.tolist() == pytest.approx([5 / 6, 1 / 6])


@pytest.mark.parametrize("store", [np.asarray, as_sparse])
def test_an_unavailable_action_needs_no_transitions(store):
    available = changed(ALLOWED, (2, 1), 0)
    problem = Problem(store(changed(F, (1, 2), 0)), COUNTS, 0.9, available=available)
    assert problem.ccp[2].tolist() == [1, 0]
    assert_close(problem.transitions.policy_matrix(problem.ccp)[2], torch.tensor(F[0, 2]))


@pytest.mark.parametrize("store", [np.asarray, as_sparse])
def test_float32_rows_are_rescaled_to_sum_to_one(store):
    transitions = Problem(store(F.astype(np.float32)), COUNTS, 0.9).transitions
    assert (transitions.expect(torch.ones(6, 1, dtype=torch.float64)) - 1).abs().max() < 1e-13


@pytest.mark.parametrize("kind", KINDS)
def test_a_problem_survives_its_tree(kind):
    shocks = {"name": "nested", "nests": [["keep", "fill"]], "scales": [0.5]}
    problem = Problem(stored_as(kind, KERNEL), COUNTS, 0.9, shocks=shocks, actions=["keep", "fill"])
    copy, values = Problem.from_tree(problem.to_tree()), normal(6, 2)
    assert type(copy.transitions) is type(problem.transitions)
    assert torch.equal(copy.transitions.expect(values), problem.transitions.expect(values))
    assert torch.equal(copy.shocks.surplus(values), problem.shocks.surplus(values))
    assert torch.equal(copy.ccp, problem.ccp)
