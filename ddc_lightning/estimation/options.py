"""The settings of one estimation, checked before any work begins."""

from dataclasses import asdict, dataclass, replace
from typing import Any

from ddc_lightning.errors import InputError, require_choice, require_count
from ddc_lightning.estimators.base import Estimator, Search
from ddc_lightning.estimators.kernel_error import TRANSITION_ERRORS
from ddc_lightning.estimators.registry import ESTIMATORS, as_estimator
from ddc_lightning.estimators.starts import ENSEMBLE_RULES
from ddc_lightning.inference.infer import ERRORS
from ddc_lightning.limits import require_within
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.optimizers.registry import OptimizerChoice, checked_optimizer
from ddc_lightning.storage.cache import Cache
from ddc_lightning.utility.base import Utility

REPLICATES, NETWORK_STARTS = 200, 21


@dataclass(frozen=True)
class Options:
    """See `estimate` for their meaning."""

    estimator: Estimator
    optimizer: dict[str, Any]
    starts: int | None = None
    seed: int = 0
    ensemble: str | None = None
    errors: str = "expected"
    replicates: int | None = None
    estimate_beta: bool = False
    types: int = 1
    transition_error: str | None = None
    derived: dict[str, str] | None = None
    elasticities: list[str] | None = None

    @classmethod
    def checked(
        cls,
        estimator: Estimator | str | dict[str, Any],
        optimizer: OptimizerChoice | None,
        moments: int | None,
        **others: Any,
    ) -> "Options":
        for name in others:
            require_choice("setting", name, cls.__dataclass_fields__)
        method: Any = as_estimator(estimator)
        if moments is not None:
            if not hasattr(method, "moments"):
                raise InputError(f"{method.name} has no moments. Leave that setting out.")
            method = replace(method, moments=moments)
        valid = method.optimizers
        search = checked_optimizer(optimizer or (valid[0] if valid else "lm"))
        if valid and search["name"] not in valid:
            raise InputError(
                f"The {method.name} estimator cannot work with optimizer={search['name']}. "
                f"Use optimizer={' or '.join(valid)}."
            )
        return cls(method, search, **others)

    def __post_init__(self) -> None:
        require_count("starts", 1 if self.starts is None else self.starts)
        require_count("seed", self.seed, minimum=0)
        require_count("replicates", 2 if self.replicates is None else self.replicates, minimum=2)
        require_choice("value of estimate_beta", self.estimate_beta, (True, False))
        require_count("types", self.types)
        for name in ("starts", "replicates"):
            require_within(name, getattr(self, name) or 1)
        require_choice("kind of errors", self.errors, ERRORS)
        if self.transition_error is not None:
            require_choice("transition_error", self.transition_error, TRANSITION_ERRORS)
        if self.ensemble is not None:
            require_choice("ensemble rule", self.ensemble, ENSEMBLE_RULES)
        if self.types > 1 and self.errors in ("bhhh", "cluster"):
            raise InputError(
                f"errors={self.errors} would ignore that the types are estimated. With types, use "
                "errors=expected, full_bootstrap or none."
            )
        if self.estimate_beta and not self.estimator.estimates_beta:
            able = [name for name, kind in ESTIMATORS.items() if kind.estimates_beta]
            raise InputError(
                f"{self.estimator.name} takes beta as given. To estimate it, use {', '.join(able)}."
            )

    def suited_to(self, problem: Problem, usual: str | None) -> "Options":
        """Settle what depends on the data, whose own `usual` transition_error may be given."""
        if self.transition_error in ("joint", "two_step") and problem.laws is None:
            raise InputError(
                f"transition_error={self.transition_error} needs to know how the transitions were "
                "estimated, and this problem does not say. Use a study, give Problem its laws, or "
                "set transition_error=ignore."
            )
        chosen = self.transition_error or usual or ("joint" if problem.laws else "ignore")
        # A weighted likelihood is not the sample's, so only a sandwich over units is right.
        survey = problem.panel is not None and problem.panel.survey and self.types == 1
        errors = "cluster" if survey and self.errors in ("expected", "bhhh") else self.errors
        return replace(self, transition_error=chosen, errors=errors)

    def without_bootstrap(self) -> "Options":
        return replace(self, errors="expected") if "bootstrap" in self.errors else self

    def search(self, utility: Utility, cache: Cache) -> Search:
        numbers = range(self.starts or (1 if utility.is_linear else NETWORK_STARTS))
        if self.ensemble == "weighted" and utility.ladder is None:
            raise InputError("ensemble=weighted needs a network with model.ridge=auto.")
        network = "better_half" if utility.ladder is None else "weighted"
        ensemble = self.ensemble or ("best" if utility.is_parametric else network)
        return Search(
            numbers, self.optimizer, ensemble, self.seed, cache, not self.starts and self.types == 1
        )

    def to_tree(self) -> dict[str, Any]:
        tree = asdict(self)
        return tree | {"estimator": {"name": self.estimator.name, **tree["estimator"]}}
