"""Where EM begins: the best mixture of 1 to K types that is linear around the pooled estimate.

A mixture's likelihood has several maxima, such as one in which a type never moves. These trials
need no Bellman equation, so there can be many.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch

from ddc_lightning.estimation.type_fits import TypeFits, problem_of_type
from ddc_lightning.estimators.base import Fit, Model
from ddc_lightning.inference.mixture_likelihood import (
    PURPOSE,
    MixtureLikelihood,
    first_state_design,
)
from ddc_lightning.inference.uncertainty import require_panel
from ddc_lightning.mdp.tensors import seeded

_TRIALS, _TRIAL_STEPS, _MOST_STEPS = 24, 20, 300
_NETWORK_DIRECTIONS = 12
_STREAM = 4


@dataclass(frozen=True, eq=False)
class Sorting:
    """Every type still has the pooled fit. `distinct` says that K types beat K − 1."""

    start: TypeFits
    posterior: np.ndarray
    selection: pd.DataFrame
    distinct: bool


def sort_units(model: Model, pooled: Fit, n_types: int) -> Sorting:
    panel, design, rows = (
        require_panel(model.problem, PURPOSE),
        first_state_design(model.problem),
        [],
    )
    most = None if model.utility.is_parametric else _NETWORK_DIRECTIONS
    for count in range(1, n_types + 1):
        model.journal.announce(f"Sorting the units into {count} of {n_types} types")
        alike = problem_of_type(model.problem, np.full((panel.n_units, count), 1 / count), 0)
        fits = [replace(pooled, model=replace(pooled.model, problem=alike))] * count
        odds = design.new_zeros(count - 1, design.shape[1])
        likelihood = MixtureLikelihood(model, fits, design, odds, with_kernel=False, most=most)
        best, size = likelihood.origin, likelihood.of_kernel.start
        for trial in range(_TRIALS * (count > 1)):
            generator, point = (
                seeded(model.search.seed, _STREAM, trial),
                likelihood.origin.point.clone(),
            )
            # The types begin apart by a fraction of what one unit's choices can tell.
            reach = math.sqrt(panel.weights.sum() / size) * 10 ** generator.uniform(-1, 0.3)
            point[:size] = torch.from_numpy(reach * generator.standard_normal(size))
            reached = likelihood.climbed(_TRIAL_STEPS, likelihood.at(point))
            best = max(best, reached, key=lambda each: each.objective)
        best = likelihood.climbed(_MOST_STEPS * (count > 1), best)
        fit, size = float(panel.weights @ best.of_units.cpu().numpy()), len(best.point)
        settled = count == 1 or likelihood.climbed(1, best).objective < best.objective + 1e-4
        rows.append((count, size, fit, size * math.log(panel.weights.sum()) - 2 * fit, settled))
    selection = pd.DataFrame(
        rows, columns=["types", "parameters", "log_likelihood", "bic", "converged"]
    )
    # An idle type with p parameters gains a little by chance: allow the mean of a χ²(p) and more.
    added, gain = selection[["parameters", "log_likelihood"]].diff().iloc[-1]
    distinct = gain > panel.design_effect * (added / 2 + 2 * math.sqrt(2 * added))
    start = TypeFits(model, fits, likelihood.odds(best.point))
    return Sorting(start, best.posterior.cpu().numpy(), selection, bool(distinct))
