"""Whether a folder's unfinished work is this run's, and the stages that its shards have trained."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import torch

from ddc_lightning import __version__
from ddc_lightning.errors import InputError
from ddc_lightning.estimation.specification import Specification
from ddc_lightning.estimators.initial import draw_start
from ddc_lightning.estimators.stage import Effort
from ddc_lightning.estimators.starts import Starts
from ddc_lightning.mdp.ledger import Ledger
from ddc_lightning.reporting.folder import RunFolder
from ddc_lightning.storage.archive import Tree, fingerprint, load_archive, save_archive
from ddc_lightning.storage.atomic import write_text

# These change where and how a run is shown or split up, and not what it finds.
_INCIDENTAL = ("overrides", "progress", "cache_dir", "shard", "shards", "data")
_DERIVED = ("laws", "entries", "space")
# In this order, and without later fields that are empty, the hash is that of release 0.1.
_FIRST_FIELDS = "transitions counts beta ccp available shocks fit_states panel states actions"


def claim(folder: RunFolder, specification: Specification, config: dict[str, Any]) -> None:
    """Keep the folder's unfinished work only if it is this run's."""
    ours, theirs = _identity(specification, config), _saved_identity(folder)
    if folder.strict and theirs not in (None, ours):
        raise InputError(
            f"The data, their first stage, the settings or the release have changed since "
            f"{folder.path} was saved, so it cannot be resumed. Restore them, or start anew."
        )
    if not folder.strict and theirs != ours:
        folder.begin(config)
    write_text(folder.identity_file, ours)


def _saved_identity(folder: RunFolder) -> str | None:
    return folder.identity_file.read_text() if folder.identity_file.exists() else None


def _identity(specification: Specification, config: dict[str, Any]) -> str:
    """Hash all that the stages depend on. Data count by their content, wherever they lie."""
    problem, utility = specification.first_stage.problem, specification.utility
    probe = utility.cells(draw_start(utility, 0, 0)[None])
    model = {k: v for k, v in problem.to_tree().items() if k not in _DERIVED and v is not None}
    return fingerprint(
        [
            __version__,
            {key: value for key, value in config.items() if key not in _INCIDENTAL},
            _rounded(dict.fromkeys(_FIRST_FIELDS.split()) | model | {"panel": None}),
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


def saved_stages(folder: RunFolder) -> list[Tree]:
    """Return the stages that have files of their own, up to one that is absent or damaged."""
    stages: list[Tree] = []
    with suppress(InputError):
        while True:
            stages.append(load_archive(folder.stage_file(len(stages)), "stage"))
    return stages


def merge_shards(shards: Sequence[RunFolder], target: RunFolder) -> None:
    """Give `target` the opening stage that the shards trained between them."""
    if len(set(map(_saved_identity, shards))) > 1:
        raise InputError(
            "The shards saw different data or first stages, and cannot be merged. Run them again "
            "on the same file, with one cache_dir."
        )
    stages = [stage for shard in shards for stage in saved_stages(shard)[:1]]
    if len(stages) < len(shards):
        raise InputError("A shard's saved starts are missing or damaged. Run that shard again.")
    parts = [Starts.from_tree(stage["starts"]) for stage in stages]
    starts = Starts(**{key: torch.cat([vars(p)[key] for p in parts]) for key in parts[0].to_tree()})
    efforts = [Effort.from_tree(stage["effort"]) for stage in stages]
    ledger = sum((effort.ledger for effort in efforts), Ledger())
    ledger.shared_span = max(effort.ledger.shared_span for effort in efforts)
    effort = Effort(sum(e.seconds for e in efforts), max(e.steps for e in efforts), ledger)
    merged = {"starts": starts[starts.numbers.argsort()].to_tree(), "effort": effort.to_tree()}
    save_archive(target.stage_file(0), "stage", stages[0] | merged)
    write_text(target.identity_file, shards[0].identity_file.read_text())
