"""The LightningModule: an epoch is a stage, and a step advances each of its unfinished starts."""

import json
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any

import lightning
import torch
from torch import Tensor

from ddc_lightning.errors import InputError, emit, require_count
from ddc_lightning.estimation.course import Course, estimation, shard_of
from ddc_lightning.estimation.options import NETWORK_STARTS, Options
from ddc_lightning.estimation.specification import Specification, UtilityChoice
from ddc_lightning.estimators.base import Estimator, Model, Search
from ddc_lightning.estimators.ensemble import combined
from ddc_lightning.estimators.initial import draw_start
from ddc_lightning.estimators.journal import Journal
from ddc_lightning.estimators.objective import Criterion
from ddc_lightning.estimators.stage import Effort, Stage, Stages
from ddc_lightning.estimators.starts import Starts
from ddc_lightning.estimators.ufxp import UFXP
from ddc_lightning.mdp.device import working_on
from ddc_lightning.mdp.problem import Problem
from ddc_lightning.mdp.tensors import FLOAT
from ddc_lightning.optimizers.base import BatchOptimizer
from ddc_lightning.optimizers.registry import OptimizerChoice, build_optimizer
from ddc_lightning.results.mixture import MixtureResult
from ddc_lightning.results.result import Result
from ddc_lightning.storage.archive import FORMAT_VERSION, Tree, fingerprint
from ddc_lightning.storage.cache import Cache
from ddc_lightning.training.metrics import LogLikelihood
from ddc_lightning.training.settings import require_supported
from ddc_lightning.utility.architecture import Architecture
from ddc_lightning.utility.base import Utility
from ddc_lightning.utility.module import as_utility


