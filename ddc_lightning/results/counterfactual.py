"""Change an estimated model, solve it again and compare it with the baseline."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from torch import Tensor
from tqdm import tqdm

from ddc_lightning.errors import EstimationWarning, InputError, require_count
from ddc_lightning.mdp.bellman import Solution, solve_bellman
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.results.counterfactual_changes import CellChange, stale_corrections
from ddc_lightning.results.counterfactual_model import ModelChange
from ddc_lightning.results.counterfactual_outcomes import Outcomes
from ddc_lightning.results.result import Result
from ddc_lightning.results.simulation import require_one_model, simulate
from ddc_lightning.results.tables import write_tables

__all__ = ["Counterfactual", "counterfactual", "simulate"]

_KEPT_NUMBERS = 40_000_000  # a table of many states rests on fewer draws
_QUANTILES = (0.025, 0.975)
_FEWEST_DRAWS = 10
_ENOUGH_FOR_QUANTILES = 39


@dataclass(frozen=True, eq=False)
class Counterfactual:
    """Tables that each have the baseline, the counterfactual, the change, and 95% intervals.

    Attributes:
        summary: the shares of the actions, the means of the states, and the mean value.
        choices: the probability of each action in each state.
        states: each state's share and its value.
        horizon: the number of periods after which shares and means are taken. None is the long run.
        simulated: whether the estimate comes from simulated data.
        cautions: reasons to doubt the tables, which are also given as warnings.
        paths: if either model ends, survival and the survivors' shares and means in each period.
    """

    summary: pd.DataFrame
    choices: pd.DataFrame
    states: pd.DataFrame
    horizon: int | None
    simulated: bool
    cautions: list[str]
    paths: pd.DataFrame | None = None

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write summary.csv, choices.csv, states.csv and, if a model ends, paths.csv."""
        tables = {
            "summary": self.summary.reset_index(),
            "choices": self.choices,
            "states": self.states,
        } | ({} if self.paths is None else {"paths": self.paths})
        write_tables(tables, Path(folder), self.simulated)

    def __str__(self) -> str:
        shown = self.summary[["baseline", "counterfactual", "change", "lower", "upper"]]
        table = (shown.round(8) + 0.0).to_string(
            float_format="{:.4g}".format, na_rep="", index_names=False
        )
        when = "in the long run" if self.paths is None else "over all periods until the end"
        if self.horizon is not None:
            when = f"after {self.horizon} periods" + ", among survivors" * (self.paths is not None)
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
    ends: Any = None,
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
        ends: a new probability that nothing follows: an expression, or an (X, A) array.
        horizon: take shares this many periods on from the data's states, not in the long run.
        draws: the most draws of the estimate to solve for the intervals. With 0 there are none.

    Examples:
        A quarter buy. Without the cost of buying, half would.

        >>> from ddc_lightning import LinearUtility, estimate
        >>> problem = Problem(np.ones((2, 1, 1)), [[75, 25]], beta=0.9, actions=["wait", "buy"])
        >>> result = estimate(problem, LinearUtility([[[0], [-1]]], ["cost"]))
        >>> outcome = counterfactual(result, parameters={"cost": 0}, draws=0)
        >>> round(float(outcome.summary.loc["share of buy", "change"]), 3)
        0.25
    """
    require_one_model(result)
    require_count("horizon", 0 if horizon is None else horizon, minimum=0)
    require_count("draws", draws, minimum=0)
    if 0 < draws < _FEWEST_DRAWS:
        raise InputError(f"draws must be 0, or at least {_FEWEST_DRAWS} for a 95% interval.")
    change = CellChange(result.layout, parameters, scale)
    model = ModelChange(result, transitions, available, ends, change.beta)
    problem, changed = model.problems
    stale = stale_corrections(result.layout, problem, changed)
    for variable in stale:
        change.drop(result.layout.corrections[variable])
    comparison = _Comparison(result, model, change, horizon)
    estimate = comparison.at(result.cells, model.problems)
    usable, doubts = _usable_draws(result, model, change)
    sampled: dict[str, list[np.ndarray]] = {name: [] for name in estimate}
    for number, cells in enumerate(tqdm(usable[:draws], disable=not progress)):
        for name, rows in comparison.at(cells, model.drawn(number)).items():
            if number < max(_FEWEST_DRAWS, _KEPT_NUMBERS / rows.size):
                sampled[name].append(rows)
    policy = estimate["choices"][1].reshape(-1, problem.n_actions)
    cautions = (
        _cautions(result, model, stale) + model.cut_off(estimate["states"][1, ::2], policy) + doubts
    )
    for caution in cautions:
        warnings.warn(caution, EstimationWarning, stacklevel=2)
    widening = result.critical_value / stats.norm.ppf(_QUANTILES[1])  # for few clusters
    tables = {name: _table(values, sampled[name], widening) for name, values in estimate.items()}
    outcomes = comparison.outcomes
    periods = pd.DataFrame({"period": range(outcomes.periods or 0)})
    return Counterfactual(
        tables["summary"].set_index(pd.Index(outcomes.measures, name="measure")),
        _labelled(model.states, "action", problem.actions, tables["choices"]),
        _labelled(model.states, "measure", ["share", "value"], tables["states"]),
        horizon,
        result.simulated,
        cautions,
        _labelled(periods, "measure", outcomes.path_measures, tables["paths"])
        if outcomes.ends
        else None,
    )


class _Comparison:
    """Solves both models at any cells, from the solutions at the first cells that it is given."""

    def __init__(
        self, result: Result, model: ModelChange, change: CellChange, horizon: int | None
    ) -> None:
        self._layout, self._model, self._change = result.layout, model, change
        self._starts: list[Tensor | None] = [None, None]
        self.outcomes = Outcomes(model, horizon)

    def at(self, cells: Tensor, problems: tuple[Problem, Problem]) -> dict[str, np.ndarray]:
        """Return, for each table, its rows at the baseline and in the counterfactual."""
        beta = self._layout.beta(cells, problems[0].beta)
        new_beta = beta if self._change.beta is None else self._change.beta
        solutions = [
            self._solve(0, problems[0], cells, beta),
            self._solve(1, problems[1], self._change(cells), new_beta),
        ]
        return {
            name: rows.cpu().numpy() for name, rows in self.outcomes.of(problems, solutions).items()
        }

    def _solve(self, side: int, problem: Problem, cells: Tensor, beta: float) -> Solution:
        utilities, start = self._model.utilities[side](cells), self._starts[side]
        solution = solve_bellman(problem, utilities, start, beta).checked()
        if start is None:
            self._starts[side] = solution.relative_values
        return solution


@np.errstate(invalid="ignore")  # an endless model's duration is infinite
def _table(estimate: np.ndarray, sampled: list[np.ndarray], widening: float) -> pd.DataFrame:
    before, after = estimate
    table = pd.DataFrame({"baseline": before, "counterfactual": after, "change": after - before})
    draws = np.array(sampled or [np.full_like(estimate, np.nan)])
    draws = estimate + widening * (draws - estimate) if widening > 1 + 1e-9 else draws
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


def _labelled(
    rows: pd.DataFrame, name: str, labels: list[str], table: pd.DataFrame
) -> pd.DataFrame:
    repeated = rows.iloc[np.arange(len(rows)).repeat(len(labels))]
    kinds = pd.DataFrame({name: labels * len(rows)})
    return pd.concat([repeated.reset_index(drop=True), kinds, table], axis=1)


def _cautions(result: Result, model: ModelChange, stale: list[str]) -> list[str]:
    cautions = [
        f"The estimate's terms for error in the moves of {variable} are in the baseline only, "
        "because those moves are replaced."
        for variable in stale
    ]
    if not result.converged:
        cautions.append("The estimate did not converge.")
    if result.layout.functions and len(model.states) > result.problem.n_states:
        cautions.append(
            "The change leads to new states. Beyond the inputs that it was estimated at, a "
            "network keeps the value of the nearest one."
        )
    if model.opens_actions:
        cautions.append(
            "Some actions are opened where they were ruled out. No data inform their utilities "
            "and transitions there."
        )
    return cautions


def _usable_draws(
    result: Result, model: ModelChange, change: CellChange
) -> tuple[list[Tensor], list[str]]:
    """Return the draws that intervals may rest on, or the reason why there are none."""
    if result.settings["errors"] == "none":
        return [], ["The estimate has no standard errors, so there are no intervals."]
    if unidentified := _unidentified(result, model, change):
        return [], [
            f"The data do not identify {', '.join(unidentified)}, so other estimates fit as well "
            "and may give another counterfactual. No intervals are given."
        ]
    if (count := len(result.draws)) < _FEWEST_DRAWS:
        return [], [f"Intervals need {_FEWEST_DRAWS} draws, and the estimate has {count}."]
    return list(result.draws), []


def _unidentified(result: Result, model: ModelChange, change: CellChange) -> list[str]:
    """Return the unidentified terms that the answer may depend on.

    Estimates that fit equally well give the same choices, and go on doing so when an identified
    term changes and they share β. They need not when the transitions, the actions or β change.
    """
    errors = result.parameters["std_error"]
    names = [str(name) for name in errors.index[errors.isna()]]
    names += [name for name, table in result.functions.items() if table["lower"].isna().any()]
    same_model = model.keeps_model and change.beta is None
    at_stake = [*change.names, "beta"] if change.names else []
    return [name for name in names if name in at_stake or not same_model]
