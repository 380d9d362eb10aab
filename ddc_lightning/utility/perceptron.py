"""A small multilayer perceptron on fixed inputs, for a batch of weight vectors at once.

Layer l turns its inputs aₗ into signals zₗ = Wₗ aₗ + bₗ, and aₗ₊₁ = σ(zₗ). Every derivative comes
from δₗ, the derivative in zₗ, which one backward sweep gives for all N points together:
δₗ = σ′(zₗ) Wₗ₊₁′ δₗ₊₁.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

Elementwise = Callable[[Tensor], Tensor]


class Activation(NamedTuple):
    """σ, σ′ and σ″ / σ′. They are not lambdas, which could not be sent to another process."""

    value: Elementwise
    slope: Elementwise
    relative_bend: Elementwise


def _step(signal: Tensor) -> Tensor:
    return (signal > 0).to(signal.dtype)


def _softplus_bend(signal: Tensor) -> Tensor:
    return (-signal).sigmoid()


def _tanh_slope(signal: Tensor) -> Tensor:
    return 1 - signal.tanh() ** 2


def _tanh_bend(signal: Tensor) -> Tensor:
    return -2 * signal.tanh()


ACTIVATIONS = {
    "softplus": Activation(
        partial(functional.softplus, threshold=36), torch.sigmoid, _softplus_bend
    ),
    "relu": Activation(torch.relu, _step, torch.zeros_like),
    "tanh": Activation(torch.tanh, _tanh_slope, _tanh_bend),
}


class Perceptron:
    """Maps (S, p) weights to the (S, N) outputs at the N columns of `features`.

    A weight vector holds each layer's matrix, row by row, and then its biases.
    """

    def __init__(self, features: Tensor, hidden: Sequence[int], activation: str) -> None:
        self.features, self.activation = features, ACTIVATIONS[activation]
        self.shapes = [(n_out, n_in) for n_in, n_out in pairwise([len(features), *hidden, 1])]
        self.sizes = [n for n_out, n_in in self.shapes for n in (n_out * n_in, n_out)]
        self.n_parameters = sum(self.sizes)

    def initial(self, generator: np.random.Generator) -> Tensor:
        """Draw Kaiming-uniform weights, and biases within 1 / √inputs."""
        parts = []
        for n_out, n_in in self.shapes:
            parts.append(generator.uniform(-1, 1, n_out * n_in) * math.sqrt(6 / n_in))
            parts.append(generator.uniform(-1, 1, n_out) / math.sqrt(n_in))
        return torch.from_numpy(np.concatenate(parts))

    def layers(self, theta: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Return views of each layer's (S, out, in) matrix and (S, out, 1) biases."""
        parts = theta.split(self.sizes, -1)
        return [
            (parts[2 * k].unflatten(-1, shape), parts[2 * k + 1][..., None])
            for k, shape in enumerate(self.shapes)
        ]


