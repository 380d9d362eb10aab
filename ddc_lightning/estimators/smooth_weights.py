"""UFXP's weights Z when the first-stage probabilities come from a sieve.

Such probabilities err smoothly, so weights drawn for each state apart would measure mostly noise.
Here Z = N (∂P/∂c) B for the sieve's regressors B. A moment's error is then B′ N (f − P) for the raw
frequencies f, exactly as the standard errors assume.
"""

import math

import torch
from torch import Tensor

from ddc_lightning.estimators.gram import inverse_root
from ddc_lightning.estimators.moments import Weights
from ddc_lightning.first_stage.ccp_sieve import sieve_basis, sieve_information
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.mdp.tensors import seeded

_STREAM = 1


def smooth_weights(problem: Problem, states: Tensor, n_moments: int, seed: int) -> Weights:
    """Take every whitened condition of the sieve, or `n_moments` random projections of them."""
    basis, ccp = sieve_basis(problem)[states], problem.ccp[states]
    visits = problem.fit_counts[states].sum(1)
    information = sieve_information(basis, ccp, visits)
    mix = inverse_root(information, 1e-4 * visits.sum().expand(len(information)))[0]
    if mix.shape[1] > n_moments:
        draws = seeded(seed, _STREAM).standard_normal((mix.shape[1], n_moments))
        mix = mix @ torch.from_numpy(draws).to(mix) / math.sqrt(n_moments)
    slopes = (visits[:, None] * ccp)[..., None] * problem.shocks.scores(problem.shocks.inverse(ccp))
    indices = basis @ mix.unflatten(0, (problem.n_actions - 1, -1))
    return Weights(states, slopes[:, 1:].mT @ indices.transpose(0, 1), problem.n_states)
