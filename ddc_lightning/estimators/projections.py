"""Random weights Z for UFXP.

In each state Z is a root R times standard normals, and R's columns sum to zero over the actions.

- `normal`: one variance for each action against the last, as in the paper's theory.
- `counts`: variance n_a n_0 / (n_a + n_0) against the first, as in the paper's experiments.
- `information`: R R′ is the information in the state's choices. It is `counts` with smoothed
  shares in place of raw counts, and with the correlation between the actions kept.
"""

import math

import torch
from torch import Tensor

from ddc_lightning.errors import InputError
from ddc_lightning.estimators.moments import Weights
from ddc_lightning.estimators.smooth_weights import smooth_weights
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.mdp.tensors import seeded

SCHEMES = ("information", "counts", "normal")
_STREAM = 1  # keeps these draws apart from the starts'
_STATES_AT_ONCE = 2000


def fitted_states(problem: Problem) -> Tensor:
    return problem.fit_counts.any(1).nonzero()[:, 0]


def random_weights(problem: Problem, scheme: str, n_moments: int, seed: int) -> Weights:
    """Draw `n_moments` projections, or take every condition if there are no more than that."""
    states = fitted_states(problem)
    if problem.transitions.recurrent is not None:
        return smooth_weights(problem, states, n_moments, seed)
    roots = _roots(problem, states, scheme)
    rows, columns = roots.any(1).nonzero(as_tuple=True)
    if not len(rows):
        raise InputError(
            "The data hold no comparison between two actions to estimate from. Check the counts "
            "and the available actions."
        )
    values = roots.new_zeros(*roots.shape[:2], min(n_moments, len(rows)))
    if len(rows) <= n_moments:
        values[rows, :, torch.arange(len(rows))] = roots[rows, :, columns]
    else:
        generator = seeded(seed, _STREAM)
        # Dividing by √m puts the sum of squared moments on the scale of all the conditions.
        scaled = (roots / math.sqrt(n_moments)).split(_STATES_AT_ONCE)
        for root, block in zip(scaled, values.split(_STATES_AT_ONCE), strict=True):
            draws = torch.from_numpy(generator.standard_normal(block.shape)).to(root)
            torch.bmm(root, draws, out=block)
    return Weights(states, values, problem.n_states)


def _roots(problem: Problem, states: Tensor, scheme: str) -> Tensor:
    counts, ccp = problem.fit_counts[states], problem.ccp[states]
    available = problem.available[states]
    order = torch.arange(1, problem.n_actions + 1, device=states.device)
    preference = {"information": ccp, "counts": available / order, "normal": available * order}
    eye = torch.eye(problem.n_actions, dtype=ccp.dtype, device=ccp.device)
    reference = eye[preference[scheme].argmax(1)]
    compared = available & (reference == 0)
    contrasts = (eye - reference[..., None]) * compared[:, None]
    if scheme == "normal":  # the ridge must fade as the data grow, as it does in the other schemes
        return contrasts * _roots(problem, states, "information").norm() / contrasts.norm()
    if scheme == "counts":
        base = (counts * reference).sum(1, keepdim=True)
        return contrasts * (counts * base / (counts + base)).nan_to_num().sqrt()[:, None]
    information = problem.shocks.information(problem.shocks.inverse(ccp))
    information = torch.where(compared[:, None] & compared[..., None], information, eye)
    return contrasts @ torch.linalg.cholesky(information) * counts.sum(1).sqrt()[:, None, None]


def frequency_influence(problem: Problem, weights: Weights) -> Tensor:
    """Return Z′ Γ (e_a − P) / N for each action a: its effect on the moments through P̂."""
    ccp = problem.ccp[weights.states]
    gamma = problem.shocks.inverse_derivative(problem.shocks.inverse(ccp))
    changes = gamma.mT - ccp[:, None] @ gamma.mT
    totals = problem.fit_counts[weights.states].sum(1)
    return (changes / totals[:, None, None]) @ weights.values
