"""Change an estimated model, solve it again and compare it with the baseline; or simulate it."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import stats
from torch import Tensor
from tqdm import tqdm

from ddc_lightning.errors import EstimationWarning, InputError, require_count
from ddc_lightning.first_stage.levels import is_numeric
from ddc_lightning.mdp.bellman import Solution, solve_bellman
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.mdp.simulation import long_run_distribution, simulate_panel
from ddc_lightning.results.counterfactual_changes import (
    CellChange,
    changed_problem,
    stale_corrections,
)
from ddc_lightning.results.result import Result
from ddc_lightning.results.tables import write_tables

_QUANTILES = (0.025, 0.975)
_FEWEST_DRAWS = 10
_ENOUGH_FOR_QUANTILES = 39


@dataclass(frozen=True, eq=False)
class Counterfactual:
    """Three tables. Each has the baseline, the counterfactual, the change, and 95% intervals.

    Attributes:
        summary: the shares of the actions, the means of the states, and the mean value.
        choices: the probability of each action in each state.
        states: each state's share and its value.
        horizon: the number of periods after which shares and means are taken. None is the long run.
        simulated: whether the estimate comes from simulated data.
        cautions: reasons to doubt the tables, which are also given as warnings.
    """

    summary: pd.DataFrame
    choices: pd.DataFrame
    states: pd.DataFrame
    horizon: int | None
    simulated: bool
    cautions: list[str]

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write summary.csv, choices.csv and states.csv."""
        tables = {
            "summary": self.summary.reset_index(),
            "choices": self.choices,
            "states": self.states,
        }
        write_tables(tables, Path(folder), self.simulated)

    def __str__(self) -> str:
        shown = self.summary[["baseline", "counterfactual", "change", "lower", "upper"]]
        table = (shown.round(8) + 0.0).to_string(
            float_format="{:.4g}".format, na_rep="", index_names=False
        )
        when = "in the long run" if self.horizon is None else f"after {self.horizon} periods"
        legend = f"Shares and means {when}. lower and upper bound the change (95%)."
        legend += " The estimate comes from SIMULATED data." * self.simulated
        return "\n".join([table, legend, *(f"Caution: {caution}" for caution in self.cautions)])

    __repr__ = __str__


def counterfactual(
    result: Result,
    *,
    parameters: Mapping[str, float] | None = None,
    scale: Mapping[str, float] | None = None,
    transitions: Any = None,
    available: Any = None,
    horizon: int | None = None,
    draws: int = 200,
    progress: bool = False,
) -> Counterfactual:
    """Solve the estimated model with and without some changes. See docs/counterfactuals.md.

    Args:
        parameters: new values of named parameters, or of `beta`.
        scale: factors that multiply named functions or parameters.
        transitions: for some state variables, a rule, a table or a `Factor`; or a whole kernel.
        available: for some actions, a condition that limits them; or a whole (X, A) mask.
        horizon: take shares this many periods on from the data's states, not in the long run.
        draws: the most draws of the estimate to solve for the intervals. With 0 there are none.
    """
    _require_one_model(result)
    require_count("horizon", 0 if horizon is None else horizon, minimum=0)
    require_count("draws", draws, minimum=0)
    if 0 < draws < _FEWEST_DRAWS:
        raise InputError(f"draws must be 0, or at least {_FEWEST_DRAWS} for a 95% interval.")
    change = CellChange(result.layout, parameters, scale)
    changed = changed_problem(result.problem, transitions, available)
    stale = stale_corrections(result.layout, result.problem, changed)
    for variable in stale:
        change.drop(result.layout.corrections[variable])
    comparison = _Comparison(result, changed, change, horizon)
    estimate = comparison.at(result.cells)
    usable, doubts = _usable_draws(result, changed, change)
    sampled = [comparison.at(cells) for cells in tqdm(usable[:draws], disable=not progress)]
    cautions = _cautions(result, changed, stale) + doubts
    for caution in cautions:
        warnings.warn(caution, EstimationWarning, stacklevel=2)
    tables = {
        name: _table(values, [each[name] for each in sampled]) for name, values in estimate.items()
    }
    problem = result.problem
    return Counterfactual(
        tables["summary"].set_index(pd.Index(comparison.measures, name="measure")),
        _labelled(problem, "action", problem.actions, tables["choices"]),
        _labelled(problem, "measure", ["share", "value"], tables["states"]),
        horizon,
        result.simulated,
        cautions,
    )


def simulate(result: Result, units: int = 100, periods: int = 100, seed: int = 0) -> pd.DataFrame:
    """Return the columns unit, period, the state variables and action, with their labels.

    Units and periods count from 1. First states are drawn from those in the data.
    """
    _require_one_model(result)
    problem, layout = result.problem, result.layout
    beta = layout.beta(result.cells, problem.beta)
    solution = solve_bellman(problem, layout.utilities(result.cells), beta=beta).checked()
    rows = simulate_panel(
        problem.transitions, solution.policy, problem.counts.sum(1), units, periods, seed
    )
    states = problem.states.iloc[rows["state"]].reset_index(drop=True)
    actions = pd.DataFrame({"action": np.array(problem.actions)[rows["action"]]})
    return pd.concat([rows[["unit", "period"]] + 1, states, actions], axis=1)


def _require_one_model(result: object) -> None:
    if not isinstance(result, Result):
        raise InputError(
            f"result must be a Result, not a {type(result).__name__}. Open a run with "
            "Result.load(folder). With latent types, take one of them: result.types[0]."
        )


