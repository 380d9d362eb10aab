"""Sort a panel's units into K latent types, by EM over reduced-form choice probabilities.

A unit keeps its type. The types share the transitions and the distribution of the first state, so
only choices tell them apart.

The E-step scores each unit against probabilities fitted to the other units. Scored against its own
choices too, a unit in thinly visited states would stay in whichever type it began in.
"""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse, special
from scipy.optimize import linear_sum_assignment

from ddc_lightning.mdp.panel import Panel
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.mdp.tensors import seeded

_STARTS = 10
# Choices for each action, added in every state at the pooled probabilities. More would pull the
# types together, and fewer would make EM erratic in thin data.
_PRIOR = 0.25
_TRIAL_ITERATIONS = 40  # for every start, before the best one goes on
_MAX_ITERATIONS = 3000
_TOLERANCE = 1e-7  # on the largest change in a posterior probability
_ROUNDED_TO_ZERO = 1e-12
_STREAM = 4


@dataclass(frozen=True, eq=False)
class Classification:
    """The (units, K) posterior, (K,) shares and (K, X, A) choice probabilities.

    `fit` is the E-step's log-likelihood, in which each unit is scored without its own choices.
    """

    posterior: np.ndarray
    shares: np.ndarray
    ccp: np.ndarray
    fit: float
    iterations: int
    converged: bool

    def reordered(self, order: np.ndarray) -> "Classification":
        parts = (self.posterior[:, order], self.shares[order], self.ccp[order])
        return Classification(*parts, self.fit, self.iterations, self.converged)


class TypeClassifier:
    """EM on one problem and its panel."""

    def __init__(self, problem: Problem, panel: Panel) -> None:
        self._shape, self._weights = problem.shape, panel.weights
        n_states, n_actions = problem.shape
        counted = (problem.available & problem.fit_states[:, None]).cpu().numpy()
        self._all_choices = panel.counts_by_unit(n_states, n_actions)
        choices = self._all_choices @ sparse.diags_array(counted.ravel().astype(float))
        choices.eliminate_zeros()
        by_state = sparse.kron(sparse.eye_array(n_states), np.ones((n_actions, 1)))
        self._choices, self._visits = choices.tocoo(), (choices @ by_state).tocoo()
        self._prior = _PRIOR * n_actions * problem.ccp.cpu().numpy()
        self._free = int((counted.sum(1) - 1)[problem.fit_counts.any(1).cpu().numpy()].sum())

    def search(self, n_types: int, seed: int) -> Classification:
        """Run EM from several random posteriors. Types come in order of falling share."""
        size, mix = len(self._weights), np.ones(n_types)
        trials = [
            self._run(seeded(seed, _STREAM, start).dirichlet(mix, size), _TRIAL_ITERATIONS)
            for start in range(_STARTS if n_types > 1 else 1)
        ]
        best = max(trials, key=lambda trial: trial.fit)
        found = self._run(best.posterior, _MAX_ITERATIONS, done=best.iterations)
        return found.reordered(np.argsort(-found.shares, kind="stable"))

    def follow(self, original: Classification) -> Classification:
        """Run EM from another sample's posterior, and label the types as that sample does."""
        found = self._run(original.posterior, _MAX_ITERATIONS)
        overlap = original.posterior.T @ (self._weights[:, None] * found.posterior)
        return found.reordered(linear_sum_assignment(overlap, maximize=True)[1])

    def unit_log_likelihoods(self, shares: np.ndarray, ccp: np.ndarray) -> np.ndarray:
        """Return each unit's log-likelihood under a mixture of (K, X, A) policies."""
        by_type = self._choices @ np.log(ccp.clip(1e-300)).reshape(len(ccp), -1).T
        return special.logsumexp(by_type, axis=1, b=shares)

    def comparison(self, candidates: list[Classification]) -> pd.DataFrame:
        """Return the fit of each number of types. BIC counts the units as the sample."""
        rows = []
        for found in candidates:
            n_types = len(found.shares)
            fit = float(self._weights @ self.unit_log_likelihoods(found.shares, found.ccp))
            size = n_types * (self._free + 1) - 1
            bic = size * math.log(self._weights.sum()) - 2 * fit
            rows.append((n_types, size, fit, bic, found.converged))
        names = ["types", "parameters", "log_likelihood", "bic", "converged"]
        return pd.DataFrame(rows, columns=names)

    def _run(self, posterior: np.ndarray, limit: int, done: int = 0) -> Classification:
        iterations, change = 0, math.inf
        while iterations < limit and change > _TOLERANCE:
            joint = self._joint(self._weights[:, None] * posterior)
            marginal = np.logaddexp.reduce(joint, axis=1)
            previous, posterior = posterior, np.exp(joint - marginal[:, None])
            iterations, change = iterations + 1, float(np.abs(posterior - previous).max())
        posterior[posterior < _ROUNDED_TO_ZERO] = 0
        mass = self._weights[:, None] * posterior
        counts = self._counts(mass)
        return Classification(
            posterior,
            mass.sum(0) / mass.sum(),
            counts / counts.sum(2, keepdims=True),
            float(self._weights @ marginal),
            done + iterations,
            change <= _TOLERANCE,
        )

    def _counts(self, mass: np.ndarray) -> np.ndarray:
        """The M-step: each type's (X, A) counts, for units weighted by the (units, K) mass."""
        return (self._all_choices.T @ mass).T.reshape(-1, *self._shape) + self._prior

    def _joint(self, mass: np.ndarray) -> np.ndarray:
        """The E-step: the (units, K) log probability of each type and of the unit's choices."""
        joint = np.empty_like(mass)
        floor, total_floor = self._prior.ravel()[self._choices.col], _PRIOR * self._shape[1]
        for k, counts in enumerate(self._counts(mass)):
            joint[:, k] = _log_of_others(self._choices, counts.ravel(), mass[:, k], floor)
            joint[:, k] -= _log_of_others(self._visits, counts.sum(1), mass[:, k], total_floor)
        return joint + np.log((mass.sum(0) / mass.sum()).clip(1e-300))


def _log_of_others(
    own: sparse.coo_array, totals: np.ndarray, mass: np.ndarray, floor: np.ndarray | float
) -> np.ndarray:
    """Sum, over each unit's entries, its count times the log of the total without its part."""
    others = totals[own.col] - mass[own.row] * own.data
    return np.bincount(own.row, own.data * np.log(np.maximum(others, floor)), len(mass))
