"""The studies of tests/cases, from Python."""

import warnings

import numpy as np
import pandas as pd
import yaml
from scipy import special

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


def conditional_logit(features, chosen, available=True):
    """Return (k, 2) estimates and errors for (n, A, k) features, by plain Newton steps."""
    theta = np.zeros(features.shape[2])
    for _ in range(30):
        chances = special.softmax(np.where(available, features @ theta, -np.inf), 1)
        centred = features - np.einsum("na,nak->nk", chances, features)[:, None]
        information = np.einsum("na,nak,nal->kl", chances, centred, centred)
        theta += np.linalg.solve(information, centred[np.arange(len(chosen)), chosen].sum(0))
    return np.column_stack([theta, np.linalg.inv(information).diagonal() ** 0.5])