class _Comparison:
    """Solves both models at any cells, from the solutions at the first cells that it is given."""

    def __init__(
        self, result: Result, changed: Problem, change: CellChange, horizon: int | None
    ) -> None:
        self._layout, self._change, self._horizon = result.layout, change, horizon
        self._problems = (result.problem, changed)
        self._starts: list[Tensor | None] = [None, None]
        visits = result.problem.counts.sum(1)
        self._observed = visits / visits.sum()
        features = _state_features(result.problem.states)
        self._features = torch.tensor(features.to_numpy(float)).to(visits)
        self.measures = [*(f"share of {a}" for a in changed.actions), *features, "mean value"]

    def at(self, cells: Tensor) -> dict[str, np.ndarray]:
        """Return, for each table, its rows at the baseline and in the counterfactual."""
        beta = self._layout.beta(cells, self._problems[0].beta)
        new_beta = beta if self._change.beta is None else self._change.beta
        before = self._outcomes(self._solve(0, cells, beta), self._problems[0])
        after = self._outcomes(self._solve(1, self._change(cells), new_beta), self._problems[1])
        return {name: torch.stack([before[name], after[name]]).cpu().numpy() for name in before}

    def _solve(self, side: int, cells: Tensor, beta: float) -> Solution:
        utilities, start = self._layout.utilities(cells), self._starts[side]
        solution = solve_bellman(self._problems[side], utilities, start, beta).checked()
        if start is None:
            self._starts[side] = solution.relative_values
        return solution

    def _shares(self, problem: Problem, policy: Tensor) -> Tensor:
        if self._horizon is None:
            return long_run_distribution(problem.transitions, policy, self._observed)
        shares = self._observed[:, None]
        for _ in range(self._horizon):
            shares = problem.transitions.push((shares * policy)[..., None])
        return shares[:, 0]

    def _outcomes(self, solution: Solution, problem: Problem) -> dict[str, Tensor]:
        policy, values = solution.policy, solution.values
        shares = self._shares(problem, policy)
        means = [shares @ policy, shares @ self._features, (self._observed @ values)[None]]
        return {
            "summary": torch.cat(means),
            "choices": policy.flatten(),
            "states": torch.stack([shares, values], 1).flatten(),
        }


def _state_features(states: pd.DataFrame) -> pd.DataFrame:
    features = {}
    for name, values in states.items():
        if is_numeric(values):
            features[f"mean of {name}"] = values
        else:
            features |= {f"share with {name} = {each}": values == each for each in values.unique()}
    return pd.DataFrame(features)


def _table(estimate: np.ndarray, sampled: list[np.ndarray]) -> pd.DataFrame:
    before, after = estimate
    table = pd.DataFrame({"baseline": before, "counterfactual": after, "change": after - before})
    draws = np.array(sampled or [np.full_like(estimate, np.nan)])
    table["lower"], table["upper"] = _interval(draws[:, 1] - draws[:, 0])
    for side, name in enumerate(("baseline", "counterfactual")):
        table[f"{name}_lower"], table[f"{name}_upper"] = _interval(draws[:, side])
    return table


def _interval(draws: np.ndarray) -> np.ndarray:
    """Return the bounds that hold one more draw with probability 95%."""
    count = len(draws)
    if count == 1 or count >= _ENOUGH_FOR_QUANTILES:
        return np.quantile(draws, _QUANTILES, axis=0, method="weibull")
    widths = stats.t.ppf(_QUANTILES, count - 1) * (1 + 1 / count) ** 0.5
    return draws.mean(0) + np.outer(widths, draws.std(0, ddof=1))


def _labelled(problem: Problem, name: str, labels: list[str], table: pd.DataFrame) -> pd.DataFrame:
    states = problem.states.iloc[np.arange(problem.n_states).repeat(len(labels))]
    kinds = pd.DataFrame({name: labels * problem.n_states})
    return pd.concat([states.reset_index(drop=True), kinds, table], axis=1)


def _cautions(result: Result, changed: Problem, stale: list[str]) -> list[str]:
    cautions = [
        f"The estimate's terms for error in the moves of {variable} are in the baseline only, "
        "because those moves are replaced."
        for variable in stale
    ]
    if not result.converged:
        cautions.append("The estimate did not converge.")
    if (changed.available & ~result.problem.available).any():
        cautions.append(
            "Some actions are opened where they were ruled out. No data inform their utilities "
            "and transitions there."
        )
    return cautions


def _usable_draws(
    result: Result, changed: Problem, change: CellChange
) -> tuple[list[Tensor], list[str]]:
    """Return the draws that intervals may rest on, or the reason why there are none."""
    if result.settings["errors"] == "none":
        return [], ["The estimate has no standard errors, so there are no intervals."]
    if unidentified := _unidentified(result, changed, change):
        return [], [
            f"The data do not identify {', '.join(unidentified)}, so other estimates fit as well "
            "and may give another counterfactual. No intervals are given."
        ]
    if (count := len(result.draws)) < _FEWEST_DRAWS:
        return [], [f"Intervals need {_FEWEST_DRAWS} draws, and the estimate has {count}."]
    return list(result.draws), []


def _unidentified(result: Result, changed: Problem, change: CellChange) -> list[str]:
    """Return the unidentified terms that the answer may depend on.

    Estimates that fit equally well give the same choices, and go on doing so when an identified
    term changes and they share β. They need not when the transitions, the actions or β change.
    """
    errors = result.parameters["std_error"]
    names = [str(name) for name in errors.index[errors.isna()]]
    names += [name for name, table in result.functions.items() if table["lower"].isna().any()]
    same_model = (
        changed.transitions is result.problem.transitions
        and torch.equal(changed.available, result.problem.available)
        and change.beta is None
    )
    at_stake = [*change.names, "beta"] if change.names else []
    return [name for name in names if name in at_stake or not same_model]
