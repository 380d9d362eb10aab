"""A result in a few lines of text."""

from typing import TYPE_CHECKING

from ddc_lightning.results.tables import format_value, to_text

if TYPE_CHECKING:
    from ddc_lightning.results.result import Result

_STAGES_SHOWN = 10


def headline(result: "Result") -> str:
    problem, settings = result.problem, result.settings
    return (
        f"{settings['estimator']['name']} with {settings['optimizer']['name']} on "
        f"{'SIMULATED data: ' if result.simulated else ''}{problem.n_states:,} states, "
        f"{problem.n_observations:,.0f} observations: "
        f"{'converged' if result.converged else 'NOT CONVERGED'}"
    )


def fit_lines(result: "Result") -> list[str]:
    diagnostics = result.diagnostics
    lines = [
        f"Standard errors: {result.settings['errors']}. Intervals are 95%.",
        f"Log-likelihood {result.log_likelihood:,.3f}",
    ]
    if "aic" in diagnostics:
        size = diagnostics["effective_parameters"]
        lines[-1] += f", AIC {diagnostics['aic']:,.1f} with {size:.1f} effective parameters"
    if "held_out_log_likelihood" in diagnostics:
        lines.append(
            f"Held-out log-likelihood {diagnostics['held_out_log_likelihood']:,.3f} on "
            f"{diagnostics['held_out_observations']:,.0f} observations"
        )
    if test := diagnostics.get("overidentification"):
        lines.append(
            f"Overidentification: chi2({test['degrees_of_freedom']}) = {test['statistic']:.1f}, "
            f"p = {test['p_value']:.3f}, on {test['states']:,} well-visited states"
        )
    for name, table in result.functions.items():
        lines.append(f"{name}: {len(table):,} values, {table['sparse'].sum():,} barely visited")
        if scores := diagnostics.get("recovery", {}).get(name):
            lines[-1] += f"; R2 against the truth {scores['r2']:.4f}"
            lines[-1] += f", {scores['r2_visited']:.4f} where visited"
    return lines


def summarize(result: "Result") -> str:
    stages = result.stages
    if len(stages) > _STAGES_SHOWN:
        stages = stages.iloc[[*range(_STAGES_SHOWN - 2), -2, -1]]
    blocks = [
        headline(result),
        to_text(result.parameters.reset_index()) if len(result.parameters) else "",
        "\n".join(fit_lines(result)),
        to_text(result.choice_shares.round(4).reset_index()),
        to_text(stages.round(2)),
        "\n".join(f"{label}: {format_value(note)}" for label, note in result.first_stage.items()),
        "\n".join(f"Warning: {message}" for message in result.warnings),
    ]
    return "\n\n".join(filter(None, blocks))
