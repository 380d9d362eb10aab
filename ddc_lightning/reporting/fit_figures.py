"""Figures of how the fit went: the starts, the choices, and the profile over β."""

from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from ddc_lightning.reporting.canvas import BLUE, GREY, ORANGE, Canvas, styled
from ddc_lightning.results.result import Result

_GROUPS = 20
_MOST_ACTIONS = 10


@styled()
def starts_figure(result: Result) -> bytes:
    """Draw the objective that each start reached from its random beginning, best first."""
    starts = result.starts
    stage = starts["stage"].iloc[0]
    starts = starts[(starts["stage"] == stage) & np.isfinite(starts["objective"])]
    starts = starts.sort_values("objective")
    rank, objective = np.arange(len(starts)) + 1, starts["objective"].to_numpy()
    labels = ("starts, from best to worst", "objective")
    canvas = Canvas(f"Objective of each start in stage {stage}", result.simulated, labels)
    (panel,) = canvas.panels
    converged = (starts["status"] == "converged").to_numpy()
    legend = [
        (panel.plot(rank[rows], objective[rows], marker, color=color, markersize=4)[0], label)
        for rows, marker, color, label in (
            (converged, "o", BLUE, "converged"),
            (~converged, "x", ORANGE, "not converged"),
        )
        if rows.any()
    ]
    if len(objective) and objective[-1] > 10 * objective[0] > 0:
        panel.set_yscale("log")
        panel.yaxis.set_major_formatter("{x:g}")
        panel.yaxis.set_minor_formatter("")
    return canvas.png(legend)


@styled()
def choices_figure(result: Result) -> bytes:
    """Group the states by an action's predicted probability, and compare with its frequency."""
    counts, policy = result.problem.fit_counts.cpu().numpy(), result.policy.cpu().numpy()
    visits = counts.sum(1)
    title = "Observed against predicted choices, in groups of states"
    canvas = Canvas(title, result.simulated, ("predicted share", "observed share"), (1, 1), 3.2)
    (panel,) = canvas.panels
    legend: list[tuple[Any, str]] = []
    # With two actions one says it all, and the rarer has the more readable scale.
    actions = np.argsort(-counts.sum(0), kind="stable")[:_MOST_ACTIONS]
    for action in actions[1:] if len(actions) == 2 else np.sort(actions):
        order = policy[:, action].argsort()
        group = np.empty_like(order)
        group[order] = (visits[order].cumsum() - visits[order] / 2) / visits.sum() * _GROUPS
        size, predicted, observed = (
            np.bincount(group, weights)
            for weights in (visits, visits * policy[:, action], counts[:, action])
        )
        seen = size > 0
        (points,) = panel.plot(predicted[seen] / size[seen], observed[seen] / size[seen], "o", ms=4)
        legend.append((points, str(result.problem.actions[action])[:24]))
    panel.axline((0, 0), slope=1, color=GREY, lw=0.8, zorder=0)
    return canvas.png([*legend, (Line2D([], [], color=GREY, lw=0.8), "perfect fit")])


@styled()
def profile_figure(result: Result) -> bytes:
    profile = result.diagnostics["beta_profile"]
    title = "The objective with beta held at each value"
    canvas = Canvas(title, result.simulated, ("beta", "excess over the lowest"))
    (panel,) = canvas.panels
    excess = np.array(profile["objective"]) - np.nanmin(profile["objective"])
    (line,) = panel.plot(profile["beta"], excess, "o-", color=BLUE, markersize=3)
    estimate = panel.axvline(result.problem.beta, color=GREY, lw=0.8)
    panel.set_yscale("symlog", linthresh=1)
    panel.yaxis.set_major_formatter("{x:g}")
    return canvas.png([(line, "profile"), (estimate, "estimate")])
