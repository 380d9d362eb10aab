"""What every figure shares: the style, a grid of panels, and PNG output."""

import io
import logging
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

BLUE, ORANGE, GREY = "#1f66b3", "#d9650d", "#8a8a8a"
_DPI = 110
_MOST_WITH_TICKS = 9  # a larger grid is full, and has ticks along its edges only
_STYLE: Any = {
    "text.parse_math": False,  # labels are users' text
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.titley": 1.0,  # a fixed place spares a pass over every tick label
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
}


@contextmanager
def styled() -> Iterator[None]:
    logger = logging.getLogger("matplotlib")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            yield
    finally:
        logger.setLevel(level)


class Canvas:
    """Panels under a title and above a legend. Margins are fixed: a layout engine is slow."""

    def __init__(
        self,
        title: str,
        simulated: bool,
        labels: tuple[str, str],
        shape: tuple[int, int] = (1, 1),
        panel_height: float = 2.6,
    ) -> None:
        rows, columns = shape
        width = 9.0 if columns > 1 else 7.0
        lines = textwrap.wrap(f"{'SIMULATED data: ' * simulated}{title}", int(12 * width))
        top, bottom = 0.45 + 0.18 * len(lines), 0.95
        height = rows * panel_height + top + bottom
        self.figure = Figure((width, height), _DPI)
        margins = {"left": 0.85 / width, "right": 0.98, "wspace": 0.1, "hspace": 0.4 / panel_height}
        margins |= {"top": 1 - top / height, "bottom": bottom / height}
        grid = self.figure.subplots(
            rows, columns, sharex=True, sharey=True, squeeze=False, gridspec_kw=margins
        )
        self.panels, self.columns = list(grid.flat), columns
        # Few ticks where there are many panels: they are most of a figure's cost.
        for axis, panels in ((grid[0, 0].xaxis, columns), (grid[0, 0].yaxis, rows)):
            axis.set_major_locator(MaxNLocator(4 if panels > 2 else 6, steps=[1, 2, 5, 10]))
        if grid.size > _MOST_WITH_TICKS:
            for panel in grid[:-1].flat:
                panel.xaxis.set_visible(False)
            for panel in grid[:, 1:].flat:
                panel.yaxis.set_visible(False)
        self.figure.text(0.5, 1 - 0.1 / height, "\n".join(lines), ha="center", va="top", size=10)
        self.figure.text(0.53, 0.5 / height, labels[0], ha="center")
        self.figure.text(0.1 / width, 0.55, labels[1], va="center", rotation="vertical")

    def png(self, legend: list[tuple[Any, str]]) -> bytes:
        if legend:
            handles, labels = zip(*legend, strict=True)
            columns = len(legend) if len(legend) < 5 else (len(legend) + 1) // 2
            self.figure.legend(handles, labels, loc="lower center", ncols=columns, borderaxespad=0)
        buffer = io.BytesIO()
        self.figure.savefig(buffer, format="png", dpi=_DPI, pil_kwargs={"compress_level": 1})
        return buffer.getvalue()
