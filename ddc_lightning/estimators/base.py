"""What an estimator is given and what it returns."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

import torch
from torch import Tensor

from ddc_lightning.estimators.descent import Descent
from ddc_lightning.estimators.ensemble import combined
from ddc_lightning.estimators.initial import draw_start
from ddc_lightning.estimators.journal import Journal
from ddc_lightning.estimators.moments import Moments
from ddc_lightning.estimators.objective import Criterion
from ddc_lightning.estimators.stage import Stage, Stages
from ddc_lightning.estimators.starts import Starts
from ddc_lightning.mdp.bellman import Solution, solve_bellman
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.optimizers.registry import OptimizerChoice
from ddc_lightning.storage.cache import Cache
from ddc_lightning.utility.base import Utility


@dataclass(frozen=True)
class Search:
    """How minima are looked for: from which starts, by what, and which of them count.

    With a ladder of ridges, `slack` multiplies the optimizer's tolerance, since the average over
    the starts gains nothing from the last of their creeping. The rounds `may_add` starts.
    """

    numbers: Sequence[int] = (0,)
    optimizer: OptimizerChoice = "lm"
    ensemble: str = "best"
    seed: int = 0
    cache: Cache = field(default_factory=lambda: Cache(None))
    may_add: bool = False
    slack: float = 10.0


@dataclass(frozen=True, eq=False)
class Model:
    """A problem and a utility, while they are being estimated."""

    problem: Problem
    utility: Utility
    search: Search = field(default_factory=Search)
    journal: Journal = field(default_factory=Journal)
    transition_error: str = "ignore"
    prefix: str = ""  # sets its stages' names apart from those of other models in one fit

    @property
    def joint(self) -> bool:
        """Whether the transitions are refitted together with the utility."""
        laws = self.problem.laws or ()
        matters = self.problem.beta > 0 or self.utility.layout.beta_cell is not None
        return self.transition_error == "joint" and matters and any(not x.is_guess for x in laws)

    def stage(self, name: str, criterion: Criterion, warm: Starts | None) -> Stage:
        """Enter the next stage in the journal. It goes on from `warm`, or from random starts."""
        while any(stage.name == name for stage in self.journal.stages):
            name += " again"
        if warm is None:
            numbers, seed = self.search.numbers, self.search.seed
            drawn = torch.stack([draw_start(self.utility, seed, number) for number in numbers])
            initial = criterion.placed(self.utility, drawn.to(self.problem.counts), self.descend)
            stage = Stage(name, self, criterion, torch.tensor(numbers).to(initial.device), initial)
        else:
            stage = Stage(name, self, criterion, warm.numbers, warm.theta)
        self.journal.stages.append(stage)
        return stage

    def descend(self, criterion: Criterion, theta: Tensor, number: int = 0) -> tuple[Tensor, float]:
        """Minimize from one start's (p,) θ, off the record. Return θ and the objective."""
        own = self.search.optimizer
        quick = own if isinstance(own, dict) and own["name"] == "lm" else "lm"
        aside = replace(self, search=replace(self.search, optimizer=quick))
        starts = Descent(
            Stage("aside", aside, criterion, torch.tensor([number]).to(theta.device), theta[None])
        ).run()
        return starts.theta[0], float(starts.objective[0])

    def combine(self, starts: Starts, moments: Moments | None = None) -> "Fit":
        """Return the ensemble's estimate. It has converged if most of its members have."""
        starts = starts.judged()
        members = starts.members(self.search.ensemble)
        cells = combined(self.utility, starts, self.search.ensemble, moments and moments.criterion)
        converged = bool(2 * starts.converged[members].sum() > len(members))
        return Fit(self, starts, members, cells, converged, moments)

    def solve(self, cells: Tensor, near: Solution | None = None) -> Solution:
        """Solve the model at (C,) cells."""
        layout = self.utility.layout
        start = near.relative_values if near is not None and near.converged else None
        beta = layout.beta(cells, self.problem.beta)
        return solve_bellman(self.problem, layout.utilities(cells), start, beta)


@dataclass(frozen=True, eq=False)
class Fit:
    """The last stage's starts, the rows of them that are `members`, and the (C,) estimate.

    Without `moments`, standard errors come from the likelihood's scores at the estimate.
    `is_maximum` says that the estimator aims at a stationary point of the likelihood.
    """

    model: Model
    starts: Starts
    members: Tensor
    cells: Tensor
    converged: bool
    moments: Moments | None = None
    is_maximum: bool = False
    nearby: Solution | None = None  # a solved model, from which this one is quick to solve

    @property
    def best_number(self) -> int:
        return int(self.starts.numbers[self.members[0]])

    def descend(self, criterion: Criterion, theta: Tensor) -> tuple[Tensor, float]:
        """As the model's `descend`, with the best start's ridge."""
        return self.model.descend(criterion, theta, self.best_number)


class Estimator(ABC):
    """Subclasses are frozen dataclasses of their settings."""

    name: ClassVar[str]
    optimizers: ClassVar[tuple[str, ...] | None] = None  # the only ones that work, default first
    estimates_beta: ClassVar[bool] = False
    is_quadratic: ClassVar[bool] = False  # if so, a linear utility's stages have closed forms

    @abstractmethod
    def stages(self, model: Model, warm: Starts | None = None) -> Stages[Fit]:
        """Yield each stage in turn. The first goes on from `warm`, or from random starts."""
