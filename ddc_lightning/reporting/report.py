"""report.html: one file with no scripts and no links, in which all text is escaped."""

import base64
import platform
from collections.abc import Iterable, Mapping
from html import escape
from importlib import metadata
from typing import Any

import pandas as pd

from ddc_lightning import __version__
from ddc_lightning.reporting.fit_figures import choices_figure, profile_figure, starts_figure
from ddc_lightning.reporting.folder import config_text
from ddc_lightning.results.functions import SPARSE_VISITS
from ddc_lightning.results.result import Result
from ddc_lightning.results.summary import fit_lines, headline
from ddc_lightning.results.tables import format_value

_LIBRARIES = ("torch", "lightning", "numpy", "scipy", "pandas", "hydra-core")
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff;
  max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.4rem }
h2 { font-size: 1.15rem; margin-top: 2.2rem; border-bottom: 1px solid #ddd }
img { max-width: 100%; display: block; margin: 1rem 0 }
.table { overflow: auto; max-height: 36rem; margin: 1rem 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: .2rem .8rem; border-bottom: 1px solid #e6e6e6; text-align: left }
.number { text-align: right }
.warning { background: #fff3df; border-left: 4px solid #d9650d; padding: .5rem .8rem }
pre { background: #f5f5f5; padding: .8rem; overflow: auto }
"""


def report_html(result: Result, figures: Mapping[str, list[bytes]], config: dict[str, Any]) -> str:
    body = alerts(result.simulated, result.converged, result.warnings)
    body += section("Estimates", table(result.parameters.reset_index()))
    body += map(paragraph, fit_lines(result))
    for name, images in figures.items():
        note = (
            "The band is pointwise. It covers sampling error, and the error of approximating the "
            "function by a small network. An input is barely visited if it has fewer than "
            f"{SPARSE_VISITS} observations."
        )
        body += section(name, image(images[0], name), paragraph(note))
    if "beta_profile" in result.diagnostics:
        body += section("Discount factor", image(profile_figure(result), "profile over beta"))
    body += _starts(result, figures)
    body += section(
        "Observed and predicted choices",
        table(result.choice_shares.round(4).reset_index()),
        image(choices_figure(result), "observed against predicted choices"),
    )
    body += section("First stage", pairs(_first_stage(result), "diagnostic", "value"))
    seconds = {step: round(value, 2) for step, value in result.timings.items()}
    body += section("Timings", pairs(seconds, "step", "seconds"))
    return page(headline(result), body + reproduction(config))


def alerts(simulated: bool, converged: bool, warnings: list[str]) -> list[str]:
    texts = [
        *["These data are SIMULATED. The estimates describe no real panel."] * simulated,
        *["The fit did NOT CONVERGE. Do not rely on these numbers."] * (not converged),
        *warnings,
    ]
    return [paragraph(text, "warning") for text in texts]


def _starts(result: Result, figures: Mapping[str, list[bytes]]) -> list[str]:
    total = int(result.stages["starts"].max())
    note = (
        f"The estimate is the pointwise median of {len(result.member_numbers)} of the {total} "
        f"starts (rule: {result.settings['ensemble']}). Their spread is not sampling error."
    )
    parts = [paragraph(note)] * (total > 1)
    parts += [image(png, f"{name} by start") for name in figures for png in figures[name][1:]]
    if total > 1:
        parts.append(image(starts_figure(result), "objective of each start"))
    return section("Starts and stages", *parts, table(result.stages.round(2)))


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


def reproduction(config: dict[str, Any]) -> list[str]:
    versions = {"ddc-lightning": __version__, "Python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in _LIBRARIES}
    return section(
        "Configuration and versions",
        f"<pre>{escape(config_text(config))}</pre>",
        pairs(versions | {"platform": platform.platform()}, "software", "version"),
    )


def page(title: str, body: Iterable[str]) -> str:
    return "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
            f"<h1>{escape(title)}</h1>",
            *body,
            "</body>\n</html>\n",
        ]
    )


def section(title: str, *parts: str) -> list[str]:
    return [f"<h2>{escape(str(title))}</h2>", *parts]


def paragraph(text: str, style: str = "") -> str:
    return f'<p class="{style}">{escape(text)}</p>' if style else f"<p>{escape(text)}</p>"


def image(png: bytes, description: str) -> str:
    content = base64.b64encode(png).decode()
    return f'<img alt="{escape(str(description))}" src="data:image/png;base64,{content}">'


def pairs(values: Mapping[str, Any], *header: str) -> str:
    return table(pd.DataFrame(list(values.items()), columns=header, dtype=object))


def table(frame: pd.DataFrame) -> str:
    if frame.empty:
        return ""
    styles = [' class="number"' * pd.api.types.is_numeric_dtype(kind) for kind in frame.dtypes]

    def row(tag: str, values: Iterable[Any]) -> str:
        cells = zip(styles, map(escape, map(format_value, values)), strict=True)
        return f"<tr>{''.join(f'<{tag}{style}>{text}</{tag}>' for style, text in cells)}</tr>"

    rows = [row("th", frame.columns), *(row("td", one) for one in frame.itertuples(index=False))]
    return '<div class="table"><table>\n' + "\n".join(rows) + "\n</table></div>"
