"""Features, bins and kernel factors, against plain loops over the rows."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from ddc_lightning.data.detergent.discretization import Bins, StateSpace, quantile_cuts
from ddc_lightning.data.detergent.features import usable_days
from ddc_lightning.data.detergent.kernel import Dynamics
from ddc_lightning.data.detergent.schema import QUANTITIES
from ddc_lightning.mdp.solvers import PolicySolver


def panel_of(rows, **columns):
    panel = pd.DataFrame(rows, columns=["store", "product", "day"])
    panel["date"] = pd.Timestamp("2020-01-30") + pd.to_timedelta(panel.pop("day"), "D")
    panel = panel.assign(**dict.fromkeys(QUANTITIES, 1.0) | columns)
    return panel.astype({"store": "category", "product": "category"})


def test_features_and_transitions_never_span_a_gap_or_two_series():
    rows = [("A", "x", day) for day in (0, 1, 2, 4, 5)] + [("A", "y", day) for day in (6, 7, 8)]
    rows += [("B", "x", 0), ("B", "x", 1), ("A", "z", 0), ("A", "z", 1)]
    panel = panel_of(rows, sales=np.arange(1.0, 13), inventory=np.arange(10.0, 130, 10))
    days = usable_days(panel.sample(frac=1, random_state=0))
    assert days.units.tolist() == ["A / x", "A / y", "A / z", "B / x"]
    assert days["sales"].tolist() == [2, 3, 5, 7, 8, 12, 10]
    assert days["last_sales"].tolist() == [1, 2, 4, 6, 7, 11, 9]
    assert days["last_product_sales"].tolist() == [10, 12, 4, 6, 7, 11, 10]
    assert days["last_store_sales"].tolist() == [12, 14, 4, 6, 7, 12, 9]
    assert days["other_inventory"].tolist() == [120, 0, 0, 0, 0, 20, 0]
    assert days["month"].tolist() == [1, 2, 2, 2, 2, 1, 1]
    assert np.flatnonzero(days["continues"]).tolist() == [0, 3]
    assert days.notes["Rows dropped for lack of the previous day's sales"] == 5


def test_every_dropped_or_altered_row_is_counted():
    rows = [("A", "x", day) for day in range(7)]
    panel = panel_of(rows, sales=[1, 1, np.nan, 1, 1, 1, 1], inventory=[5, -2, 5, 5, 2.6, 5, 5])
    panel.loc[5, "order"] = np.nan
    days = usable_days(panel)
    assert days["inventory"].tolist() == [0, 3, 5] and not days["continues"].any()
    assert list(days.notes.values()) == [7, 2, 2, 2]


def test_a_blank_is_no_zero_in_the_totals():
    rows = [("A", product, day) for product in "xy" for day in range(3)]
    days = usable_days(
        panel_of(rows, inventory=[1, 1, 1, 50, np.nan, 40], sales=[1, 1, 1, np.nan, 7, 7])
    )
    assert days["other_inventory"].tolist() == [50, 40, 1]
    assert days["last_store_sales"].tolist() == [8, 8, 8]


@given(st.lists(st.integers(1, 500), min_size=1, max_size=30), st.integers(1, 12), st.booleans())
def test_ties_cost_no_bins_while_distinct_values_remain(counts, bins, lone_ends):
    values = np.repeat(np.arange(len(counts)), counts)
    cuts = quantile_cuts(values, bins, lone_ends)
    filled = np.bincount(cuts.searchsorted(values, "right"))
    assert len(filled) == min(bins, len(counts)) and filled.all()
    if lone_ends and bins > 2:
        assert (filled[0], filled[-1]) == (counts[0], counts[-1])


def test_tertiles_are_equal_and_a_heap_leaves_the_rest_split_evenly():
    assert quantile_cuts(np.arange(300), 3).tolist() == [100, 200]
    assert quantile_cuts(np.append(np.zeros(900), np.arange(1, 101)), 3).tolist() == [1, 51]


@pytest.fixture(scope="module")
def dynamics():
    generator = np.random.default_rng(0)
    rows = list(itertools.product("ABC", "xy", range(150)))
    size = len(rows)
    order = generator.choice([0, 3, 5, 4, 40], size, p=[0.5, 0.25, 0.2, 0.03, 0.02])
    panel = panel_of(
        rows,
        inventory=generator.integers(14, size=size),
        dc_inventory=generator.integers(50, size=size),
        order=order,
        shipment=order * (generator.random(size) < 0.7),
        pipeline=generator.permutation(order),
    )
    days = usable_days(panel.sample(frac=0.95, random_state=0))
    means = generator.lognormal(0.5, 0.5, (2, len(days.rows)))
    space = StateSpace.from_days(days, *means, Bins(3, 2, 5, 3, 2, 2))
    return Dynamics(days, *means, space, np.array([1.0, 2, 0, 1, 3, 1]))


def test_the_state_space_follows_the_data(dynamics):
    space = dynamics.space
    assert space.sizes.tolist() == [0, 3, 5]
    assert space.nearest_size(np.array([0, 1, 3, 4, 5, 40])).tolist() == [0, 1, 1, 1, 2, 2]
    assert space.shape == (3, 2, 5, 3, 2, 2)
    assert space.levels[0] == 0 and space.levels[-2:].tolist() == [space.cap - 1, space.cap]
    inventory = dynamics.days["inventory"]
    assert (inventory < space.cap).mean() < 0.9 <= (inventory <= space.cap).mean()


@pytest.fixture(scope="module")
def dense(dynamics):
    """The paper's formulas, one row and one demand at a time."""
    space, days = dynamics.space, dynamics.days
    rows = pd.DataFrame(dynamics.codes).assign(
        weight=dynamics.unit_weights[days["unit"]], stock=days["inventory"].clip(max=space.cap)
    )
    demands = np.arange(80)
    inventory, shortage = np.zeros((3, 5, 3, 5)), np.zeros((3, 5))
    for r, i in np.ndindex(3, 5):
        inside = rows.r == r
        masses = stats.poisson.pmf(demands, dynamics.demand[inside][:, None])
        masses = np.average(masses, 0, rows.weight[inside])
        shares = rows[rows.i == i].groupby("stock").weight.sum()
        for (stock, share), d in itertools.product((shares / shares.sum()).items(), demands):
            shortage[r, i] += share * masses[d] * max(d - stock, 0)
            for j, size in enumerate(space.sizes):
                level = np.argmax(space.levels >= min(space.cap, max(stock - d, 0) + size))
                inventory[r, i, j, level] += share * masses[d]

    def moves(*names):
        table = np.zeros([len(space.labels[name]) for name in (*names, names[0])])
        for n in np.flatnonzero(days["continues"]):
            table[(*(rows[name][n] for name in names), rows[names[0]][n + 1])] += rows.weight[n]
        return table / table.sum(-1, keepdims=True)

    pipeline = np.zeros((2, 3, 3))
    for k, q in np.ndindex(2, 3):
        asked = (rows.k == k) & (days["order"] > 0)
        rate = np.average(days["shipment"][asked] > 0, weights=rows.weight[asked])
        pipeline[k, q, q] += rate
        pipeline[k, q, 0] += 1 - rate
    tables = moves("r"), moves("o"), inventory, pipeline, moves("k", "l"), moves("l")
    matrices = np.einsum("rR,oO,rijI,kqJ,klK,lL->qroijklROIJKL", *tables).reshape(3, 360, 360)
    return torch.from_numpy(matrices), shortage


