"""One step of a sweep."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from torch import Tensor

if TYPE_CHECKING:
    from ddc_lightning.mdp.transitions import Transitions

PolicyOperator = Callable[[Tensor, bool], Tensor]


@dataclass(frozen=True, eq=False)
class Layer:
    """The n `states` at one level of a variable that never returns to a level. See `sweep`.

    Attributes:
        targets: the states that they can lead to.
        product: maps (targets, k) values to (n · A, k) expectations, or back if transposed.
        survival: the (n, A) chances that the process goes on, which `product` leaves out.
        within: the kernel of the moves that stay in the layer, if there are any.
    """

    states: Tensor | slice
    targets: Tensor | slice
    product: PolicyOperator
    survival: Tensor
    within: "Transitions | None"

    def future(self, values: Tensor) -> Tensor:
        """Map all (X, k) values to the (n, A, k) expectations."""
        return self.product(values[self.targets], False).unflatten(0, self.survival.shape)

    def operator(self, shares: Tensor) -> PolicyOperator:
        """Return the (n, targets) matrix of the actions mixed in (n, A) shares, as a product."""

        def mixed(columns: Tensor, transposed: bool) -> Tensor:
            if transposed:
                return self.product((shares[..., None] * columns[:, None]).flatten(0, 1), True)
            return (
                shares[..., None] * self.product(columns, False).unflatten(0, shares.shape)
            ).sum(1)

        return mixed