def _on_trainer_device(hook: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(hook)
    def run(self: "EstimationModule", *arguments: Any, **named: Any) -> Any:
        with working_on(self.trainer.strategy.root_device):
            return hook(self, *arguments, **named)

    return run


class EstimationModule(lightning.LightningModule):
    """With an `estimator`, a fit runs all its stages and leaves `result`, as `estimate` would.

    Without one, a fit minimizes the UFXP objective from the module's present weights.

    Args:
        utility: what to estimate. A checkpoint's weights load without it.
        starts: how many starts, or without an estimator their numbers.
        optimizer, seed, moments, cache_dir, estimator, **options: as for `estimate`.
        criterion: without an estimator, another objective to minimize in place of UFXP's.
        initial: without an estimator, (S, p) values to begin from in place of random ones.
        n_parameters: filled in from the utility, for checkpoints.

    Examples:
        >>> from itertools import repeat
        >>> from ddc_lightning import LinearUtility, Problem
        >>> problem = Problem([[[1.0]], [[1.0]]], counts=[[100, 300]], beta=0.9)
        >>> utility = LinearUtility([[[0.0], [1.0]]], names=["taste"])
        >>> module = EstimationModule(utility, estimator="iterated")
        >>> trainer = lightning.Trainer(accelerator="cpu", max_epochs=-1, barebones=True)
        >>> trainer.fit(module, repeat(problem))
        >>> module.result.converged
        True
    """

    redraws: Tensor
    numbers: Tensor
    outcome: Tensor  # the objective, status and iterations of each start

    def __init__(
        self,
        utility: UtilityChoice = None,
        starts: int | Sequence[int] | None = None,
        optimizer: OptimizerChoice | None = None,
        seed: int = 0,
        moments: int | None = None,
        cache_dir: Any = None,
        *,
        estimator: Estimator | str | dict[str, Any] | None = None,
        criterion: Criterion | None = None,
        initial: Tensor | None = None,
        n_parameters: int = 0,
        **options: Any,
    ) -> None:
        super().__init__()
        self.automatic_optimization, self._whole = False, estimator is not None
        if not self._whole and options:
            raise InputError(f"{min(options)} needs an estimator. Add estimator='iterated'.")
        if self._whole and (criterion is not None or initial is not None):
            raise InputError("criterion and initial apply only without an estimator. Remove them.")
        count = {"starts": starts} if self._whole else {}
        self.options = Options.checked(
            estimator or "ufxp", optimizer, moments, seed=seed, **count, **options
        )
        described = utility is None or (self._whole and isinstance(utility, Architecture))
        self._choice = utility if described else as_utility(utility)
        self._utility = self._choice if isinstance(self._choice, Utility) else None
        if not isinstance(starts, Sequence):
            require_count("starts", starts := NETWORK_STARTS if starts is None else starts)
            starts = range(starts)
        numbers = [int(number) for number in starts]
        if initial is None and self._utility is not None:
            initial = torch.stack([draw_start(self._utility, seed, number) for number in numbers])
        theta = torch.zeros(len(numbers), n_parameters) if initial is None else initial
        self.theta = torch.nn.Parameter(theta.to(FLOAT, copy=True))
        self.register_buffer("numbers", torch.tensor(numbers, device=theta.device))
        self.register_buffer("redraws", torch.zeros_like(self.numbers))
        self.register_buffer("outcome", self.theta.new_zeros(3, len(numbers)))
        self.val_log_likelihood = LogLikelihood()
        self.criterion, self._cache = criterion, Cache(cache_dir)
        self.saved_cells: Tensor | None = None
        self.result: Result | MixtureResult | None = None
        # A run folder sets these three before the fit.
        self.specification: Specification | None = None
        self.shard: tuple[int, int] | None = None
        self.saved: Tree = {}
        self.course: Course | None = None
        # Plain values only, so that checkpoints load with weights_only.
        plain = {
            "starts": numbers,
            "optimizer": self.options.optimizer,
            "seed": seed,
            "moments": moments,
        }
        plain = (self.options.to_tree() if self._whole else plain) | {
            "n_parameters": theta.shape[1]
        }
        self.save_hyperparameters(json.loads(json.dumps(plain, default=_plain)), logger=False)

    @property
    def utility(self) -> Utility:
        if self._utility is None:
            raise InputError("This module has weights only. Load it with utility=… to use them.")
        return self._utility

    @property
    def stage(self) -> Stage:
        """The stage that is under way, or has just ended."""
        assert self.course is not None and self.course.descent is not None
        return self.course.descent.stage

    @property
    def starts(self) -> Starts:
        """Every start's weights, objective, status and iterations."""
        objective, status, iterations = self.outcome.clone()
        theta = self.theta.detach().clone()
        return Starts(self.numbers, theta, objective, status.long(), iterations.long())

    def hold(self, starts: Starts, cells: Tensor | None = None) -> None:
        """Take these starts as the module's weights, and these cells as their estimate."""
        self.theta.data, self.numbers, self.saved_cells = starts.theta, starts.numbers, cells
        self.outcome = torch.stack([starts.objective, starts.status, starts.iterations])
        if len(self.redraws) != len(starts):
            self.redraws = torch.zeros_like(self.numbers)

    def cells(self) -> Tensor:
        """Return the (C,) estimate that the ensemble of starts makes together."""
        if self.saved_cells is not None:
            return self.saved_cells.to(self.theta)
        if self.course is None or self.course.descent is None:
            return combined(self.utility, self.starts, "better_half", self.criterion)
        rule = self.stage.model.search.ensemble
        return combined(self.utility, self.course.descent.starts, rule, self.criterion)

    def forward(self) -> Tensor:
        """Return the (X, A) utilities of the present estimate."""
        cells, layout = self.cells(), self.utility.layout
        return layout.utilities(cells[: layout.n_cells])  # a loaded utility lacks an estimated β

    def configure_callbacks(self) -> list[lightning.Callback]:
        require_supported(self.trainer)  # the first hook of a fit, before any process is joined
        return []

    def configure_optimizers(self) -> BatchOptimizer:
        """Return the kind of optimizer. Each stage puts its own in the Trainer."""
        return build_optimizer(self.options.optimizer, self.theta, self.theta.new_zeros(1).bool())

    def setup(self, stage: str) -> None:
        if stage == "fit":
            self.course, self.result, self._limit = None, None, self.trainer.limit_val_batches
            if not getattr(getattr(self.trainer, "datamodule", None), "holdout", 0):
                self.trainer.limit_val_batches = 0

    def teardown(self, stage: str) -> None:
        if stage == "fit":
            self.specification, self.saved, self.trainer.limit_val_batches = None, {}, self._limit

    def to(self, *arguments: Any, **named: Any) -> "EstimationModule":
        """The weights and the panel stay on the CPU. The Trainer's device does the arithmetic."""
        return self if self._trainer is not None else super().to(*arguments, **named)

    def transfer_batch_to_device(self, batch: Any, device: Any, dataloader_idx: int) -> Any:
        return batch

    def val_dataloader(self) -> list[Tensor]:
        return []  # only a data module holds units out

    @_on_trainer_device
    def on_train_batch_start(self, batch: Problem, batch_idx: int) -> int | None:
        self.course = self.course or self._course(batch)
        if self.course.ended:  # the checkpoint was a finished fit's
            return -1
        if self.course.begin_stage() and (descent := self.course.descent):
            self.trainer.optimizers, self.redraws = [descent.optimizer], descent.redraws
            self.criterion, self._utility = descent.criterion, descent.utility
        return None

    @_on_trainer_device
    def training_step(self, batch: Problem, batch_idx: int) -> None:
        descent: Any = self.course and self.course.descent
        wrapper: Any = self.optimizers()
        descent.step(wrapper.step)
        self.hold(descent.starts)
        rows = descent.optimizer.rows
        best = rows["value"].argmin()
        self.log("loss", rows["value"][best], prog_bar=True, batch_size=1)
        self.log("gradient_norm", rows["gradient"][best].norm(), batch_size=1)
        self.log("running", float(len(descent.optimizer.running)), prog_bar=True, batch_size=1)
        if descent.finished:  # the loader is endless, so the stage ends the epoch
            self.trainer.fit_loop.epoch_loop.batch_progress.is_last_batch = True

    def validation_step(self, counts: Tensor, batch_idx: int) -> None:
        if self.course is not None and self.course.descent is not None:
            self.val_log_likelihood(self.stage.model.solve(self.cells()).log_policy, counts)
            self.log("val_log_likelihood", self.val_log_likelihood, prog_bar=True, batch_size=1)

    @_on_trainer_device
    def on_train_epoch_end(self) -> None:
        if self.course is None:
            return
        self.course.end_stage()
        if self.course.ended:  # nothing is left to train, whatever min_epochs and min_steps ask
            loop = self.trainer.fit_loop
            self.trainer.should_stop, loop.min_epochs, loop.epoch_loop.min_steps = True, 0, None

    @_on_trainer_device
    def on_train_end(self) -> None:
        if self.course is None:
            return
        self.course.stop()
        self.result = self.course.outcome
        if isinstance(self.result, Result):
            self.hold(last_starts(self.result), self.result.cells)
        if self.result is not None:
            emit(self.result.warnings, stacklevel=2)

    def _course(self, problem: Problem) -> Course:
        data = getattr(self.trainer, "datamodule", None)
        self.specification = self.specification or Specification.of(
            data if hasattr(data, "pre_estimate") else problem,
            self._choice if self._whole else self.utility,
            self.options.estimate_beta,
        )
        self._utility, self._choices = (
            self.specification.utility,
            fingerprint(problem.fit_counts.float()),
        )
        if self.saved.get("choices", self._choices) != self._choices:
            if self._whole:
                raise InputError("The checkpoint is of a fit to other data. Leave ckpt_path out.")
            self.saved = {}
        journal = Journal(self.announce)
        stages: Stages[Any] = (
            estimation(self.specification, self.options, self._cache, journal)
            if self._whole
            else self._one_stage(problem, journal)
        )
        return Course(shard_of(stages, *self.shard) if self.shard else stages, self.saved)

    def _one_stage(self, problem: Problem, journal: Journal) -> Stages[None]:
        options, estimator = self.options, self.options.estimator
        assert isinstance(estimator, UFXP)
        rule = "better_half" if self.utility.ladder is None else "weighted"
        search = Search((), options.optimizer, rule, options.seed, self._cache)
        model = Model(problem, self.utility, search, journal)
        self.criterion = self.criterion or estimator.build(model).criterion
        emit(journal.warnings, stacklevel=2)
        yield model.stage("ufxp", self.criterion, self.starts)

    def announce(self, task: str) -> None:
        """Tell what is under way between the steps, to any callback with a method of this name."""
        for callback in self.trainer.callbacks:  # type: ignore[attr-defined]
            if hasattr(callback, "announce"):
                callback.announce(task)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["format_version"] = FORMAT_VERSION
        # The estimate depends on the criterion too, which a checkpoint does not hold.
        trained = self.course and self.course.descent and self.outcome[0].isfinite().any()
        checkpoint["cells"] = self.cells() if trained else self.saved_cells
        checkpoint["course"] = (
            self.course.to_tree() | {"choices": self._choices} if self.course else {}
        )

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state = checkpoint["state_dict"]
        if "course" not in checkpoint and self._utility is not None:
            self._choice = self._utility = self._utility.as_released()
        self.hold(Starts(state["numbers"], state["theta"], *state["outcome"]), checkpoint["cells"])
        if self._trainer is None:  # weights alone, not a fit to resume
            return
        if "course" in checkpoint:
            self.saved = checkpoint["course"]
        elif optimizers := checkpoint.get("optimizer_states"):  # release 0.1 saved a single stage
            effort = checkpoint["callbacks"].get("StageCheckpoint") or Effort().to_tree()
            self.saved["unfinished"] = {
                **state,
                "rows": optimizers[0]["state"][0],
                "effort": effort,
            }
        checkpoint["optimizer_states"] = []  # the course restores the stage's own optimizer


def last_starts(result: Result) -> Starts:
    """Return the starts of the last stage that was kept."""
    return result.stage_starts[result.stages.loc[result.stages["kept"], "stage"].iloc[-1]]


def _plain(value: Any) -> Any:
    return (
        value.item()
        if hasattr(value, "item")
        else dict(value)
        if hasattr(value, "keys")
        else list(value)
    )
