"""The ladder of penalties among which `ridge="auto"` lets the data choose.

Start number n climbs rung n mod 7. The heavier rungs also hold back what the inputs do together,
so that much smoothing leads to a sum of gentle curves, and not just to a smaller function.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ddc_lightning.mdp.tensors import FLOAT
from ddc_lightning.utility.perceptron import Perceptron

AUTO = "auto"
RELEASED_RIDGE = 0.3  # of checkpoints from before the ladder
_LIGHT = 0.05


@dataclass(frozen=True)
class Rung:
    """The `ridge` on each weight, and what multiplies it on some of the first layer's.

    `products` applies to the products of inputs, and `mixing` to all but a unit's own inputs.
    With `free_size`, the biases and the last layer are barely penalized.
    """

    ridge: float
    products: float = 1.0
    mixing: float = 1.0
    free_size: bool = False

    def __str__(self) -> str:
        return ("additive " if self.mixing > 1 else "") + f"ridge {self.ridge:g}"


# In an order that serves a run with fewer starts than rungs.
LADDER = (
    Rung(1.0),
    Rung(0.4),
    Rung(2.5, products=10, free_size=True),
    Rung(5.0, products=300, mixing=30, free_size=True),
    Rung(0.15),
    Rung(8.0, products=10, free_size=True),
    Rung(25.0, products=30, free_size=True),
)


def ladder_of(network: Perceptron, n_numbers: int, n_labels: int) -> Tensor:
    """Return the (rungs, p) ridges. The features are numbers, their products, then dummies."""
    ridges = torch.empty(len(LADDER), network.n_parameters, dtype=FLOAT)
    width, n_features = network.shapes[0]
    shared = min(width, max(n_numbers, 1))  # units and inputs are dealt out to this many groups
    foreign = torch.arange(width)[:, None] % shared != torch.arange(n_numbers) % shared
    for row, rung in zip(ridges, LADDER, strict=True):
        layers = network.layers(row.fill_(rung.ridge))
        if rung.free_size:
            for part in (layers[-1][0], *(bias for _, bias in layers)):
                part.fill_(_LIGHT)
        first = layers[0][0]
        first[:, n_numbers : n_features - n_labels] *= rung.products
        first[:, :n_numbers][foreign] *= rung.mixing
    return ridges
