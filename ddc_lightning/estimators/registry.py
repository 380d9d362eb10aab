"""The estimators by name."""

from dataclasses import fields
from typing import Any

from ddc_lightning.errors import look_up
from ddc_lightning.estimators.base import Estimator
from ddc_lightning.estimators.ccp import CCP, SC
from ddc_lightning.estimators.iterated import Iterated
from ddc_lightning.estimators.mpec import MPEC
from ddc_lightning.estimators.nfxp import NFXP
from ddc_lightning.estimators.oufxp import OUFXP
from ddc_lightning.estimators.ufxp import UFXP

ESTIMATORS: dict[str, Any] = {
    kind.name: kind for kind in (Iterated, UFXP, OUFXP, NFXP, CCP, SC, MPEC)
}


def as_estimator(estimator: Estimator | str | dict[str, Any]) -> Estimator:
    """Accept an instance, a name, or a mapping of `name` and settings."""
    if isinstance(estimator, Estimator):
        return estimator
    # An experiment's projections must not stop it from running an estimator that has none.
    kind, settings = look_up("estimator", estimator, ESTIMATORS, inherited=UFXP)
    own = {field.name for field in fields(kind)}
    return kind(**{key: value for key, value in settings.items() if key in own})
