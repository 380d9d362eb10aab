"""The pieces of a page with no scripts and no links, in which all text is escaped."""

import base64
from collections.abc import Iterable, Mapping
from html import escape
from typing import Any

import pandas as pd

from ddc_lightning.results.tables import to_html

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff;
  max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.4rem }
h2 { font-size: 1.15rem; margin-top: 2.2rem; border-bottom: 1px solid #ddd }
img { max-width: 100%; display: block; margin: 1rem 0 }
.table { overflow: auto; max-height: 36rem; margin: 1rem 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: .2rem .8rem; border-bottom: 1px solid #e6e6e6; text-align: left }
.charts { display: flex; flex-wrap: wrap; gap: 1rem 2rem; align-items: start; margin: 1rem 0 }
svg { max-width: 100% }
.equation { margin: .6rem 0 .6rem 1.5rem; line-height: 2 }
td .equation { margin: 0 }
math { font-size: 1.1em }
mtd { text-align: left }
.warning { background: #fff3df; border-left: 4px solid #d9650d; padding: .5rem .8rem }
pre { background: #f5f5f5; padding: .8rem; overflow: auto }
"""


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


def charts(*svgs: str) -> str:
    return f'<div class="charts">{"".join(svgs)}</div>'


def pairs(values: Mapping[str, Any], *header: str) -> str:
    return to_html(pd.DataFrame(list(values.items()), columns=header, dtype=object))
