"""Small charts as inline SVG, so that a run without a network never imports Matplotlib."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Any

import numpy as np

BLUE, ORANGE, GREY = "#1f66b3", "#d9650d", "#8a8a8a"
COLORS = (BLUE, ORANGE, "#1b8a5a", "#8e4bb5", "#b8323e", "#6b5b2a")
Ticks = Sequence[tuple[float, str]]

_LEFT, _RIGHT, _TOP, _BOTTOM = 62, 430, 26, 206
_WIDTH, _LINE = 444, 16


@dataclass
class Chart:
    """Ticks are chosen from the data unless they are given."""

    title: str
    x_label: str
    y_label: str
    x_ticks: Ticks | None = None
    y_ticks: Ticks | None = None
    legend: dict[str, str] = field(default_factory=dict)  # a colour for each label
    _marks: list[tuple[str, np.ndarray, np.ndarray, str]] = field(default_factory=list)

    def add(self, kind: str, x: Any, y: Any, color: str) -> None:
        """Add "dots", a "line", or "bars" that join each point of even position to the next."""
        x, y = np.asarray(x, float), np.asarray(y, float)
        finite = np.isfinite(x) & np.isfinite(y)
        self._marks.append((kind, x[finite], y[finite], color))

    def svg(self, simulated: bool) -> str:
        across, up = (_span(np.concatenate([mark[k] for mark in self._marks])) for k in (1, 2))
        title = f"{'SIMULATED: ' * simulated}{self.title}"
        parts = [
            _text(_LEFT, 14, title, "start", 56, 'font-weight="600"'),
            _text((_LEFT + _RIGHT) / 2, _BOTTOM + 34, self.x_label, "middle", 56),
            _text(-(_TOP + _BOTTOM) / 2, 12, self.y_label, "middle", 34, 'transform="rotate(-90)"'),
            f'<path d="M{_LEFT} {_TOP}V{_BOTTOM}H{_RIGHT}" fill="none" stroke="#555"/>',
        ]
        x_ticks = self.x_ticks or _ticks(*across)
        for value, label in x_ticks:
            x = np.interp(value, across, (_LEFT, _RIGHT))
            parts.append(f'<path d="M{x:.1f} {_BOTTOM}v4" stroke="#555"/>')
            parts.append(_text(x, _BOTTOM + 17, label, "middle", max(9, 56 // len(x_ticks))))
        for value, label in self.y_ticks or _ticks(*up):
            if up[0] <= value <= up[1]:
                y = np.interp(value, up, (_BOTTOM, _TOP))
                parts.append(f'<path d="M{_LEFT} {y:.1f}H{_RIGHT}" stroke="#ececec"/>')
                parts.append(_text(_LEFT - 5, y + 4, label, "end", 9))
        for kind, xs, ys, color in self._marks:
            places = np.interp(xs, across, (_LEFT, _RIGHT)), np.interp(ys, up, (_BOTTOM, _TOP))
            parts.append(_mark(kind, *places, color))
        for number, (label, color) in enumerate(self.legend.items()):
            left, top = _LEFT + number % 3 * 125, _BOTTOM + 54 + number // 3 * _LINE
            parts += [
                _mark("dots", [left], [top - 4], color),
                _text(left + 8, top, label, "start", 17),
            ]
        height = _BOTTOM + 44 + _LINE * math.ceil(len(self.legend) / 3)
        return (
            f'<svg viewBox="0 0 {_WIDTH} {height}" width="{_WIDTH}" role="img" font-size="12">'
            f"<title>{escape(title)}</title>{''.join(parts)}</svg>"
        )


def _span(values: np.ndarray) -> tuple[float, float]:
    low, high = (values.min(), values.max()) if len(values) else (0.0, 1.0)
    margin = 0.06 * (high - low) if high - low > 1e-9 * abs(high) else max(abs(high), 1) / 10
    return low - margin, high + margin


def _ticks(low: float, high: float) -> Ticks:
    unit = 10 ** math.floor(math.log10((high - low) / 6))
    step = next(unit * k for k in (1, 2, 5, 10) if unit * k >= (high - low) / 6)
    values = step * np.arange(math.ceil(low / step), math.floor(high / step) + 1)
    return [(value, f"{value:.6g}") for value in values]


def _text(x: float, y: float, text: str, anchor: str, most: int, more: str = "") -> str:
    shown = text if len(text) <= most else text[: most - 1] + "…"
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}" {more}>{escape(shown)}</text>'


def _mark(kind: str, xs: Any, ys: Any, color: str) -> str:
    points = [f"{x:.1f} {y:.1f}" for x, y in zip(xs, ys, strict=True)]
    if kind == "dots":
        path, style = "".join(f"M{point}h0" for point in points), 'stroke-width="6"'
    elif kind == "bars":
        path = "".join(f"{'ML'[k % 2]}{point}" for k, point in enumerate(points))
        style = 'opacity=".45"'
    else:
        path, style = "M" + "L".join(points or ["0 0"]), 'stroke-width="1.5"'
    return f'<path d="{path}" fill="none" stroke="{color}" stroke-linecap="round" {style}/>'
