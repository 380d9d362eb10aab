"""Run each stage of an estimator through a Trainer, and keep its outcome."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import repeat
from time import perf_counter
from typing import Any, Protocol

import torch
from torch import Tensor

from ddc_lightning.estimators.discount import SeriesQuadratic
from ddc_lightning.estimators.moments import Quadratic
from ddc_lightning.estimators.objective import Criterion, Objective
from ddc_lightning.estimators.starts import Starts
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.optimizers.base import Status
from ddc_lightning.optimizers.registry import OptimizerChoice
from ddc_lightning.training.discount import profiled_starts
from ddc_lightning.training.initial import draw_start, solve_linear_terms
from ddc_lightning.utility.base import Utility


class Observer(Protocol):
    """Watches the stages: through a Trainer's logger and callbacks."""

    def trainer_options(self, stage: str) -> dict[str, Any]: ...

    def announce(self, task: str) -> None: ...


@dataclass(frozen=True, eq=False)
class Stage:
    starts: Starts
    seconds: float


@dataclass(eq=False)
class StageRunner:
    """The `minimize` of an estimator's context.

    `numbers` are the starts of a stage that is not warm, and `initial` their θ if not random.
    """

    problem: Problem
    utility: Utility
    optimizer: OptimizerChoice
    numbers: Sequence[int]
    seed: int
    observer: Observer | None = None
    initial: Tensor | None = None
    stages: dict[str, Stage] = field(default_factory=dict)

    def __call__(self, name: str, criterion: Criterion, warm: Starts | None) -> Starts:
        began = perf_counter()
        numbers = self.numbers if warm is None else warm.numbers.tolist()
        initial = self.initial if warm is None else warm.theta
        if initial is None:
            initial = torch.stack([draw_start(self.utility, self.seed, n) for n in numbers])
        initial = initial.to(self.problem.counts.device)
        if isinstance(criterion, SeriesQuadratic) and warm is None and self.initial is None:
            initial = profiled_starts(self.descend, criterion, self.utility, initial)
        if self.utility.is_linear and type(criterion) is Quadratic and self.observer is None:
            starts = self._closed_form(criterion, torch.tensor(numbers), initial)
        else:
            starts = self._train(name, criterion, numbers, initial)
        self.stages[name] = Stage(starts, perf_counter() - began)
        return starts

    def descend(self, criterion: Criterion, theta: Tensor) -> tuple[Tensor, float]:
        """Minimize from one (p,) θ, unwatched and unrecorded. Return θ and the objective."""
        aside = replace(self, optimizer="lm", numbers=[0], initial=theta[None], observer=None)
        starts = replace(aside, stages={})("aside", criterion, None)
        return starts.theta[0], float(starts.objective[0])

    def _closed_form(self, criterion: Quadratic, numbers: Tensor, initial: Tensor) -> Starts:
        theta = solve_linear_terms(criterion, self.utility, initial, numbers)
        value = Objective(criterion, self.utility).value(theta, numbers)
        status = torch.where(value.isfinite(), Status.converged, Status.not_finite)
        return Starts(numbers, theta, value, status, torch.ones_like(numbers))

    def _train(
        self, name: str, criterion: Criterion, numbers: Sequence[int], initial: Tensor
    ) -> Starts:
        # Imported here: a closed form should not wait seconds for Lightning.
        from ddc_lightning.trainers import quiet_trainer
        from ddc_lightning.training.module import EstimationModule

        module = EstimationModule(
            self.utility, numbers, self.optimizer, self.seed, criterion=criterion, initial=initial
        )
        options = {} if self.observer is None else self.observer.trainer_options(name)
        with quiet_trainer(max_epochs=1, **options) as trainer:
            trainer.fit(module, repeat(self.problem))
        return module.starts
