"""The simulator, the data module and users' files."""

import json

import numpy as np
import pandas as pd
import pytest
import torch

from ddc_lightning import Architecture, LinearUtility, estimate
from ddc_lightning.data.detergent import module
from ddc_lightning.data.detergent.demand import dc_demand, store_demand
from ddc_lightning.data.detergent.market import ChainSize, Market
from ddc_lightning.data.detergent.module import DetergentDataModule
from ddc_lightning.data.detergent.schema import COLUMNS
from ddc_lightning.errors import InputError
from ddc_lightning.first_stage import regression_network

BINS = {"demand": 3, "congestion": 2, "inventory": 20, "dc_inventory": 2, "dc_demand": 1}
CHAIN = {"stores": 30, "products": 20, "days": 400}


@pytest.fixture(scope="module")
def chain():
    return DetergentDataModule(simulation=CHAIN, bins=BINS, true_states=True)


@pytest.fixture
def brief_training(monkeypatch):
    monkeypatch.setattr(regression_network, "_MAX_EPOCHS", 2)


@pytest.fixture
def shop():
    """Three stores with two products, little stock, and orders of 0 or 4."""
    dates = pd.date_range("2021-03-01", periods=120)
    keys = [["Elm St", "Oak St", "Quay"], ["soap", "gel"], dates]
    panel = pd.MultiIndex.from_product(keys, names=["store", "product", "date"]).to_frame(False)
    generator = np.random.default_rng(0)
    stock, pipeline, days = np.full(6, 5), np.zeros(6, int), []
    for _ in dates:
        sales = np.minimum(generator.poisson(1.2, 6), stock)
        order = 4 * (generator.random(6) < 0.7 * np.exp(-(stock + pipeline) / 6))
        days.append([sales, stock, pipeline, order, order])
        stock, pipeline = stock - sales + pipeline, order
    columns = np.transpose(days, (2, 0, 1)).reshape(len(panel), -1)
    panel[["sales", "inventory", "pipeline", "order", "shipment"]] = columns
    return panel.assign(retail_price=3.0, wholesale_price=2.0, discount=0.0, dc_inventory=100)


def saved(panel, folder):
    panel.to_csv(folder / "panel.csv", index=False)
    return folder / "panel.csv"


def test_the_default_market_has_the_size_and_dates_of_the_paper():
    market = Market(ChainSize(), np.random.default_rng(0))
    assert market.recorded.sum() == 1_073_679
    assert (len(set(market.store)), len(set(market.product))) == (67, 38)
    assert market.dates[market.recorded.any(1)][[0, -1]].astype(str).tolist() == [
        "2011-02-02",
        "2014-12-31",
    ]


def test_simulated_goods_are_conserved_and_the_dc_rations(chain):
    panel = chain.simulated_panel()
    assert list(panel) == list(COLUMNS) and chain.simulated
    tomorrow = panel.groupby(["store", "product"], observed=True).shift(-1)
    gap = (tomorrow["date"] - panel["date"]).dt.days
    assert (gap > 1).any()
    today, tomorrow = panel[gap == 1], tomorrow[gap == 1]
    assert (tomorrow["inventory"] == today.eval("inventory - sales + pipeline")).all()
    assert (tomorrow["pipeline"] == today["shipment"]).all()
    assert panel.eval("sales <= inventory").all() and (panel["inventory"] == 0).any()
    shipped = panel.groupby(["product", "date"], observed=True)
    assert (shipped["shipment"].sum() <= shipped["dc_inventory"].first()).all()
    orders = panel[panel["order"] > 0]
    low = orders["dc_inventory"] < orders["dc_inventory"].quantile(0.1)
    filled = orders["shipment"] > 0
    assert filled[low].mean() < 0.5 and filled[~low].mean() > 0.85
    assert 0.02 < 1 - orders["order"].isin([6, 12, 20]).mean() < 0.1


