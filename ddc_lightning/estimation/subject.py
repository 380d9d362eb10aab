"""What is being estimated: a problem and a utility, given outright or by a data module."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from torch import nn

from ddc_lightning.errors import InputError
from ddc_lightning.estimation.bootstrap import Rebuild
from ddc_lightning.inference.uncertainty import require_panel
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.utility.architecture import Architecture
from ddc_lightning.utility.base import Utility
from ddc_lightning.utility.discount import Discount
from ddc_lightning.utility.module import as_utility


@dataclass(frozen=True, eq=False)
class Subject:
    """`rebuild` redoes the first stage with other weights on the units."""

    problem: Problem
    utility: Utility
    rebuild: Rebuild
    notes: dict[str, Any] = field(default_factory=dict)
    truth: dict[str, Any] = field(default_factory=dict)
    simulated: bool = False
    seconds: float = 0.0
    doubts: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.utility.layout.require_shape(self.problem.shape)

    def with_free_beta(self) -> "Subject":
        """Return this subject with the discount factor among the parameters."""
        discount = Discount(self.problem.shape)

        def rebuild(weights: np.ndarray) -> tuple[Problem, Utility]:
            problem, utility = self.rebuild(weights)
            return problem, utility + discount

        truth = self.truth | {"beta": self.problem.beta} if self.truth else {}
        return replace(self, utility=self.utility + discount, rebuild=rebuild, truth=truth)

    @classmethod
    def of(cls, data: Any, utility: Utility | nn.Module | Architecture | None) -> "Subject":
        if isinstance(data, Problem):
            return cls._of_problem(data, as_utility(utility))
        if not hasattr(data, "pre_estimate"):
            raise InputError(
                f"estimate needs a Problem or a data module first, not {type(data).__name__}."
            )

        def utility_of(stage: Any) -> Utility:
            if utility is None or isinstance(utility, Architecture):
                return data.build_utility(stage, utility or Architecture())
            return as_utility(utility)

        def rebuild(weights: np.ndarray) -> tuple[Problem, Utility]:
            again = data.pre_estimate(weights)
            return again.problem, utility_of(again)

        stage = data.first_stage
        record = (stage.notes, stage.truth, data.simulated, data.first_stage_seconds)
        return cls(stage.problem, utility_of(stage), rebuild, *record, stage.doubts)

    @classmethod
    def _of_problem(cls, problem: Problem, utility: Utility) -> "Subject":
        def rebuild(weights: np.ndarray) -> tuple[Problem, Utility]:
            panel = require_panel(problem, "Resampling").reweighted(weights)
            counts = panel.counts(*problem.shape)
            return problem.replace(counts=counts, panel=panel, ccp=None), utility

        return cls(problem, utility, rebuild)