class Pass:
    """The network evaluated at (S, p) weights, with all that its derivatives need."""

    def __init__(self, network: Perceptron, theta: Tensor) -> None:
        self._network, self._theta = network, theta
        self._matrices: list[Tensor] = []
        self._signals: list[Tensor] = []
        self._inputs = [network.features.to(theta).expand(len(theta), -1, -1)]
        for depth, (matrix, bias) in enumerate(network.layers(theta)):
            if depth:
                self._inputs.append(network.activation.value(self._signals[-1]))
            self._signals.append(torch.baddbmm(bias, matrix, self._inputs[-1]))
            self._matrices.append(matrix)
        self.outputs = self._signals[-1][:, 0]

    @cached_property
    def _slopes(self) -> list[Tensor]:
        return [self._network.activation.slope(signal) for signal in self._signals[:-1]]

    def _deltas(self, weights: Tensor) -> list[Tensor]:
        deltas = [weights[:, None]]
        for matrix, slope in zip(self._matrices[:0:-1], self._slopes[::-1], strict=True):
            deltas.append(torch.bmm(matrix.mT, deltas[-1]).mul_(slope))
        return deltas[::-1]

    def gradient(self, weights: Tensor) -> Tensor:
        """Return the (S, p) gradient of the outputs' sum with these (S, N) weights."""
        parts = []
        for delta, inputs in zip(self._deltas(weights), self._inputs, strict=True):
            parts += [torch.bmm(delta, inputs.mT).flatten(1), delta.sum(2)]
        return torch.cat(parts, 1)

    def jacobian(self, weights: Tensor, out: Tensor) -> None:
        """Write into `out` the (S, p, N) derivatives of the outputs, times (S, N) weights."""
        blocks = out.split(self._network.sizes, 1)
        for depth, delta in enumerate(self._deltas(weights)):
            matrix = blocks[2 * depth].unflatten(1, self._network.shapes[depth])
            torch.mul(delta[:, :, None], self._inputs[depth][:, None], out=matrix)
            blocks[2 * depth + 1].copy_(delta)

    def hessian(self, slopes: Tensor, bends: Tensor) -> Tensor:
        """Return the (S, p, p) Hessian of Σ gₙ(outputₙ), given the (S, N) values of g′ and g″.

        The gradient in layer l is Σ δₗ aₗ′. A weight of layer k ≤ l acts on it only through the
        signal of its own unit, so it is enough to follow one change for each unit, marked by a
        dot, and not one for each weight. The block is Σ (δ̇ₗ aₗ′ + δₗ ȧₗ′) ⊗ aₖ.
        """
        deltas, depth = self._deltas(slopes), len(self._matrices)
        curves = [
            self._network.activation.relative_bend(signal) * delta
            for signal, delta in zip(self._signals[:-1], deltas, strict=False)
        ] + [bends[:, None]]
        inputs = [functional.pad(a, (0, 0, 0, 1), value=1.0) for a in self._inputs]  # for the bias
        edges = [0, *accumulate(n_out * (n_in + 1) for n_out, n_in in self._network.shapes)]
        hessian = slopes.new_empty(len(slopes), edges[-1], edges[-1])
        for k in range(depth):
            signal_dots, input_dots = self._follow_units(k)
            delta_dots = curves[-1][:, None] * signal_dots[depth - 1]
            for at in reversed(range(k, depth)):
                if at < depth - 1:
                    own = curves[at][:, None] * signal_dots[at]
                    passed = self._matrices[at + 1].mT[:, None] @ delta_dots
                    delta_dots = own.addcmul_(passed, self._slopes[at][:, None])
                block = _triple_sums(delta_dots, inputs[at], inputs[k])
                if at > k:
                    moved = _triple_sums(input_dots[at], deltas[at], inputs[k])
                    block[:, :, :, :-1] += moved.transpose(2, 3)
                block = block.permute(0, 2, 3, 1, 4).flatten(3).flatten(1, 2)
                rows, columns = slice(*edges[at : at + 2]), slice(*edges[k : k + 2])
                hessian[:, rows, columns], hessian[:, columns, rows] = block, block.mT
        places = self._network.layers(torch.arange(edges[-1], device=slopes.device))
        order = torch.cat([torch.cat(layer, 1).flatten() for layer in places]).argsort()
        return hessian[:, order][..., order]

    def _follow_units(self, k: int) -> tuple[dict[int, Tensor], dict[int, Tensor]]:
        """Return by layer the (S, units of k, width, N) changes żₗ and ȧₗ from each unit."""
        identity = torch.eye(self._network.shapes[k][0]).to(self._theta)
        signal_dots, input_dots = {k: identity[None, ..., None]}, {}
        for at in range(k + 1, len(self._matrices)):
            input_dots[at] = self._slopes[at - 1][:, None] * signal_dots[at - 1]
            signal_dots[at] = self._matrices[at][:, None] @ input_dots[at]
        return signal_dots, input_dots


def _triple_sums(first: Tensor, second: Tensor, third: Tensor) -> Tensor:
    """Return Σₙ first[s, u, i, n] second[s, j, n] third[s, v, n], as (S, u, i, j, v)."""
    pairs = (second[:, :, None] * third[:, None]).flatten(1, 2)
    sums = torch.bmm(first.flatten(1, 2), pairs.mT)
    return sums.view(*first.shape[:3], second.shape[1], third.shape[1])
