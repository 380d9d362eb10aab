"""An estimate with everything needed to report it, or to use the model again."""

import math
import os
from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from scipy import special
from torch import Tensor

from ddc_lightning.estimators.starts import Starts
from ddc_lightning.mdp.bellman import Solution, solve_bellman
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.optimizers.base import Status
from ddc_lightning.results import summary, tables
from ddc_lightning.results.answers import Answers
from ddc_lightning.results.functions import function_at, function_table
from ddc_lightning.storage.archive import Tree, load_archive, save_archive
from ddc_lightning.utility.layout import Layout

if TYPE_CHECKING:
    from ddc_lightning.data.table.description import Study

RESULT_FILE = "result.npz"


@dataclass(frozen=True, eq=False, repr=False)
class Result(Answers):
    """What `estimate` returns. C counts the cells: the scalars and the functions' values.

    Attributes:
        cells, std_errors: (C,). An error is NaN where the data do not identify the cell.
        sampling_errors: (C,), the standard errors without a network's approximation error.
        draws: (B, C) draws of the cells from their sampling distribution.
        policy: (X, A) choice probabilities of the model solved at the estimate.
        stage_starts: every start's weights, objective and status, for each stage by name.
        member_cells: the cells of each start in the ensemble, best first.
        truth: for simulated data, what `FirstStage.truth` holds.
        study: the model as plain data, from the data module's `describe`.
        degrees_of_freedom: of the Student's t from which intervals come.
        kernel_draws: for each of `problem.laws`, (B, n) changes in its values that go with `draws`.
        answers: the tables that `answered` adds.

    Examples:
        With β = 0 this is a logit. A quarter choose action 1 in state 0, and half in state 1.

        >>> from ddc_lightning import LinearUtility, Problem, estimate
        >>> problem = Problem(np.full((2, 2, 2), 0.5), [[75, 25], [50, 50]], beta=0)
        >>> utility = LinearUtility([[[0, 0], [1, 0]], [[0, 0], [1, 1]]], ["base", "shift"])
        >>> result = estimate(problem, utility)
        >>> result.parameters["estimate"].round(3).to_dict()
        {'base': -1.099, 'shift': 1.099}
        >>> result.derived("exp(shift)")["estimate"].round(3).tolist()
        [3.0]
        >>> result.predict(pd.DataFrame({"state": [0]})).round(3)
              0     1
        0  0.75  0.25
    """

    problem: Problem
    layout: Layout
    cells: Tensor
    std_errors: Tensor
    sampling_errors: Tensor
    draws: Tensor
    scalar_covariance: Tensor
    policy: Tensor
    converged: bool
    objective: float
    log_likelihood: float
    stages: pd.DataFrame
    stage_starts: dict[str, Starts]
    member_numbers: list[int]
    member_cells: Tensor
    fixed_points: dict[str, int]
    duals_from_cache: bool
    timings: dict[str, float]
    settings: dict[str, Any]
    diagnostics: dict[str, Any]
    warnings: list[str]
    first_stage: dict[str, Any] = field(default_factory=dict)
    truth: dict[str, Any] = field(default_factory=dict)
    simulated: bool = False
    study: dict[str, Any] = field(default_factory=dict)
    degrees_of_freedom: float = math.inf
    kernel_draws: list[np.ndarray] = field(default_factory=list)
    answers: dict[str, pd.DataFrame] = field(default_factory=dict)

    @property
    def critical_value(self) -> float:
        """How many standard errors a 95% interval reaches to each side."""
        return float(special.stdtrit(self.degrees_of_freedom, 0.975))

    @property
    def iterations(self) -> int:
        return int(self.stages["iterations"].sum())

    def _estimates(self, cells: slice | list[int]) -> dict[str, np.ndarray]:
        estimate, error = self.cells[cells].cpu().numpy(), self.std_errors[cells].cpu().numpy()
        return tables.with_interval(estimate, error, self.critical_value)

    @cached_property
    def parameters(self) -> pd.DataFrame:
        """The named scalars, with 95% intervals, and their spread across the ensemble's starts."""
        names, cells = list(self.layout.scalars), list(self.layout.scalars.values())
        table = pd.DataFrame(self._estimates(cells), pd.Index(names, name="name"))
        if self.layout.beta_cell is not None:
            table.loc["beta", ["lower", "upper"]] = table.loc["beta", ["lower", "upper"]].clip(0, 1)
        if len(self.member_cells) > 1:
            table["start_spread"] = self.member_cells[:, cells].std(0).cpu().numpy()
        if self.truth.keys() & set(names):
            table["truth"] = [self.truth.get(name, np.nan) for name in names]
        for name, (lower, upper) in self.layout.bounds.items():
            table.loc[name, ["lower", "upper"]] = table.loc[name, ["lower", "upper"]].clip(
                lower, upper
            )
        if fixed := self.layout.fixed:
            table["fixed"] = table.index.isin(fixed)
            table.loc[fixed, "std_error"] = 0.0
            table.loc[fixed, "lower"] = table.loc[fixed, "upper"] = table.loc[fixed, "estimate"]
        if bounded := self.layout.bounds.keys() - fixed:
            table["at_bound"] = [
                name in bounded and np.isclose(value, self.layout.bounds[name], 1e-9, 1e-12).any()
                for name, value in table["estimate"].items()
            ]
        return table

    @property
    def covariance(self) -> pd.DataFrame:
        names = list(self.layout.scalars)
        table = pd.DataFrame(self.scalar_covariance.cpu().numpy(), names, names, copy=True)
        table.loc[self.layout.fixed] = table[self.layout.fixed] = 0.0
        return table

    @cached_property
    def solution(self) -> Solution:
        """The model solved at the estimate, with its `values`."""
        beta = self.layout.beta(self.cells, self.problem.beta)
        return solve_bellman(self.problem, self.layout.utilities(self.cells), beta=beta).checked()

    @cached_property
    def saved_study(self) -> "Study | None":
        """The study behind the estimate, if there was one."""
        if "variables" not in self.study:
            return None
        from ddc_lightning.data.table.description import Study  # imports formulaic

        return Study(self.study, self.problem, self.layout, self.cells)

    def _types(self) -> tuple[list["Result"], np.ndarray, np.ndarray]:
        return [self], np.ones(1), np.ones((len(self.draws), 1))

    @cached_property
    def functions(self) -> dict[str, pd.DataFrame]:
        """Each function at its inputs, with a pointwise 95% band and how often data visit there."""
        return {function.name: function_table(self, function) for function in self.layout.functions}

    def function_at(self, name: str, inputs: pd.DataFrame) -> pd.DataFrame:
        """Return the estimated function `name`, with its band, at any rows of inputs."""
        return function_at(self, name, inputs)

    @property
    def starts(self) -> pd.DataFrame:
        """Each start at the end of each stage. The weights are in `stage_starts`."""
        rows = [
            (stage, int(number), float(objective), Status(int(status)).name, int(iterations))
            for stage, s in self.stage_starts.items()
            for number, objective, status, iterations in zip(
                s.numbers, s.objective, s.status, s.iterations, strict=True
            )
        ]
        return pd.DataFrame(rows, columns=["stage", "start", "objective", "status", "iterations"])

    @property
    def choice_shares(self) -> pd.DataFrame:
        """The observed share of each action, and the solved model's in the same states."""
        counts = self.problem.fit_counts
        shares = {"observed": counts.sum(0), "predicted": counts.sum(1) @ self.policy}
        return pd.DataFrame(
            {name: (total / counts.sum()).cpu().numpy() for name, total in shares.items()},
            pd.Index(self.problem.actions, name="action"),
        )

    def headline(self) -> str:
        return summary.headline(self)

    def fit_lines(self) -> list[str]:
        return summary.fit_lines(self)

    def details(self) -> list[summary.Block]:
        return summary.details(self)

    def to_tree(self) -> Tree:
        tree = {item.name: getattr(self, item.name) for item in fields(self)}
        if math.isinf(self.degrees_of_freedom):  # JSON has no infinity
            del tree["degrees_of_freedom"]
        return tree | {
            "problem": self.problem.to_tree() | {"panel": None},  # no unit-level rows leave
            "layout": self.layout.to_tree(),
            "stage_starts": {name: starts.to_tree() for name, starts in self.stage_starts.items()},
        }

    @classmethod
    def from_tree(cls, tree: Tree) -> "Result":
        tensors = {k: torch.from_numpy(v) for k, v in tree.items() if isinstance(v, np.ndarray)}
        parts: Tree = {
            "problem": Problem.from_tree(tree["problem"]),
            "layout": Layout.from_tree(tree["layout"]),
            "stage_starts": {k: Starts.from_tree(v) for k, v in tree["stage_starts"].items()},
        }
        return cls(**{**tree, **tensors, **parts})

    def save(self, path: str | os.PathLike[str]) -> None:
        save_archive(result_path(path), "result", self.to_tree())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Result":
        """Open a saved result, or the one in a run folder."""
        return cls.from_tree(load_archive(result_path(path), "result"))


def result_path(path: str | os.PathLike[str]) -> Path:
    return Path(path) / RESULT_FILE if Path(path).is_dir() else Path(path)
