"""What a solved model leads to: shares in the long run, or survival and paths if it ends."""

import math
from collections.abc import Hashable

import pandas as pd
import torch
from torch import Tensor

from ddc_lightning.first_stage.levels import is_numeric
from ddc_lightning.mdp.bellman import Solution
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.mdp.simulation import FOR_EVER, expected_visits, long_run_distribution
from ddc_lightning.results.counterfactual_model import ModelChange

_MILESTONES = (1, 5, 10)
_MOST_PERIODS = 200
_GONE = 1e-3  # paths stop once so few units are left
_NOBODY = 1e-12


class Outcomes:
    """Measures the solutions of a baseline and a changed model, from the same first states."""

    def __init__(self, model: ModelChange, horizon: int | None) -> None:
        problems, self._model, self._horizon = model.problems, model, horizon
        baseline = problems[0]
        self.ends = any(problem.ends is not None for problem in problems)
        start = baseline.entries if self.ends else baseline.counts.sum(1)
        self._starts = [start / start.sum(), model.carried(start / start.sum())]
        labels = {
            name: values.unique() for name, values in model.states.items() if not is_numeric(values)
        }
        features = [_state_features(problem.states, labels) for problem in problems]
        self._features = [torch.tensor(each.to_numpy(float)).to(start) for each in features]
        averages = [*(f"share of {action}" for action in baseline.actions), *features[0]]
        self._milestones = list(_MILESTONES) if horizon is None else [horizon]
        self.measures, self.path_measures = [*averages, "mean value"], ["survival", *averages]
        if self.ends:
            self.measures += ["expected duration"]
            self.measures += [
                f"survival after {n} period{'s' * (n != 1)}" for n in self._milestones
            ]
        self.periods = None if horizon is None else horizon + 1

    def of(self, problems: tuple[Problem, Problem], solutions: list[Solution]) -> dict[str, Tensor]:
        """Return, for each table, its rows at the baseline and in the counterfactual."""
        if self.ends and self.periods is None:
            self.periods = max(map(self._lifetime, problems, solutions, self._starts))
        before, after = map(self._side, (0, 1), problems, solutions)
        return {name: torch.stack([before[name], after[name]]) for name in before}

    def _lifetime(self, problem: Problem, solution: Solution, shares: Tensor) -> int:
        policy = solution.policy
        for period in range(1, _MOST_PERIODS if problem.ends is not None else 0):
            shares = _next(problem, policy, shares)
            if shares.sum() < _GONE:
                return period
        return _MOST_PERIODS if problem.ends is not None else 1

    def _side(self, side: int, problem: Problem, solution: Solution) -> dict[str, Tensor]:
        policy, values = solution.policy, solution.values
        start, features, spread = self._starts[side], self._features[side], self._model.spread
        path, shares = [], start
        steps = max(self.periods or 0, self._milestones[-1] + 1) if self.ends else self.periods or 0
        for step in range(steps):
            shares = _next(problem, policy, shares) if step else shares
            path.append(torch.cat([shares.sum()[None], _averages(shares, policy, features)]))
        duration = values.new_tensor([math.inf])
        if problem.ends is not None:
            visits = expected_visits(problem.transitions, policy, start)
            duration = visits.sum()[None] if visits.sum() < 1e-5 * FOR_EVER else duration
            shares = visits if self._horizon is None else shares
        elif self._horizon is None:
            shares = long_run_distribution(problem.transitions, policy, start)
        summary = [_averages(shares, policy, features), (start @ values)[None]]
        tables = {
            "choices": spread(side, policy, math.nan).flatten(),
            "states": torch.stack(
                [spread(side, shares / shares.sum(), 0), spread(side, values, math.nan)], 1
            ).flatten(),
        }
        if self.ends:
            summary += [duration, *(path[period][:1] for period in self._milestones)]
            tables["paths"] = torch.cat(path[: self.periods])
        return {"summary": torch.cat(summary)} | tables


def _next(problem: Problem, policy: Tensor, shares: Tensor) -> Tensor:
    return problem.transitions.push((shares[:, None] * policy)[..., None])[:, 0]


def _averages(shares: Tensor, policy: Tensor, features: Tensor) -> Tensor:
    """Return the actions' shares and the features' means, among the units that are left."""
    left = shares.sum()
    return torch.cat([shares @ policy, shares @ features]) / torch.where(
        left > _NOBODY, left, math.nan
    )


def _state_features(states: pd.DataFrame, labels: dict) -> pd.DataFrame:
    features: dict[Hashable, pd.Series] = {}
    for name, values in states.items():
        if name in labels:
            features |= {f"share with {name} = {each}": values == each for each in labels[name]}
        else:
            features[f"mean of {name}"] = values
    return pd.DataFrame(features)
