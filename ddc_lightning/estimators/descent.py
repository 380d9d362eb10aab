"""Take a stage's starts down its objective, one step at a time."""

from collections.abc import Callable
from contextlib import nullcontext
from time import perf_counter
from typing import Any

import torch
from torch import Tensor

from ddc_lightning.estimators.initial import draw_start
from ddc_lightning.estimators.objective import Objective
from ddc_lightning.estimators.stage import Effort, Outcome, Stage, Stages
from ddc_lightning.estimators.starts import Starts
from ddc_lightning.mdp.cores import one_thread
from ddc_lightning.mdp.ledger import counting
from ddc_lightning.optimizers.base import BatchOptimizer, Differentiable, State, Status
from ddc_lightning.optimizers.registry import build_optimizer

_REDRAWS = 5


class ClosedForm(BatchOptimizer):
    """For a quadratic in linear terms, whose starts begin at the minimum."""

    name = "closed form"

    def advance(self, objective: Differentiable, state: State, starts: Tensor) -> Tensor:
        return torch.full_like(state["value"], Status.converged)


class Descent:
    """One step advances every unfinished start. A start whose network dies is drawn again."""

    def __init__(self, stage: Stage) -> None:
        assert stage.criterion is not None
        self.stage, self.criterion, self.utility = stage, stage.criterion, stage.model.utility
        self._objective = Objective(self.criterion, self.utility)
        self._assessed: tuple[Tensor, ...] = ()
        self.theta, self.redraws = stage.initial.clone(), torch.zeros_like(stage.numbers)
        # A few parameters may be in any units, so like linear ones they must reach a zero gradient.
        exact = self.utility.linear | self.utility.is_parametric
        self.optimizer = (
            ClosedForm([self.theta], exact)
            if self.criterion.is_quadratic and self.utility.is_linear
            else build_optimizer(stage.model.search.optimizer, self.theta, exact)
        )
        if self.utility.ladder is not None:
            self.optimizer.relax(stage.model.search.slack)
        elif self.criterion.is_quadratic and not (exact.all() or self.utility.ridge.any()):
            # With no ridge, a network can take a few moments almost to zero by fitting their noise.
            # So its gains are judged as a likelihood's are, against the deviance of the truth.
            seen = stage.model.problem.fit_counts > 0
            self.optimizer.least_scale = float(seen.sum() - seen.any(1).sum())

    @property
    def finished(self) -> bool:
        return not len(self.optimizer.running)

    @property
    def starts(self) -> Starts:
        rows = self.optimizer.rows
        counts = rows["status"].long(), rows["iterations"].long()
        numbers, theta = self.stage.numbers, self.theta.clone()
        if self.finished and self.utility.ladder is not None and not self._assessed:
            self._assessed = self._objective.assess(theta, numbers)
        return Starts(numbers, theta, rows["value"].clone(), *counts, *self._assessed)

    def step(self, optimizer_step: Callable[..., Any] | None = None) -> None:
        """Lightning passes its own wrapper of the optimizer's step, which counts the steps."""
        began, effort, numbers = perf_counter(), self.stage.effort, self.stage.numbers
        utility, rows, before = self.utility, self.optimizer.rows, self.optimizer.running
        fresh = before[rows["fresh"][before] == 1]
        with counting(effort.ledger), one_thread() if self._objective.is_shared else nullcontext():
            if len(fresh) and utility.linear.any():
                self.theta[fresh] = self.criterion.begin(utility, self.theta[fresh], numbers[fresh])
            (optimizer_step or self.optimizer.step)(objective=self._objective, starts=numbers)
        self.theta.copy_(utility.bounded(self.theta))
        if len(ended := before[rows["status"][before] != Status.running]):
            self._redraw(ended[utility.dead(self.theta[ended])])
        effort.seconds, effort.steps = effort.seconds + perf_counter() - began, effort.steps + 1

    def _redraw(self, dead: Tensor) -> None:
        status, seed = self.optimizer.rows["status"], self.stage.model.search.seed
        for row in dead:
            if self.redraws[row] == _REDRAWS or status[row] == Status.time_out:
                status[row] = Status.dead
                continue
            self.redraws[row] += 1
            number, attempt = int(self.stage.numbers[row]), int(self.redraws[row])
            self.theta[row] = draw_start(self.utility, seed, number, attempt)
            self.optimizer.restart(row[None])

    def run(self) -> Starts:
        while not self.finished:
            self.step()
        return self.starts

    def to_tree(self) -> dict[str, Any]:
        state = {"theta": self.theta, "redraws": self.redraws, "rows": dict(self.optimizer.rows)}
        return state | {"effort": self.stage.effort.to_tree()}

    def restore(self, tree: dict[str, Any]) -> None:
        """Go on from a saved state, unless it is another stage's."""
        if tree["theta"].shape == self.theta.shape:
            self.theta.copy_(tree["theta"])
            self.redraws.copy_(tree["redraws"])
            self.optimizer.rows.update({k: v.to(self.theta) for k, v in tree["rows"].items()})
            self.stage.effort = Effort.from_tree(tree["effort"])


def complete(stages: Stages[Outcome]) -> Outcome:
    """Run every stage with nobody watching, as a bootstrap replicate does."""
    try:
        stage = next(stages)
        while True:
            stage.starts, stage.criterion = Descent(stage).run(), None
            stage = stages.send(stage.starts)
    except StopIteration as end:
        return end.value
