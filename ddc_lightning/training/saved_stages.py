"""Finished stages on disk. An estimator that is given them again retraces its steps."""

from collections import Counter
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

from ddc_lightning import __version__
from ddc_lightning.errors import InputError
from ddc_lightning.estimation.subject import Subject
from ddc_lightning.estimators.initial import draw_start
from ddc_lightning.estimators.starts import Starts
from ddc_lightning.mdp.ledger import Ledger, lane, record
from ddc_lightning.reporting.folder import RunFolder
from ddc_lightning.storage.archive import fingerprint, load_archive, save_archive
from ddc_lightning.storage.atomic import write_text

# These change where and how a run is shown or split up, and not what it finds.
_INCIDENTAL = ("overrides", "progress", "cache_dir", "shard", "shards", "data")


@dataclass
class Effort:
    """What a stage has cost so far, over all the processes that worked on it."""

    seconds: float = 0.0
    steps: int = 0
    ledger: Ledger = field(default_factory=Ledger)

    def to_tree(self) -> dict[str, Any]:
        ledger = vars(self.ledger) | {"lanes": [list(pair) for pair in self.ledger.lanes.items()]}
        return vars(self) | {"ledger": ledger}

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> "Effort":
        ledger = tree["ledger"] | {"lanes": Counter(dict(tree["ledger"]["lanes"]))}
        return cls(tree["seconds"], tree["steps"], Ledger(**ledger))


def recount(ledger: Ledger) -> None:
    """Enter these fixed points in the ledger that is now open."""
    workload = ledger.workload
    for start, span in [(None, ledger.shared_span), *ledger.lanes.items()]:
        with nullcontext() if start is None else lane(start):
            for _ in range(span):
                record(workload)
                workload = 0


def identity(subject: Subject, config: dict[str, Any]) -> str:
    """Hash all that the stages depend on. Data count by their content, wherever they lie."""
    problem, utility = subject.problem, subject.utility
    probe = utility.cells(draw_start(utility, 0, 0)[None])
    return fingerprint(
        [
            __version__,
            {key: value for key, value in config.items() if key not in _INCIDENTAL},
            _rounded(problem.to_tree() | {"panel": None}),
            _rounded([utility.layout.loading.data, utility.ridge, probe]),
        ]
    )


def _rounded(node: Any) -> Any:
    """Drop the last bits, which vary with the processor and the number of threads."""
    if isinstance(node, dict):
        return {key: _rounded(value) for key, value in node.items()}
    if isinstance(node, list | tuple):
        return [_rounded(value) for value in node]
    if "float64" in str(getattr(node, "dtype", "")) and not hasattr(node, "tocsr"):
        return node.float() if torch.is_tensor(node) else node.astype("float32")
    return node


class SavedStages:
    """Stages are numbered in the order in which the estimator asks for them."""

    def __init__(self, folder: RunFolder) -> None:
        self._folder, self._file = folder.stages, folder.stage_file

    @property
    def identity_file(self) -> Path:
        return self._folder / "identity"

    def identity(self) -> str | None:
        return self.identity_file.read_text() if self.identity_file.exists() else None

    def checkpoint(self, number: int) -> Path:
        return self._folder / f"{number}.ckpt"

    def load(self, number: int) -> tuple[str, Starts, Effort] | None:
        try:
            tree = load_archive(self._file(number), "stage")
        except InputError:  # absent or damaged: it is trained again
            return None
        return tree["name"], Starts.from_tree(tree["starts"]), Effort.from_tree(tree["effort"])

    def save(self, number: int, name: str, starts: Starts, effort: Effort) -> None:
        tree = {"name": name, "starts": starts.to_tree(), "effort": effort.to_tree()}
        save_archive(self._file(number), "stage", tree)
        self.checkpoint(number).unlink(missing_ok=True)

    def drop_from(self, number: int) -> None:
        """Forget this stage and those after it, once the estimator has taken another way."""
        for path in self._folder.iterdir():
            if path.stem.isdigit() and int(path.stem) >= number:
                path.unlink()


def merge_shards(shards: Sequence[RunFolder], target: RunFolder) -> None:
    """Give `target` the first stage that the shards trained between them."""
    sources, merged = [SavedStages(shard) for shard in shards], SavedStages(target)
    if len({source.identity() for source in sources}) > 1:
        raise InputError(
            "The shards saw different data or first stages, and cannot be merged. Run them again "
            "on the same file, with one cache_dir."
        )
    stages = [stage for source in sources if (stage := source.load(0))]
    if len(stages) < len(sources):
        raise InputError("A shard's saved starts are missing or damaged. Run that shard again.")
    names, parts, efforts = zip(*stages, strict=True)
    starts = Starts(**{key: torch.cat([vars(p)[key] for p in parts]) for key in vars(parts[0])})
    ledgers = [effort.ledger for effort in efforts]
    ledger = Ledger(
        sum(one.workload for one in ledgers),
        max(one.shared_span for one in ledgers),
        sum((one.lanes for one in ledgers), Counter()),
    )
    effort = Effort(sum(e.seconds for e in efforts), max(e.steps for e in efforts), ledger)
    merged.save(0, names[0], starts[starts.numbers.argsort()], effort)
    write_text(merged.identity_file, sources[0].identity_file.read_text())
