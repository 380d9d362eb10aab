"""Whether the starts of a parametric utility all found the same optimum."""

from torch import Tensor

from ddc_lightning.estimators.starts import Starts
from ddc_lightning.utility.base import Utility

_CLOSE_FIT = 6.0  # on the χ² scale: a rival this near the best is not rejected at 5%
_FEW = 0.25


def disagreements(utility: Utility, starts: Starts, std_errors: Tensor) -> list[str]:
    """Return a warning if starts stopped over a standard error from the best, and it matters.

    It matters if they fit about as well, or if so few found the best that a better may be left.
    """
    starts = starts[starts.ranking()]
    scalars = utility.layout.scalars
    values = utility.cells(starts.theta)[:, list(scalars.values())]
    apart = (values - values[0]).abs() > std_errors[list(scalars.values())].clamp(min=1e-300)
    elsewhere, gaps = apart.any(1), starts.objective - starts.objective[0]
    rivals = elsewhere & starts.converged
    if not rivals.any():
        return []
    row = int(rivals.nonzero()[0])
    if gaps[row] > _CLOSE_FIT and (~elsewhere).sum() > _FEW * len(starts):
        return []
    there = ", ".join(f"{x} = {values[row, k]:.4g}" for k, x in enumerate(scalars) if apart[row, k])
    return [
        f"The starts disagree: {int((~elsewhere).sum())} of {len(starts)} reached the estimate. "
        f"Another optimum, at {there}, has an objective {gaps[row]:.3g} higher, and the intervals "
        "leave it out. Raise starts, or bound the parameters."
    ]
