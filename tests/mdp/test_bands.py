import numpy as np
import pytest
import torch

from ddc_lightning import DenseTransitions, Factor, FactoredTransitions, Problem, SparseTransitions
from ddc_lightning.mdp import bands
from ddc_lightning.mdp.endings import with_ends
from ddc_lightning.mdp.system import System

GENERATOR = np.random.default_rng(0)


def ladder_kernel(names):
    """The rung moves by one level at most, as the other variable and the action allow."""
    steps = GENERATOR.random((7, 2, 9, 9)) * (abs(np.subtract.outer(range(9), range(9))) <= 1)
    factors = {
        "rung": Factor(["other", "action", "rung"], steps / steps.sum(-1, keepdims=True)),
        "other": Factor(["rung", "other"], GENERATOR.dirichlet(np.ones(7), (9, 7))),
    }
    return FactoredTransitions({name: factors[name] for name in names}, 2)


@pytest.mark.parametrize("kind", ["first", "last", "dense", "ending"])
@pytest.mark.parametrize("transposed", [False, True])
def test_block_lu_equals_the_dense_inverse(kind, transposed, monkeypatch):
    monkeypatch.setattr(bands, "_SIZES", range(100))
    kernel = ladder_kernel(["other", "rung"] if kind == "last" else ["rung", "other"])
    if kind == "dense":
        kernel = DenseTransitions(kernel.expect(torch.eye(63).double()).transpose(0, 1))
    if kind == "ending":
        kernel = with_ends(kernel, torch.from_numpy(GENERATOR.random((63, 2))))
    policy = torch.from_numpy(GENERATOR.dirichlet([1, 1], 63))
    system, rhs = System(kernel, policy, 0.99, kernel.endless, 3), torch.randn(63, 3).double()
    assert bands.bands_pay(system)
    matrix = torch.eye(63) - 0.99 * kernel.policy_matrix(policy) + 0.99 / 63 * kernel.endless
    expected = torch.linalg.solve(matrix.T if transposed else matrix, rhs)
    torch.testing.assert_close(bands.block_lu(system)(rhs, transposed, 0), expected)


def test_a_large_array_that_is_mostly_zeros_is_kept_sparse():
    keep = np.eye(800)[np.minimum(np.arange(800) + 1, 799)]
    matrices = np.stack([keep, keep[[0] * 800]])
    kernel, values = (
        Problem(matrices, np.ones((800, 2)), 0.9).transitions,
        torch.randn(800, 1).double(),
    )
    assert isinstance(kernel, SparseTransitions)
    torch.testing.assert_close(kernel.expect(values), DenseTransitions(matrices).expect(values))
