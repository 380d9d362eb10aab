"""A user's own `torch.nn.Module` as a utility."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn
from torch.func import functional_call, jacfwd
from torch.overrides import TorchFunctionMode

from ddc_lightning.errors import InputError
from ddc_lightning.mdp.tensors import FLOAT, as_tensor
from ddc_lightning.utility.base import Utility
from ddc_lightning.utility.layout import Layout

_SPREAD = 0.3
_FEW_PARAMETERS = 30


class _InFloat64(TorchFunctionMode):
    """Turns the float32 that a module's `forward` asks for, or gets by default, into float64."""

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        def widened(value: Any) -> Any:
            if isinstance(value, Tensor):
                return value.double() if value.dtype == torch.float32 else value
            return FLOAT if value is torch.float32 else value

        func = Tensor.double if func is Tensor.float else func
        options = {name: widened(value) for name, value in (kwargs or {}).items()}
        return widened(func(*map(widened, args), **options))


class ModuleUtility(Utility):
    """Wraps a float64 copy of a module whose `forward()` returns (X, A) utilities.

    Scalars and vectors that the module holds directly are reported by name. The parameters of
    its submodules, and matrices, are weights, to which `ridge` applies. The first start is the
    module's present state, and the others are random draws around it.

    Examples:
        >>> class Wear(nn.Module):
        ...     def __init__(self):
        ...         super().__init__()
        ...         self.power = nn.Parameter(torch.tensor(1.0))
        ...
        ...     def forward(self):
        ...         keep = -(torch.arange(1.0, 4.0) ** self.power)
        ...         return torch.stack([keep, torch.full((3,), -2.0)], 1)
        >>> list(ModuleUtility(Wear()).layout.scalars)
        ['power']

    A `parametric` module is fitted to a zero gradient, and its best start is the estimate. Any
    other is treated as a network. By default it is parametric with at most 30 values and no ridge.
    """

    def __init__(
        self, module: nn.Module, ridge: float = 0.0, parametric: bool | None = None
    ) -> None:
        self._module = copy.deepcopy(module).double().eval()
        for part in self._module.modules():  # `double` passes over plain tensor attributes
            for name, value in vars(part).items():
                if isinstance(value, Tensor) and value.is_floating_point():
                    setattr(part, name, value.double())
        trained = {n: p.detach() for n, p in self._module.named_parameters() if p.requires_grad}
        if not trained:
            raise InputError("The utility module has no trainable parameters.")
        self._shapes = {name: value.shape for name, value in trained.items()}
        self._first = torch.cat([value.flatten() for value in trained.values()])
        labels = [label for name, value in trained.items() for label in _labels(name, value)]
        self._named = torch.tensor([label is not None for label in labels])
        try:
            with _InFloat64():
                output = self._module()
        except TypeError as error:
            raise InputError(
                f"A utility module's forward() must take no arguments ({error}). Keep its inputs "
                "in buffers."
            ) from error
        output = as_tensor("The utility module's output", output)
        if output.ndim != 2:
            raise InputError(
                f"A utility module must return (states, actions), not {tuple(output.shape)}."
            )
        names = [label for label in labels if label is not None]
        size = output.numel()
        self.layout = Layout(
            (output.shape[0], output.shape[1]),
            sparse.eye_array(size, size + len(names), format="csr"),
            {name: size + position for position, name in enumerate(names)},
        )
        self.linear = torch.zeros_like(self._named)
        self.ridge = ridge * (~self._named).to(FLOAT)
        small = not self.ridge.any() and len(self._first) <= _FEW_PARAMETERS
        self.is_parametric = small if parametric is None else parametric

    def state_dict(self, theta: Tensor) -> dict[str, Tensor]:
        """Return one start's (p,) values under the module's names, for `load_state_dict`."""
        parts = theta.split([shape.numel() for shape in self._shapes.values()])
        return {
            name: part.reshape(self._shapes[name])
            for name, part in zip(self._shapes, parts, strict=True)
        }

    def initial(self, generator: np.random.Generator, start: int) -> Tensor:
        noise = torch.from_numpy(generator.standard_normal(len(self._first))).to(self._first)
        return self._first + (start > 0) * _SPREAD * (1 + self._first.abs()) * noise

    def _cells(self, theta: Tensor) -> Tensor:
        values = self.state_dict(theta)
        with _InFloat64():
            utilities = functional_call(self._module, values)
        return torch.cat([utilities.flatten(), theta[self._named]])

    def cells(self, theta: Tensor) -> Tensor:
        return torch.stack([self._cells(row) for row in theta])

    def jacobian(self, theta: Tensor, out: Tensor) -> None:
        for row, block in zip(theta, out, strict=True):
            try:
                block.copy_(jacfwd(self._cells)(row).T)
            except RuntimeError:  # an operation without forward-mode or batching support
                block.copy_(torch.autograd.functional.jacobian(self._cells, row).T)


def _labels(name: str, value: Tensor) -> list[str | None]:
    if "." in name or value.ndim > 1:
        return [None] * value.numel()
    return [name] if value.numel() == 1 else [f"{name}[{k}]" for k in range(len(value))]


def as_utility(utility: object) -> Utility:
    if isinstance(utility, nn.Module):
        return ModuleUtility(utility)
    if not isinstance(utility, Utility):
        raise InputError(
            "utility must be a LinearUtility, a NetworkUtility, a sum of them or a "
            f"torch.nn.Module, not {type(utility).__name__}. Wrap an array in LinearUtility."
        )
    return utility
