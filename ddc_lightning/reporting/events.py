"""TensorBoard event files.

They are written in the calling thread, so that a full disk is an ordinary error.
"""

import json
import math
import struct
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams import api_pb2, metadata
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.summary.writer.record_writer import RecordWriter

from ddc_lightning.storage.atomic import atomic_path

EVENTS_FOLDER = "tensorboard"
_HPARAMS_FILE = "events.out.tfevents.hparams"
_NOT_SETTINGS = ("overrides", "progress", "cache_dir", "data._target_", "format_version")


class EventWriter:
    def __init__(self, file: BinaryIO) -> None:
        self._records = RecordWriter(file)
        self._write(file_version="brain.Event:2")

    def _write(self, **content: Any) -> None:
        self._records.write(Event(wall_time=time.time(), **content).SerializeToString())
        self._records.flush()

    def summary(self, summary: Any, step: int = 0) -> None:
        self._write(summary=summary, step=step)

    def scalars(self, values: Mapping[str, float], step: int = 0) -> None:
        entries = [Summary.Value(tag=tag, simple_value=value) for tag, value in values.items()]
        self.summary(Summary(value=entries), step)

    def image(self, tag: str, png: bytes) -> None:
        width, height = struct.unpack(">II", png[16:24])
        image = Summary.Image(height=height, width=width, colorspace=3, encoded_image_string=png)
        self.summary(Summary(value=[Summary.Value(tag=tag, image=image)]))


def flat_settings(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return the settings under dotted keys, as the numbers and text that HParams can show."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        name = f"{prefix}{key}"
        if name in _NOT_SETTINGS or value is None:
            continue
        if isinstance(value, Mapping):
            flat |= flat_settings(value, f"{name}.")
        else:
            plain = type(value) in (str, int, float)
            flat[name] = value if plain else json.dumps(value, default=str)
    return flat


def record_metrics(record: Mapping[str, Any]) -> dict[str, float]:
    """Pick the figures of results.json that HParams shows."""
    diagnostics = record.get("diagnostics", {})
    metrics = {
        "held_out_log_likelihood": diagnostics.get("held_out_log_likelihood"),
        "aic": diagnostics.get("aic"),
        **{key: record.get(key) for key in ("log_likelihood", "objective", "converged")},
        "seconds": record.get("timings", {}).get("total"),
        **{f"r2/{name}": s["r2"] for name, s in diagnostics.get("recovery", {}).items()},
        **{f"estimate/{name}": p["estimate"] for name, p in record.get("parameters", {}).items()},
    }
    return {
        f"result/{name}": float(value)
        for name, value in metrics.items()
        if value is not None and math.isfinite(value)
    }


@dataclass(frozen=True)
class Trial:
    """A run's row in the HParams tab. Its file goes in `place`."""

    run: Path
    place: Path
    settings: Mapping[str, Any]
    metrics: Mapping[str, float]


def write_hparams(trials: Sequence[Trial]) -> None:
    """Give each trial a file of its own, which a leaderboard may replace.

    TensorBoard takes its columns from any one run, so every file lists those of all.
    """
    layout = _layout(trials)
    for trial in trials:
        run, path = trial.run.absolute(), trial.place / EVENTS_FOLDER / _HPARAMS_FILE
        row = hparams_pb(dict(trial.settings), trial_id=f"{run.name} in {run.parent}")
        with atomic_path(path) as temporary, open(temporary, "wb") as file:
            writer = EventWriter(file)
            writer.summary(layout)
            writer.summary(row)
            writer.scalars(trial.metrics)


def _layout(trials: Sequence[Trial]) -> Summary:
    experiment = api_pb2.Experiment()
    for key in dict.fromkeys(key for trial in trials for key in trial.settings):
        values = {trial.settings.get(key) for trial in trials}
        text = any(isinstance(value, str) for value in values)
        kind = api_pb2.DATA_TYPE_STRING if text else api_pb2.DATA_TYPE_FLOAT64
        # The tab opens on the columns that differ.
        experiment.hparam_infos.add(name=key, type=kind, differs=len(values) > 1)
    fullest = sorted((trial.metrics for trial in trials), key=len, reverse=True)
    for tag in dict.fromkeys(tag for metrics in fullest for tag in metrics):
        experiment.metric_infos.add(name=api_pb2.MetricName(tag=tag))
    content = metadata.create_summary_metadata(HParamsPluginData(experiment=experiment))
    value = Summary.Value(
        tag=metadata.EXPERIMENT_TAG, tensor=metadata.NULL_TENSOR, metadata=content
    )
    return Summary(value=[value])
