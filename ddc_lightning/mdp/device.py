"""The device for the heavy arithmetic: the fixed points, and a network's steps.

Those two move their inputs there and their results back, so all else stays on the CPU.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch

_CPU = torch.device("cpu")
_DEVICE: ContextVar[torch.device] = ContextVar("device")


def work_device() -> torch.device:
    return _DEVICE.get(_CPU)


@contextmanager
def working_on(device: torch.device) -> Iterator[None]:
    token = _DEVICE.set(device)
    try:
        yield
    finally:
        _DEVICE.reset(token)
