import re
from xml.etree import ElementTree

import numpy as np
import pytest

from ddc_lightning import estimate
from ddc_lightning.reporting.fit_figures import _Choices
from ddc_lightning.reporting.mathml import typeset
from ddc_lightning.reporting.report import report_html
from examples.ovens import TERMS, TRUTH, Ovens, study

pytestmark = pytest.mark.filterwarnings("ignore::ddc_lightning.EstimationWarning")


def spoken(markup):
    return "".join(ElementTree.fromstring(f"<x>{markup}</x>").itertext()).replace("\xa0", " ")


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("a - (b - c) * -d", "a−(b−c)·(−d)"),
        ("a - (b + c)", "a−(b+c)"),
        ("2 * (x < 1 and (k == '<b>' or y))", "2·1[x<1 and (k=“<b>” or y)]"),
        ("where(x in [1, 2], log(x), 0)", "{log(x)if x∈{1,2}0otherwise"),
    ],
)
def test_expressions_keep_their_meaning(text, shown):
    assert spoken(typeset(text)) == shown


def test_the_report_states_its_model_and_shows_its_fit():
    panel = Ovens(TRUTH).panel()
    result = estimate(study(panel, TERMS | {"reline": TERMS["reline"] | {"fixed": 1.25}}))
    result.warnings.append("A doubt.")
    report = report_html(result, {}, {})
    assert report.index("A doubt.") < report.index("<h2>")
    equations = [spoken(x) for x in re.findall('<div class="equation">(.*?)</div>', report)]
    assert equations[0] == "u(x,fire)=−θwear·age"
    assert equations[1] == "u(x,reline)=−1.25−θbricks·price"
    assert equations[2].startswith("V(x)=") and equations[3].startswith("age′=")
    assert "3,000 choices by 150 units" in report and "fixed at 0.9" in report
    for chart in re.findall("<svg.*?</svg>", report):
        ElementTree.fromstring(chart)
    assert "Choices by age" in report and "Choices by price" in report

    chart = _Choices([result]).along(
        result.problem.states["price"][result.problem.counts.any(1).numpy()]
    )
    (_, prices, predicted, _), _, (_, _, observed, _) = chart._marks
    rarer = panel["choice"].value_counts().idxmin()
    rows = panel.assign(seen=panel["choice"] == rarer, model=result.predict(panel)[rarer])
    means = rows.groupby("price")[["seen", "model"]].mean()
    np.testing.assert_allclose([prices, observed, predicted], means.reset_index().T)
