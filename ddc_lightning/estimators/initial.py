"""Where starts begin."""

from torch import Tensor

from ddc_lightning.estimators.linear_terms import LinearTerms
from ddc_lightning.estimators.moments import Quadratic
from ddc_lightning.estimators.objective import Criterion
from ddc_lightning.mdp.tensors import seeded
from ddc_lightning.utility.base import Utility
from ddc_lightning.utility.discount import clip_beta

_DRAWS = 20


def draw_start(utility: Utility, seed: int, number: int, attempt: int = 0) -> Tensor:
    """Return (p,) initial values that depend on these numbers alone, and have a gradient."""
    generator = seeded(seed, number, attempt)
    for _ in range(_DRAWS):
        theta = utility.initial(generator, number)
        if not utility.dead(theta[None]):
            break
    return theta


def solve_linear_terms(
    criterion: Criterion, utility: Utility, theta: Tensor, numbers: Tensor
) -> Tensor:
    """Return θ with the best linear parameters given the rest, where there is a closed form.

    For a linear utility this is the estimate. For a network it spares the first steps the large
    errors that would push a ReLU output to zero for good.
    """
    if not utility.linear.any():
        return theta
    if type(criterion) is not Quadratic:
        return criterion.begin(utility, theta, numbers)
    theta = _least_squares(criterion, utility, utility.linear, theta, numbers)
    clipped = clip_beta(utility, theta)
    if clipped.any():
        others = utility.linear.clone()
        others[-1] = False
        theta[clipped] = _least_squares(criterion, utility, others, theta, numbers)[clipped]
    return theta


def _least_squares(
    criterion: Quadratic, utility: Utility, free: Tensor, theta: Tensor, numbers: Tensor
) -> Tensor:
    terms, theta = LinearTerms(criterion, utility, free, theta), theta.clone()
    for _ in range(2):  # the second pass removes the rounding error of the normal equations
        theta[:, free] += terms.step(utility.cells(theta), numbers)
    return theta
