"""A result in a few lines: text for the terminal, and the same in HTML for a notebook."""

from html import escape
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from ddc_lightning.results.functions import network_lines
from ddc_lightning.results.tables import format_value, rounded, to_html, to_text

if TYPE_CHECKING:
    from ddc_lightning.results.result import Result

Block: TypeAlias = pd.DataFrame | list[str]  # a table, or lines of text

_STAGES_SHOWN = 10
_SAME_OBJECTIVE = 0.01
_VISIBLE_LOSS = 0.05
_TRANSITION_ERROR = {
    "joint": "Transition error: counted, and the transitions are estimated with the utility",
    "two_step": "Transition error: counted, and the transitions are estimated first",
    "ignore": "Transition error: left out, as if the transitions were known",
}
_ANSWERS = {
    "derived": "Functions of the parameters. A ratio has Fieller's interval.",
    "elasticities": "Elasticities of today's shares, to a change that passes and one that lasts.",
}


def headline(result: "Result") -> str:
    problem, settings = result.problem, result.settings
    return (
        f"{settings['estimator']['name']} with {settings['optimizer']['name']} on "
        f"{'SIMULATED data: ' if result.simulated else ''}{problem.n_states:,} states, "
        f"{problem.n_observations:,.0f} observations: "
        f"{'converged' if result.converged else 'NOT CONVERGED'}"
    )


def estimates(result: Any) -> list[Block]:
    """Return the parameters, the fit, and what else was asked, of a result or a mixture."""
    table = result.parameters
    blocks: list[Block] = []
    if two_step := result.diagnostics.get("two_step"):
        usual = pd.Series(two_step, dtype=float).reindex(table.index)
        apart = (usual - table["estimate"]).abs() > table["std_error"]
        if apart.any():
            table = table.assign(two_step=usual.where(apart))
            blocks.append(["two_step takes the transitions first. It is shown where it differs."])
    blocks = [rounded(table.reset_index()), *blocks, result.fit_lines() + _checks(result)]
    for key, answer in result.answers.items():
        notes = [_ANSWERS[key]]
        if np.isinf(answer["upper"]).any():
            notes.append("An endless interval means that the denominator may be zero.")
        blocks += [notes, rounded(answer)]
    return [block for block in blocks if len(block)]


def _checks(result: Any) -> list[str]:
    lines = [
        f"{name} is told apart from the network only by its shape restriction and smoothness."
        for name in result.diagnostics.get("identified_by_shape", ())
    ]
    if (loss := -result.diagnostics.get("transition_log_likelihood", 0)) >= _VISIBLE_LOSS:
        lines.append(f"Fitting the choices costs the transitions {loss:,.1f} in log-likelihood.")
    if (shift := result.diagnostics.get("grid_shift")) is not None:
        lines.append(f"A finer grid moves the estimate by up to {shift:.2f} standard errors.")
    return lines


def error_lines(result: "Result", kind: str) -> list[str]:
    freedom = result.degrees_of_freedom
    student = f", from Student's t with {freedom:.3g} degrees of freedom" * (freedom < 1000)
    lines = [f"Standard errors: {kind}. Intervals are 95%{student}."]
    matters = result.problem.laws != [] and result.problem.beta > 0
    if matters and (treatment := result.settings.get("transition_error")):
        lines.append(f"{_TRANSITION_ERROR[treatment]} ({treatment}).")
    return lines


def fit_lines(result: "Result") -> list[str]:
    diagnostics = result.diagnostics
    lines = error_lines(result, result.settings["errors"])
    lines.append(f"Log-likelihood {result.log_likelihood:,.3f}")
    if "aic" in diagnostics:
        size = diagnostics["effective_parameters"]
        lines[-1] += f", AIC {diagnostics['aic']:,.1f} with {size:.1f} effective parameters"
    if "held_out_log_likelihood" in diagnostics:
        lines.append(
            f"Held-out log-likelihood {diagnostics['held_out_log_likelihood']:,.3f} on "
            f"{diagnostics['held_out_observations']:,.0f} observations"
        )
    if test := diagnostics.get("overidentification"):
        chance = "< 0.001" if test["p_value"] < 0.001 else f"= {test['p_value']:.3f}"
        lines.append(
            f"Overidentification: chi2({test['degrees_of_freedom']}) = {test['statistic']:.1f}, "
            f"p {chance}, on {test['states']:,} well-visited states"
        )
    if not result.layout.functions and result.settings["starts"] > 1:
        lines.append(_agreement(result))
    for name, table in result.functions.items():
        lines.append(f"{name}: {len(table):,} values, {table['sparse'].sum():,} barely visited")
        if scores := diagnostics.get("recovery", {}).get(name):
            lines[-1] += f"; R2 against the truth {scores['r2']:.4f}"
            lines[-1] += f", {scores['r2_visited']:.4f} where visited"
    return lines + network_lines(result)


def _agreement(result: "Result") -> str:
    stage = result.stages.loc[result.stages["kept"], "stage"].iloc[-1]
    objective = result.stage_starts[stage].objective
    best = int((objective <= objective.min() + _SAME_OBJECTIVE).sum())
    return f"{best} of {len(objective)} starts reached the best objective."


def details(result: "Result") -> list[Block]:
    stages = result.stages
    if len(stages) > _STAGES_SHOWN:
        stages = stages.iloc[[*range(_STAGES_SHOWN - 2), -2, -1]]
    return [
        result.choice_shares.round(4).reset_index(),
        stages.round(2),
        [f"{label}: {format_value(note)}" for label, note in result.first_stage.items()],
    ]


def summary_text(result: Any) -> str:
    warnings = [f"Warning: {message}" for message in result.warnings]
    blocks = [[result.headline()], *estimates(result), *result.details(), warnings]
    texts = ("\n".join(x) if isinstance(x, list) else to_text(x) for x in blocks if len(x))
    return "\n\n".join(texts)


def summary_html(result: Any) -> str:
    return "\n".join(
        [
            f"<p><strong>{escape(result.headline())}</strong></p>",
            *(f"<p><strong>Warning:</strong> {escape(text)}</p>" for text in result.warnings),
            *map(block_html, estimates(result)),
            "<details><summary>Details</summary>",
            *map(block_html, result.details()),
            "</details>",
        ]
    )


def block_html(block: Block) -> str:
    return (
        f"<p>{'<br>'.join(map(escape, block))}</p>" if isinstance(block, list) else to_html(block)
    )
