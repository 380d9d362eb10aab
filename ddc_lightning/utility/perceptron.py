"""A small multilayer perceptron on fixed inputs, for a batch of weight vectors at once."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

Elementwise = Callable[[Tensor], Tensor]


def _step(signal: Tensor) -> Tensor:
    return (signal > 0).to(signal.dtype)


def _tanh_slope(signal: Tensor) -> Tensor:
    return 1 - signal.tanh() ** 2


# Each activation with its derivative. Lambdas could not be sent to another process.
ACTIVATIONS: dict[str, tuple[Elementwise, Elementwise]] = {
    "softplus": (partial(functional.softplus, threshold=36), torch.sigmoid),
    "relu": (torch.relu, _step),
    "tanh": (torch.tanh, _tanh_slope),
}


class Perceptron:
    """Maps (S, p) weights to the (S, N) outputs at the N columns of `features`.

    A weight vector holds each layer's matrix, row by row, and then its biases.
    """

    def __init__(self, features: Tensor, hidden: Sequence[int], activation: str) -> None:
        self.features = features
        self._activate, self._slope = ACTIVATIONS[activation]
        self._shapes = [(n_out, n_in) for n_in, n_out in pairwise([len(features), *hidden, 1])]
        self._sizes = [n for n_out, n_in in self._shapes for n in (n_out * n_in, n_out)]
        self.n_parameters = sum(self._sizes)

    def initial(self, generator: np.random.Generator) -> Tensor:
        """Draw Kaiming-uniform weights, and biases within 1 / √inputs."""
        parts = []
        for n_out, n_in in self._shapes:
            parts.append(generator.uniform(-1, 1, n_out * n_in) * math.sqrt(6 / n_in))
            parts.append(generator.uniform(-1, 1, n_out) / math.sqrt(n_in))
        return torch.from_numpy(np.concatenate(parts))

    def _layers(self, theta: Tensor) -> list[tuple[Tensor, Tensor]]:
        parts = theta.split(self._sizes, -1)
        return [
            (parts[2 * k].unflatten(-1, shape), parts[2 * k + 1][..., None])
            for k, shape in enumerate(self._shapes)
        ]

    def __call__(self, theta: Tensor) -> Tensor:
        signal = self.features.to(theta).expand(len(theta), -1, -1)
        for depth, (weight, bias) in enumerate(self._layers(theta)):
            signal = torch.baddbmm(bias, weight, self._activate(signal) if depth else signal)
        return signal[:, 0]

    def jacobian(self, theta: Tensor, out: Tensor, scale: Elementwise) -> Tensor:
        """Write into `out` the (S, p, N) derivatives times `scale(outputs)`. Return the outputs.

        By hand, because one backward sweep then serves all N outputs.
        """
        layers = self._layers(theta.to(out.dtype))
        inputs, slopes = [self.features.to(out).expand(len(theta), -1, -1)], []
        for weight, bias in layers[:-1]:
            signal = torch.baddbmm(bias, weight, inputs[-1])
            inputs.append(self._activate(signal))
            slopes.append(self._slope(signal))
        blocks = out.split(self._sizes, 1)
        outputs = torch.baddbmm(layers[-1][1], layers[-1][0], inputs[-1])[:, 0]
        delta = scale(outputs)[:, None]
        for depth in reversed(range(len(layers))):
            weights = blocks[2 * depth].unflatten(1, self._shapes[depth])
            torch.mul(delta[:, :, None], inputs[depth][:, None], out=weights)
            blocks[2 * depth + 1].copy_(delta)
            if depth:
                delta = torch.bmm(layers[depth][0].mT, delta).mul_(slopes[depth - 1])
        return outputs
