"""The likelihood of K latent types, with each type's choice values linear around its estimate.

Unit i is of type k with probability π(k | its first state), a multinomial logit. Its likelihood is
Σ_k π_ik Π_t P_k(a_t | x_t). The information is that of known types, less the variance of the scores
over a unit's posterior (Louis, 1982). So a Newton step here needs no Bellman equation, and shows
where hundreds of steps of EM would lead.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ddc_lightning.estimators.base import Fit, Model
from ddc_lightning.estimators.directions import beside, extended, kernel_directions
from ddc_lightning.estimators.gram import inverse_root
from ddc_lightning.estimators.kernel_error import moves_log_likelihood
from ddc_lightning.estimators.optimal_weights import Linearization
from ddc_lightning.inference.identification import trade_offs
from ddc_lightning.inference.uncertainty import matrix_root, require_panel
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.mdp.tensors import sparse_tensor

PURPOSE = "Estimating types"
_FEW_FIRST_STATES = 20  # up to here each has its own shares
_SHARE_PRECISION = 0.01  # keeps the log-odds finite where all units are of one type


def first_state_design(problem: Problem) -> Tensor:
    """Return the (units, d) regressors of the shares. The first is the constant."""
    first = require_panel(problem, PURPOSE).first_states
    if len(np.unique(first)) <= _FEW_FIRST_STATES:
        table = pd.get_dummies(first, drop_first=True, dtype=float)
    else:
        table = pd.get_dummies(problem.states.iloc[first], drop_first=True, dtype=float)
        table = ((table - table.mean()) / table.std()).dropna(axis=1)
    centred = (table - table.mean()).to_numpy(float)
    return torch.from_numpy(np.column_stack([np.ones(len(first)), centred])).to(problem.counts)


@dataclass(frozen=True, eq=False)
class Evaluation:
    """At the `point` x: each unit's (units, K) probabilities of the types, and its likelihood."""

    point: Tensor
    prior: Tensor
    posterior: Tensor
    of_units: Tensor
    objective: float