def test_the_poisson_networks_track_the_simulated_means(chain):
    days, weights = chain.days, np.ones(len(chain.days.rows))
    means, notes = store_demand(days, weights, 12)
    errors = np.log(means / days["demand"])
    assert abs(errors.mean()) < 0.02 and errors.std() < 0.2 * np.log(days["demand"]).std()
    empty = days["inventory"] == 0
    assert abs(errors[empty].mean()) < 0.1, "censored sales have pulled the means down"
    assert notes["Low-stock rows left out of the demand fit"] == (days["inventory"] < 12).sum()
    assert np.corrcoef(dc_demand(days, weights)[0], days["dc_demand"])[0, 1] > 0.8


def test_the_true_costs_come_back_through_other_bins_than_the_managers(chain, brief_training):
    # With a level for each unit, no sampling error enters through the averaging within levels.
    bins = BINS | {"demand": 2, "inventory": 200, "dc_inventory": 1}
    data = DetergentDataModule(simulation=CHAIN, bins=bins, true_states=True)
    assert data.simulated_panel().equals(chain.simulated_panel())
    stage = data.first_stage
    states = stage.problem.states
    costs = [stage.arrays["shortage"], states["j"] > 0, stage.truth["holding_cost"]]
    features = -np.stack(costs, -1)[:, None].repeat(4, 1)
    result = estimate(stage.problem, LinearUtility(features, ["eta", "kappa", "scale of h"]))
    table = result.parameters
    assert result.converged and (table["std_error"] < [0.01, 0.1, 0.05]).all()
    # The managers see eight levels of demand and four of congestion, so two of each leave a bias.
    assert (abs(table["estimate"] / [0.41, 6.79, 1] - 1) < [0.1, 0.02, 0.15]).all()


def test_the_monotone_model_is_the_papers(chain, brief_training):
    problem, notes = chain.problem, chain.first_stage.notes
    utility = chain.utility(Architecture(hidden=[11], form="monotone"))
    assert utility.n_parameters == 77 + 2
    near_cap = (problem.states["i"] > notes["Inventory cap"] - 20).to_numpy()
    assert near_cap.any() and problem.fit_states.tolist() == (~near_cap).tolist()
    assert problem.counts.numpy()[near_cap].sum() == notes["Rows near the cap, given no weight"]
    assert problem.n_observations == notes["Rows used"]


def test_weights_change_the_counts_and_not_the_states(shop, tmp_path, brief_training):
    data = DetergentDataModule(saved(shop, tmp_path), holdout=0.34)
    weights = np.array([3.0, 0, 0, 1, 2, 0])
    held, resampled = data.problem, data.pre_estimate(weights).problem
    pd.testing.assert_frame_equal(held.states, resampled.states)
    assert (held.n_observations, resampled.n_observations) == (4 * 119, 6 * 119)
    assert resampled.panel.n_units == 6


def test_held_out_sales_and_orders_stay_out_of_the_demand_fits(chain, brief_training):
    days = chain.days
    kept = days["unit"] % 3 > 0
    changed = {name: np.where(kept, days[name], 9) for name in ("sales", "order")}
    other = type(days)(days.rows.assign(**changed), days.units, {})
    weights = kept.astype(float)
    assert (store_demand(days, weights, 12)[0] == store_demand(other, weights, 12)[0]).all()
    assert (dc_demand(days, weights)[0] == dc_demand(other, weights)[0]).all()


def test_the_cache_follows_the_content_and_a_hit_parses_nothing(
    shop, tmp_path, monkeypatch, brief_training
):
    def data(**settings):
        return DetergentDataModule(tmp_path / "panel.csv", cache_dir=tmp_path / "c", **settings)

    saved(shop, tmp_path)
    first, key = data().first_stage, data().cache_key()
    monkeypatch.setattr(module, "read_panel", None)
    again = data()
    assert torch.equal(again.problem.ccp, first.problem.ccp) and again.first_stage_from_cache
    assert again.first_stage.notes == first.notes and not again.simulated
    assert again.utility().n_parameters > 2
    settings = {"seed": 1, "sales_cap": 3, "bins": {"demand": 2}, "read": {"decimal": "point"}}
    for name, value in (settings | {"columns": {"discount": None}}).items():
        assert data(**{name: value}).cache_key() != key
    saved(shop[1:], tmp_path)
    assert data().cache_key() != key