def test_the_factors_and_the_shortage_equal_the_dense_ones(dynamics, dense):
    matrices, shortage = dense
    kernel = dynamics.transitions().expect(torch.eye(360, dtype=torch.float64))
    torch.testing.assert_close(kernel.transpose(0, 1), matrices, rtol=0, atol=1e-7)
    states = dynamics.space.states()
    expected = shortage[states["r"] - 1, dynamics.space.levels.searchsorted(states["i"])]
    np.testing.assert_allclose(dynamics.shortage(), expected, atol=1e-7)


def test_the_duals_equal_the_dense_ones(dynamics, dense):
    problem = dynamics.problem(beta=0.9997)
    weights = torch.from_numpy(np.random.default_rng(1).normal(size=(360, 4)))
    weights -= weights.mean(0)
    chain = torch.einsum("xq,qxy->xy", problem.ccp, dense[0])
    expected = torch.linalg.solve(torch.eye(360) - problem.beta * chain.T, weights)
    duals = PolicySolver(problem.transitions, problem.ccp, problem.beta).dual(weights)
    torch.testing.assert_close(duals, expected, rtol=0, atol=1e-5)


def test_bins_that_nobody_visits_still_have_a_law_of_motion(dynamics):
    demand = np.where(dynamics.demand > 2, 8.0, 1.0)
    space = StateSpace.from_days(dynamics.days, demand, demand, Bins())
    lone = np.eye(6)[0]
    model = Dynamics(dynamics.days, demand, demand, space, lone)
    assert set(model.codes["r"]) == {0, 4} and set(model.codes["l"]) == {0, 1}
    assert space.shape[0] == 5 and space.shape[-1] == 3
    assert model.transitions().factors["r"].table[2, 2] == 1
    at_zero = model.shortage().reshape(space.shape)[:, 0, 0, 0, 0, 0]
    assert (np.diff(at_zero) > 0).all() and at_zero[[0, -1]] == pytest.approx([1, 8])
