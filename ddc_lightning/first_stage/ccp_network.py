"""Choice probabilities from a softmax network, for models with too many states to count in."""

import os
from typing import Any
from warnings import warn

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ddc_lightning.errors import EstimationWarning, InputError, require_count
from ddc_lightning.first_stage.regression_network import (
    VALIDATION_SHARE,
    NetworkFit,
    RegressionNetwork,
    Sample,
)
from ddc_lightning.mdp.tensors import as_mask, as_tensor, require_nonnegative

_RULED_OUT = -1e9  # finite, so that a share of zero times its logarithm is zero


class ChoiceNetwork(RegressionNetwork):
    """A state's outcome is its vector of choice shares, and its weight is its count."""

    curve_name = "choice_probabilities"
    weight_decay = 0.03
    learning_rate, least_gain = 0.01, 2e-5

    def __init__(
        self, states: pd.DataFrame, totals: np.ndarray, available: Tensor, seed: int
    ) -> None:
        super().__init__(states, np.log(totals + 0.5) - np.log(totals + 0.5).mean(), seed)
        self.offsets = torch.where(available, 0.0, _RULED_OUT).float()

    def losses(self, scores: Tensor, outcomes: Tensor, rows: Tensor) -> Tensor:
        return -(outcomes * (scores + self.offsets[rows]).log_softmax(1)).sum(1)

    def link(self, scores: Tensor) -> Tensor:
        return (scores + self.offsets).softmax(1)


def fit_ccp_network(
    states: pd.DataFrame,
    counts: Tensor,
    available: Tensor | None = None,
    *,
    seed: int = 0,
    log_dir: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> NetworkFit:
    """Fit on nine tenths of the choices, and stop when the other tenth's likelihood stalls."""
    require_count("seed", seed, minimum=0)
    table = as_tensor("counts", counts).cpu()
    if table.ndim != 2 or len(table) != len(states):
        raise InputError(
            f"counts has shape {tuple(table.shape)}, but must have one row for each of the "
            f"{len(states)} states, and one column for each action."
        )
    require_nonnegative("counts", table)
    mask = torch.ones_like(table) if available is None else available
    mask = as_mask("available", mask, tuple(table.shape)).cpu()
    if not table.any() or table[~mask].any():
        raise InputError("counts must hold some choices, and none of an unavailable action.")
    if not np.isfinite(states.select_dtypes("number").to_numpy(float)).all():
        raise InputError("The state variables have NaN or infinite values. Replace them.")

    observed = table.numpy()
    network = ChoiceNetwork(states, observed.sum(0), mask, seed)
    whole = np.ceil(observed).astype(np.int64)  # weighted counts need not be whole
    held_out = observed * (network.generator.binomial(whole, VALIDATION_SHARE) / whole.clip(1))
    return network.fit(_shares(observed - held_out), _shares(held_out), log_dir, progress)


def _shares(counts: np.ndarray) -> Sample:
    totals = counts.sum(1)
    return Sample.of(counts / np.where(totals > 0, totals, 1)[:, None], totals)


def network_ccp(
    states: pd.DataFrame, counts: Tensor, available: Tensor | None = None, **training: Any
) -> Tensor:
    """Return (X, A) choice probabilities. `training` may set `seed`, `log_dir` and `progress`."""
    fit = fit_ccp_network(states, counts, available, **training)
    if not fit.converged:
        warn(f"The choice probability network has {fit}.", EstimationWarning, stacklevel=2)
    return torch.from_numpy(fit.values)
