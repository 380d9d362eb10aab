"""Run each stage of an estimator through a Trainer, and keep its outcome."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import repeat
from pathlib import Path
from time import perf_counter
from typing import TYPE_CHECKING, Any, Protocol

import torch
from torch import Tensor

from ddc_lightning.errors import InputError
from ddc_lightning.estimation.discount import profiled_starts
from ddc_lightning.estimators.discount import SeriesQuadratic
from ddc_lightning.estimators.initial import draw_start, solve_linear_terms
from ddc_lightning.estimators.moments import Quadratic
from ddc_lightning.estimators.objective import Criterion, Objective
from ddc_lightning.estimators.starts import Starts
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.optimizers.base import Status
from ddc_lightning.optimizers.registry import OptimizerChoice, checked_optimizer
from ddc_lightning.utility.base import Utility

if TYPE_CHECKING:
    from ddc_lightning.training.module import EstimationModule


@dataclass(frozen=True, eq=False)
class Stage:
    starts: Starts
    seconds: float


@dataclass(frozen=True, eq=False)
class Task:
    """A stage to train: the starts with these numbers, from these (S, p) initial values."""

    name: str
    problem: Problem
    utility: Utility
    optimizer: OptimizerChoice
    seed: int
    criterion: Criterion | None
    numbers: Sequence[int]
    initial: Tensor

    def shard(self, index: int, count: int) -> "Task":
        if count > len(self.numbers):
            raise InputError(
                f"shards={count} exceeds the number of starts, {len(self.numbers)}. "
                "Lower shards, or raise starts."
            )
        return replace(self, numbers=self.numbers[index::count], initial=self.initial[index::count])

    def module(self, numbers: Sequence[int], theta: Tensor) -> "EstimationModule":
        # Imported here: a closed form should not wait seconds for Lightning.
        from ddc_lightning.training.module import EstimationModule

        return EstimationModule(
            self.utility,
            numbers,
            self.optimizer,
            self.seed,
            criterion=self.criterion,
            initial=theta,
        )

    def train(self, checkpoint: Path | None = None, **options: Any) -> Starts:
        """Train from the beginning or from a checkpoint, with these options of the Trainer."""
        from ddc_lightning.trainers import quiet_trainer

        module = self.module(self.numbers, self.initial)
        module.logs = bool(options)  # without options, no callback or logger is listening
        with quiet_trainer(max_epochs=1, **options) as trainer:
            trainer.fit(module, repeat(self.problem), ckpt_path=checkpoint, weights_only=True)
        return module.starts


class Observer(Protocol):
    """Trains the stages in its own way: with callbacks, or by finding them saved."""

    def run_stage(self, task: Task) -> Stage: ...

    def announce(self, task: str) -> None: ...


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
        model = (self.problem, self.utility, self.optimizer, self.seed)
        task = Task(name, *model, criterion, numbers, initial)
        if self.observer is not None:
            self.stages[name] = self.observer.run_stage(task)
            return self.stages[name].starts
        if self.utility.is_linear and type(criterion) is Quadratic:
            starts = self._closed_form(criterion, torch.tensor(numbers), initial)
        else:
            starts = task.train()
        self.stages[name] = Stage(starts, perf_counter() - began)
        return starts

    def descend(self, criterion: Criterion, theta: Tensor) -> tuple[Tensor, float]:
        """Minimize from one (p,) θ, unwatched and unrecorded. Return θ and the objective."""
        search = checked_optimizer(self.optimizer)
        quick = search if search["name"] == "lm" else "lm"
        aside = replace(self, optimizer=quick, numbers=[0], initial=theta[None], observer=None)
        starts = replace(aside, stages={})("aside", criterion, None)
        return starts.theta[0], float(starts.objective[0])

    def _closed_form(self, criterion: Quadratic, numbers: Tensor, initial: Tensor) -> Starts:
        theta = solve_linear_terms(criterion, self.utility, initial, numbers)
        value = Objective(criterion, self.utility).value(theta, numbers)
        status = torch.where(value.isfinite(), Status.converged, Status.not_finite)
        return Starts(numbers, theta, value, status, torch.ones_like(numbers))
