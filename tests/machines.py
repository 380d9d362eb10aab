"""A model that identifies β, and panels of it with several types."""

import numpy as np
import pandas as pd
import torch

from ddc_lightning import (
    Architecture,
    LinearUtility,
    NetworkUtility,
    Panel,
    Problem,
    simulate_panel,
    solve_bellman,
)
from tests.models import Toy


def machine(beta, levels=10, shocks="gumbel"):
    """A machine wears out and is replaced. A forecast of the load moves wear, but no payoff."""
    wear, load = np.divmod(np.arange(2 * levels), 2)
    transitions = np.zeros((2, levels, 2, levels, 2))
    for action, level, now, step, later in np.ndindex(2, levels, 2, 3, 2):
        chance = [(0.8, 0.15, 0.05), (0.1, 0.4, 0.5)][now][step] * (0.9 if later == now else 0.1)
        reached = 0 if action else min(level + step, levels - 1)
        transitions[action, level, now, reached, later] += chance
    transitions = transitions.reshape(2, len(load), len(load))
    features = np.zeros((len(load), 2, 2))
    features[:, 0, 0], features[:, 1, 1] = -wear, -1
    theta = np.array([0.3, 4.0])
    blank = Problem(transitions, np.ones((len(load), 2)), beta, shocks=shocks)
    policy = solve_bellman(blank, torch.from_numpy(features @ theta)).checked().policy
    return Toy(transitions, features, theta, blank.replace(counts=1000 * policy, ccp=policy))


def wear_network(model):
    """Return the machine's utility with a network in place of the linear cost of wear."""
    wear = pd.DataFrame({"wear": -model.features[:, 0, 0]})
    cost = NetworkUtility("cost", wear, [-1, 0], Architecture((2,)), zero_at={"wear": 0})
    return LinearUtility(model.features[..., 1:], ["replacement"]) + cost


def mixed_rows(model, groups, periods, seed=0):
    """Simulate each group's (units, θ). A unit's id, divided by 10,000, is its group."""
    exact, parts = model.exact, []
    first = torch.ones(exact.n_states, dtype=torch.float64)
    for k, (units, theta) in enumerate(groups):
        policy = solve_bellman(exact, torch.from_numpy(model.features @ theta)).checked().policy
        part = simulate_panel(exact.transitions, policy, first, units, periods, 10 * seed + k)
        parts.append(part.assign(unit=part["unit"] + 10_000 * k))
    return pd.concat(parts)


def mixed_problem(model, groups, periods, seed=0):
    rows = mixed_rows(model, groups, periods, seed)
    panel = Panel.from_rows(rows["unit"], rows["state"], rows["action"])
    return model.exact.replace(counts=panel.counts(*model.exact.shape), panel=panel, ccp=None)


def write_study(folder, rows):
    """Save the machine's rows with a study file of its linear model, and return the argument."""
    rows.to_csv(folder / "machines.csv", index=False)
    (folder / "machines.yaml").write_text(
        """
beta: 0.9
data:
  path: machines.csv
  unit: unit
  time: period
  action: action
  states:
    state: {given: [state, action]}
  utility:
    wear: {actions: [0], times: -(state // 2)}
    replacement: {actions: [1], times: -1}
"""
    )
    return f"study={folder / 'machines.yaml'}"
