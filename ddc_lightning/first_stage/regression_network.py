"""The 64–32 perceptron of the pre-estimation steps, and how it is trained."""

import math
import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import lightning
import numpy as np
import pandas as pd
import torch
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor, nn
from torch.nn import functional
from tqdm.auto import tqdm

from ddc_lightning.errors import ConvergenceError
from ddc_lightning.trainers import quiet_trainer

VALIDATION_SHARE = 0.1
_HIDDEN = (64, 32)
_BATCH_ROWS = 2048
_BATCHES = (30, 150, 200)  # an epoch's least length, and its most for few rows and for many
_CHUNK_ROWS = 16_384
_MAX_EPOCHS = 200
_PATIENCE = 3


@dataclass(frozen=True)
class Sample:
    """Rows of the network's inputs, each with an outcome and a positive weight."""

    rows: Tensor
    outcomes: Tensor
    weights: Tensor

    @classmethod
    def of(cls, outcomes: np.ndarray, weights: np.ndarray) -> "Sample":
        rows = np.flatnonzero(weights)
        parts = (rows, outcomes[rows].astype(np.float32), weights[rows].astype(np.float64))
        return cls(*map(torch.from_numpy, parts))


@dataclass(frozen=True)
class NetworkFit:
    """Fitted values for every row, and losses as minus the log-likelihood per observation."""

    values: np.ndarray
    loss: float
    constant_loss: float
    epochs: int
    converged: bool

    def __str__(self) -> str:
        ending = "stopped early" if self.converged else "NOT CONVERGED"
        return (
            f"{ending} after {self.epochs} epochs; validation loss {self.loss:.4f}, "
            f"against {self.constant_loss:.4f} for a constant"
        )


