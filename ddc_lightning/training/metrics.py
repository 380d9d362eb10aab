"""Scores of an estimate, as torchmetrics."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchmetrics import MeanAbsoluteError, MeanMetric, MetricCollection, R2Score

from ddc_lightning.mdp.problem import Problem
from ddc_lightning.utility.layout import Layout


def mean_log_likelihood(problem: Problem, policy: Tensor) -> float:
    """Return the fit of an (X, A) policy, for each observed choice."""
    seen = problem.fit_counts > 0
    metric = MeanMetric().set_dtype(torch.float64).to(policy.device)
    return float(metric(policy[seen].clamp(min=1e-300).log(), problem.fit_counts[seen]))


def recovery(
    problem: Problem, layout: Layout, cells: Tensor, truth: dict[str, Any]
) -> dict[str, dict[str, float]]:
    """Score each function whose truth is known, over all states and over the visited ones."""
    visited = problem.fit_counts.any(1).cpu()
    scores = {}
    for function in layout.functions:
        if function.name not in truth:
            continue
        estimate = cells[function.cells][function.row_of_state].cpu()
        target = torch.as_tensor(np.asarray(truth[function.name]))
        metrics = MetricCollection({"r2": R2Score(), "mean_error": MeanAbsoluteError()})
        metrics.set_dtype(torch.float64)
        values = metrics(estimate, target)
        values["r2_visited"] = metrics(estimate[visited], target[visited])["r2"]
        scores[function.name] = {name: float(value) for name, value in values.items()}
    return scores
