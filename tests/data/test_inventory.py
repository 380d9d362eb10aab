import json
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ddc_lightning import (
    Architecture,
    EstimationWarning,
    InventoryDataModule,
    estimate,
)
from ddc_lightning.data.inventory.model import Store
from ddc_lightning.first_stage.smoothing import cross_validated_ccp, paper_ccp


def test_the_default_command_recovers_the_holding_cost(run_cli):
    folder = run_cli("starts=7", "data.seed=11")
    record = json.loads((folder / "results.json").read_text())
    assert record["converged"]
    assert (record["n_states"], record["n_observations"]) == (540, 1_073_679)
    assert record["parameters"]["eta"]["estimate"] == pytest.approx(1, rel=0.02)
    assert record["parameters"]["kappa"]["estimate"] == pytest.approx(2, rel=0.02)
    cost = pd.read_csv(folder / "holding_cost.csv")
    assert list(cost.columns[:6]) == ["r", "o", "i", "estimate", "lower", "upper"]
    assert ((cost["estimate"] - cost["truth"]) ** 2).mean() < 0.03 * cost["truth"].var()
    assert cost["truth"].between(cost["lower"], cost["upper"]).mean() > 0.85


def test_the_holding_cost_at_points_worked_from_the_appendix():
    small, large = (Store(k).holding_cost().reshape(6, 3, -1) for k in (1, 10))
    assert small[0, 0, 13] == pytest.approx(0.065)
    assert small[0, 0, 20] == pytest.approx(0.1 + 0.4 + 1.3 * (1 - np.exp(-0.9)))
    assert small[5, 2, 29] == pytest.approx(0.145 + 1.25 + 2e-5 * 20 + 1e-4 * 20**3)
    np.testing.assert_allclose(large[..., ::10], small)


def test_the_kernel_and_shortage_equal_sums_over_demand():
    store, demand = Store(1), np.arange(200)
    chances = stats.poisson.pmf(demand, 7.5)
    table = store.true_kernel().factors["i"].table
    for stock, action in [(0, 0), (9, 1), (25, 3)]:
        after = np.minimum(29, (stock - demand).clip(0) + store.orders[action])
        np.testing.assert_allclose(
            table[2, stock, action], np.bincount(after, chances, 30), atol=1e-14
        )
        shortage = store.shortage(store.mean_demand).reshape(store.shape)[2, 0, stock]
        assert shortage == pytest.approx(chances @ (demand - stock).clip(0))


def test_the_papers_smoothing_equals_its_definition():
    counts = np.random.default_rng(0).poisson(300, (1, 6, 3)).astype(float)
    totals = counts[0].sum(1)
    own = (counts[0] + 0.1) / (totals[:, None] + 0.3)
    weights = np.exp(-((np.arange(6) - 1) ** 2) / 2) * totals
    share = totals[1] / (totals[1] + 2500)
    expected = share * own[1] + (1 - share) * weights @ own / weights.sum()
    np.testing.assert_allclose(paper_ccp(counts)[0, 1], expected)


@pytest.mark.parametrize("levels", [2, 40])
def test_cross_validated_smoothing_handles_empty_states_and_tracks_the_truth(levels):
    truth = np.outer(np.linspace(-5, 5, levels), [0, 1])
    truth = np.exp(truth) / np.exp(truth).sum(1, keepdims=True)
    counts = np.random.default_rng(0).multinomial(200, truth, (3, levels)).astype(float)
    counts[2], counts[1, levels // 2] = 0, 0
    ccp, _ = cross_validated_ccp(counts)
    np.testing.assert_allclose(ccp.sum(-1), 1)
    assert ccp.min() > 0 and np.abs(ccp[0] - truth).max() < 0.04


def test_held_out_units_are_scored_and_not_fitted():
    data = InventoryDataModule(observations=40_000, units=200, holdout=0.25)
    result = estimate(data, Architecture(form="linear"))
    held_out = result.diagnostics["held_out_observations"]
    assert (held_out, result.problem.n_observations) == (10_000, 30_000)
    each = result.diagnostics["held_out_log_likelihood"] / held_out
    assert each == pytest.approx(result.log_likelihood / 30_000, rel=0.05)


def test_a_first_stages_warning_reaches_the_result_from_the_cache_too(tmp_path):
    class Doubtful(InventoryDataModule):
        def pre_estimate(self, unit_weights):
            warnings.warn("a doubt", EstimationWarning, stacklevel=1)
            return super().pre_estimate(unit_weights)

    for cached in (False, True):
        data = Doubtful(observations=20_000, cache_dir=tmp_path)
        with pytest.warns(EstimationWarning, match="a doubt"):
            result = estimate(data, Architecture(form="linear"), "ufxp", moments=20)
        assert data.first_stage_from_cache == cached and result.warnings == ["a doubt"]
