"""The LightningModule: a batch of starts, an objective and its optimizer."""

from collections.abc import Sequence
from typing import Any

import lightning
import torch
from torch import Tensor

from ddc_lightning.errors import InputError, emit, require_count
from ddc_lightning.estimators.base import Context, ensemble_cells
from ddc_lightning.estimators.initial import draw_start, solve_linear_terms
from ddc_lightning.estimators.objective import Criterion, Objective
from ddc_lightning.estimators.starts import Starts
from ddc_lightning.estimators.ufxp import UFXP
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.mdp.tensors import FLOAT
from ddc_lightning.optimizers.base import BatchOptimizer, Status
from ddc_lightning.optimizers.registry import OptimizerChoice, build_optimizer, checked_optimizer
from ddc_lightning.storage.archive import FORMAT_VERSION
from ddc_lightning.storage.cache import Cache
from ddc_lightning.utility.base import Utility
from ddc_lightning.utility.discount import clip_beta
from ddc_lightning.utility.module import as_utility

_REDRAWS = 5


class EstimationModule(lightning.LightningModule):
    """Each training step advances every unfinished start. Training stops when all have finished.

    Args:
        utility: what to estimate. A checkpoint's weights load without it.
        starts: how many starts, or their numbers.
        optimizer: a name, or a mapping of `name` and settings.
        seed: fixes the initial values and the projections.
        moments: m, for the UFXP objective that is built from the first batch.
        cache_dir: where its duals are kept.
        criterion: another objective to minimize in its place.
        initial: (S, p) values to begin from, in place of random ones.
        n_parameters: filled in from the utility, for checkpoints.
    """

    redraws: Tensor
    numbers: Tensor
    outcome: Tensor
    logs = True  # logging takes a fifth of a small model's step

    def __init__(
        self,
        utility: Utility | torch.nn.Module | None = None,
        starts: int | Sequence[int] = 21,
        optimizer: OptimizerChoice = "lm",
        seed: int = 0,
        moments: int = UFXP.moments,
        cache_dir: str | None = None,
        *,
        criterion: Criterion | None = None,
        initial: Tensor | None = None,
        n_parameters: int = 0,
    ) -> None:
        super().__init__()
        if not isinstance(starts, Sequence):
            require_count("starts", starts)
            starts = range(starts)
        self._utility = None if utility is None else as_utility(utility)
        numbers = [int(number) for number in starts]
        if initial is None and self._utility is not None:
            initial = torch.stack([draw_start(self._utility, seed, number) for number in numbers])
        theta = torch.zeros(len(numbers), n_parameters) if initial is None else initial
        self.theta = torch.nn.Parameter(theta.to(FLOAT, copy=True))
        self.register_buffer("numbers", torch.tensor(numbers, device=theta.device))
        self.register_buffer("redraws", torch.zeros_like(self.numbers))
        # The objective, status and iterations of each start.
        self.register_buffer("outcome", self.theta.new_zeros(3, len(numbers)))
        self.criterion = criterion
        self.saved_cells: Tensor | None = None
        self._optimizer = checked_optimizer(optimizer)
        self._seed, self._ufxp, self._cache = seed, UFXP(moments), Cache(cache_dir)
        self.automatic_optimization = False
        # Plain values only, so that checkpoints load with weights_only.
        plain = {"starts": numbers, "optimizer": self._optimizer, "seed": int(seed)}
        plain |= {"moments": int(moments), "n_parameters": theta.shape[1]}
        self.save_hyperparameters(plain, logger=False)

    @property
    def utility(self) -> Utility:
        if self._utility is None:
            raise InputError("This module has weights only. Load it with utility=… to use them.")
        return self._utility

    @property
    def starts(self) -> Starts:
        """Every start's weights, objective, status and iterations."""
        objective, status, iterations = self.outcome.clone()
        theta = self.theta.detach().clone()
        return Starts(self.numbers, theta, objective, status.long(), iterations.long())

    def cells(self) -> Tensor:
        """Return the (C,) estimate that the better half of the starts make together."""
        if self.criterion is None and self.saved_cells is not None:
            return self.saved_cells.to(self.theta)
        starts = self.starts
        return ensemble_cells(self.utility, starts[starts.members("better_half")], self.criterion)

    def forward(self) -> Tensor:
        """Return the (X, A) utilities of the present estimate."""
        return self.utility.layout.utilities(self.cells())

    def configure_optimizers(self) -> BatchOptimizer:
        # A few parameters may be in any units, so like linear ones they must reach a zero gradient.
        linear = self.utility.linear | self.utility.is_parametric
        return build_optimizer(self._optimizer, self.theta, linear)

    def training_step(self, batch: Problem, batch_idx: int) -> None:
        if self.criterion is None:
            self.criterion = self._ufxp_criterion(batch)
        wrapper: Any = self.optimizers()
        optimizer: BatchOptimizer = wrapper.optimizer
        rows, before = optimizer.rows, optimizer.running
        self._begin(self.criterion, before[rows["fresh"][before] == 1])
        wrapper.step(objective=Objective(self.criterion, self.utility), starts=self.numbers)
        clip_beta(self.utility, self.theta)
        self._redraw_dead(optimizer, before[rows["status"][before] != Status.running])
        self.outcome.copy_(torch.stack([rows["value"], rows["status"], rows["iterations"]]))
        running = len(optimizer.running)
        self.trainer.should_stop |= not running
        if not self.logs:
            return
        best = rows["value"].argmin()
        self.log("loss", rows["value"][best], prog_bar=True, batch_size=1)
        self.log("gradient_norm", rows["gradient"][best].norm(), batch_size=1)
        self.log("running", float(running), prog_bar=True, batch_size=1)

    def _ufxp_criterion(self, problem: Problem) -> Criterion:
        self.utility.layout.require_shape(problem.shape)
        context = Context(problem, self.utility, NotImplemented, "best", self._seed, self._cache)
        criterion = self._ufxp.build(context).criterion
        emit(context.warnings)
        return criterion

    @torch.no_grad()
    def _begin(self, criterion: Criterion, rows: Tensor) -> None:
        if len(rows):
            theta, numbers = self.theta[rows], self.numbers[rows]
            self.theta[rows] = solve_linear_terms(criterion, self.utility, theta, numbers)

    @torch.no_grad()
    def _redraw_dead(self, optimizer: BatchOptimizer, finished: Tensor) -> None:
        if not len(finished):
            return
        for row in finished[self.utility.dead(self.theta[finished])]:
            status = optimizer.rows["status"]
            if self.redraws[row] == _REDRAWS or status[row] == Status.time_out:
                status[row] = Status.dead
                continue
            self.redraws[row] += 1
            number, attempt = int(self.numbers[row]), int(self.redraws[row])
            self.theta[row] = draw_start(self.utility, self._seed, number, attempt)
            optimizer.restart(row[None])

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["format_version"] = FORMAT_VERSION
        # The estimate depends on the criterion too, which a checkpoint does not hold.
        usable = self._utility is not None and self.outcome[0].isfinite().any()
        checkpoint["cells"] = self.cells() if usable else self.saved_cells

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.saved_cells = checkpoint["cells"]
