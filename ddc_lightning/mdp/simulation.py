"""Run a policy forward: panels, and where the states settle."""

import numpy as np
import pandas as pd
from torch import Tensor

from ddc_lightning.mdp.errors import require_count
from ddc_lightning.mdp.solvers import PolicySolver
from ddc_lightning.mdp.tensors import seeded
from ddc_lightning.mdp.transitions import Transitions, draw_rows

_LONG_RUN_DISCOUNT = 1 - 1e-9


def long_run_distribution(transitions: Transitions, policy: Tensor, initial: Tensor) -> Tensor:
    """Return the (X,) share of time spent in each state, starting from the shares `initial`.

    This is the discounted share at a discount factor next to 1, so it exists for periodic and
    reducible chains too. Only for the latter does `initial` matter.
    """
    beta, size = _LONG_RUN_DISCOUNT, transitions.n_states
    # The shares sum to one, which turns the relative solver's extra term into a constant.
    weights = (1 - beta) * initial / initial.sum() + beta / size
    shares = PolicySolver(transitions, policy, beta).dual(weights[:, None])[:, 0].clamp(min=0)
    return shares / shares.sum()


def simulate_panel(
    transitions: Transitions, policy: Tensor, initial: Tensor, units: int, periods: int, seed: int
) -> pd.DataFrame:
    """Return the columns unit, period, state and action, with first states drawn from `initial`."""
    require_count("units", units)
    require_count("periods", periods)
    require_count("seed", seed, minimum=0)
    generator = seeded(seed)
    probabilities, shares = policy.cpu().numpy(), initial.cpu().numpy()
    states = np.empty((periods, units), dtype=np.int64)
    actions = np.empty_like(states)
    state = generator.choice(len(shares), units, p=shares / shares.sum())
    for period in range(periods):
        states[period], actions[period] = state, draw_rows(probabilities[state], generator)
        state = transitions.sample(state, actions[period], generator)
    unit, time = np.indices((units, periods))
    columns = {"unit": unit, "period": time, "state": states.T, "action": actions.T}
    return pd.DataFrame({name: column.ravel() for name, column in columns.items()})
