"""The conditional choice probability estimators, in one step or iterated."""

from dataclasses import dataclass, replace
from typing import ClassVar

from ddc_lightning.errors import InputError, require_count
from ddc_lightning.estimators.base import Estimator, Fit, Model
from ddc_lightning.estimators.pseudo_likelihood import LinearPseudoLikelihood, PseudoLikelihood
from ddc_lightning.estimators.stage import Stages
from ddc_lightning.estimators.starts import Starts

_SETTLED = 1e-9  # the largest change in a probability


@dataclass(frozen=True)
class CCP(Estimator):
    """Args:
    iterate: replace the first-stage policy by the fitted one until it settles. This is nested
        pseudo-likelihood (NPL), which ends at a stationary point of the likelihood.
    rounds: the most rounds to take when iterating.
    """

    iterate: bool = False
    rounds: int = 100

    name = "ccp"
    relative: ClassVar[bool] = False

    def __post_init__(self) -> None:
        require_count("estimator.rounds", self.rounds)
        if not isinstance(self.iterate, bool):
            raise InputError(f"estimator.iterate must be true or false, not {self.iterate!r}.")

    def stages(self, model: Model, warm: Starts | None = None) -> Stages[Fit]:
        problem, utility = model.problem, model.utility
        kind = LinearPseudoLikelihood if utility.is_linear else PseudoLikelihood
        policy, starts = problem.ccp, warm
        for number in range(1, self.rounds + 1):
            with model.journal.solving("Valuing the choice probabilities"):
                criterion = kind(problem, utility.layout, policy, self.relative)
            stage = self.name if number == 1 else f"round {number}"
            starts = yield model.stage(stage, criterion, starts)
            fit = model.combine(starts)
            if not self.iterate:
                return fit
            response = criterion.evaluate(fit.cells, None).policy
            if utility.is_parametric:
                settled = (response - policy).abs().max() < _SETTLED
            else:  # a network's starts creep for ever, so ask only for a small χ² distance
                distances = ((response - policy) ** 2 / (response + policy)).nansum(1)
                distance = 2 * problem.fit_counts.sum(1) @ distances
                settled = distance < 0.5 + 0.005 * starts.objective[fit.members].median()
            if settled:
                return fit
            policy = response
        model.journal.warnings.append(
            f"The choice probabilities had not settled after round {self.rounds} of the iterated "
            f"{self.name} estimator. Raise estimator.rounds, or try estimator=nfxp."
        )
        return replace(fit, converged=False)


@dataclass(frozen=True)
class SC(CCP):
    """The strong convergence estimator: the same likelihood, from relative values."""

    name = "sc"
    relative = True
