"""Figures of how the fit went, as SVG: the starts, the choices, and the profile over β."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ddc_lightning.first_stage.levels import is_numeric
from ddc_lightning.reporting.svg import BLUE, COLORS, GREY, ORANGE, Chart
from ddc_lightning.results.result import Result

_GROUPS = 20
_MOST_LABELS = 8
_MOST_VARIABLES = 24
# Objectives differ by orders of magnitude, so their excess is drawn as log(1 + excess).
_EXCESS_TICKS = [(math.log1p(x), f"{x:g}") for x in (0, 1, 3, *10.0 ** np.arange(1, 13))]


def _excess(objective: Sequence[float] | pd.Series) -> np.ndarray:
    values = np.array(objective, float)
    return np.log1p(values - np.fmin.reduce(values, initial=np.inf))


def starts_figure(result: Result) -> str:
    """Draw the objective that each start reached from its random beginning, best first."""
    starts = result.starts
    stage = starts["stage"].iloc[0]
    starts = starts[starts["stage"] == stage].sort_values("objective")
    title = f"Objective of each start in stage {stage}"
    chart = Chart(title, "starts, from best to worst", "excess over the best", None, _EXCESS_TICKS)
    rank, excess = np.arange(len(starts)) + 1, _excess(starts["objective"])
    converged = (starts["status"] == "converged").to_numpy()
    chart.add("line", [1, len(starts)], [0, 0], GREY)
    chart.add("line", [1], [math.log1p(1)], "none")  # starts that agree must not fill the axis
    for rows, color, label in (
        (converged, BLUE, "converged"),
        (~converged, ORANGE, "not converged"),
    ):
        if rows.any():
            chart.add("dots", rank[rows], excess[rows], color)
            chart.legend[label] = color
    return chart.svg(result.simulated)


def profile_figure(result: Result) -> str:
    profile = result.diagnostics["beta_profile"]
    title = "The objective with beta held at each value"
    chart = Chart(title, "beta", "excess over the lowest", None, _EXCESS_TICKS)
    excess = _excess(profile["objective"])
    chart.add("line", [result.problem.beta] * 2, [0, np.nanmax(excess)], GREY)
    for kind in ("line", "dots"):
        chart.add(kind, profile["beta"], excess, BLUE)
    chart.legend = {"profile": BLUE, "estimate": GREY}
    return chart.svg(result.simulated)


def choice_figures(types: Sequence[Result]) -> list[str]:
    """Draw observed against predicted choices: overall, and along each state variable."""
    choices = _Choices(types)
    states = types[0].problem.states[choices.seen]
    varying = [name for name in states if states[name].nunique() > 1][:_MOST_VARIABLES]
    charts = [choices.calibration(), *(choices.along(states[name]) for name in varying)]
    for chart in charts:
        chart.legend = {types[0].problem.actions[a]: color for a, color in choices.colors.items()}
    return [chart.svg(types[0].simulated) for chart in charts]


class _Choices:
    """The observed and the predicted counts in the states that have any, summed over types."""

    def __init__(self, types: Sequence[Result]) -> None:
        counts = np.array([part.problem.fit_counts.cpu().numpy() for part in types])
        policies = np.array([part.policy.cpu().numpy() for part in types])
        self.seen = counts.any((0, 2))
        self.observed = counts.sum(0)[self.seen]
        self.predicted = (counts.sum(2, keepdims=True) * policies).sum(0)[self.seen]
        self.visits = self.observed.sum(1)
        # With two actions one says it all, and the rarer has the more readable scale.
        common = np.argsort(-self.observed.sum(0), kind="stable")[: len(COLORS)]
        shown = common[1:] if len(common) == 2 else np.sort(common)
        self.colors = dict(zip(shown, COLORS, strict=False))

    def _groups(self, values: np.ndarray) -> np.ndarray:
        """Number the values in order, merged into groups of about equal visits if they are many."""
        level = np.unique(values, return_inverse=True)[1]
        visits = np.bincount(level, self.visits)
        if len(visits) <= 2 * _GROUPS:
            return level
        groups = ((visits.cumsum() - visits / 2) / visits.sum() * _GROUPS).astype(int)
        return np.unique(groups, return_inverse=True)[1][level]

    def _shares(self, group: np.ndarray, action: int) -> list[np.ndarray]:
        size = np.bincount(group, self.visits)
        return [np.bincount(group, x[:, action]) / size for x in (self.predicted, self.observed)]

    def calibration(self) -> Chart:
        chart = Chart("States grouped by their prediction", "predicted share", "observed share")
        for action, color in self.colors.items():
            group = self._groups(self.predicted[:, action] / self.visits)
            predicted, observed = self._shares(group, action)
            ends = [predicted.min(), predicted.max()]
            chart.add("line", ends, ends, GREY)
            chart.add("dots", predicted, observed, color)
        return chart

    def along(self, values: pd.Series) -> Chart:
        chart = Chart(f"Choices by {values.name}", str(values.name), "share")
        if is_numeric(values):
            numbers = np.nan_to_num(values.to_numpy(float))
            group = self._groups(numbers)
            x = np.bincount(group, self.visits * numbers) / np.bincount(group, self.visits)
            if len(x) <= _MOST_LABELS and (x.round(9) % 1 == 0).all():
                chart.x_ticks = [(value, f"{value:g}") for value in x]
        else:
            group, labels = pd.factorize(values, use_na_sentinel=False)
            x = np.arange(len(labels), dtype=float)
            chart.x_ticks = list(enumerate(map(str, labels)))[:: math.ceil(len(x) / _MOST_LABELS)]
        size = np.bincount(group, self.visits)
        for action, color in self.colors.items():
            predicted, observed = self._shares(group, action)
            if is_numeric(values):
                chart.add("line", x, predicted, color)
            else:
                chart.add("bars", np.c_[x - 0.3, x + 0.3].ravel(), predicted.repeat(2), color)
            chart.add("bars", x.repeat(2), _wilson(observed, size).ravel(), color)
            chart.add("dots", x, observed, color)
        return chart


def _wilson(shares: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return (n, 2) 95% intervals, which keep a width where a share is zero."""
    prior = 1.96**2 / sizes
    reach = np.sqrt(prior * (shares * (1 - shares)).clip(0) + prior**2 / 4)
    return ((shares + prior / 2)[:, None] + np.outer(reach, [-1, 1])) / (1 + prior)[:, None]
