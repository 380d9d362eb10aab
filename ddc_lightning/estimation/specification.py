"""From the user's data and utility to the problem and the utility that are estimated."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from torch import nn

from ddc_lightning.errors import InputError
from ddc_lightning.first_stage.outcome import FirstStage
from ddc_lightning.inference.uncertainty import require_panel
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.utility.architecture import Architecture
from ddc_lightning.utility.base import Utility
from ddc_lightning.utility.discount import Discount
from ddc_lightning.utility.module import as_utility

UtilityChoice = Utility | nn.Module | Architecture | None


class _GivenProblem:
    """A bare Problem, as a data module whose first stage only counts the choices."""

    simulated, first_stage_seconds = False, 0.0

    def __init__(self, problem: Problem) -> None:
        self.first_stage = FirstStage(problem)

    def pre_estimate(self, unit_weights: np.ndarray) -> FirstStage:
        problem = self.first_stage.problem
        panel = require_panel(problem, "Resampling").reweighted(unit_weights)
        return FirstStage(
            problem.replace(counts=panel.counts(*problem.shape), panel=panel, ccp=None)
        )


@dataclass(frozen=True, eq=False)
class Specification:
    """Nothing is read or computed until `first_stage` or `utility` is asked for."""

    data: Any
    choice: UtilityChoice
    estimate_beta: bool = False

    @classmethod
    def of(cls, data: Any, choice: UtilityChoice, estimate_beta: bool) -> "Specification":
        if isinstance(data, Problem):
            return cls(_GivenProblem(data), as_utility(choice), estimate_beta)
        if not hasattr(data, "pre_estimate"):
            raise InputError(
                f"estimate needs a Problem or a data module first, not {type(data).__name__}."
            )
        built = choice is None or isinstance(choice, Architecture)
        return cls(data, choice if built else as_utility(choice), estimate_beta)

    @cached_property
    def first_stage(self) -> FirstStage:
        stage = self.data.first_stage
        if self.estimate_beta and stage.truth:
            return replace(stage, truth=stage.truth | {"beta": stage.problem.beta})
        return stage

    @cached_property
    def utility(self) -> Utility:
        return self._utility_of(self.first_stage)

    def resampled(self, unit_weights: np.ndarray) -> tuple[Problem, Utility]:
        """Redo the first stage with these weights on the units."""
        stage = self.data.pre_estimate(unit_weights)
        return stage.problem, self._utility_of(stage)

    def refined(self) -> "Specification | None":
        """Return the same on a finer grid, if the data have continuous variables."""
        data = self.data.refined() if hasattr(self.data, "refined") else None
        return (
            None if data is None or isinstance(self.choice, Utility) else replace(self, data=data)
        )

    def _utility_of(self, stage: FirstStage) -> Utility:
        utility = self.choice
        if not isinstance(utility, Utility):
            utility = self.data.build_utility(stage, utility or Architecture())
        utility.layout.require_shape(stage.problem.shape)
        return utility + Discount(stage.problem.shape) if self.estimate_beta else utility
