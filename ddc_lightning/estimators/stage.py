"""A stage: an objective, and the starts to minimize it from."""

from collections import Counter
from collections.abc import Generator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar

from torch import Tensor

from ddc_lightning.estimators.objective import Criterion
from ddc_lightning.estimators.starts import Starts
from ddc_lightning.mdp.ledger import Ledger

if TYPE_CHECKING:
    from ddc_lightning.estimators.base import Model


@dataclass
class Effort:
    """What a stage has cost so far, over all the processes that worked on it."""

    seconds: float = 0.0
    steps: int = 0
    ledger: Ledger = field(default_factory=Ledger)

    def to_tree(self) -> dict[str, Any]:
        ledger = vars(self.ledger) | {"lanes": [list(pair) for pair in self.ledger.lanes.items()]}
        return vars(self) | {"ledger": ledger}

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> "Effort":
        ledger = tree["ledger"] | {"lanes": Counter(dict(tree["ledger"]["lanes"]))}
        return cls(tree["seconds"], tree["steps"], Ledger(**ledger))


@dataclass(eq=False)
class Stage:
    """The starts with these `numbers` begin at the (S, p) `initial` values.

    Whoever runs the stage fills in `starts` and `effort`, and lets go of the criterion, which can
    be large. The estimator may then note the log-likelihood there, and whether it kept the step.
    """

    name: str
    model: "Model"
    criterion: Criterion | None
    numbers: Tensor
    initial: Tensor
    starts: Starts | None = None
    effort: Effort = field(default_factory=Effort)
    log_likelihood: float = float("nan")
    kept: bool = True

    @property
    def title(self) -> str:
        return self.model.prefix + self.name


class Stopped(Exception):
    """Raised inside a sequence of stages when no more of them will be run."""


Outcome = TypeVar("Outcome")
# Yields each stage, is sent the starts at its end, and returns an outcome.
Stages = Generator[Stage, Starts, Outcome]
