"""What an estimator is given and what it returns."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from time import perf_counter
from typing import ClassVar

from torch import Tensor

from ddc_lightning.estimators.linear_terms import LinearTerms
from ddc_lightning.estimators.moments import Moments, Quadratic
from ddc_lightning.estimators.objective import Criterion
from ddc_lightning.estimators.starts import Starts, pointwise_median
from ddc_lightning.mdp.bellman import Solution, solve_bellman
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.storage.cache import Cache
from ddc_lightning.utility.base import Utility


@dataclass(frozen=True, eq=False)
class Fit:
    """The last stage's starts, the rows of them that are `members`, and the (C,) estimate.

    Without `moments`, standard errors come from the likelihood's scores at the estimate.
    """

    starts: Starts
    members: Tensor
    cells: Tensor
    converged: bool
    moments: Moments | None = None


@dataclass(eq=False)
class Context:
    """One estimation, as an estimator sees it.

    `minimize(stage, criterion, warm)` trains every start, from `warm` or from initial values.
    Stage names are distinct within a run. `announce(task)` reports what is under way.
    """

    problem: Problem
    utility: Utility
    minimize: Callable[[str, Criterion, Starts | None], Starts]
    ensemble: str
    seed: int = 0
    cache: Cache = field(default_factory=lambda: Cache(None))
    announce: Callable[[str], None] = lambda task: None
    duals_from_cache: bool = False
    warnings: list[str] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    stage_notes: dict[str, dict[str, float | bool]] = field(default_factory=dict)

    def combine(self, starts: Starts, moments: Moments | None = None) -> Fit:
        """Return the ensemble's estimate. It has converged if most of its members have."""
        members = starts.members(self.ensemble)
        cells = ensemble_cells(
            self.utility, starts[members], moments.criterion if moments else None
        )
        converged = bool(2 * starts.converged[members].sum() > len(members))
        return Fit(starts, members, cells, converged, moments)

    def solve(self, cells: Tensor, near: Solution | None = None) -> Solution:
        """Solve the model at (C,) cells."""
        layout = self.utility.layout
        start = near.relative_values if near is not None and near.converged else None
        beta = layout.beta(cells, self.problem.beta)
        return solve_bellman(self.problem, layout.utilities(cells), start, beta)

    @contextmanager
    def solving(self, task: str) -> Iterator[None]:
        """Time fixed points that are solved outside the optimizer."""
        self.announce(task)
        began = perf_counter()
        yield
        self.seconds["duals"] += perf_counter() - began


def ensemble_cells(utility: Utility, members: Starts, criterion: Criterion | None) -> Tensor:
    """Return the (C,) pointwise median, with the linear terms refitted to it where that is exact.

    Their own medians need not suit the median of a function, and would cost some likelihood.
    """
    cells = pointwise_median(utility.cells(members.theta))
    free = utility.linear.clone()
    if utility.layout.beta_cell is not None:  # a refit would ignore its bounds
        free[-1] = False
    if len(members) == 1 or not free.any() or type(criterion) is not Quadratic:
        return cells
    terms = LinearTerms(criterion, utility, free, members.theta)
    return cells + terms.step(cells[None], members.numbers[:1])[0] @ terms.directions


class Estimator(ABC):
    """Subclasses are frozen dataclasses of their settings."""

    name: ClassVar[str]
    optimizers: ClassVar[tuple[str, ...] | None] = None  # the only ones that work, default first
    estimates_beta: ClassVar[bool] = False

    @abstractmethod
    def fit(self, context: Context) -> Fit: ...
