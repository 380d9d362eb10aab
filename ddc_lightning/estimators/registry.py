"""The estimators by name."""

from typing import Any

from ddc_lightning.estimators.base import Estimator
from ddc_lightning.estimators.ccp import CCP, SC
from ddc_lightning.estimators.iterated import Iterated
from ddc_lightning.estimators.mpec import MPEC
from ddc_lightning.estimators.nfxp import NFXP
from ddc_lightning.estimators.oufxp import OUFXP
from ddc_lightning.estimators.ufxp import UFXP
from ddc_lightning.mdp.errors import look_up

ESTIMATORS: dict[str, Any] = {
    kind.name: kind for kind in (Iterated, UFXP, OUFXP, NFXP, CCP, SC, MPEC)
}


def as_estimator(estimator: Estimator | str | dict[str, Any]) -> Estimator:
    """Accept an instance, a name, or a mapping of `name` and settings."""
    if isinstance(estimator, Estimator):
        return estimator
    kind, settings = look_up("estimator", estimator, ESTIMATORS)
    return kind(**settings)
