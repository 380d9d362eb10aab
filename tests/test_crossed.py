"""Every pair of features in one run: it recovers the truth and is usable, or is refused by name."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import special

from ddc_lightning import InputError, TableDataModule, counterfactual
from tests.studies import fit

BETA, PRICE, LEVELS = 0.8, 0.8, 5
FEATURES = ("ends", "continuous", "network", "types", "beta")
RUNS = [
    ("iterated", "ends continuous types beta"),
    ("iterated", "network beta"),
    ("ufxp", "ends network types"),
    ("ufxp", "continuous beta"),
    ("oufxp", "continuous network"),
    ("oufxp", "ends types beta"),
    ("nfxp", "ends network"),
    ("nfxp", "continuous types"),
    ("ccp", "continuous network"),
    ("ccp", "ends types"),
    ("sc", "network types"),
    ("sc", "ends continuous"),
    ("mpec", "ends network"),
    ("mpec", "continuous types"),
]
REFUSED = [(estimator, "beta") for estimator in ("nfxp", "ccp", "sc", "mpec")]


def panel(ends, continuous, types):
    """Machines wear faster under load. Their price of repair is drawn afresh, and they may fail."""
    generator, units = np.random.default_rng(0), 400
    nodes, weights = np.polynomial.hermite_e.hermegauss(20 if continuous else 3)
    weights = weights / weights.sum()
    wear, load = np.arange(LEVELS)[:, None], np.arange(2)
    faster, survival = np.array([0.2, 0.9]), 1 - 0.02 * ends

    def choice_values(slope, values, wear, load, price):
        """`values` is (wear, load), before the price is seen. A load lasts with chance 0.9."""
        later = BETA * survival * (0.9 * values + 0.1 * values[:, ::-1])
        worn = later[np.minimum(wear + 1, LEVELS - 1), load]
        keep = -slope * wear + faster[load] * worn + (1 - faster[load]) * later[wear, load]
        return np.stack(np.broadcast_arrays(keep, -2.5 - PRICE * price + later[0, load]))

    parts = []
    for kind, slope in enumerate([0.3, 1.2] if types else [0.6]):
        values = np.zeros((LEVELS, 2))
        for _ in range(150):
            grid = choice_values(slope, values, wear[..., None], load[:, None], nodes)
            values = special.logsumexp(grid, axis=0) @ weights
        x, z = np.zeros(units, int), generator.integers(2, size=units)
        alive = np.ones(units, bool)
        for time in range(25):
            price = (
                generator.normal(size=units)
                if continuous
                else generator.choice(nodes, units, p=weights)
            )
            chance = special.softmax(choice_values(slope, values, x, z, price), 0)[1]
            repair = generator.random(units) < chance
            row = {"id": np.arange(units) + kind * units, "t": time, "wear": x, "load": z}
            row |= {"price": price.round(5), "choice": np.where(repair, "repair", "keep")}
            parts.append(pd.DataFrame(row)[alive])
            x = np.minimum(x + (generator.random(units) < faster[z]), LEVELS - 1) * ~repair
            z = z ^ (generator.random(units) < 0.1)
            alive &= generator.random(units) < survival
    return pd.concat(parts)


def estimated(folder, estimator, features):
    ends, continuous, network, types, beta = (name in features.split() for name in FEATURES)
    panel(ends, continuous, types).to_csv(folder / "panel.csv", index=False)
    upkeep = {"network": ["wear"], "zero_at": {"wear": 0}, "times": -1}
    data = TableDataModule(
        folder / "panel.csv",
        unit="id",
        time="t",
        action="choice",
        beta=BETA,
        ends="0.02" if ends else None,
        states={
            "wear": {"given": ["wear", "load", "action"]},
            "load": {"given": ["load"]},
            "price": {"given": ["price"], "continuous": True} if continuous else {"given": []},
        },
        utility={
            "upkeep": {"actions": ["keep"], **(upkeep if network else {"times": "-wear"})},
            "labour": {"actions": ["repair"], "times": -1},
            "parts": {"actions": ["repair"], "times": "-price"},
        },
    )
    options = {"types": 1 + types, "estimate_beta": beta, "starts": 3 if network else None}
    return fit(data, estimator=estimator, run_dir=folder / "run", **options)


def test_the_runs_hold_every_pair():
    held = [{estimator, *features.split()} for estimator, features in RUNS + REFUSED]
    pairs = [*combinations(FEATURES, 2), *((e, f) for e, _ in RUNS for f in FEATURES)]
    assert [pair for pair in pairs if not any(set(pair) <= run for run in held)] == []


@pytest.mark.parametrize(("estimator", "features"), RUNS)
def test_features_work_together(tmp_path, estimator, features):
    result = estimated(tmp_path, estimator, features)
    assert result.converged, result.warnings
    saved = type(result).load(tmp_path / "run")
    pd.testing.assert_frame_equal(saved.parameters, result.parameters)
    assert "parts" in (tmp_path / "run" / "report.html").read_text()
    for one in getattr(saved, "types", [saved]):
        for name, truth in {"parts": PRICE, "labour": 2.5, "beta": BETA}.items():
            if name in one.parameters.index:
                value, error = one.parameters.loc[name, ["estimate", "std_error"]]
                assert abs(value - truth) < 3 * error < 0.75 * truth, name
        dearer = counterfactual(one, scale={"labour": 2}, horizon=3, draws=0).summary
        assert dearer.loc["share of repair", "change"] < -0.02


@pytest.mark.parametrize(("estimator", "features"), REFUSED)
def test_the_other_pairs_are_refused_by_name(tmp_path, estimator, features):
    with pytest.raises(InputError, match=f"{estimator} takes beta as given"):
        estimated(tmp_path, estimator, features)
