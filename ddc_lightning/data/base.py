"""What every data module shares: a cached first stage, held-out units, and the data loader."""

import itertools
import os
import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import lightning
import numpy as np
from torch import Generator
from torch.utils.data import DataLoader

from ddc_lightning.errors import EstimationWarning, InputError, require_choice
from ddc_lightning.first_stage.outcome import FirstStage
from ddc_lightning.mdp.problem import Problem, checked_beta
from ddc_lightning.mdp.shocks import Shocks, as_shocks
from ddc_lightning.mdp.tensors import seeded
from ddc_lightning.storage.cache import Cache
from ddc_lightning.utility.architecture import Architecture
from ddc_lightning.utility.base import Utility

_HOLDOUT_SEED = 0  # fixed, so that every job of a sweep holds out the same units


class PanelDataModule(lightning.LightningDataModule, ABC):
    """Owns a panel and its pre-estimation. Every training batch is the whole `Problem`.

    Args:
        beta: the discount factor. By default, the data module's own.
        shocks: the shock distribution, as for `Problem`.
        holdout: the share of units kept out of every step, to score the estimate on.
        weight_kind: what `unit_weights` are: "frequency" or "survey". By default, frequencies if
            they are whole numbers of which the least is one.
        cache_dir: where first stages are kept.
        log_dir: where pre-estimation networks write their TensorBoard curves.
        progress: whether long steps show a progress bar.

    Examples:
        A subclass needs three members. This one has a single state.

        >>> from ddc_lightning import LinearUtility, Panel
        >>> class Shoppers(PanelDataModule):
        ...     n_units = 2
        ...     def pre_estimate(self, unit_weights):
        ...         panel = Panel.from_rows([1, 1, 2], [0, 0, 0], [0, 1, 1])
        ...         panel = panel.reweighted(unit_weights)
        ...         stay = [[[1.0]], [[1.0]]]
        ...         return FirstStage(Problem(stay, panel.counts(1, 2), self.beta, panel=panel))
        ...     def build_utility(self, stage, architecture):
        ...         return LinearUtility([[[0.0], [1.0]]], names=["taste"])
        >>> Shoppers().problem.counts.tolist()
        [[1.0, 2.0]]
    """

    default_beta = 0.95
    simulated = False
    transition_error: str | None = None  # its own default, if that is not the usual one
    may_end = False  # whether the model may have endings, and so a β of 1

    def __init__(
        self,
        *,
        beta: float | None = None,
        shocks: Shocks | str | Mapping[str, Any] | None = None,
        holdout: float = 0.0,
        weight_kind: str | None = None,
        cache_dir: str | os.PathLike[str] | None = None,
        log_dir: str | os.PathLike[str] | None = None,
        progress: bool = False,
    ) -> None:
        super().__init__()
        if not isinstance(holdout, int | float) or not 0 <= holdout < 1:
            raise InputError(f"holdout must be a share of the units in [0, 1), not {holdout!r}.")
        self.beta = checked_beta(self.default_beta if beta is None else beta, may_end=self.may_end)
        self.shocks = as_shocks(shocks)
        if weight_kind is not None:
            require_choice("data.weight_kind", weight_kind, ("frequency", "survey"))
        self.holdout, self._weight_kind = holdout, weight_kind
        self.cache = Cache(cache_dir)
        self.log_dir = None if log_dir is None else Path(log_dir)
        self.progress = progress
        self.first_stage_seconds = 0.0
        self.first_stage_from_cache = False

    @property
    @abstractmethod
    def n_units(self) -> int:
        """The number of units in the panel."""

    @abstractmethod
    def pre_estimate(self, unit_weights: np.ndarray) -> FirstStage:
        """Run the first stage with each unit counted `unit_weights` times.

        The states and actions must not depend on the weights. The problem's panel keeps every
        unit, with these weights.
        """

    @abstractmethod
    def build_utility(self, stage: FirstStage, architecture: Architecture) -> Utility: ...

    @property
    def unit_weights(self) -> np.ndarray | None:
        """The survey or frequency weight of each unit, if the panel has any."""
        return None

    def describe(self) -> dict[str, Any]:
        """Return plain data that state the model, for a result's report and predictions."""
        return {}

    def cache_key(self) -> Any:
        """Return the settings and content that the first stage depends on, or None not to cache."""
        return None

    @cached_property
    def first_stage(self) -> FirstStage:
        began = time.perf_counter()
        key = self.cache_key()
        if key is None or self.cache.directory is None:
            stage = self._pre_estimate_with_doubts()
        else:
            tree, self.first_stage_from_cache = self.cache.get_or_build(
                "first_stage",
                [type(self).__qualname__, key, self.beta, self.shocks.to_tree(), self.holdout],
                lambda: self._pre_estimate_with_doubts().to_tree(),
            )
            stage = FirstStage.from_tree(tree)
        self.first_stage_seconds = time.perf_counter() - began
        return stage

    @property
    def problem(self) -> Problem:
        return self.first_stage.problem

    def utility(self, architecture: Architecture | None = None) -> Utility:
        return self.build_utility(self.first_stage, architecture or Architecture())

    def _pre_estimate_with_doubts(self) -> FirstStage:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", EstimationWarning)
            stage = self._weighted_first_stage()
        for one in caught:
            warnings.warn(one.message, stacklevel=2)
        doubts = [str(one.message) for one in caught if one.category is EstimationWarning]
        return replace(stage, doubts=[*stage.doubts, *doubts])

    def _weighted_first_stage(self) -> FirstStage:
        weights, training = self.unit_weights, self._training_weights()
        if weights is None:
            return self.pre_estimate(training)
        whole = not (weights % 1).any()
        kind = self._weight_kind or ("frequency" if whole and 1 in weights else "survey")
        if kind == "frequency" and not whole:
            raise InputError(
                "Frequency weights must be whole numbers. Set data.weight_kind=survey."
            )
        weights = weights * training
        stage = self.pre_estimate(
            weights / weights[weights > 0].mean() if kind == "survey" else weights
        )
        assert stage.problem.panel is not None
        panel = replace(stage.problem.panel, survey=kind == "survey")
        notes = stage.notes | {"Weights": f"taken as {kind} weights (data.weight_kind)"}
        return replace(stage, problem=stage.problem.replace(panel=panel), notes=notes)

    def _training_weights(self) -> np.ndarray:
        held_out = round(self.holdout * self.n_units)
        if self.holdout and not 0 < held_out < self.n_units:
            raise InputError(
                f"holdout={self.holdout} of {self.n_units} units leaves none on one side. "
                "Change it, or set it to 0."
            )
        return (seeded(_HOLDOUT_SEED).permutation(self.n_units) >= held_out).astype(float)

    def train_dataloader(self) -> Iterator[Problem]:
        # Endless: the module ends an epoch when its stage has finished.
        return itertools.repeat(self.problem)

    def val_dataloader(self) -> DataLoader:
        """One batch: the (X, A) choices of the units that are held out."""
        batches: Any = [self.problem.held_out_counts()]
        return DataLoader(batches, batch_size=None, generator=Generator())
