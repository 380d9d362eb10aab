"""Solve in one pass where a variable never returns to a level that it has left.

The states of one level form a layer, and a layer leads only to itself and to later ones. So
I − β F_P is block triangular: values are found from the last layer backward, and duals from the
first forward. A counter such as age leaves nothing to solve within a layer. A variable that never
changes leaves nothing between them, and the layers are independent blocks.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ddc_lightning.mdp.layer import Layer
from ddc_lightning.mdp.system import Inverse, Invert, System

_STAGE_OVERHEAD = 2e6  # Python's share of a layer, as flops


def sweep_pays(system: System) -> bool:
    """Whether most states need no solve of their own, or the blocks are cheap to factorize."""
    layers = system.transitions.layers
    blocks = [layer.within.n_states for layer in layers if layer.within is not None]
    flops = sum(size**3 + 4 * size**2 * system.columns + _STAGE_OVERHEAD for size in blocks)
    return bool(layers) and (
        2 * sum(blocks) <= system.transitions.n_states or flops <= system.iterative_flops
    )


def sweep(system: System, invert: Invert) -> Inverse | None:
    layers = system.transitions.layers
    if not layers:
        return None
    steps = []
    for layer in layers:
        policy = system.policy[layer.states]
        block = None
        if layer.within is not None:
            block = invert(replace(system, transitions=layer.within, policy=policy, relative=False))
        steps.append((layer, layer.operator(system.beta * policy * layer.survival), block))

    def inverse(rhs: Tensor, transposed: bool, tolerance: float) -> Tensor:
        solution = rhs.clone() if transposed else torch.zeros_like(rhs)
        for layer, move, block in reversed(steps) if transposed else steps:
            if transposed:
                part = solution[layer.states]
                part = block(part, True, tolerance) if block else part.clone()
                solution[layer.targets] += move(part, True)
            else:  # the layer's own values are still zero
                part = move(solution[layer.targets], False).add_(rhs[layer.states])
                part = block(part, False, tolerance) if block else part
            solution[layer.states] = part
        return solution

    return system.relative_from(inverse)


def backward_induction(
    layers: list[Layer], utilities: Tensor, beta: float, surplus: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """Return V = ν(c) and c = u + β F V at masked (X, A) utilities, if there are no cycles."""
    values, choices = utilities.new_zeros(len(utilities)), utilities.clone()
    for layer in layers:
        choices[layer.states] += beta * layer.survival * layer.future(values[:, None])[..., 0]
        values[layer.states] = surplus(choices[layer.states])
    return values, choices