class MixtureLikelihood:
    """A point x holds a step for each type, an error in the kernel, and the shares' coefficients.

    A type's step is along its (C, r) `directions`, in which its information would be the identity
    if the types were known. The kernel's is along the (K, q) `kernel`. With `most`, a type keeps
    only so many directions: those that the data see best.
    """

    def __init__(
        self,
        model: Model,
        fits: Sequence[Fit],
        design: Tensor,
        odds: Tensor,
        with_kernel: bool,
        most: int | None = None,
    ) -> None:
        problem, utility = model.problem, model.utility
        self._panel, self._shocks = require_panel(problem, PURPOSE), problem.shocks
        self._design, self._weights = design, torch.from_numpy(self._panel.weights).to(design)
        states = torch.from_numpy(np.unique(self._panel.state)).long()
        states = states[problem.fit_states[states]]
        pairs = (states[:, None] * problem.n_actions + torch.arange(problem.n_actions)).flatten()
        counts = self._panel.counts_by_unit(*problem.shape)[:, pairs.numpy()]
        counts = counts.multiply(problem.available.flatten()[pairs].numpy())
        self._counts, self._by_pair = sparse_tensor(counts), sparse_tensor(counts.T)
        nears = [
            Linearization.at(
                fit.model.problem, utility.layout, fit.model.solve(fit.cells).checked()
            )
            for fit in fits
        ]
        slopes = [_free_slopes(fit) for fit in fits]
        self.kernel, pull = design.new_zeros(0, 0), design.new_zeros(0)
        if with_kernel:
            self.kernel = _shared_kernel(nears, [x[0] for x in slopes], utility.is_parametric)
            pull = self.kernel.T @ nears[0].error.pull
        self.directions, self._values, self._changes, priors, leans = [], [], [], [], []
        for near, (jacobian, ridge) in zip(nears, slopes, strict=True):
            changes, sizes = near.choice_changes(beside(jacobian, self.kernel), states)
            own = self._shocks.scores(near.choice_values[states]) @ changes[..., : len(ridge)]
            rooted = (own * near.expected[states].sqrt()[..., None]).flatten(0, 1)
            root = inverse_root(rooted.T @ rooted + ridge.diag(), sizes[: len(ridge)])[0]
            if most is not None:
                root = root @ torch.linalg.eigh(root.T * ridge @ root).eigenvectors[:, :most]
            self.directions.append(jacobian @ root)
            self._values.append(near.choice_values[states])
            self._changes.append(changes @ torch.block_diag(root, torch.eye(len(pull)).to(root)))
            priors.append(root.T * ridge @ root)
            # An ensemble is no exact maximum, so it is taken to be one at its own posterior.
            score = near.problem.fit_counts[states].flatten() @ own.flatten(0, 1) @ root
            leans.append(score * (not utility.is_parametric))
        edges = np.cumsum([0, *map(len, priors), len(pull), odds.numel()])
        *self.steps, self.of_kernel, self.of_shares = (slice(*pair) for pair in pairwise(edges))
        precision = torch.full_like(odds, _SHARE_PRECISION)
        precision[:, 0] = 0
        self._prior = torch.block_diag(
            *priors, torch.eye(len(pull)).to(pull), precision.flatten().diag()
        )
        self._lean = torch.cat([*leans, -pull, torch.zeros_like(odds).flatten()])
        self._of_moves = moves_log_likelihood(problem)
        self.origin = self.at(torch.cat([odds.new_zeros(edges[-2]), odds.flatten()]))

    def _choice_values(self, point: Tensor, k: int) -> Tensor:
        step = torch.cat([point[self.steps[k]], point[self.of_kernel]])
        return self._values[k] + self._changes[k] @ step

    def odds(self, point: Tensor) -> Tensor:
        return point[self.of_shares].view(len(self.steps) - 1, self._design.shape[1])

    def at(self, point: Tensor) -> Evaluation:
        log_prior = torch.nn.functional.pad(self._design @ self.odds(point).T, (1, 0)).log_softmax(
            1
        )
        policies = [
            self._shocks.log_probabilities(self._choice_values(point, k))
            for k in range(len(self.steps))
        ]
        joint = log_prior + self._counts @ torch.stack(policies, -1).flatten(0, 1)
        of_units, penalty = joint.logsumexp(1), point @ (self._lean + self._prior @ point / 2)
        objective = float(self._weights @ of_units - penalty) + self._of_moves
        return Evaluation(point, log_prior.exp(), joint.softmax(1), of_units, objective)

    def _derivatives(self, now: Evaluation) -> tuple[Tensor, Tensor, Tensor]:
        """Return the units' scores, the information if types were known, and the observed one."""
        complete, squares = self._prior.clone(), torch.zeros_like(self._prior)
        mean, places = (
            now.point.new_zeros(len(now.prior), len(now.point)),
            torch.arange(len(now.point)),
        )
        for k, step in enumerate(self.steps):
            own = torch.cat([places[step], places[self.of_kernel]])
            values, mass = self._choice_values(now.point, k), self._weights * now.posterior[:, k]
            effects = (self._shocks.scores(values) @ self._changes[k]).flatten(0, 1)
            visits = (self._by_pair @ mass[:, None]).view_as(values).sum(1, keepdim=True)
            expected = (visits * self._shocks.probabilities(values)).flatten()
            complete[own[:, None], own] += effects.T * expected @ effects
            scores, of_shares = torch.zeros_like(mean), self._share_scores(now.prior, k)
            scores[:, own], scores[:, self.of_shares] = self._counts @ effects, of_shares
            complete[self.of_shares, self.of_shares] += (
                of_shares.T * (self._weights * now.prior[:, k]) @ of_shares
            )
            mean += now.posterior[:, k, None] * scores
            squares += scores.T * mass @ scores
        return mean, complete, complete - squares + mean.T * self._weights @ mean

    def _share_scores(self, prior: Tensor, k: int) -> Tensor:
        """Return the (units, n) derivatives of log π_k in the shares' coefficients."""
        gaps = torch.eye(prior.shape[1]).to(prior)[k] - prior
        return (gaps[:, 1:, None] * self._design[:, None]).flatten(1)

    def climbed(self, steps: int, start: Evaluation | None = None) -> Evaluation:
        """Take Newton steps, damped toward those of EM wherever they fail."""
        now, damping = start or self.origin, 1e-2
        for _ in range(steps):
            mean, complete, information = self._derivatives(now)
            gradient = self._weights @ mean - self._lean - self._prior @ now.point
            while True:
                root, failed = torch.linalg.cholesky_ex(information + damping * complete)
                trial = (
                    now
                    if failed
                    else self.at(now.point + torch.cholesky_solve(gradient[:, None], root)[:, 0])
                )
                if trial.objective > now.objective:
                    break
                if (damping := 5 * damping) > 1e3:
                    return now
            gain, now, damping = trial.objective - now.objective, trial, max(damping / 5, 1e-6)
            if gain < 1e-8:
                break
        return now

    def error_root(self, joint: bool) -> tuple[Tensor, Tensor]:
        """Return R with covariance R R′ for the K shares, each type's cells and ξ, in that order.

        The second result masks the rows that are not identified.
        """
        now, weights, kernel = self.origin, self._weights, self.of_kernel
        mean, complete, information = self._derivatives(now)
        noise, refitted = information.clone(), torch.ones_like(now.point, dtype=torch.bool)
        if self._panel.survey:
            noise = mean.T * weights**2 @ mean + self._panel.design_effect * self._prior
        refitted[kernel] = joint
        root = inverse_root(information[refitted][:, refitted], complete.diagonal()[refitted])[0]
        errors = torch.zeros_like(information)
        errors[refitted.outer(refitted)] = (
            root @ root.T @ matrix_root(noise[refitted][:, refitted])
        ).flatten()
        if not joint:  # the estimate follows the first stage's error
            errors[kernel, kernel] = (
                torch.eye(self.kernel.shape[1]).to(errors) * self._panel.design_effect**0.5
            )
            errors[refitted] -= root @ root.T @ information[refitted, kernel] @ errors[kernel]
        masses = weights / weights.sum()
        slopes = [
            (masses * now.prior[:, k]) @ self._share_scores(now.prior, k)
            for k in range(len(self.steps))
        ]
        outputs = torch.block_diag(*self.directions, self.kernel, torch.stack(slopes)).roll(
            len(slopes), 0
        )
        lost = torch.zeros(len(outputs), dtype=torch.bool)
        for moved in trade_offs(information, complete.diagonal(), outputs):
            lost |= moved
        # The shares average over the first states, which are a sample too.
        spread = (now.prior - masses @ now.prior).T * (
            masses / torch.from_numpy(self._panel.copies).clamp(min=1).sqrt()
        )
        sampled = outputs.new_zeros(len(outputs), len(slopes))
        sampled[: len(slopes)] = matrix_root(spread @ spread.T)
        return torch.cat([outputs @ errors, sampled], 1), lost


def _free_slopes(fit: Fit) -> tuple[Tensor, Tensor]:
    """Return the best start's (C, p) Jacobian and (p,) ridge, without what is at a bound."""
    utility, theta = fit.model.utility, fit.starts.theta[fit.members[:1]]
    free = utility.at_bound(theta)[0] == 0
    ridge = utility.ridges(fit.starts.numbers[fit.members[:1]])[0]
    return utility.derivatives(theta)[0, free].T, ridge[free]


def _shared_kernel(nears: list[Linearization], jacobians: list[Tensor], parametric: bool) -> Tensor:
    """Join the errors in the kernel that matter to any type."""
    error = nears[0].error
    kernel, slope = error.pull.new_zeros(len(error.pull), 0), error.pull.clone()
    for near, jacobian in zip(nears, jacobians, strict=True):
        kernel = extended(kernel, kernel_directions(near, jacobian, parametric), 1e-3)
        slope += near.on_kernel(near.problem.fit_counts[near.states, :, None])[:, 0] * error.free
    return extended(kernel, torch.stack([slope, error.pull], 1), 1e-7)
