"""Which terms can be traded against one another with no change in any choice probability.

The check looks at the model, and at no penalty. A function counts by what a network can add to
it: always a level and slopes. If its shape is not restricted, it can also imitate any term in its
inputs, or take any shape at all if it has as many weights as values.
"""

from dataclasses import dataclass, field

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from ddc_lightning.estimators.directions import outside_functions, plane, within
from ddc_lightning.estimators.gram import inverse_root
from ddc_lightning.estimators.optimal_weights import Linearization
from ddc_lightning.utility.base import Utility
from ddc_lightning.utility.layout import Function, Layout

_VISIBLE = 1e-4  # the share of a direction, for its size, that counts as a part of a trade-off
_ABSORBED = 1e-6  # the share of a term's effect that the functions may leave
_MOST_ENTRIES, _MOST_CELLS = 20_000_000, 1000


@dataclass(eq=False)
class Identification:
    """`lost` masks the (C,) cells that get no standard error, and `reasons` say why.

    `by_shape` names the scalars that only a function's shape restriction and smoothness pin down.
    """

    lost: Tensor
    reasons: list[str] = field(default_factory=list)
    by_shape: list[str] = field(default_factory=list)


def identification(near: Linearization, utility: Utility, theta: Tensor) -> Identification:
    layout, own = utility.layout, outside_functions(utility, theta)
    planes = [(function, plane(function)) for function in layout.functions]
    directions = torch.cat([own, *(within(f, table.to_numpy(), own) for f, table in planes)], 1)
    found = Identification(torch.zeros(len(own), dtype=torch.bool, device=own.device))
    effects, sizes = near.effects(directions)
    for moved in trade_offs(near.information(effects), sizes, directions):
        found.lost |= moved
        found.reasons.append(_reason(near, moved))
    restricted = [f for f in layout.functions if f.nonnegative or f.direction]
    if free := [f for f in layout.functions if f not in restricted]:
        for moved in _absorbed(near, own, free, found.lost, utility.n_parameters - own.shape[1]):
            found.lost |= moved
            found.reasons.append(_reason(near, moved))
    if restricted:
        absorbed = _absorbed(near, own, list(layout.functions), found.lost, _MOST_CELLS)
        found.by_shape = [
            name for name, at in layout.scalars.items() if any(x[at] for x in absorbed)
        ]
    return found


def trade_offs(information: Tensor, sizes: Tensor, directions: Tensor) -> list[Tensor]:
    """Return a (C,) mask of cells for each set of the (C, k) `directions` that cancel out."""
    null = inverse_root(information, sizes)[1]
    scale = torch.maximum(information.diagonal(), sizes)
    scale = torch.where(scale > 1e-280, scale, 1.0).sqrt()
    unit = null * scale[:, None]
    linked = ((unit @ unit.T).abs() > _VISIBLE**2).cpu().numpy()
    groups = connected_components(linked, directed=False)[1]
    moves = []
    for group in np.unique(groups[linked.diagonal()]):
        own = directions * torch.from_numpy(groups == group).to(directions)
        moves.append((own @ null).norm(dim=1) > _VISIBLE * (directions / scale).norm(dim=1))
    return [moved for moved in moves if moved.any()]


