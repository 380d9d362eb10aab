"""TensorBoard event files.

They are written in the calling thread, so that a full disk is an ordinary error.
"""

import json
import math
import struct
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, BinaryIO

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams import summary_v2 as hparams
from tensorboard.summary.writer.record_writer import RecordWriter

from ddc_lightning.storage.atomic import atomic_path

EVENTS_FOLDER = "tensorboard"
_NOT_SETTINGS = ("overrides", "progress", "cache_dir", "data._target_")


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
            plain = isinstance(value, str | int | float)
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


def write_hparams(
    folder: Path,
    settings: Mapping[str, Any],
    metrics: Mapping[str, float],
    columns: tuple[Iterable[str], Iterable[str]] | None = None,
) -> None:
    """Write a run's row of the HParams tab, in a file of its own that a leaderboard may replace.

    TensorBoard takes its columns from one run, so a sweep passes the same `columns` for all.
    """
    keys, tags = columns or (settings, metrics)
    layout = hparams.hparams_config_pb(
        [hparams.HParam(key) for key in keys], [hparams.Metric(tag) for tag in tags]
    )
    path = folder / EVENTS_FOLDER / "events.out.tfevents.hparams"
    with atomic_path(path) as temporary, open(temporary, "wb") as file:
        writer = EventWriter(file)
        writer.summary(layout)
        writer.summary(hparams.hparams_pb(dict(settings)))
        writer.scalars(metrics)
