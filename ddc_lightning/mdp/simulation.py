"""Run a policy forward: panels, and where the states settle."""

import numpy as np
import pandas as pd
from torch import Tensor

from ddc_lightning.errors import require_count
from ddc_lightning.mdp.endings import ENDED
from ddc_lightning.mdp.ledger import counted_as
from ddc_lightning.mdp.solvers import PolicySolver
from ddc_lightning.mdp.tensors import seeded
from ddc_lightning.mdp.transitions import Transitions, draw_rows

_LONG_RUN_DISCOUNTS = tuple(1 - 10.0**-digits for digits in (4, 6, 8, 9))
_SETTLED = 1e-12
FOR_EVER = 1e11  # periods


def long_run_distribution(transitions: Transitions, policy: Tensor, initial: Tensor) -> Tensor:
    """Return the (X,) share of time spent in each state, starting from the shares `initial`.

    These are discounted shares at a discount factor next to 1, so they exist for periodic and
    reducible chains too. Only for the latter does `initial` matter.
    """
    shares, move = (initial / initial.sum())[:, None], transitions.policy_operator(policy)
    # A solve errs by its residual over 1 − β, so β rises only as the drift it solves for falls.
    with counted_as(1):
        for beta in _LONG_RUN_DISCOUNTS:
            drift = move(shares, True) - shares
            if drift.abs().sum() < _SETTLED:
                break
            shares = shares + beta * PolicySolver(transitions, policy, beta).dual(drift)
    # The shares of nodes are weights that give means, and may be negative.
    shares = shares[:, 0].clamp(min=0) if transitions.recurrent is None else shares[:, 0]
    return shares / shares.sum()


def expected_visits(transitions: Transitions, policy: Tensor, initial: Tensor) -> Tensor:
    """Return the (X,) periods spent in each state before the end, from the shares `initial`.

    If some units never end, the total is of the order of `FOR_EVER`.
    """
    return PolicySolver(transitions, policy, 1 - 1 / FOR_EVER).dual(initial[:, None])[:, 0]


def simulate_panel(
    transitions: Transitions, policy: Tensor, initial: Tensor, units: int, periods: int, seed: int
) -> pd.DataFrame:
    """Return the columns unit, period, state and action, with first states drawn from `initial`.

    A unit has no rows after its process has ended.

    Examples:
        Action 1 swaps the two states.

        >>> import torch
        >>> from ddc_lightning import DenseTransitions
        >>> kernel = DenseTransitions(np.array([np.eye(2), 1 - np.eye(2)]))
        >>> policy, start = torch.tensor([[0.0, 1], [0, 1]]), torch.tensor([1.0, 0])
        >>> simulate_panel(kernel, policy, start, units=1, periods=4, seed=0)["state"].tolist()
        [0, 1, 0, 1]
    """
    require_count("units", units)
    require_count("periods", periods)
    require_count("seed", seed, minimum=0)
    generator = seeded(seed)
    probabilities, shares = policy.cpu().numpy(), initial.cpu().numpy()
    unit, state = np.arange(units), generator.choice(len(shares), units, p=shares / shares.sum())
    rows = []
    for period in range(periods):
        action = draw_rows(probabilities[state], generator)
        rows.append(np.column_stack([unit, np.full_like(unit, period), state, action]))
        state = transitions.sample(state, action, generator)
        unit, state = unit[state != ENDED], state[state != ENDED]
    table = pd.DataFrame(np.concatenate(rows), columns=["unit", "period", "state", "action"])
    return table.sort_values("unit", kind="stable", ignore_index=True)
