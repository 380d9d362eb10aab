"""A few directions that matter, among the many in which the cells or the kernel can move."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ddc_lightning.estimators.optimal_weights import Linearization
from ddc_lightning.mdp.tensors import seeded
from ddc_lightning.utility.base import Utility
from ddc_lightning.utility.layout import Function

_CHEAP_ENTRIES = 100_000  # states × directions, up to which every direction of the kernel is taken
_MOST_ENTRIES = 40_000_000  # in an array of states × actions × directions
_MOST_DIRECTIONS, _NETWORK_DIRECTIONS, _BLOCK = 200, 24, 8
_NEGLIGIBLE = 0.02  # a coupling, in units of the moves' own information
_STREAM = 5


def plane(function: Function) -> pd.DataFrame:
    """Return the level and the slopes that a function is free to add, a column for each."""
    inputs = pd.get_dummies(function.inputs, drop_first=True, dtype=float)
    inputs = inputs.select_dtypes(["number", "bool"]).astype(float)
    columns = (inputs - inputs.mean()).add_prefix("slope in ").assign(level=1.0)
    if function.zero_level is None:
        return columns
    grid = columns.to_numpy().reshape(-1, function.n_levels, columns.shape[1])
    rises = pd.DataFrame(
        (grid - grid[:, [function.zero_level]]).reshape(columns.shape), columns=columns.columns
    )
    along = rises.any()
    crossed = {
        f"{name} times {other}": rises[name] * columns[other]
        for name in rises.columns[along]
        for other in rises.columns[~along].drop("level")
    }
    return rises.loc[:, along].assign(**crossed)


def outside_functions(utility: Utility, theta: Tensor) -> Tensor:
    """Return the (C, k) directions of the parameters that move no estimated function."""
    jacobian = utility.derivatives(theta[None])[0]
    outside = (
        utility.linear.clone() if utility.layout.functions else torch.ones_like(utility.linear)
    )
    outside |= jacobian[:, list(utility.layout.scalars.values())].any(1).cpu()
    return jacobian[outside].T


def within(function: Function, columns: np.ndarray, like: Tensor) -> Tensor:
    """Place a function's (values, k) columns among the C cells of `like`."""
    directions = like.new_zeros(len(like), columns.shape[1])
    directions[function.cells] = torch.tensor(columns).to(like)
    return directions


def kernel_directions(near: Linearization, cells: Tensor, parametric: bool) -> Tensor:
    """Return orthonormal (K, k) errors in the kernel that are the most confounded with `cells`.

    With H the choices' information about ξ, a Gauss–Newton step moves ξ within (I + H)⁻¹ times the
    information between ξ and θ. Powers of H span that, as in the conjugate gradient method. A
    network is confounded with every ξ that the choices see, so its powers begin from random ones.
    """
    free, problem = near.error.free, near.problem
    if int(free.sum()) <= min(_MOST_DIRECTIONS * 2, _CHEAP_ENTRIES // problem.n_states):
        return torch.eye(len(free)).to(cells)[:, free]

    def coupling(effects: Tensor) -> Tensor:
        return near.on_kernel(near.expected[near.states, :, None] * effects) * free[:, None]

    if parametric:
        block, limit = coupling(near.scores(cells)), _MOST_DIRECTIONS
    else:
        draws = seeded(_STREAM).standard_normal((len(near.states), near.problem.n_actions, _BLOCK))
        noise = torch.from_numpy(draws).to(cells) / near.expected[
            near.states, :, None
        ].sqrt().clamp(min=1e-150)
        block, limit = coupling(noise), _NETWORK_DIRECTIONS
    limit, found = min(limit, _MOST_ENTRIES // near.expected.numel()), block[:, :0]
    while True:
        before, found = found.shape[1], extended(found, block, _NEGLIGIBLE)
        if not before < found.shape[1] < limit:
            return found
        block = coupling(near.effects(beside(cells[:, :0], found[:, before:]))[0])


def extended(found: Tensor, more: Tensor, smallest: float) -> Tensor:
    """Add to orthonormal columns what they leave of `more`, where that is not too small."""
    for _ in range(2):  # the second pass removes the rounding error of the first
        more = more - found @ (found.T @ more)
    axes, sizes, _ = torch.linalg.svd(more, full_matrices=False)
    return torch.cat([found, axes[:, sizes > smallest]], 1)


def beside(cells: Tensor, kernel: Tensor) -> Tensor:
    """Join (C, j) and (K, k) directions into (C + K, j + k) ones."""
    return torch.block_diag(cells, kernel)
