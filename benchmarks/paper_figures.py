"""The paper's two figures: the best holding costs, and the distribution of the starts' errors."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from paper_runs import DEFAULTS, Record, closest, grouped

from ddc_lightning.estimators.registry import ESTIMATORS
from ddc_lightning.reporting.canvas import Canvas, styled
from ddc_lightning.storage.atomic import atomic_path

COLOURS = {"truth": "black"} | {name: f"C{k}" for k, name in enumerate(ESTIMATORS)}
DASHES = ("-", "--", ":")


def write_figures(records: list[Record], folder: Path) -> None:
    compared = [record for record in records if record["estimator"] != DEFAULTS]
    for (states,), group in grouped(compared, "states").items():
        for name, draw in (("holding_cost", _holding_costs), ("errors", _errors)):
            with styled(), atomic_path(folder / f"{name}_{states}.png") as path:
                path.write_bytes(draw(group))


def _legend(names: Any) -> list[tuple[Any, str]]:
    return [(Line2D([], [], color=COLOURS[name]), name) for name in names]


def _holding_costs(records: list[Record]) -> bytes:
    best = {
        name: closest(group)["best"] for (name,), group in grouped(records, "estimator").items()
    }
    best["truth"] = records[0]["truth"]
    title = "Each estimator's start nearest the truth. Solid, dashed and dotted are o = 1, 2, 3"
    canvas = Canvas(title, True, ("inventory i", "holding cost"), (2, 3))
    for r, panel in enumerate(canvas.panels):
        panel.set_title(f"r = {r + 1}")
        for name, costs in best.items():
            for line, dash in zip(np.reshape(costs, records[0]["shape"])[r], DASHES, strict=True):
                panel.plot(line, dash, color=COLOURS[name], linewidth=1)
    return canvas.png(_legend(best))


def _errors(records: list[Record]) -> bytes:
    groups = grouped(records, "model", "activation", "optimizer")
    networks = len(grouped(records, "model", "activation"))
    shape = networks, len(grouped(records, "optimizer"))
    labels = "mean absolute error", "share of starts"
    canvas = Canvas("Error of the holding cost across starts", True, labels, shape, 1.9)
    for panel, (key, group) in zip(canvas.panels, groups.items(), strict=False):
        panel.set_title("{} {}\n{}".format(*key), size=8)
        for run in group:
            panel.ecdf(run["errors"], color=COLOURS[run["estimator"]], linewidth=1.2)
        panel.set(xlim=(0, 1), ylim=(0, 1.02), xticks=(0, 0.4, 0.8))
    return canvas.png(_legend(name for (name,) in grouped(records, "estimator")))
