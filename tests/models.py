"""Small models with known answers, shared by the tests."""

from dataclasses import dataclass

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


@dataclass
class Toy:
    """A random linear model. `exact` has the true CCPs and expected counts."""

    transitions: np.ndarray
    features: np.ndarray
    theta: np.ndarray
    exact: Problem

    @property
    def utility(self):
        return LinearUtility(self.features)

    def network(self, activation="softplus", hidden=(3,), **restrictions):
        """Return the linear utility plus a cost of every action, over a two-column grid."""
        states = np.arange(self.exact.n_states)
        inputs = pd.DataFrame({"a": states % 2, "b": states // 2})
        costs = -np.ones(self.exact.n_actions)
        restrictions = restrictions or {"zero_at": {"b": 0}}
        architecture = Architecture(hidden, activation)
        return self.utility + NetworkUtility("cost", inputs, costs, architecture, **restrictions)

    def sample(self, units=200, periods=100, seed=0):
        """Return the problem of a simulated panel."""
        exact = self.exact
        first = torch.ones(exact.n_states, dtype=torch.float64)
        rows = simulate_panel(exact.transitions, exact.ccp, first, units, periods, seed)
        panel = Panel.from_rows(rows["unit"], rows["state"], rows["action"])
        return exact.replace(counts=panel.counts(*exact.shape), panel=panel, ccp=None)


def toy(states=12, actions=3, parameters=3, beta=0.9, seed=0, **options):
    generator = np.random.default_rng(seed)
    transitions = generator.dirichlet(np.full(states, 0.3), (actions, states))
    features = generator.normal(size=(states, actions, parameters))
    theta = generator.uniform(0.3, 0.8, parameters) * (-1) ** np.arange(parameters)
    counts = options.get("available", np.ones((states, actions)))
    blank = Problem(transitions, counts, beta, **options)
    policy = solve_bellman(blank, torch.from_numpy(features @ theta)).checked().policy
    return Toy(transitions, features, theta, blank.replace(counts=1000 * policy, ccp=policy))
