"""Between rounds, drop the starts that cannot matter, and add more if the ensemble is noisy."""

import math

import torch
from torch import Tensor

from ddc_lightning.estimators.base import Fit
from ddc_lightning.estimators.ensemble import STEADY, is_weighted, own_noise
from ddc_lightning.estimators.initial import draw_start
from ddc_lightning.estimators.moments import Quadratic
from ddc_lightning.estimators.starts import Starts
from ddc_lightning.utility.smoothing import LADDER

_MOST_STARTS = 63
_MOST_CELLS = 14_000  # over all starts, since a start's cost grows with its cells


def renewed(fit: Fit, criterion: Quadratic, may_add: bool) -> Starts:
    """Return the starts for the next round. Rungs get new ones in proportion to their weight."""
    model, starts = fit.model, fit.starts.hopeful()
    if not (may_add and is_weighted(starts, model.search.ensemble)):
        return starts
    used = {int(number) for stage in model.journal.stages for number in stage.numbers}
    room = min(_MOST_STARTS, _MOST_CELLS // model.utility.layout.n_cells) - len(used)
    if room < len(LADDER):
        return starts
    noise = own_noise(model.utility, starts, _rough_errors(fit, criterion))
    if not noise > STEADY:
        return starts
    # Noise falls as the root of the number of starts that count.
    wanted = ((noise / STEADY) ** 2 - 1) / float(starts.weights().square().sum())
    count = min(room, max(len(LADDER), math.ceil(wanted)))
    first = len(LADDER) * (max(used) // len(LADDER) + 1)
    rungs = starts.rungs[starts.in_proportion(count)]
    numbers = first + rungs + len(LADDER) * (rungs[:, None] == rungs).tril(-1).sum(1)
    drawn = [draw_start(model.utility, model.search.seed, int(number)) for number in numbers]
    best = fit.starts.theta[fit.members[0]]
    theta = torch.where(model.utility.linear.to(best.device), best, torch.stack(drawn).to(best))
    numbers, theta = torch.cat([starts.numbers, numbers]), torch.cat([starts.theta, theta])
    return Starts(numbers, theta, torch.full_like(theta[:, 0], torch.inf), 0 * numbers, 0 * numbers)


def _rough_errors(fit: Fit, criterion: Quadratic) -> Tensor:
    """Return (C,) standard errors from the curvature at each start, and the starts' spread."""
    utility, (rows, weights) = fit.model.utility, fit.starts.weighted(for_band=True)
    starts = fit.starts[rows]
    jacobian = utility.derivatives(starts.theta)
    slopes = jacobian @ criterion.matrix.T
    gram = slopes @ slopes.mT + torch.diag_embed(utility.ridges(starts.numbers))
    diagonal = gram.diagonal(dim1=1, dim2=2)
    diagonal += 1e-10 * diagonal + (diagonal == 0)
    variances = (torch.linalg.solve_ex(gram, jacobian).result * jacobian).sum(1)
    return (weights @ (variances + (utility.cells(starts.theta) - fit.cells) ** 2)).sqrt()
