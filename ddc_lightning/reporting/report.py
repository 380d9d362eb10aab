"""report.html: one self-contained page for a result, or for a mixture."""

import platform
from collections.abc import Mapping
from html import escape
from importlib import metadata
from typing import Any

from ddc_lightning import __version__
from ddc_lightning.reporting.fit_figures import choice_figures, profile_figure, starts_figure
from ddc_lightning.reporting.folder import config_text
from ddc_lightning.reporting.markup import charts, image, page, pairs, paragraph, section
from ddc_lightning.reporting.statement import model_statement
from ddc_lightning.results.functions import SPARSE_VISITS
from ddc_lightning.results.mixture import MixtureResult
from ddc_lightning.results.result import Result
from ddc_lightning.results.summary import block_html, estimates
from ddc_lightning.results.tables import to_html

REPORT_FILE = "report.html"
_LIBRARIES = ("torch", "lightning", "numpy", "scipy", "pandas", "hydra-core")
_BAND = (
    "The band is pointwise. It covers sampling error, and the error of approximating the function "
    f"by a small network. An input is barely visited if it has fewer than {SPARSE_VISITS} "
    "observations."
)
_CHOICES = (
    "Dots are observed shares, and lines the solved model's in the same states. An upright bar is "
    "a dot's 95% interval: where lines miss many bars, the model lacks something."
)


def report_html(result: Result, figures: Mapping[str, list[bytes]], config: dict[str, Any]) -> str:
    body = _alerts(result)
    body += section("The model", *model_statement(result, result.problem.n_observations))
    body += section("Estimates", *map(block_html, estimates(result)))
    for name, images in figures.items():
        body += section(name, image(images[0], name), paragraph(_BAND))
    if "beta_profile" in result.diagnostics:
        body += section("Discount factor", charts(profile_figure(result)))
    body += _choices([result], to_html(result.choice_shares.round(4).reset_index()))
    body += _starts(result, figures)
    body += section("First stage", pairs(_first_stage(result), "diagnostic", "value"))
    seconds = {step: round(value, 2) for step, value in result.timings.items()}
    body += section("Timings", pairs(seconds, "step", "seconds"))
    return page(result.headline(), body + _reproduction(config))


def mixture_html(
    result: MixtureResult, figures: Mapping[str, Mapping[str, bytes]], config: dict[str, Any]
) -> str:
    """`figures` holds each type's, under the name of its folder."""
    kinds = (
        f"Each unit is of one of {len(result.types)} types, which it keeps and we do not see. "
        "Each type has its own values of what is estimated, marked [k] below. For type 0:"
    )
    statement = model_statement(result.types[0], result.n_observations)
    body = _alerts(result) + section("The model", paragraph(kinds), *statement)
    body += section("Estimates", *map(block_html, estimates(result)))
    note = "Each fit is linear around the pooled estimate. The lowest BIC is preferred."
    body += section("Number of types", to_html(result.selection), paragraph(note))
    body += _choices(result.types)
    for number, (part, folder) in enumerate(zip(result.types, figures, strict=True)):
        body += section(
            f"Type {number}",
            paragraph(f"Its full report is {folder}/{REPORT_FILE}."),
            to_html(part.choice_shares.round(4).reset_index()),
            *(image(png, f"{folder}/{stem}") for stem, png in figures[folder].items()),
        )
    return page(result.headline(), body + _reproduction(config))


def _choices(types: list[Result], *tables: str) -> list[str]:
    figures = charts(*choice_figures(types))
    return section("Observed and predicted choices", *tables, paragraph(_CHOICES), figures)


def _alerts(result: Result | MixtureResult) -> list[str]:
    texts = [
        *["These data are SIMULATED. The estimates describe no real panel."] * result.simulated,
        *["The fit did NOT CONVERGE. Do not rely on these numbers."] * (not result.converged),
        *result.warnings,
    ]
    return [paragraph(text, "warning") for text in texts]


def _starts(result: Result, figures: Mapping[str, list[bytes]]) -> list[str]:
    total = int(result.stages["starts"].max())
    note = (
        f"The estimate is the pointwise median of {len(result.member_numbers)} of the {total} "
        f"starts (rule: {result.settings['ensemble']}). Their spread is not sampling error."
    )
    if result.settings["ensemble"] == "weighted":
        note = (
            f"The estimate is a weighted mean of {len(result.member_numbers)} starts, which are "
            "smoothed to different degrees. Their spread is part of the band."
        )
    if len(result.member_numbers) == 1:
        note = f"The estimate is the best of {total} starts."
    parts = [paragraph(note)] * (total > 1)
    parts += [image(png, f"{name} by start") for name in figures for png in figures[name][1:]]
    if total > 1:
        parts.append(charts(starts_figure(result)))
    return section("Starts and stages", *parts, to_html(result.stages.round(2)))


def _first_stage(result: Result) -> dict[str, Any]:
    problem = result.problem
    visits = problem.fit_counts.sum(1)
    return {
        "states": problem.n_states,
        "states with observations in the fit": int((visits > 0).sum()),
        f"states with at least {SPARSE_VISITS}": int((visits >= SPARSE_VISITS).sum()),
        "log-likelihood of the first-stage choice probabilities": float(
            problem.fit_counts.xlogy(problem.ccp).sum()
        ),
        **result.first_stage,
    }


def _reproduction(config: dict[str, Any]) -> list[str]:
    versions = {"ddc-lightning": __version__, "Python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in _LIBRARIES}
    return section(
        "Configuration and versions",
        f"<pre>{escape(config_text(config))}</pre>",
        pairs(versions | {"platform": platform.platform()}, "software", "version"),
    )
