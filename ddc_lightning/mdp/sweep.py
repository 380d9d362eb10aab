"""Solve in one pass where a variable never returns to a level that it has left.

The states of one level form a stage, and a stage leads only to itself and to later ones. So
I − β F_P is block triangular: values are found from the last stage backward, and duals from the
first forward. A counter such as age leaves nothing to solve within a stage. A variable that never
changes leaves nothing between them, and the stages are independent blocks.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ddc_lightning.mdp.stage import Stage
from ddc_lightning.mdp.system import Inverse, Invert, System

_STAGE_OVERHEAD = 2e6  # Python's share of a stage, as flops


def sweep_pays(system: System) -> bool:
    """Whether most states need no solve of their own, or the blocks are cheap to factorize."""
    stages = system.transitions.stages
    blocks = [stage.within.n_states for stage in stages if stage.within is not None]
    flops = sum(size**3 + 4 * size**2 * system.columns + _STAGE_OVERHEAD for size in blocks)
    return bool(stages) and (
        2 * sum(blocks) <= system.transitions.n_states or flops <= system.iterative_flops
    )


def sweep(system: System, invert: Invert) -> Inverse | None:
    stages = system.transitions.stages
    if not stages:
        return None
    steps = []
    for stage in stages:
        policy = system.policy[stage.states]
        block = None
        if stage.within is not None:
            block = invert(replace(system, transitions=stage.within, policy=policy, relative=False))
        steps.append((stage, stage.operator(system.beta * policy * stage.survival), block))

    def inverse(rhs: Tensor, transposed: bool, tolerance: float) -> Tensor:
        solution = rhs.clone() if transposed else torch.zeros_like(rhs)
        for stage, move, block in reversed(steps) if transposed else steps:
            if transposed:
                part = solution[stage.states]
                part = block(part, True, tolerance) if block else part.clone()
                solution[stage.targets] += move(part, True)
            else:  # the stage's own values are still zero
                part = move(solution[stage.targets], False).add_(rhs[stage.states])
                part = block(part, False, tolerance) if block else part
            solution[stage.states] = part
        return solution

    return system.relative_from(inverse)


def backward_induction(
    stages: list[Stage], utilities: Tensor, beta: float, surplus: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """Return V = ν(c) and c = u + β F V at masked (X, A) utilities, if there are no cycles."""
    values, choices = utilities.new_zeros(len(utilities)), utilities.clone()
    for stage in stages:
        choices[stage.states] += beta * stage.survival * stage.future(values[:, None])[..., 0]
        values[stage.states] = surplus(choices[stage.states])
    return values, choices