class RegressionNetwork(lightning.LightningModule, ABC):
    """Maps each row of `inputs` to scores. Numbers are standardized, and the rest become dummies.

    It starts as the constant `intercept`, and ends with the weights that validated best. What is
    validated is an epoch's mean weights, in which the noise of the batches has mostly cancelled.
    """

    curve_name: str
    weight_decay: float
    learning_rate: float
    least_gain: float  # in log-likelihood per observation, for an epoch to count as progress

    def __init__(self, inputs: pd.DataFrame, intercept: np.ndarray, seed: int) -> None:
        super().__init__()
        self.generator = np.random.default_rng(seed)
        numeric = inputs.select_dtypes(["number", "bool"])
        numbers = np.zeros((len(inputs), max(numeric.shape[1], 1)), np.float32)
        for place, name in enumerate(numeric):
            column = numeric[name].to_numpy(float)
            numbers[:, place] = (column - column.mean()) / (column.std() or 1)
        labels = [name for name in inputs if name not in numeric]
        dummies, n_dummies = np.empty((len(labels), len(inputs)), np.int64), 0
        for place, name in enumerate(labels):
            codes, levels = pd.factorize(inputs[name], use_na_sentinel=False)
            dummies[place] = n_dummies + codes
            n_dummies += len(levels)
        self.numbers, self.dummies = torch.from_numpy(numbers), torch.from_numpy(dummies)

        shapes = list(pairwise([numbers.shape[1], *_HIDDEN]))
        draws = [self.generator.uniform(-1, 1, shape) * math.sqrt(3 / shape[0]) for shape in shapes]
        self.weights = _parameters(*draws, np.zeros((_HIDDEN[-1], len(intercept))))
        self.biases = _parameters(*(self.generator.uniform(-1, 1, n) for n in _HIDDEN), intercept)
        # The first layer's weights on the dummies, looked up rather than multiplied.
        (self.effects,) = _parameters(np.zeros((n_dummies, _HIDDEN[0])))
        self._best_loss = math.inf
        self._best_state: dict[str, Tensor] = {}

    @abstractmethod
    def losses(self, scores: Tensor, outcomes: Tensor, rows: Tensor) -> Tensor:
        """Return minus the log-likelihood of each row."""

    @abstractmethod
    def link(self, scores: Tensor) -> Tensor:
        """Turn the scores of all rows into fitted values."""

    def forward(self, rows: Tensor) -> Tensor:
        signal = torch.addmm(self.biases[0], self.numbers.index_select(0, rows), self.weights[0])
        for codes in self.dummies:
            signal += self.effects.index_select(0, codes.index_select(0, rows))
        for depth in range(1, len(self.weights)):
            signal = torch.addmm(self.biases[depth], functional.silu(signal), self.weights[depth])
        return signal

    @torch.no_grad()
    def _scores(self, rows: Tensor) -> Tensor:
        return torch.cat([self(chunk) for chunk in rows.split(_CHUNK_ROWS)]).double()

    def _mean_loss(self, sample: Sample) -> float:
        losses = self.losses(self._scores(sample.rows), sample.outcomes, sample.rows)
        return float(losses @ sample.weights / sample.weights.sum())

    def _keep_if_best(self, loss: float) -> None:
        if loss < self._best_loss:
            self._best_loss = loss
            self._best_state = {name: value.clone() for name, value in self.state_dict().items()}

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        rows, outcomes = batch
        loss = self.losses(self(rows), outcomes, rows).mean()
        self._epoch_losses.append(loss.item())
        return loss

    def validation_step(self, sample: Sample) -> None:
        self._swap_with_means()
        loss = self._mean_loss(sample)
        self._keep_if_best(loss)
        self._swap_with_means()
        curves = {"validation": loss, "training": float(np.mean(self._epoch_losses))}
        for name, value in curves.items():
            self.log(f"{self.curve_name}/{name}_loss", value, batch_size=1)
        self._bar.set_postfix(curves, refresh=False)
        self._bar.update()

    def on_train_epoch_start(self) -> None:
        self._epoch_losses: list[float] = []
        self._means = [(own, own.detach().clone()) for own in self.parameters()]

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        for own, mean in self._means:
            mean.lerp_(own.detach(), 2 / (batch_idx + 2))  # later steps count for more

    def _swap_with_means(self) -> None:
        for own, mean in self._means:
            own.data, mean.data = mean.data, own.data

    def transfer_batch_to_device(self, batch: Any, device: Any, dataloader_idx: int) -> Any:
        return batch

    def configure_optimizers(self) -> Any:
        groups: list[dict[str, Any]] = [
            {"params": [*self.weights, self.effects], "weight_decay": self.weight_decay},
            {"params": list(self.biases), "weight_decay": 0.0},
        ]
        optimizer = torch.optim.AdamW(groups, self.learning_rate, fused=True)
        scheduler = torch.optim.lr_scheduler.ReduceLROnPlateau(
            optimizer, factor=0.3, patience=1, threshold=self.least_gain, threshold_mode="abs"
        )
        monitor = f"{self.curve_name}/validation_loss"
        return [optimizer], [{"scheduler": scheduler, "monitor": monitor}]

    def fit(
        self,
        training: Sample,
        validation: Sample,
        log_dir: str | os.PathLike[str] | None,
        progress: bool,
    ) -> NetworkFit:
        if not len(training.rows) or not len(validation.rows):  # too few observations to split
            training = validation = training if len(training.rows) else validation
        constant_loss = self._mean_loss(validation)
        self._keep_if_best(constant_loss)
        stopping = EarlyStopping(f"{self.curve_name}/validation_loss", self.least_gain, _PATIENCE)
        logger = log_dir is not None and TensorBoardLogger(
            str(log_dir), "first_stage", self.curve_name, default_hp_metric=False
        )
        self._bar = tqdm(desc=self.curve_name, unit=" epochs", leave=False, disable=not progress)
        with (
            self._bar,
            quiet_trainer(
                max_epochs=_MAX_EPOCHS, logger=logger, callbacks=[stopping], num_sanity_val_steps=0
            ) as trainer,
        ):
            trainer.fit(self, _Batches(training, self.generator), _Whole(validation))
        self.load_state_dict(self._best_state)
        values = self.link(self._scores(torch.arange(len(self.numbers))))
        if not values.isfinite().all():
            raise ConvergenceError(
                f"The {self.curve_name} network's fitted values are not finite. "
                "Check its inputs for extreme values."
            )
        converged = stopping.wait_count >= _PATIENCE
        return NetworkFit(
            values.numpy(), self._best_loss, constant_loss, trainer.current_epoch, converged
        )


def _parameters(*arrays: np.ndarray) -> nn.ParameterList:
    return nn.ParameterList(torch.tensor(array, dtype=torch.float32) for array in arrays)


class _Batches:
    """Shuffled rows, each as often as its weight says. A DataLoader would use the global RNG."""

    def __init__(self, sample: Sample, generator: np.random.Generator) -> None:
        self.sample, self.generator = sample, generator
        self.size = min(_BATCH_ROWS, 8 * len(sample.rows))
        self.shares = (sample.weights.cumsum(0) / sample.weights.sum()).numpy()[:-1]

    def __len__(self) -> int:
        least, few, many = _BATCHES
        by_weight = min(int(self.sample.weights.sum()) // self.size, few)
        return max(least, by_weight, min(len(self.sample.rows) // self.size, many))

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        count = len(self) * self.size
        chosen = self.shares.searchsorted((np.arange(count) + self.generator.random()) / count)
        self.generator.shuffle(chosen)
        for batch in torch.from_numpy(chosen).split(self.size):
            yield self.sample.rows[batch], self.sample.outcomes[batch]


@dataclass(frozen=True)
class _Whole:
    """A loader of one batch."""

    sample: Sample

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator[Sample]:
        yield self.sample
