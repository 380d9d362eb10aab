"""Score an estimate against the truth of a simulation."""

from typing import Any

import numpy as np
from torch import Tensor

from ddc_lightning.mdp.problem import Problem
from ddc_lightning.utility.layout import Layout


def recovery(
    problem: Problem, layout: Layout, cells: Tensor, truth: dict[str, Any]
) -> dict[str, dict[str, float]]:
    """Score each function whose truth is known, over all states and over the visited ones."""
    visited, scores = problem.fit_counts.any(1).cpu().numpy(), {}
    for function in layout.functions:
        if function.name in truth:
            target = np.asarray(truth[function.name])
            error = cells[function.cells].cpu().numpy()[function.row_of_state] - target
            scores[function.name] = {
                "r2": float(1 - np.mean(error**2) / target.var()),
                "mean_error": float(np.abs(error).mean()),
                "r2_visited": float(1 - np.mean(error[visited] ** 2) / target[visited].var()),
            }
    return scores
