"""EM on the structural likelihood of latent types, whose M-step is each type's own rounds."""

from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from ddc_lightning.errors import ConvergenceError, InputError
from ddc_lightning.estimators.base import Fit, Model
from ddc_lightning.estimators.kernel_error import moved
from ddc_lightning.estimators.rounds import rounds
from ddc_lightning.estimators.stage import Stages
from ddc_lightning.inference.mixture_likelihood import (
    PURPOSE,
    MixtureLikelihood,
    first_state_design,
)
from ddc_lightning.inference.uncertainty import require_panel
from ddc_lightning.mdp.problem import Problem

FEWEST_UNITS = 2  # in a type, in expectation
_MOST_STEPS = {True: 60, False: 15}  # for a parametric utility, and for a network
_SETTLED = {True: 1e-5, False: 0.5}  # what a further step may promise, in log-likelihood
_DIGITS = 12  # of a posterior, so that a type that never makes some choice is seen to
_FORESIGHT = 27  # Newton steps that look ahead for the next posterior


@dataclass(frozen=True, eq=False)
class TypeFits:
    """Each type's fit, and the (K − 1, d) coefficients of the shares. `model` has every unit."""

    model: Model
    fits: list[Fit]
    odds: Tensor
    steps: int = 0
    settled: bool = False

    def likelihood(self, with_kernel: bool) -> MixtureLikelihood:
        design = first_state_design(self.model.problem)
        return MixtureLikelihood(self.model, self.fits, design, self.odds, with_kernel)


def problem_of_type(problem: Problem, posterior: np.ndarray, k: int) -> Problem:
    """Weight each unit by its probability of being of type k."""
    panel = require_panel(problem, PURPOSE)
    panel = replace(panel, weights=panel.weights * posterior[:, k].round(_DIGITS), survey=False)
    if panel.weights.sum() < FEWEST_UNITS:
        raise InputError(
            f"The data do not support {posterior.shape[1]} types: EM leaves one of them with fewer "
            f"than {FEWEST_UNITS} units. Lower types."
        )
    return problem.replace(counts=panel.counts(*problem.shape), panel=panel)


def refitted(
    now: TypeFits, problem: Problem, posterior: np.ndarray, label: str
) -> Stages[TypeFits]:
    """The M-step, from the present fits."""
    fits = []
    for k, fit in enumerate(now.fits):
        own = replace(fit.model, problem=problem_of_type(problem, posterior, k))
        kept = len(own.journal.warnings)
        fits.append((yield from rounds(replace(fit, model=own, is_maximum=True), label=label)))
        del own.journal.warnings[kept:]  # a later M-step may settle what this one has not
    return replace(now, model=replace(now.model, problem=problem), fits=fits)


def structural_em(now: TypeFits) -> Stages[TypeFits]:
    """Each E-step takes the posterior from ahead. If the likelihood falls, it looks less far."""
    parametric, joint = now.model.utility.is_parametric, now.model.joint
    likelihood, foresight = now.likelihood(joint), _FORESIGHT
    number = 0
    for number in range(1, _MOST_STEPS[parametric] + 1):
        ahead, before = likelihood.climbed(max(foresight, 1)), likelihood.origin.objective
        if foresight == _FORESIGHT and ahead.objective - before < _SETTLED[parametric]:
            return replace(now, steps=number - 1, settled=all(fit.converged for fit in now.fits))
        problem, seen = now.model.problem, [len(fit.model.journal.stages) for fit in now.fits]
        if not foresight:
            ahead = likelihood.origin
        elif joint:
            problem = moved(problem, likelihood.kernel @ ahead.point[likelihood.of_kernel])
        trial, fell = replace(now, odds=likelihood.odds(ahead.point)), True
        with suppress(InputError, ConvergenceError) if foresight else nullcontext():
            posterior = ahead.posterior.cpu().numpy()
            trial = yield from refitted(trial, problem, posterior, f"EM {number}, round")
            reached = trial.likelihood(joint)
            gain = reached.origin.objective - before
            if not parametric and abs(gain) < _SETTLED[False]:  # the ridge takes back the rest
                return replace(
                    trial, steps=number, settled=all(fit.converged for fit in trial.fits)
                )
            fell = foresight > 0 and gain < -_SETTLED[parametric] / 10
        if not fell:
            now, likelihood, foresight = trial, reached, min(_FORESIGHT, 3 * foresight or 1)
            continue
        foresight //= 5
        for fit, count in zip(now.fits, seen, strict=True):
            for stage in fit.model.journal.stages[count:]:
                stage.kept = False
    return replace(now, steps=number)
