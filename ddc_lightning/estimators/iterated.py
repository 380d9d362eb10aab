"""UFXP, and then rounds of optimal weights until the likelihood settles."""

from dataclasses import dataclass, replace

import torch

from ddc_lightning.errors import require_count
from ddc_lightning.estimators.base import Fit, Model
from ddc_lightning.estimators.oufxp import OUFXP
from ddc_lightning.estimators.rounds import DIRECTIONS, ROUGH, rounds
from ddc_lightning.estimators.stage import Stages
from ddc_lightning.estimators.starts import Starts
from ddc_lightning.estimators.ufxp import UFXP, with_kernel

_MANY_STATES = 20_000
_FIRST_SLACK = 50.0


@dataclass(frozen=True)
class Iterated(UFXP):
    """Args:
    rounds: the most rounds to take. By default 200 for a parametric utility, else 12.
    directions: the size of the basis when the cells are too many to use them all.
    continued: how many of the best UFXP starts go on to the rounds.
    """

    rounds: int | None = None
    directions: int = DIRECTIONS
    continued: int = 21

    name = "iterated"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("estimator.rounds", 1 if self.rounds is None else self.rounds)
        require_count("estimator.directions", self.directions)
        require_count("estimator.continued", self.continued)

    def stages(self, model: Model, warm: Starts | None = None) -> Stages[Fit]:
        utility, problem = model.utility, model.problem
        # A few parameters need only a rough start, and the rounds then move the kernel with them.
        rough = replace(model, transition_error="ignore") if utility.is_parametric else model
        rough = replace(rough, search=replace(model.search, slack=_FIRST_SLACK))
        large = problem.n_states > _MANY_STATES or problem.transitions.recurrent is not None
        simple = large and utility.is_linear and utility.layout.beta_cell is None
        if simple and problem.beta == 0:  # the likelihood is concave, so any start will do
            fit = model.combine(warm or _at_zero(model))
        elif simple:
            fit = yield from OUFXP().stages(rough, warm)  # it needs a dual for each term, not m
        else:
            fit = yield from self.first_step(rough, warm)
        fit = with_kernel(model.combine(fit.starts.best(self.continued), fit.moments))
        fit = replace(fit, moments=None)
        may_add = model.search.may_add and warm is None
        return (yield from rounds(fit, self.rounds, self.directions, may_add=may_add))

    def _tolerance(self, model: Model) -> float:
        """A network's first step is only a start, and a large model's duals take the most time."""
        rough = model.problem.n_states > _MANY_STATES and not model.utility.is_parametric
        return ROUGH if rough else super()._tolerance(model)

    def _check_count(self, model: Model, n_moments: int) -> None:
        if model.problem.transitions.recurrent is None:  # else the rounds have far more moments
            super()._check_count(model, n_moments)


def _at_zero(model: Model) -> Starts:
    numbers = torch.tensor(model.search.numbers)
    theta = model.utility.bounded(
        model.problem.counts.new_zeros(len(numbers), model.utility.n_parameters)
    )
    return Starts(numbers, theta, theta.new_zeros(len(numbers)), 0 * numbers, 0 * numbers)
