"""Figures of an estimated function of any number of numeric or labelled inputs."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ddc_lightning.reporting.canvas import BLUE, GREY, ORANGE, Canvas, styled
from ddc_lightning.results.result import Result
from ddc_lightning.results.tables import format_value
from ddc_lightning.utility.layout import Function

_LINE_TYPES: tuple[Any, ...] = ("solid", "dashed", "dotted", "dashdot")
_MOST_PANELS = 9
_MOST_MEMBERS = 60
_SPARSE_MARK: dict[str, Any] = {"color": ORANGE, "marker": "x", "markersize": 3.5, "ls": "none"}


class _View:
    """Which input runs along the axis, which picks the panel, and which the line.

    Further inputs are held at their most visited values.
    """

    def __init__(self, result: Result, function: Function) -> None:
        table = result.functions[function.name]
        inputs = list(table.columns[: function.inputs.shape[1]])
        numeric = list(table[inputs].select_dtypes("number"))
        self.x = max(reversed(numeric or inputs), key=lambda name: table[name].nunique())
        self.labels = None if numeric else list(table[self.x].unique())
        others = [name for name in inputs if name != self.x and table[name].nunique() > 1]
        self.remarks = ""
        if held := others[2:]:
            busiest = table.loc[table.groupby(held)["visits"].transform("sum").idxmax(), held]
            table = table[(table[held] == busiest).all(axis=1)]
            self.remarks = ", at " + ", ".join(_named(*pair) for pair in busiest.items())
        self.table = table
        self.panels = self._levels(others[:1], _MOST_PANELS)
        self.lines = self._levels(others[1:2], len(_LINE_TYPES))

    def _levels(self, names: list[str], most: int) -> list[dict[str, Any]]:
        if not names:
            return [{}]
        (name,) = names
        levels = self.table[name].drop_duplicates().sort_values().tolist()
        if len(levels) > most:
            self.remarks += f", at {most} of the {len(levels)} values of {name}"
            levels = [levels[round(k)] for k in np.linspace(0, len(levels) - 1, most)]
        return [{name: level} for level in levels]

    def rows(self, where: dict[str, Any]) -> pd.DataFrame:
        chosen = np.ones(len(self.table), bool)
        for name, level in where.items():
            chosen &= (self.table[name] == level).to_numpy()
        return self.table[chosen].sort_values(self.x)

    def positions(self, values: Any) -> np.ndarray:
        if self.labels is None:
            return np.asarray(values, float)
        return np.array([self.labels.index(label) for label in values], float)

    def arrange(self, canvas: Canvas, places: list[dict[str, Any]]) -> Iterator[tuple[Axes, Any]]:
        for panel in canvas.panels[len(places) :]:
            panel.set_visible(False)
        for panel in canvas.panels[max(0, len(places) - canvas.columns) : len(places)]:
            panel.tick_params(labelbottom=True)
        for panel, place in zip(canvas.panels, places, strict=False):
            panel.set_title(_title(place))
            if self.labels is not None:
                shown = range(0, len(self.labels), math.ceil(len(self.labels) / 6))
                panel.set_xticks(shown, [_short(self.labels[k], 14) for k in shown])
            yield panel, place

    def frame(self, canvas: Canvas, columns: list[str]) -> None:
        """Fit the axis to the estimate. A band may run off it where the data are sparse."""
        table = self.table
        shown = [table.filter(["estimate", "truth"]), table.loc[~table["sparse"], columns]]
        values = np.concatenate([part.to_numpy().ravel() for part in shown])
        if len(values := values[np.isfinite(values)]):
            span = np.ptp(values) or abs(values[0]) or 1.0
            canvas.panels[0].set_ylim(values.min() - 0.2 * span, values.max() + 0.05 * span)

    def draw(self, panel: Axes, rows: pd.DataFrame, line_type: Any, color: str) -> None:
        x, marker = self.positions(rows[self.x]), "o" if self.labels or len(rows) == 1 else None
        style = {"ls": line_type, "marker": marker, "markersize": 4}
        if "truth" in rows:
            panel.plot(x, rows["truth"].to_numpy(), color="black", lw=1.0, zorder=3, **style)
        estimate, sparse = rows["estimate"].to_numpy(), rows["sparse"].to_numpy()
        panel.plot(x, estimate, color=color, lw=1.5, **style)
        panel.plot(x[sparse], estimate[sparse], zorder=4, **_SPARSE_MARK)

    def draw_visits(self, panel: Axes, rows: pd.DataFrame) -> None:
        visits = rows.groupby(self.x)["visits"].sum()
        x, heights = self.positions(visits.index), 0.13 * visits.to_numpy() / (visits.max() or 1)
        style: Any = {"color": GREY, "alpha": 0.4, "transform": panel.get_xaxis_transform()}
        if self.labels:
            panel.bar(x, heights, 0.5, **style)
        else:
            panel.fill_between(x, 0, heights, step="mid", lw=0, **style)

    def legend(self, color: str) -> list[tuple[Any, str]]:
        entries: list[tuple[Any, str]] = [(Line2D([], [], color=color), "estimate")]
        if "truth" in self.table:
            entries.append((Line2D([], [], color="black", lw=1), "truth"))
        if self.table["sparse"].any():
            entries.append((Line2D([], [], **_SPARSE_MARK), "barely visited"))
        return entries


def _short(value: Any, most: int = 30) -> str:
    text = f"{value:.4g}" if isinstance(value, float) else " ".join(format_value(value).split())
    return text if len(text) <= most else text[: most - 1] + "…"


def _named(name: Any, level: Any) -> str:
    return f"{_short(name)} = {_short(level)}"


def _title(place: dict[str, Any]) -> str:
    return ", ".join(_named(*pair) for pair in place.items())


def _grid(panels: int) -> tuple[int, int]:
    columns = 2 if panels == 4 else min(panels, 3)
    return math.ceil(panels / columns), columns


@styled()
def function_figure(result: Result, function: Function) -> bytes:
    """Draw the estimate with its band, over a histogram of where the data lie."""
    view = _View(result, function)
    title = f"{function.name}{view.remarks}{'' if result.converged else ' (NOT CONVERGED)'}"
    labels = (str(view.x), _short(function.name))
    height = 2.4 if len(view.panels) > 3 else 3.2
    canvas = Canvas(title, result.simulated, labels, _grid(len(view.panels)), height)
    for panel, place in view.arrange(canvas, view.panels):
        view.draw_visits(panel, view.rows(place))
        for line, line_type in zip(view.lines, _LINE_TYPES, strict=False):
            rows = view.rows(place | line)
            band = view.positions(rows[view.x]), rows["lower"].to_numpy(), rows["upper"].to_numpy()
            if view.labels or len(rows) == 1:
                panel.vlines(*band, color=BLUE, alpha=0.25, lw=8)
            else:
                panel.fill_between(*band, color=BLUE, alpha=0.18, lw=0)
            view.draw(panel, rows, line_type, BLUE)
    view.frame(canvas, ["lower", "upper"])
    legend = view.legend(BLUE)
    if view.table["lower"].notna().any():
        legend.append((Patch(color=BLUE, alpha=0.18, lw=0), "95% band"))
    legend.append((Patch(color=GREY, alpha=0.4, lw=0), "where the data lie"))
    for line, line_type in zip(view.lines, _LINE_TYPES, strict=False):
        legend += [(Line2D([], [], color=GREY, ls=line_type), _title(line))] * bool(line)
    return canvas.png(legend)


@styled()
def ensemble_figure(result: Result, function: Function) -> bytes:
    """Draw the function of each start in the ensemble, in a panel for each pair of other inputs."""
    view = _View(result, function)
    total = len(result.member_cells)
    chosen = np.linspace(0, total - 1, min(total, _MOST_MEMBERS)).round().astype(int)
    members = result.member_cells[:, function.cells].cpu().numpy()[chosen]
    count = f"the {total}" if total == len(members) else f"{len(members)} of the {total}"
    title = f"{function.name} from {count} starts in the ensemble{view.remarks}"
    places = [panel | line for line, panel in itertools.product(view.lines, view.panels)]
    shape = (len(view.lines), len(view.panels)) if view.lines[0] else _grid(len(places))
    labels = (str(view.x), _short(function.name))
    canvas = Canvas(title, result.simulated, labels, shape, max(1.7, 3.2 / shape[0]))
    for panel, place in view.arrange(canvas, places):
        rows = view.rows(place)
        curves = np.broadcast_arrays(view.positions(rows[view.x]), members[:, rows.index])
        lines = LineCollection(list(np.stack(curves, -1)), color=BLUE, alpha=0.3, lw=0.8)
        panel.add_collection(lines, autolim=False)
        view.draw(panel, rows, "solid", BLUE)
    view.frame(canvas, ["start_min", "start_max"])
    return canvas.png([*view.legend(BLUE), (Line2D([], [], color=BLUE, alpha=0.3), "one start")])
