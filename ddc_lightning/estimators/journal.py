"""What happens in one estimation, besides the estimate."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from time import perf_counter

from ddc_lightning.estimators.stage import Stage
from ddc_lightning.mdp.ledger import Ledger, counting


@dataclass(eq=False)
class Journal:
    """`announce` tells what is under way. `seconds` and `ledger` count the work between stages."""

    announce: Callable[[str], None] = lambda task: None
    warnings: list[str] = field(default_factory=list)
    stages: list[Stage] = field(default_factory=list)
    seconds: float = 0.0
    ledger: Ledger = field(default_factory=Ledger)
    duals_from_cache: bool = False

    @contextmanager
    def solving(self, task: str) -> Iterator[None]:
        self.announce(task)
        began = perf_counter()
        with counting(self.ledger):
            yield
        self.seconds += perf_counter() - began
