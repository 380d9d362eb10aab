"""The ladder of penalties among which `ridge="auto"` lets the data choose.

Start number n is on rung n mod 9. The heavier rungs also hold back what the inputs do together, so
that much smoothing leads to a sum of gentle curves, and not just to a smaller function.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ddc_lightning.mdp.tensors import FLOAT
from ddc_lightning.utility.perceptron import Perceptron

AUTO = "auto"
RELEASED_RIDGE = 0.3  # of checkpoints from before the ladder
_LIGHT, _FIRM = 0.05, 10.0
_KNEE = 0.13  # the share of an input's range within which a steep unit acts


@dataclass(frozen=True)
class Rung:
    """The `ridge` on each weight, and what multiplies it on some of the first layer's.

    `products` applies to the products of inputs, `mixing` to all but a unit's own inputs, and
    `along` to the input of `zero_at` or `monotone`. With `free_size`, the biases and the last
    layer are barely penalized.

    Choices often say little about how fast a function leaves its zero, and a smooth network then
    always says slowly. So `steepness` draws one unit toward a sharp bend there, and not toward 0.
    """

    name: str
    ridge: float
    products: float = 1.0
    mixing: float = 1.0
    along: float = 1.0
    free_size: bool = False
    steepness: float = 0.0


# In an order that serves a run with fewer starts than rungs.
LADDER = (
    Rung("ridge 1", 1.0),
    Rung("ridge 0.4", 0.4),
    Rung("ridge 2.5", 2.5, products=10, along=0.02, free_size=True),
    Rung("additive ridge 5", 5.0, products=300, mixing=30, free_size=True, steepness=15),
    Rung("ridge 0.25", 0.25, steepness=30),
    Rung("ridge 6", 6.0, products=10, free_size=True, steepness=15),
    Rung("ridge 25", 25.0, products=30, free_size=True),
    Rung("ridge 10", 10.0, products=10, free_size=True, steepness=30),
    Rung("ridge 4", 4.0, products=10, free_size=True, steepness=20),
)


def ladder_of(
    network: Perceptron, n_numbers: int, n_labels: int, along: int | None, zero: float | None
) -> tuple[Tensor, Tensor]:
    """Return the (rungs, p) ridges, and the values toward which they draw the weights.

    The features are numbers, their products, and then dummies. `along` is the place of the
    restricted number among them, and `zero` its feature's value where the function is zero.
    """
    ridges = torch.empty(len(LADDER), network.n_parameters, dtype=FLOAT)
    centres = torch.zeros_like(ridges)
    width, n_features = network.shapes[0]
    shared = min(width, max(n_numbers, 1))  # units and inputs are dealt out to this many groups
    foreign = torch.arange(width)[:, None] % shared != torch.arange(n_numbers) % shared
    for row, centre, rung in zip(ridges, centres, LADDER, strict=True):
        layers = network.layers(row.fill_(rung.ridge))
        if rung.free_size:
            for part in (layers[-1][0], *(bias for _, bias in layers)):
                part.fill_(_LIGHT)
        first, biases = layers[0]
        first[:, n_numbers : n_features - n_labels] *= rung.products
        first[:, :n_numbers][foreign] *= rung.mixing
        if along is None:
            continue
        first[:, along] *= rung.along
        low, high = map(float, network.features[along].aminmax())
        if rung.steepness and width > 1 and low < high and zero in (low, high):
            slope = rung.steepness / (high - low) * (1 if zero == high else -1)
            first[0, along] = biases[0] = _FIRM
            first, biases = network.layers(centre)[0]
            first[0, along], biases[0] = slope, _KNEE * rung.steepness - slope * zero
    return ridges, centres
