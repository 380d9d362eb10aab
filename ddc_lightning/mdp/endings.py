"""A process that can end: after action a in state x, nothing follows with probability ends(x, a).

What follows the end is worth zero, so the kernel is (1 − ends) F, and its rows sum to less than 1.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ddc_lightning.mdp.layer import Layer, PolicyOperator
from ddc_lightning.mdp.transitions import Transitions

ENDED = -1  # the state that `sample` gives once the process has ended


class Ending(Transitions):
    """The `base` kernel, with (X, A) probabilities of ending."""

    endless = False

    def __init__(self, base: Transitions, ends: Tensor) -> None:
        self.base, self.ends, self.survival = base, ends, 1 - ends
        self.n_states, self.n_actions = base.n_states, base.n_actions
        self.product_cost, self.device = base.product_cost, base.device

    def on(self, device: torch.device) -> "Ending":
        base = self.base.on(device)
        return self if base is self.base else Ending(base, self.ends.to(device))

    def expect(self, values: Tensor) -> Tensor:
        return self.base.expect(values).mul_(self.survival.to(values.dtype)[..., None])

    def expect_at(self, values: Tensor, states: Tensor) -> Tensor:
        return self.base.expect_at(values, states) * self.survival[states, :, None]

    def push(self, weights: Tensor) -> Tensor:
        return self.base.push(weights * self.survival.to(weights.dtype)[..., None])

    def policy_matrix(self, policy: Tensor) -> Tensor:
        return self.base.policy_matrix(policy * self.survival)

    def sparse_policy_matrix(self, policy: Tensor) -> sparse.csr_array | None:
        return self.base.sparse_policy_matrix(policy * self.survival)

    def policy_operator(self, policy: Tensor) -> PolicyOperator:
        return self.base.policy_operator(policy * self.survival)

    def sensitivity(self, table: str, loading: Any, values: Tensor) -> sparse.csr_array:
        changes = self.base.sensitivity(table, loading, values)
        return sparse.csr_array(sparse.diags_array(self.survival.flatten().cpu().numpy()) @ changes)

    def shifted(self, changes: Mapping[str, np.ndarray]) -> "Ending":
        return Ending(self.base.shifted(changes), self.ends)

    @property
    def grid(self) -> Transitions | None:
        return self.base.grid

    @cached_property
    def recurrent(self) -> Transitions | None:
        nodes = self.base.recurrent
        return nodes and Ending(nodes, self.ends[: nodes.n_states])

    @cached_property
    def layers(self) -> list[Layer]:
        return self.base.layered(self.survival)

    def surely_ends(self, available: Tensor) -> bool:
        """Return whether no policy over the (X, A) `available` actions can go on for ever."""
        if self.recurrent is not None:
            return isinstance(self.recurrent, Ending) and self.recurrent.surely_ends(
                available[: self.recurrent.n_states]
            )
        if self.has_no_cycles:
            return True
        # Strike out the states in which every action risks the end, or a state already struck out.
        safe, lasting = available & (self.ends == 0), torch.ones_like(available[:, 0])
        while lasting.any():
            risks = self.base.expect((~lasting).to(self.ends)[:, None])[..., 0]
            remaining = lasting & (safe & (risks == 0)).any(1)
            if torch.equal(remaining, lasting):
                return False
            lasting = remaining
        return True

    def sample(
        self, states: np.ndarray, actions: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        goes_on = generator.random(len(states)) >= self.ends.cpu().numpy()[states, actions]
        following = np.full(len(states), ENDED)
        if goes_on.any():
            following[goes_on] = self.base.sample(states[goes_on], actions[goes_on], generator)
        return following

    def to_tree(self) -> dict[str, Any]:
        return {"kind": "ending", "base": self.base.to_tree(), "ends": self.ends}


def with_ends(kernel: Transitions, ends: Tensor | None) -> Transitions:
    return kernel if ends is None or not ends.any() else Ending(kernel, ends)


def without_ends(kernel: Transitions) -> Transitions:
    return kernel.base if isinstance(kernel, Ending) else kernel
