"""Any estimator, with the transitions refitted if the model asks for that."""

from ddc_lightning.estimators.base import Estimator, Fit, Model
from ddc_lightning.estimators.rounds import rounds
from ddc_lightning.estimators.stage import Stages
from ddc_lightning.estimators.starts import Starts


def estimated(estimator: Estimator, model: Model, warm: Starts | None = None) -> Stages[Fit]:
    """Quadratic estimators fold the transitions' error into their moments, and need nothing here.

    The others go on by scoring the likelihood of choices and moves, as in the third step of Rust
    (1987). One that does not maximize the likelihood is then run again on that kernel.
    """
    first = yield from estimator.stages(model, warm)
    if estimator.is_quadratic or not model.joint or not first.converged:
        return first
    fit = yield from rounds(first, label="joint round")
    if first.is_maximum or not fit.converged:
        return fit
    return (yield from estimator.stages(fit.model, fit.starts))