def test_an_exported_panel_reads_back_under_other_names(chain, tmp_path):
    names = {"sales": "Qty sold", "date": "day"}
    tiny = {"simulation": {"stores": 3, "products": 2, "days": 200}, "bins": BINS}
    source = DetergentDataModule(columns=names, **tiny)
    source.write_simulated_panel(tmp_path / "panel.csv")
    read = DetergentDataModule(tmp_path / "panel.csv", columns=names).days
    expected = source.days.rows[list(read.rows)]
    pd.testing.assert_frame_equal(read.rows, expected, check_categorical=False)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda p: p.drop(columns="pipeline"), "no column 'pipeline'"),
        (lambda p: pd.concat([p, p[3:4]]), r"repeat.*row 5 \(2021-03-04, Elm St, soap\); row 722"),
        (lambda p: p.astype({"date": str}).replace("2021-03-02", "soon"), "'date'.*3 .'soon'"),
        (lambda p: p.assign(date=p.index % 120), "'date' holds numbers"),
        (lambda p: p.assign(store=p["store"].mask(p.index == 1)), "'store' has blanks: row 3 "),
        (lambda p: p.assign(discount=np.nan), "data.columns.discount=null"),
        (lambda p: p[::7], "needs daily data"),
        (lambda p: p.assign(order=0), "no orders"),
        (lambda p: p.assign(sales=0), "no sales"),
        (lambda p: p.assign(inventory=0), "inventory is zero"),
    ],
)
def test_a_faulty_file_gets_a_message(shop, tmp_path, spoil, message):
    with pytest.raises(InputError, match=message):
        _ = DetergentDataModule(saved(spoil(shop), tmp_path)).problem


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"columns": {"sale": "qty"}}, "Did you mean 'sales'"),
        ({"columns": {"order": None}}, "order is required"),
        ({"columns": {"order": "shipment"}}, "both name"),
        ({"bins": {"inventory": 1}}, "data.bins.inventory"),
        ({"simulation": {"store": 3}}, "Did you mean 'stores'"),
        ({"path": "panel.csv", "true_states": True}, "simulated panel"),
        ({"export": "panel.pdf"}, "must end in"),
    ],
)
def test_a_faulty_setting_gets_a_message(settings, message):
    with pytest.raises(InputError, match=message):
        DetergentDataModule(**settings)


def test_a_small_retailer_gets_a_smaller_model(shop, tmp_path, run_cli, brief_training):
    path = saved(shop.drop(columns="discount"), tmp_path)
    settings = [f"data.path={path}", "data.columns.discount=null", "starts=2", "estimator=ufxp"]
    folder = run_cli("experiment=detergent", *settings)
    results = json.loads((folder / "results.json").read_text())
    assert results["n_states"] < 2000 and results["n_observations"] == 6 * 119
    assert set(results["parameters"]) == {"eta", "kappa"}
    assert "truth" not in pd.read_csv(folder / "holding_cost.csv")


def test_a_simulated_run_says_so_and_exports_its_panel(tmp_path, run_cli, brief_training):
    settings = [f"data.bins.{name}={size}" for name, size in BINS.items()]
    settings += ["data.simulation.stores=4", "data.simulation.products=5", "starts=2"]
    folder = run_cli("experiment=detergent", "estimator=ufxp", "data.export=p.parquet", *settings)
    assert list(pd.read_parquet(tmp_path / "p.parquet")) == list(COLUMNS)
    assert "truth" in pd.read_csv(folder / "holding_cost.csv")
    assert "These data are SIMULATED" in (folder / "report.html").read_text()
    assert json.loads((folder / "results.json").read_text())["simulated"] is True
    assert pd.read_csv(folder / "parameters.csv")["simulated"].all()
    assert len(list(folder.glob("**/first_stage/*/events*"))) == 3


def test_losing_many_rows_is_a_warning(shop, tmp_path, brief_training):
    shop.loc[shop["date"].dt.day < 12, "discount"] = np.nan
    (doubt,) = DetergentDataModule(saved(shop, tmp_path)).first_stage.doubts[:1]
    assert "missing value: 37% of the panel" in doubt
