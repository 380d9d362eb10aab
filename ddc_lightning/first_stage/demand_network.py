"""Mean demand from a Poisson network."""

import os

import numpy as np
import pandas as pd
from torch import Tensor

from ddc_lightning.errors import InputError
from ddc_lightning.first_stage.regression_network import (
    VALIDATION_SHARE,
    NetworkFit,
    RegressionNetwork,
    Sample,
)


class PoissonNetwork(RegressionNetwork):
    """The score is the logarithm of a Poisson mean."""

    weight_decay = 0.1  # noise in the means would pass for moves between demand states
    learning_rate, least_gain = 0.015, 1e-4

    def __init__(self, curve_name: str, features: pd.DataFrame, mean: float, seed: int) -> None:
        super().__init__(features, np.log([mean]), seed)
        self.curve_name = curve_name

    def losses(self, scores: Tensor, outcomes: Tensor, rows: Tensor) -> Tensor:
        return scores[:, 0].exp() - outcomes * scores[:, 0] + (outcomes + 1).lgamma()

    def link(self, scores: Tensor) -> Tensor:
        return scores[:, 0].exp()


def fit_demand_network(
    name: str,
    features: pd.DataFrame,
    demand: np.ndarray,
    weights: np.ndarray,
    *,
    seed: int = 0,
    log_dir: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> NetworkFit:
    """Fit on the rows with a positive weight, and return a mean for every row."""
    if not weights @ demand > 0:
        raise InputError(f"The rows that {name} is fitted on show no demand. Give more data.")
    network = PoissonNetwork(name, features, weights @ demand / weights.sum(), seed)
    held_out = network.generator.random(len(demand)) < VALIDATION_SHARE
    training, validation = (Sample.of(demand, weights * part) for part in (~held_out, held_out))
    return network.fit(training, validation, log_dir, progress)
