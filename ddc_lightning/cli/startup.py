"""Start a command's process quickly. A library must not do these things to its caller's."""

import gc
import os
import sys
from importlib import import_module
from types import ModuleType
from typing import Any

_SPINS = "2000"


def tune_process() -> None:
    """Let idle OpenMP threads sleep soon. While they spin, two runs at once starve each other.

    Also ask for large pages, or fresh memory costs as much as the arithmetic done in it.
    """
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", _SPINS)
        os.environ.setdefault("KMP_BLOCKTIME", "1")


class _Deferred(ModuleType):
    """Stands in for a module, which it loads when it is asked for more than it was given."""

    def __init__(self, name: str, **given: Any) -> None:
        super().__init__(name)
        vars(self).update(given)
        parent, _, last = name.rpartition(".")
        self._places = (sys.modules, name), (vars(import_module(parent)), last)
        if name not in sys.modules:
            for table, key in self._places:
                table[key] = self

    def withdraw(self) -> None:
        for table, key in self._places:
            if table.get(key) is self:
                del table[key]

    def __getattr__(self, name: str) -> Any:
        if name in ("__path__", "__file__") and sys.modules.get(self.__name__) is self:
            raise AttributeError(name)
        self.withdraw()
        return getattr(import_module(self.__name__), name)


class _Compiled(type):
    def __instancecheck__(cls, instance: Any) -> bool:
        compiler = sys.modules.get("torch._dynamo")
        return compiler is not None and isinstance(instance, compiler.OptimizedModule)


def import_lightning() -> None:
    """Leave out torch's compiler and SciPy's signal processing, which are half of the time.

    Lightning wants of the first a class to test against and a decorator that turns it off, and
    torchmetrics checks the second for one name. Both load as usual if anything uses them later.
    """
    if "lightning" in sys.modules:
        return
    gc.disable()  # imports make millions of objects, and no garbage
    deferred = [
        _Deferred("scipy.signal", hamming=None),
        _Deferred(
            "torch._dynamo",
            OptimizedModule=_Compiled("OptimizedModule", (), {}),
            disable=lambda function=None, *_, **__: function or (lambda later: later),
        ),
    ]
    try:
        import_module("lightning")
        import_module("ddc_lightning.training.fit")
    finally:
        for module in deferred:
            module.withdraw()
        gc.freeze()
        gc.enable()
