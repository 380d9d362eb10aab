"""Use the cores through a few long tasks, each on one thread.

OpenMP's threads meet after every operation. Short operations gain little from that, and crawl if
another program holds a core. Here they meet once, and a thread that waits is asleep.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from threading import local
from typing import Any, TypeVar

import numpy as np
import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor

Part = TypeVar("Part")
Outcome = TypeVar("Outcome")

_WORTH_NUMPY = 100_000  # multiplications in one matrix product
_WORTH_SHARING = 1_000_000  # entries in two stacks of matrices
_HERE = local()  # `cores`: how many this thread may share out. It is set only on one thread.


@cache
def _libraries() -> Any:
    """torch.set_num_threads would not do: MKL's batched LU can hang once it has been called."""
    return ThreadpoolController()


def n_cores() -> int:
    return getattr(_HERE, "cores", None) or torch.get_num_threads()


@contextmanager
def one_thread() -> Iterator[None]:
    """Run each operation on one thread, and keep the other cores for `shared_out`."""
    if hasattr(_HERE, "cores"):
        yield
        return
    _HERE.cores = torch.get_num_threads()
    try:
        with _libraries().limit(limits=1):
            yield
    finally:
        del _HERE.cores


def _begin_worker() -> None:
    torch.get_num_threads()  # a thread's first use of torch would undo the next line
    _libraries().select(user_api="openmp").limit(limits=1)  # it holds for this thread alone
    _HERE.cores = 1


@cache
def _workers(count: int, process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads, and needs its own."""
    return ThreadPoolExecutor(count, initializer=_begin_worker)


def shared_out(work: Callable[[Part], Outcome], parts: Sequence[Part]) -> list[Outcome]:
    """Do the work on each part. It runs without autograd, and must not depend on the order."""
    if len(parts) < 2:
        return [work(part) for part in parts]
    queue, outcomes = list(enumerate(parts))[::-1], {}
    inference = torch.is_inference_mode_enabled()

    def drain() -> None:
        try:
            with torch.inference_mode(inference), torch.no_grad():
                while taken := _taken(queue):
                    outcomes[taken[0]] = work(taken[1])
        finally:
            queue.clear()

    with one_thread():
        cores, _HERE.cores = _HERE.cores, 1
        helpers = [
            _workers(cores - 1, os.getpid()).submit(drain)
            for _ in range(min(cores, len(parts)) - 1)
        ]
        try:
            drain()
        finally:
            _HERE.cores = cores
            wait(helpers)
    for helper in helpers:
        helper.result()
    return [outcomes[number] for number in range(len(parts))]


def _taken(queue: list[tuple[int, Part]]) -> tuple[int, Part] | None:
    try:
        return queue.pop()
    except IndexError:
        return None


def product(left: Tensor, right: Tensor, out: Tensor | None = None) -> Tensor:
    """Return left @ right.

    On one thread it uses NumPy's BLAS, since torch's can run at half the speed on AMD's cores.
    Large stacks of matrices are shared out, so that they use it too.
    """
    if left.ndim > 2 == right.ndim and out is None:
        return product(left.flatten(0, -2), right).unflatten(0, left.shape[:-1])
    large = left.shape[-2] * left.shape[-1] * right.shape[-1] >= _WORTH_NUMPY
    suits = large and left.is_cpu and _plain(left) and _plain(right)
    if not suits or left.requires_grad or right.requires_grad:
        return torch.matmul(left, right, out=out)
    if not hasattr(_HERE, "cores"):
        stacks = left.ndim == right.ndim == 3 and len(left) == len(right) > 1
        if not (stacks and left.numel() + right.numel() >= _WORTH_SHARING):
            return torch.matmul(left, right, out=out)
        out = left.new_empty(*left.shape[:2], right.shape[2]) if out is None else out
        parts = zip(*(stack.chunk(n_cores()) for stack in (left, right, out)), strict=True)
        with one_thread():
            shared_out(lambda part: product(*part), list(parts))
        return out
    with np.errstate(all="ignore"):
        arrays = left.numpy(), right.numpy()
        return torch.from_numpy(np.matmul(*arrays, out=None if out is None else out.numpy()))


def _plain(matrices: Tensor) -> bool:
    """Whether BLAS can read them in place. If not, NumPy may fall back on a slow loop."""
    (rows, columns), (down, across) = matrices.shape[-2:], matrices.stride()[-2:]
    return (across == 1 and down >= columns) or (down == 1 and across >= rows)
