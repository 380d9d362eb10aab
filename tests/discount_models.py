"""A model that identifies β, shared by its tests and its benchmark."""

import numpy as np
import torch
from models import Toy

from ddc_lightning import Problem, solve_bellman


def machine(beta, levels=10):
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
    blank = Problem(transitions, np.ones((len(load), 2)), beta)
    policy = solve_bellman(blank, torch.from_numpy(features @ theta)).checked().policy
    return Toy(transitions, features, theta, blank.replace(counts=1000 * policy, ccp=policy))
