"""Where starts begin."""

from torch import Tensor

from ddc_lightning.mdp.tensors import seeded
from ddc_lightning.utility.base import Utility

_DRAWS = 20


def draw_start(utility: Utility, seed: int, number: int, attempt: int = 0) -> Tensor:
    """Return (p,) initial values that depend on these numbers alone, and have a gradient."""
    generator = seeded(seed, number, attempt)
    for _ in range(_DRAWS):
        theta = utility.bounded(utility.initial(generator, number))
        if not utility.dead(theta[None]):
            break
    return theta
