"""What a data module hands to an estimator."""

from dataclasses import dataclass, field
from typing import Any

from ddc_lightning.mdp.problem import Problem
from ddc_lightning.storage.archive import Tree


@dataclass(frozen=True, eq=False)
class FirstStage:
    """The outcome of pre-estimation.

    Attributes:
        problem: the model, with its panel.
        arrays: whatever else the data module needs to build a utility.
        notes: diagnostics for the summary and the report, as a label and a number or text.
        truth: for simulated data, each scalar's value and each function's (X,) values, by name.
            It serves for scoring only.
        doubts: messages for the result's warnings. Any `EstimationWarning` is added to them.

    Examples:
        >>> problem = Problem([[[1.0]], [[1.0]]], counts=[[1, 3]], beta=0.9)
        >>> FirstStage(problem, notes={"Rows dropped": 0}).problem.n_observations
        4.0
    """

    problem: Problem
    arrays: dict[str, Any] = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)
    truth: dict[str, Any] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)

    def to_tree(self) -> Tree:
        return {**vars(self), "problem": self.problem.to_tree()}

    @classmethod
    def from_tree(cls, tree: Tree) -> "FirstStage":
        return cls(**{**tree, "problem": Problem.from_tree(tree["problem"])})
