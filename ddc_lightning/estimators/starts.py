"""The outcome of every start, and the estimate that they make together."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ddc_lightning.errors import ConvergenceError
from ddc_lightning.optimizers.base import Status

ENSEMBLE_RULES = ("better_half", "near_best", "best")
_NEAR_BEST = 0.005
_OUTCLASSED = 100


@dataclass(frozen=True, eq=False)
class Starts:
    """One row for each start. `numbers` identify them: initial values depend on nothing else."""

    numbers: Tensor
    theta: Tensor
    objective: Tensor
    status: Tensor
    iterations: Tensor

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, rows: Tensor) -> "Starts":
        return Starts(**{name: column[rows] for name, column in vars(self).items()})

    @property
    def converged(self) -> Tensor:
        return self.status == Status.converged

    def judged(self) -> "Starts":
        """Mark as stalled the starts that came to rest at a hundred times the best objective."""
        poor = self.converged & (self.objective > _OUTCLASSED * self.objective.min().clamp(min=1))
        return replace(self, status=self.status.masked_fill(poor, Status.stalled))

    def ranking(self) -> Tensor:
        """Return the rows from best to worst, without those that have no usable estimate."""
        order = self.objective.argsort(stable=True)
        order = order[self.objective[order].isfinite()]
        if not len(order):
            raise ConvergenceError(
                "The objective is not finite at any start. Check the utility for NaN, infinite or "
                "very large values."
            )
        broken = (self.status[order] == Status.dead) | (self.status[order] == Status.infeasible)
        return order if broken.all() else order[~broken]

    def members(self, rule: str) -> Tensor:
        """Return the rows that make the estimate, best first. No rule knows the truth."""
        order = self.ranking()
        if rule == "near_best":
            best = self.objective[order[0]]
            return order[self.objective[order] <= best + _NEAR_BEST * best.abs()]
        return order[: 1 if rule == "best" else (len(order) + 1) // 2]

    def to(self, device: torch.device) -> "Starts":
        return Starts(**{name: column.to(device) for name, column in vars(self).items()})

    def to_tree(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> "Starts":
        return cls(**{name: torch.as_tensor(column) for name, column in tree.items()})


def pointwise_median(cells: Tensor) -> Tensor:
    ordered = cells.sort(0).values
    return (ordered[(len(cells) - 1) // 2] + ordered[len(cells) // 2]) / 2
