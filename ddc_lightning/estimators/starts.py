"""The outcome of every start, and the estimate that they make together."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ddc_lightning.errors import ConvergenceError
from ddc_lightning.optimizers.base import Status
from ddc_lightning.utility.smoothing import LADDER

ENSEMBLE_RULES = ("weighted", "better_half", "near_best", "best")
_NEAR_BEST = 0.005
_OUTCLASSED = 100

_PRICE = 3.0  # of an effective parameter. AIC's 2 is too low for a network, which picks its own
_BAND_PRICE = 1.75  # a band must also allow for features that the data see only faintly
_NEGLIGIBLE = 0.01  # a weight, as a share of the largest


@dataclass(frozen=True, eq=False)
class Starts:
    """One row for each start. `numbers` identify them: initial values depend on nothing else.

    Starts with different ridges cannot be compared by their objectives. At the end of a stage they
    get a `misfit`, the objective without the ridge, and a `size` in effective parameters.
    """

    numbers: Tensor
    theta: Tensor
    objective: Tensor
    status: Tensor
    iterations: Tensor
    misfit: Tensor | None = None
    size: Tensor | None = None

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, rows: Tensor) -> "Starts":
        return Starts(**{name: column[rows] for name, column in self.to_tree().items()})

    @property
    def converged(self) -> Tensor:
        return self.status == Status.converged

    def judged(self) -> "Starts":
        """Mark as stalled the starts that came to rest at a hundred times the best objective."""
        poor = self.converged & (self.objective > _OUTCLASSED * self.objective.min().clamp(min=1))
        return replace(self, status=self.status.masked_fill(poor, Status.stalled))

    @property
    def rungs(self) -> Tensor:
        return self.numbers % len(LADDER)

    def scores(self, price: float = _PRICE) -> Tensor:
        if self.misfit is None or self.size is None:
            return self.objective
        return (self.misfit + price * self.size).nan_to_num(torch.inf, torch.inf, torch.inf)

    def weights(self, for_band: bool = False) -> Tensor:
        """Return weights that fall as exp(−score / T), shared out among a rung's starts.

        The scores of two fits of k parameters differ by luck, by an amount that grows as √k. So
        does T, and large models are averaged more widely.
        """
        assert self.size is not None
        usable, scores = self.ranking(), self.scores(_BAND_PRICE if for_band else _PRICE)
        tolerance = (2.0 if for_band else 1.5) * self.size[usable[0]].clamp(min=6).sqrt()
        peers = self.rungs.bincount()[self.rungs].to(scores)
        weights = torch.zeros_like(scores)
        weights[usable] = (-scores / tolerance - peers.log())[usable].softmax(0)
        return weights

    def weighted(self, for_band: bool = False) -> tuple[Tensor, Tensor]:
        """Return the rows whose weight is not negligible, best first, and weights that sum to 1."""
        order, weights = self.ranking(), self.weights(for_band)
        rows = order[weights[order] >= _NEGLIGIBLE * weights.max()]
        return rows, weights[rows] / weights[rows].sum()

    def in_proportion(self, count: int) -> Tensor:
        """Return `count` rows, in which each start occurs about as often as its weight says."""
        rows, weights = self.weighted()
        return rows[
            torch.searchsorted(weights.cumsum(0), (torch.arange(count).to(weights) + 0.5) / count)
        ]

    def ranking(self) -> Tensor:
        """Return the rows from best to worst, without those that have no usable estimate."""
        scores, order = self.scores().sort(stable=True)
        order = order[scores.isfinite()]
        if not len(order):
            raise ConvergenceError(
                "The objective is not finite at any start. Check the utility for NaN, infinite or "
                "very large values."
            )
        broken = (self.status[order] == Status.dead) | (self.status[order] == Status.infeasible)
        return order if broken.all() else order[~broken]

    def members(self, rule: str) -> Tensor:
        """Return the rows that make the estimate, best first. No rule knows the truth."""
        order, scores = self.ranking(), self.scores()
        if rule == "weighted" and self.size is not None:
            return self.weighted()[0]
        if rule == "near_best":
            best = scores[order[0]]
            return order[scores[order] <= best + _NEAR_BEST * best.abs()]
        return order[: 1 if rule == "best" else (len(order) + 1) // 2]

    def best(self, count: int) -> "Starts":
        """Return this many of the best, in their present order, and evenly from the rungs."""
        order = self.ranking()
        if self.size is not None:
            same = self.rungs[order, None] == self.rungs[order]
            order = order[same.tril().sum(1).argsort(stable=True)]
        return self[order[:count].sort().values]

    def hopeful(self) -> "Starts":
        """Drop the rungs that have no start within reach of the estimate, or of its band."""
        if self.size is None:
            return self
        weights = torch.maximum(self.weights(), self.weights(for_band=True))
        return self[torch.isin(self.rungs, self.rungs[weights >= _NEGLIGIBLE**2])]

    def to(self, device: torch.device) -> "Starts":
        return Starts(**{name: column.to(device) for name, column in self.to_tree().items()})

    def to_tree(self) -> dict[str, Any]:
        return {name: column for name, column in vars(self).items() if column is not None}

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> "Starts":
        return cls(**{name: torch.as_tensor(column) for name, column in tree.items()})


def pointwise_median(cells: Tensor) -> Tensor:
    ordered = cells.sort(0).values
    return (ordered[(len(cells) - 1) // 2] + ordered[len(cells) // 2]) / 2
