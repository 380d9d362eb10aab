"""The optimizers by name."""

from typing import Any

import torch
from torch import Tensor

from ddc_lightning.errors import look_up
from ddc_lightning.optimizers.adam import Adam
from ddc_lightning.optimizers.base import BatchOptimizer
from ddc_lightning.optimizers.interior_point import InteriorPoint
from ddc_lightning.optimizers.lbfgs import LBFGS
from ddc_lightning.optimizers.lm import LevenbergMarquardt
from ddc_lightning.optimizers.trust import TrustRegion

OPTIMIZERS: dict[str, Any] = {
    kind.name: kind for kind in (LevenbergMarquardt, TrustRegion, LBFGS, Adam, InteriorPoint)
}
OptimizerChoice = str | dict[str, Any]


def build_optimizer(choice: OptimizerChoice, theta: Tensor, linear: Tensor) -> BatchOptimizer:
    """Accept a name, or a mapping of `name` and settings."""
    kind, settings = look_up("optimizer", choice, OPTIMIZERS, inherited=BatchOptimizer)
    return kind([theta], linear, **settings)


def checked_optimizer(choice: OptimizerChoice) -> dict[str, Any]:
    """Return the choice as a mapping, once a trial construction has accepted its settings."""
    build_optimizer(choice, torch.zeros(1, 1), torch.ones(1, dtype=torch.bool))
    return {"name": choice} if isinstance(choice, str) else dict(choice)
