"""A rough value function, for judging how much an error in the kernel can matter."""

import torch
from torch import Tensor

from ddc_lightning.mdp.problem import Problem
from ddc_lightning.mdp.solvers import PolicySolver


def pilot_values(problem: Problem, features: Tensor) -> Tensor:
    """Return (X,) relative values under the linear utility that best fits the log-odds."""
    ccp, shocks = problem.ccp, problem.shocks
    rewards = torch.cat([(ccp[:, None] @ features)[:, 0], shocks.expected_shock(ccp)[:, None]], 1)
    values = PolicySolver(problem.transitions, ccp, problem.beta).primal(rewards)
    future = problem.beta * problem.transitions.expect(values)
    log_odds = shocks.inverse(ccp)
    root = problem.fit_counts.sqrt()[..., None] * shocks.scores(log_odds)
    slopes = (root @ (features + future[..., :-1])).flatten(0, 1)
    targets = (
        root @ (log_odds[..., None] * problem.available[..., None] - future[..., -1:])
    ).flatten()
    return values[:, :-1] @ (slopes.pinverse() @ targets) + values[:, -1]
