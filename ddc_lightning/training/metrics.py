"""Scores of an estimate, as torchmetrics."""

import torch
from torch import Tensor
from torchmetrics import MeanMetric


class LogLikelihood(MeanMetric):
    """The mean log probability of the choices."""

    higher_is_better = True  # type: ignore[assignment]

    def __init__(self) -> None:
        super().__init__()
        self.set_dtype(torch.float64)

    def update(self, log_policy: Tensor, counts: Tensor) -> None:  # type: ignore[override]
        super().update(log_policy[counts > 0], counts[counts > 0])
