"""The studies of tests/cases, from Python."""

import warnings

import pandas as pd
import yaml

from ddc_lightning import estimate
from ddc_lightning.data.table.module import TableDataModule
from ddc_lightning.errors import EstimationWarning
from tests.conftest import ROOT

CASES = ROOT / "tests" / "cases"


def rows_of(name):
    return pd.read_csv(CASES / name / "panel.csv")


def case(name, **changes):
    study = yaml.safe_load((CASES / name / "study.yaml").read_text())
    settings = study["data"] | {"path": CASES / name / "panel.csv", "beta": study["beta"]}
    return TableDataModule(**settings | changes)


def fit(data, **options):
    """Estimate. The warnings are in the result."""
    with warnings.catch_warnings(action="ignore", category=EstimationWarning):
        return estimate(data, **options)
