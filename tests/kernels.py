"""Small models for the tests of the solvers, and their plain dense counterparts."""

import itertools
from functools import reduce

import numpy as np
import torch
from scipy import sparse

from ddc_lightning.mdp.factored import Factor, FactoredTransitions
from ddc_lightning.mdp.transitions import DenseTransitions, SparseTransitions


def random_kernel(graph, n_actions=3, seed=0):
    """Build a kernel from {variable: (size, parents)}, with some moves impossible."""
    generator = np.random.default_rng(seed)
    sizes = {"action": n_actions} | {name: size for name, (size, _) in graph.items()}
    factors = {}
    for name, (size, parents) in graph.items():
        table = generator.random([*(sizes[parent] for parent in parents), size]) ** 4
        table[table < 0.1 * table.max(-1, keepdims=True)] = 0
        factors[name] = Factor(parents, table / table.sum(-1, keepdims=True))
    return FactoredTransitions(factors, n_actions)


def stock_kernel(levels, regimes):
    """A stock that falls by random demand or is refilled, under exogenous `regimes`."""
    stock = np.zeros((len(regimes), levels, 2, levels))
    for regime, level, action, demand in np.ndindex(len(regimes), levels, 2, 3):
        left = max(level - demand * (1 + regime % 3), 0)
        stock[regime, level, action, min(left + action * levels // 2, levels - 1)] += 1 / 3
    factors = {
        "stock": Factor(["regime", "stock", "action"], stock),
        "regime": Factor(["regime"], regimes),
    }
    return FactoredTransitions(factors, 2)


def persistent(size, stay=0.99):
    return stay * np.eye(size) + (1 - stay) / size


def cycle(size):
    return np.roll(np.eye(size), 1, axis=1)


def dense_matrices(kernel):
    """Return the (A, X, X) array of a factored kernel, row by row from its definition."""
    rows = []
    for codes in itertools.product(range(kernel.n_actions), *map(range, kernel.sizes.values())):
        today = dict(zip(["action", *kernel.sizes], codes, strict=True))
        moves = [f.table.numpy()[tuple(map(today.get, f.parents))] for f in kernel.factors.values()]
        rows.append(reduce(np.multiply.outer, moves).ravel())
    return torch.tensor(np.array(rows)).view(kernel.n_actions, kernel.n_states, -1)


def stored_as(kind, kernel):
    if kind == "factored":
        return kernel
    matrices = dense_matrices(kernel)
    if kind == "dense":
        return DenseTransitions(matrices)
    return SparseTransitions([sparse.csr_array(matrix) for matrix in matrices.numpy()])


def normal(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape))


def random_policy(kernel):
    return normal(kernel.n_states, kernel.n_actions, seed=1).softmax(1)


def dense_policy_matrix(kernel, policy):
    return torch.einsum("xa,axy->xy", policy, dense_matrices(kernel))


KINDS = ["dense", "sparse", "factored"]
