"""The choice of functional form that `model=` and `activation=` make."""

from collections.abc import Sequence
from dataclasses import dataclass

from ddc_lightning.errors import InputError, require_choice, require_count
from ddc_lightning.limits import require_within
from ddc_lightning.utility.perceptron import ACTIVATIONS
from ddc_lightning.utility.smoothing import AUTO

FORMS = ("network", "monotone", "linear")


@dataclass(frozen=True)
class Architecture:
    """The default is the paper's balanced network.

    Args:
        hidden: the width of each hidden layer.
        activation: softplus, relu or tanh.
        ridge: the penalty on each squared weight, on the χ² scale of the objective. With "auto"
            the starts try several penalties, and the data weigh them.
        form: which of a data module's utilities to build: network, monotone or linear.

    Examples:
        >>> Architecture(hidden=(6, 6), activation="tanh").ridge
        'auto'
    """

    hidden: Sequence[int] = (4, 4, 4, 4)
    activation: str = "softplus"
    ridge: float | str = AUTO
    form: str = "network"

    def __post_init__(self) -> None:
        if not isinstance(self.hidden, Sequence):
            raise InputError(f"hidden must list layer widths, such as [4,4], not {self.hidden!r}.")
        require_within("layers", len(self.hidden), "model.hidden")
        for width in self.hidden:
            require_count("A hidden layer's width", width)
            require_within("units in a layer", width, "model.hidden")
        require_choice("activation", self.activation, ACTIVATIONS)
        require_choice("model form", self.form, FORMS)
        is_number = isinstance(self.ridge, int | float) and 0 <= self.ridge < float("inf")
        if self.ridge != AUTO and not is_number:
            raise InputError(f"ridge must be auto or a number of at least 0, not {self.ridge!r}.")
