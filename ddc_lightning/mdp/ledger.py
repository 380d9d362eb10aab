"""Count fixed points as the solvers run.

The workload is their number. The span is the longest chain that had to be solved in sequence:
right-hand sides solved together count once, and starts run side by side, each in its own lane.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field


@dataclass
class Ledger:
    workload: int = 0
    shared_span: int = 0
    lanes: Counter[int] = field(default_factory=Counter)

    @property
    def span(self) -> int:
        return self.shared_span + max(self.lanes.values(), default=0)

    def __add__(self, other: "Ledger") -> "Ledger":
        return Ledger(*(mine + vars(other)[name] for name, mine in vars(self).items()))


_ledger: ContextVar[Ledger | None] = ContextVar("ledger", default=None)
_lane: ContextVar[int | None] = ContextVar("lane", default=None)


def record(n_fixed_points: int) -> None:
    ledger, start = _ledger.get(), _lane.get()
    if ledger is None:
        return
    ledger.workload += n_fixed_points
    if start is None:
        ledger.shared_span += 1
    else:
        ledger.lanes[start] += 1


@contextmanager
def counting(ledger: Ledger | None = None) -> Iterator[Ledger]:
    """Count into this ledger, or a new one. An enclosing one sees nothing of what is inside."""
    ledger = ledger or Ledger()
    token = _ledger.set(ledger)
    try:
        yield ledger
    finally:
        _ledger.reset(token)


@contextmanager
def counted_as(n_fixed_points: int) -> Iterator[None]:
    """Count the work inside as one batch, whatever steps or column blocks it takes."""
    with counting():
        yield
    record(n_fixed_points)


@contextmanager
def lane(start: int) -> Iterator[None]:
    token = _lane.set(start)
    try:
        yield
    finally:
        _lane.reset(token)