def _absorbed(
    near: Linearization, own: Tensor, functions: list[Function], lost: Tensor, weights: int
) -> list[Tensor]:
    """Return a mask for each scalar whose effect, in every state, the functions can take over."""
    layout, available = near.layout, near.problem.available
    scalars = own[list(layout.scalars.values())]
    own = own[:, scalars.any(0) & ~own[lost].any(0)]
    if not own.shape[1]:
        return []
    shapes = torch.cat([_shapes(near, function, own, weights) for function in functions], 1)
    directions = torch.cat([own, shapes], 1)
    changes = near.choice_changes(directions, torch.arange(len(available)))[0]
    shares = (available / available.sum(1, keepdim=True)).to(changes)
    effects = ((changes - shares[:, None] @ changes) * available[..., None]).flatten(0, 1)
    norms = effects.norm(dim=0)
    norms = torch.where(norms > _ABSORBED * changes.flatten(0, 1).norm(dim=0), norms, torch.inf)
    effects, directions, size = effects / norms, directions / norms, own.shape[1]
    root = inverse_root(effects[:, size:].T @ effects[:, size:], torch.ones_like(norms[size:]))[0]
    taken = root @ (root.T @ (effects[:, size:].T @ effects[:, :size]))
    left = effects[:, :size] - effects[:, size:] @ taken
    strengths, axes = torch.linalg.eigh(left.T @ left)
    masks = []
    for mix in axes[:, strengths < _ABSORBED**2].T:
        parts = torch.cat([mix, -taken @ mix])
        masks.append(directions[:, parts.abs() > _VISIBLE].any(1))
    return [moved for moved in masks if moved.any()]


def _shapes(near: Linearization, function: Function, own: Tensor, weights: int) -> Tensor:
    """Return every free value of a small function, or else its plane and its best imitations."""
    size = len(function.inputs)
    free = np.arange(size) % function.n_levels != function.zero_level
    if free.sum() <= min(weights, _MOST_CELLS, _MOST_ENTRIES // near.expected.numel()):
        return within(function, np.eye(size)[:, free], own)
    loading = near.layout.loading[:, function.cells]
    features = near.utility_changes(own).flatten(0, 1).cpu().numpy()
    imitations = loading.T @ features / loading.power(2).sum(0).clip(1e-300)[:, None]
    imitations = imitations.reshape(-1, function.n_levels, own.shape[1])
    if function.zero_level is not None:
        imitations = imitations - imitations[:, [function.zero_level]]
    return within(function, np.hstack([plane(function), imitations.reshape(size, -1)]), own)


def names_of(layout: Layout, cells: Tensor) -> list[str]:
    """Return the quoted names of the scalars and the functions in a (C,) mask."""
    names = [name for name, cell in layout.scalars.items() if cells[cell]]
    return [
        f"'{name}'" for name in names + [f.name for f in layout.functions if cells[f.cells].any()]
    ]


def _reason(near: Linearization, moved: Tensor) -> str:
    layout, names = near.layout, names_of(near.layout, moved)
    listed = " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
    functions = [function for function in layout.functions if moved[function.cells].any()]
    if layout.beta_cell is not None and moved[layout.beta_cell]:
        fault = "cannot be told apart" if len(names) > 1 else "has no effect on the choices"
        return (
            f"{listed} {fault}. Fix beta, or add a state variable that moves only future payoffs."
        )
    if loose := [function for function in functions if function.zero_level is None]:
        column = loose[0].inputs.nunique().idxmax()
        anchor = f"zero_at: {{{column}: {loose[0].inputs[column].min()}}}"
        fault = f"cannot be told apart: the level or shape of '{loose[0].name}' absorbs the rest"
        fault = fault if len(names) > 1 else "can shift with no effect on the choices"
        return f"{listed} {fault}. Anchor it, as with {anchor}, or drop or fix a term."
    if functions and len(names) > 1:
        return (
            f"{listed} cannot be told apart: the network can absorb the other terms. Drop or fix "
            "one, or take its variable out of the network's inputs."
        )
    if functions:
        return f"A slope of {listed} has no effect on the choices. Give it fewer actions or inputs."
    if len(names) > 1:
        return f"{listed} are collinear, and cannot be told apart. Drop one, or fix its value."
    utilities = layout.utilities(moved.to(near.expected)).masked_fill(
        ~near.problem.available, torch.nan
    )
    if (
        utilities.nan_to_num().any()
        and not (utilities - utilities.nanmean(1, keepdim=True))
        .abs()
        .gt(1e-12 * utilities.nan_to_num().abs().max())
        .any()
    ):
        return (
            f"{listed} is the same for every action, and no choice changes it later, so it has no "
            "effect on the choices. Give it to some actions only, or drop it."
        )
    return f"{listed or 'A term'} has no effect on the observed choices. Drop it, or fix its value."
