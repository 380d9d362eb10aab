"""Fit on a mock GPU and on the CPU, and print both. A device is registered for a whole process.

Like a GPU's, the mock's tensors refuse NumPy, and refuse to meet those of the CPU.
"""

import json
import warnings
from collections import Counter

import numpy as np
import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

import ddc_lightning as ddc
from ddc_lightning.mdp.device import working_on
from ddc_lightning.mdp.solvers import PolicySolver

_setup_privateuseone_for_python_backend("mock")
MOCK, USED = torch.device("mock:0"), Counter()
INDEXING = ("index", "index_put", "index_put_", "_index_put_impl_")


class OnMock(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, inner):
        layout = {"strides": inner.stride(), "storage_offset": inner.storage_offset()}
        outer = cls._make_wrapper_subclass(
            cls, inner.shape, dtype=inner.dtype, device=MOCK, **layout
        )
        outer.held = inner
        return outer

    def tolist(self):
        return self.held.tolist()

    def __repr__(self):
        return f"OnMock({self.held})"

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return dispatch(operation, args, kwargs or {})


def dispatch(operation, args, kwargs):
    name = operation.overloadpacket.__name__
    tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
    there = any(isinstance(x, OnMock) for x in tensors)
    if there and name != "copy_":
        # A GPU's tensor may be indexed by the CPU's, and may meet its single numbers.
        meeting = [args[0], *args[2:3]] if name in INDEXING else tensors
        if not isinstance(args[0], OnMock) and name in INDEXING:
            raise RuntimeError("A tensor on the CPU is indexed by one on the device.")
        if any(not isinstance(x, OnMock) and x.ndim for x in meeting):
            raise RuntimeError(f"{name} has tensors on two devices.")
    if kwargs.get("device") is not None:
        there, kwargs = kwargs["device"].type == "mock", kwargs | {"device": torch.device("cpu")}
    USED[name] += there
    outer = {id(getattr(x, "held", x)): x for x in tensors}
    args, kwargs = tree_map(lambda x: getattr(x, "held", x), (args, kwargs))

    def wrapped(x):
        if not isinstance(x, torch.Tensor):
            return x
        return outer[id(x)] if id(x) in outer else OnMock(x) if there else x

    return tree_map(wrapped, operation(*args, **kwargs))


class Mock(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return dispatch(operation, args, kwargs or {})


def tensor(values, device=None, plain=torch.tensor, **options):
    """Torch's own would ask the device for memory, out of the mock's sight."""
    return plain(values, **options).to(device)


torch.tensor = tensor


class Accelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


def fit(data, on_mock, **options):
    trainer = {"accelerator": "auto", "strategy": SingleDeviceStrategy(MOCK, Accelerator())}
    options = {"starts": 2, "trainer": trainer if on_mock else None} | options
    return ddc.estimate(data, **options).cells


def duals(kernel, on_mock, columns):
    generator = torch.Generator().manual_seed(0)
    policy = torch.rand(kernel.n_states, kernel.n_actions, generator=generator).double().softmax(1)
    weights = torch.randn(kernel.n_states, columns, generator=generator).double()
    with working_on(MOCK if on_mock else torch.device("cpu")):
        return PolicySolver(kernel, policy, 0.95).dual(weights)


def factored(*sizes):
    draw = np.random.default_rng(0).dirichlet
    outer = ddc.Factor(["a"], draw(np.ones(sizes[0]), sizes[0]))
    inner = ddc.Factor(["a", "b", "action"], draw(np.ones(sizes[1]), (*sizes, 2)))
    return ddc.FactoredTransitions({"a": outer, "b": inner}, 2)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    store = ddc.InventoryDataModule(observations=20_000, holdout=0.1)
    few = {"name": "trust", "max_iterations": 2}
    dense = ddc.DenseTransitions(np.random.default_rng(0).dirichlet(np.ones(30), (2, 30)))
    ending = ddc.Problem(dense, np.ones((30, 2)), 0.9, ends=np.full((30, 2), 0.1)).transitions
    banded = ddc.InventoryDataModule(scale=4).store.true_kernel()
    monotone = ddc.Architecture(hidden=(3,), form="monotone")
    jobs = {
        "network": lambda on: fit(store, on, utility=ddc.Architecture(hidden=(3,))),
        "exact Hessian": lambda on: fit(
            store, on, utility=monotone, estimator="ufxp", optimizer=few
        ),
        "dense, with ends": lambda on: duals(ending, on, 3),
        "block LU": lambda on: duals(banded, on, 200),
        "block-Jacobi": lambda on: duals(factored(40, 100), on, 8),
        "two grids": lambda on: duals(factored(40, 100), on, 1),
    }
    report = {}
    for name, job in jobs.items():
        expected = job(False)
        USED.clear()
        with Mock():
            found = job(True)
        error = float((found - expected).abs().max())
        report[name] = {"error": error, "used": sorted(+USED)}
    print(json.dumps(report))
