"""Shows a run as it goes, keeps its stages for a resume, and writes its folder at the end."""

import json
import os
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from ddc_lightning.errors import InputError
from ddc_lightning.estimation.mixture import stage_name
from ddc_lightning.estimation.stages import Stage, Task
from ddc_lightning.estimation.subject import Subject
from ddc_lightning.estimators.starts import Starts, pointwise_median
from ddc_lightning.mdp.ledger import counting
from ddc_lightning.reporting.events import (
    EVENTS_FOLDER,
    EventWriter,
    Trial,
    flat_settings,
    record_metrics,
    write_hparams,
)
from ddc_lightning.reporting.folder import RunFolder
from ddc_lightning.reporting.record import to_json
from ddc_lightning.results.mixture import MixtureResult
from ddc_lightning.results.result import Result
from ddc_lightning.storage.archive import fingerprint
from ddc_lightning.storage.atomic import write_text
from ddc_lightning.training import checkpoints
from ddc_lightning.training.curves import Curves
from ddc_lightning.training.metrics import mean_log_likelihood, recovery
from ddc_lightning.training.progress import Progress
from ddc_lightning.training.saved_stages import Effort, SavedStages, identity, recount


class ShardFinished(Exception):
    """A shard has saved its share of the first stage, and has nothing more to do."""


def _last_stage(result: Result) -> str:
    return result.stages.loc[result.stages["kept"], "stage"].iloc[-1]


class Monitor:
    """The observer of a run that has a folder, a progress bar or both."""

    def __init__(
        self,
        subject: Subject,
        folder: str | os.PathLike[str] | None,
        progress: bool,
        config: dict[str, Any],
    ) -> None:
        self._subject, self._progress = subject, Progress(progress)
        self._config = json.loads(json.dumps(config, default=str))
        self._folder = None if folder is None else RunFolder.of(folder)
        if self._folder is not None and self._folder is not folder:  # made now, after that stage
            self._folder = replace(self._folder, began=self._folder.began - subject.seconds)
        self._events: EventWriter | None = None
        self._open = ExitStack()
        self._outcomes: dict[str, tuple[Task, Starts]] = {}
        self._stages = self._steps = 0
        self._earlier_seconds = 0.0

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.callback(self._progress.close)
            if (folder := self._folder) is not None:
                stack.enter_context(folder.locked())
                self._claim(folder)
                path = folder.work / EVENTS_FOLDER / f"events.out.tfevents.{time.time_ns()}"
                path.parent.mkdir(exist_ok=True)
                self._event_file = stack.enter_context(open(path, "wb"))
                self._events = EventWriter(self._event_file)
            self._open = stack.pop_all()
        return self

    def __exit__(self, *details: object) -> None:
        self._open.close()

    def _claim(self, folder: RunFolder) -> None:
        """Keep the saved stages only if they are this run's."""
        saved, ours = SavedStages(folder), identity(self._subject, self._config)
        if folder.strict and saved.identity() not in (None, ours):
            raise InputError(
                f"The data, their first stage, the settings or the release have changed since "
                f"{folder.path} was saved, so it cannot be resumed. Restore them, or start anew."
            )
        if not folder.strict and saved.identity() != ours:
            folder.begin(self._config)
        write_text(saved.identity_file, ours)

    def announce(self, task: str) -> None:
        self._progress.announce(task)

    def run_stage(self, task: Task) -> Stage:
        if self._folder is None:
            starts, effort = self._train(task, None)
        else:
            starts, effort = self._load_or_train(task, self._folder)
        recount(effort.ledger)
        self._stages += 1
        self._steps += effort.steps
        self._outcomes[task.name] = replace(task, criterion=None), starts  # criteria can be large
        if self._events is not None and self._subject.truth:
            cells = task.utility.cells(starts.theta[starts.members("better_half")])
            self._log_recovery(self._events, task, pointwise_median(cells))
        return Stage(starts, effort.seconds)

    def _load_or_train(self, task: Task, folder: RunFolder) -> tuple[Starts, Effort]:
        saved = SavedStages(folder)
        if folder.shard is not None:
            task = task.shard(*folder.shard)
        if found := saved.load(self._stages):
            name, starts, effort = found
            if name != task.name or starts.numbers.tolist() != list(task.numbers):
                saved.drop_from(self._stages)
                found = None
        if found:
            self.announce(f"Keeping the saved stage {name}")
            self._earlier_seconds += effort.seconds
        else:
            began = time.perf_counter()
            starts, effort = self._train(task, saved)
            self._earlier_seconds += max(0, effort.seconds - (time.perf_counter() - began))
            saved.save(self._stages, task.name, starts, effort)
        if folder.shard is not None:
            raise ShardFinished
        return starts, effort

    def _train(self, task: Task, saved: SavedStages | None) -> tuple[Starts, Effort]:
        with counting() as ledger:
            effort = Effort(ledger=ledger)
            curves = Curves(task.name, effort, self._steps, self._progress, self._events)
            if saved is None:
                return task.train(callbacks=[curves]), effort
            path = saved.checkpoint(self._stages)
            starts = task.train(
                checkpoints.readable(path),
                callbacks=[curves, checkpoints.StageCheckpoint(path, effort)],
                plugins=[checkpoints.AtomicCheckpointIO()],
            )
            return starts, effort

    def _log_recovery(self, events: EventWriter, task: Task, cells: Any) -> None:
        scores = recovery(task.problem, task.utility.layout, cells, self._subject.truth)
        values = {f"recovery/{f}/{k}": v for f in scores for k, v in scores[f].items()}
        events.scalars(values, self._steps)

    def finish(self, result: Result | MixtureResult) -> None:
        if self._folder is None or self._events is None:
            return
        from ddc_lightning.reporting import mixture_outputs, outputs  # these import Matplotlib

        folder, events = self._folder, self._events
        self.announce("Writing the results")
        result.timings["total"] = self._elapsed(folder)
        if isinstance(result, Result):
            images = outputs.write_result(result, folder.work, self._config)
            self._save_estimate(_last_stage(result), result, folder.work)
            fit = mean_log_likelihood(result.problem, result.policy)
        else:
            images = mixture_outputs.write_mixture(result, folder.work, self._config)
            for number, part in enumerate(result.types):
                place = mixture_outputs.type_folder(folder.work, number)
                self._save_estimate(stage_name(number, _last_stage(part)), part, place)
            fit = result.log_likelihood / result.n_observations
        for name, png in images.items():
            events.image(f"functions/{name}", png)
        events.scalars({"fit/mean_log_likelihood": fit}, self._steps)
        record = to_json if isinstance(result, Result) else mixture_outputs.mixture_json
        self._publish(result, folder, record)

    def _save_estimate(self, stage: str, result: Result, place: Path) -> None:
        path = place / checkpoints.CHECKPOINT_FILE
        checkpoints.save_estimate(*self._outcomes[stage], result.cells, path)

    def _publish(
        self, result: Result | MixtureResult, folder: RunFolder, record: Callable[..., str]
    ) -> None:
        self._event_file.close()  # Windows cannot move an open file
        settings = flat_settings(self._config | {"simulated": result.simulated})
        result.timings["total"] = self._elapsed(folder)
        metrics = record_metrics(json.loads(record(result)))
        write_hparams([Trial(folder.path, folder.work, settings, metrics)])
        choices = fingerprint(self._subject.problem.fit_counts)
        folder.publish(record(result, choices_fingerprint=choices, files=folder.outputs()))

    def _elapsed(self, folder: RunFolder) -> float:
        return time.perf_counter() - folder.began + self._earlier_seconds
