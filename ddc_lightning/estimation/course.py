"""Walk through a sequence of stages a step at a time, so that it can be saved and taken up again.

An estimator that is sent the same finished stages retraces its steps. So a course needs to save
only their outcomes, and the state of the stage that is under way.
"""

from collections.abc import Callable
from typing import Any

from ddc_lightning.errors import InputError
from ddc_lightning.estimation.mixture import several_types
from ddc_lightning.estimation.options import Options
from ddc_lightning.estimation.pipeline import one_type
from ddc_lightning.estimation.specification import Specification
from ddc_lightning.estimators.base import Model
from ddc_lightning.estimators.descent import Descent
from ddc_lightning.estimators.journal import Journal
from ddc_lightning.estimators.stage import Effort, Stage, Stages, Stopped
from ddc_lightning.estimators.starts import Starts
from ddc_lightning.results.answers import require_answerable
from ddc_lightning.results.mixture import MixtureResult
from ddc_lightning.results.result import Result
from ddc_lightning.storage.archive import Tree
from ddc_lightning.storage.cache import Cache


def estimation(
    specification: Specification, options: Options, cache: Cache, journal: Journal
) -> Stages[Result | MixtureResult]:
    problem, utility = specification.first_stage.problem, specification.utility
    require_answerable(
        utility.layout, problem, options.types, options.derived, options.elasticities
    )
    options = options.suited_to(problem, getattr(specification.data, "transition_error", None))
    search = options.search(utility, cache)
    model = Model(problem, utility, search, journal, str(options.transition_error))
    result: Result | MixtureResult
    if options.types == 1:
        result = yield from one_type(specification, options, model)
    else:
        result = yield from several_types(specification, options, model)
    if options.derived or options.elasticities:
        journal.announce("Computing derived quantities and elasticities")
        result = result.answered(derived=options.derived, elasticities=options.elasticities)
    return result


def shard_of(stages: Stages[Any], index: int, count: int) -> Stages[None]:
    """Keep only the opening stage, and of its starts every `count`-th from `index`."""
    stage = next(stages)
    if count > len(stage.numbers):
        raise InputError(
            f"shards={count} exceeds the number of starts, {len(stage.numbers)}. "
            "Lower shards, or raise starts."
        )
    stage.numbers, stage.initial = stage.numbers[index::count], stage.initial[index::count]
    yield stage


class Course:
    """`descent` is the latest stage's. `outcome` is what the stages return, once `ended`."""

    def __init__(self, stages: Stages[Any], saved: Tree) -> None:
        self._stages, self._unfinished = stages, saved.get("unfinished")
        self.finished: list[Tree] = list(saved.get("finished", []))
        self._position = 0
        self._next: Stage | None = None
        self.descent: Descent | None = None
        self.outcome: Any = None
        self.ended = False
        self.earlier_seconds = 0.0  # that other processes have trained for
        self._go_on(lambda: next(stages))

    def begin_stage(self) -> bool:
        """Begin the next stage if it is due, and return whether one was begun."""
        if self._next is None:
            return False
        self.descent, self._next = Descent(self._next), None
        if self._unfinished:
            self.descent.restore(self._unfinished)
            self.earlier_seconds += self.descent.stage.effort.seconds
        self._unfinished = None
        return True

    @property
    def _under_way(self) -> Descent | None:
        return self.descent if self.descent and self.descent.stage.starts is None else None

    def end_stage(self) -> None:
        """If the stage has finished, tell the estimator, which prepares the next or concludes."""
        if (descent := self._under_way) and descent.finished:
            stage, starts = descent.stage, descent.starts
            record = {"starts": starts.to_tree(), "effort": stage.effort.to_tree()}
            self.finished.append({"name": stage.title, **record})
            self._go_on(lambda: self._send(stage, starts))

    def stop(self) -> None:
        """Conclude with what there is."""
        self.end_stage()
        if descent := self._under_way:
            self._unfinished, descent.stage.starts = descent.to_tree(), descent.starts
        self._next = None
        try:
            while not self.ended:
                self._stages.throw(Stopped())
        except (StopIteration, Stopped) as end:
            self.outcome, self.ended = getattr(end, "value", None), True

    def _send(self, stage: Stage, starts: Starts) -> Stage:
        stage.starts, stage.criterion, self._position = starts, None, self._position + 1
        return self._stages.send(starts)

    def _go_on(self, advance: Callable[[], Stage]) -> None:
        try:
            stage = advance()
            while starts := self._saved_starts(stage):
                stage = self._send(stage, starts)
            self._next = stage
        except StopIteration as end:
            self.outcome, self.ended = end.value, True

    def _saved_starts(self, stage: Stage) -> Starts | None:
        if self._position == len(self.finished):
            return None
        saved = self.finished[self._position]
        starts = Starts.from_tree(saved["starts"]).to(stage.initial.device)
        same = saved["name"] == stage.title and starts.numbers.tolist() == stage.numbers.tolist()
        if not same or starts.theta.shape != stage.initial.shape:  # the estimator went another way
            self.finished, self._unfinished = self.finished[: self._position], None
            return None
        stage.model.journal.announce(f"Keeping the saved stage {stage.title}")
        stage.effort, saved["starts"] = Effort.from_tree(saved["effort"]), starts.to_tree()
        self.earlier_seconds += stage.effort.seconds
        return starts

    def to_tree(self) -> Tree:
        descent = self._under_way
        unfinished = descent.to_tree() if descent else self._unfinished
        return {"finished": self.finished[: self._position], "unfinished": unfinished}
