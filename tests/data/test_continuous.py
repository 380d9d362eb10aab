import numpy as np
import pandas as pd
import pytest
from scipy import special

from benchmarks.continuous import CONTINUOUS, Market
from ddc_lightning import Architecture, Result, counterfactual, simulate
from ddc_lightning.data.table import module
from ddc_lightning.data.table.module import TableDataModule
from ddc_lightning.errors import InputError
from ddc_lightning.first_stage.ccp_sieve import sieve_ccp
from ddc_lightning.first_stage.continuous import Regression
from tests.mdp.test_sensitivity import check_against_differences
from tests.studies import case, conditional_logit, fit, rows_of

FRESH = {"continuous": True, "given": []}
PRICES = ["price_a", "price_b", "price_c"]


def table(result):
    return result.parameters[["estimate", "std_error"]].to_numpy()


def test_own_prices_are_exact_and_bins_are_doubted():
    result = fit(case("own_prices", states=dict.fromkeys(PRICES, FRESH)))
    exact = [[0.4872, 0.0549], [-0.3140, 0.0595], [-4.0902, 0.1234]]
    np.testing.assert_allclose(table(result), exact, atol=1e-4)
    assert not result.warnings
    (doubt,) = case("own_prices").first_stage.doubts
    assert "'price_a'" in doubt and "continuous: true" in doubt


def test_a_static_model_fits_its_first_stage_only_if_it_is_read(monkeypatch):
    calls = []
    monkeypatch.setattr(module, "sieve_ccp", lambda x: calls.append(1) or sieve_ccp(x))
    data = case("own_prices", states=dict.fromkeys(PRICES, FRESH))
    exact = table(fit(data))
    assert not calls
    np.testing.assert_allclose(table(fit(data, estimator="ufxp")), exact, atol=0.15)
    assert calls == [1]


def test_bins_that_hide_nothing_are_not_doubted():
    rows = rows_of("stray_label").query("choice != 'unknown'")
    rows["noise"] = np.random.default_rng(0).random(len(rows))
    states = {"age": {}, "noise": {"quantiles": 3, "given": []}}
    assert not case("stray_label", path=rows, states=states).first_stage.doubts


@pytest.mark.parametrize(("coding", "periods"), [(FRESH, 4), (CONTINUOUS, 4), (CONTINUOUS, 1)])
def test_without_a_future_five_attributes_give_the_conditional_logit(coding, periods):
    generator, names = np.random.default_rng(0), [f"x{k}" for k in range(5)]
    features = np.zeros((2000, 3, 5))
    features[:, 1, :3], features[:, 2, 3:] = (
        generator.normal(size=(2000, 3)),
        generator.random((2000, 2)),
    )
    chosen = (features.sum(2) + generator.gumbel(size=(2000, 3))).argmax(1)
    rows = pd.DataFrame(features.sum(1), columns=names)
    rows = rows.assign(id=rows.index // periods, t=rows.index % periods, choice=chosen)
    utility = {f"of_{x}": {"actions": [1 if k < 3 else 2], "times": x} for k, x in enumerate(names)}
    states = dict.fromkeys(names, coding)
    data = TableDataModule(
        rows, unit="id", time="t", action="choice", states=states, utility=utility, beta=0
    )
    np.testing.assert_allclose(table(fit(data)), conditional_logit(features, chosen), atol=1e-6)


@pytest.fixture(scope="module")
def market():
    return Market(2)


@pytest.fixture(scope="module")
def firms(market, tmp_path_factory):
    path = tmp_path_factory.mktemp("entry") / "panel.csv"
    market.panel(6000, seed=1).to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def entry(market, firms):
    fit(market.study(firms, CONTINUOUS)).save(firms.with_name("result.npz"))
    return Result.load(firms.with_name("result.npz"))


def test_the_entry_model_is_recovered_and_its_laws_are_reported(market, entry):
    assert entry.converged and not entry.warnings
    assert (abs(table(entry)[:, 0] - market.truth) < 3 * table(entry)[:, 1]).all()
    slope = float(entry.first_stage["Next z1"].split()[2])
    assert slope == pytest.approx(0.9, abs=0.02)


@pytest.mark.parametrize("estimator", ["ufxp", "oufxp", "nfxp", "ccp"])
def test_the_estimators_agree(market, firms, entry, estimator):
    ours, (estimates, errors) = (
        table(fit(market.study(firms, CONTINUOUS), estimator=estimator)),
        table(entry).T,
    )
    assert (abs(ours[:, 0] - estimates) < 0.7 * errors).all()
    np.testing.assert_allclose(ours[:, 1], errors, rtol=0.15)


def test_a_finer_grid_changes_little_and_a_coarse_one_is_doubted(market, firms, entry):
    finer = market.study(firms, CONTINUOUS).refined()
    assert finer.problem.transitions.recurrent.n_states == 2 * 22 * 22
    assert (abs(table(fit(finer)) - table(entry))[:, 0] < 0.05 * table(entry)[:, 1]).all()
    assert any(
        "nodes" in each for each in fit(market.study(firms, CONTINUOUS | {"nodes": 3})).warnings
    )
    assert market.study(firms, {"quantiles": 3}).refined() is None


def test_a_law_moves_its_table_as_its_coefficients_do(market, firms):
    def table_of(rows):
        coding = CONTINUOUS | {"range": [-4, 4], "nodes": 9}
        problem = market.study(rows, coding).problem
        check_against_differences(problem.transitions, problem.laws[0])
        return problem.transitions.grid.factors["z1"].table.numpy(), problem.laws[0], problem.space

    weights, law, space = table_of(firms)
    nodes, inner = space["levels"]["z1"], slice(2, -2)
    np.testing.assert_allclose(
        (weights @ nodes)[inner], (law.values[0] + law.values[1] * nodes)[inner], atol=1e-9
    )
    slopes = np.einsum("xyk,y->xk", law.loading.toarray().reshape(9, 9, 3), nodes)[inner]
    np.testing.assert_allclose(
        slopes, np.column_stack([nodes**0, nodes, 0 * nodes])[inner], atol=1e-4
    )


def test_a_regression_knows_its_own_sampling_error():
    generator = np.random.default_rng(0)
    x, fits = np.column_stack([np.ones(500), generator.normal(size=500)]), []
    for _ in range(400):
        fits.append(Regression.of([0], x, x[:, 1] + generator.gamma(3, size=500), np.ones(500)))
    values = [[*each.coefficients, np.log(each.residuals.std())] for each in fits]
    claimed = np.mean([each.covariance.diagonal() for each in fits], 0) ** 0.5
    np.testing.assert_allclose(claimed, np.std(values, 0), rtol=0.12)
    assert np.std([each.curvature for each in fits]) == pytest.approx(1, abs=0.15)


def test_fresh_draws_keep_their_correlation():
    rows = rows_of("own_prices").assign(price_b=lambda x: x["price_a"] + 0.3 * x["price_b"])
    problem = case("own_prices", path=rows, states=dict.fromkeys(PRICES, FRESH), beta=0.9).problem
    (factor,) = problem.transitions.grid.factors.values()
    weights, draws = factor.table.numpy(), problem.states[: len(factor.table)].to_numpy()
    np.testing.assert_allclose(weights @ draws, rows[PRICES].mean())
    covariance = (draws.T * weights) @ draws - np.outer(weights @ draws, weights @ draws)
    assert covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]) == pytest.approx(
        rows[PRICES].corr().iloc[0, 1], abs=0.01
    )
    check_against_differences(problem.transitions, problem.laws[0])


def test_simulation_and_the_long_run_agree_with_the_truth(market, entry):
    panel = simulate(entry, units=1000, periods=40, seed=0)
    late, summary = (
        panel[panel["period"] > 20],
        counterfactual(entry, transitions={"z1": "next + 0.02"}, draws=10).summary,
    )
    chances = market.chance(late[["z1", "z2"]].to_numpy(), late["was_in"].to_numpy())
    assert late["z1"].nunique() > 10_000
    assert (late["action"] == "1").mean() == pytest.approx(chances.mean(), abs=0.015)
    assert summary.loc["share of 1", "baseline"] == pytest.approx(
        (late["action"] == "1").mean(), abs=0.03
    )
    assert summary.loc["mean of z1", "change"] == pytest.approx(0.02 / (1 - 0.9), rel=0.15)
    assert 0 < summary.loc["share of 1", "lower"] < summary.loc["share of 1", "upper"]


def test_a_network_takes_continuous_inputs(market, firms, entry):
    utility = {
        "profit": {"actions": [1], "network": ["z1", "z2"]},
        "entry": {"actions": [1], "times": "was_in - 1"},
    }
    result = fit(market.study(firms, CONTINUOUS, utility=utility), utility=Architecture(), starts=3)
    points = pd.DataFrame({"z1": [-0.5, 0.3, 1], "z2": [0.2, -1, 0.5]})
    profit = result.function_at("profit", points)["estimate"]
    np.testing.assert_allclose(profit, market.truth[0] + points @ market.slopes, atol=0.25)


def test_a_rule_and_an_end_match_backward_induction_at_each_rows_own_value():
    """Capital decays by a known rule, so each row's future is a small tree."""

    def values(capital, age, theta):
        now = np.stack([np.log(capital) * theta[0], np.log(capital) * theta[0] - theta[1]], -1)
        if age == 5:
            return now
        later = [
            special.logsumexp(values(0.8 * capital + invest, age + 1, theta), -1)
            for invest in (0, 1)
        ]
        return now + np.stack(later, -1)

    generator, frames = np.random.default_rng(0), []
    capital = generator.uniform(2, 5, 500)
    for age in range(6):
        invest = (values(capital, age, [2, 1]) + generator.gumbel(size=(500, 2))).argmax(1)
        frames.append(
            pd.DataFrame({"id": range(500), "age": age, "capital": capital, "invest": invest})
        )
        capital = 0.8 * capital + invest
    states = {
        "age": {"rule": "age + 1"},
        "capital": CONTINUOUS | {"rule": "0.8 * capital + action"},
    }
    utility = {"output": {"times": "log(capital)"}, "cost": {"times": "-action"}}
    data = TableDataModule(
        pd.concat(frames),
        unit="id",
        time="age",
        action="invest",
        states=states,
        utility=utility,
        ends="age == 5",
        beta=1,
    )
    result = fit(data)
    logs = [
        special.log_softmax(values(x["capital"].to_numpy(), age, table(result)[:, 0]), 1)[
            x["id"], x["invest"]
        ]
        for age, x in enumerate(frames)
    ]
    assert result.log_likelihood == pytest.approx(np.sum(logs), abs=1e-3)
    assert not result.warnings and simulate(result, 10, 20).groupby("unit").size().eq(6).all()


@pytest.mark.parametrize(
    ("keep", "published"),
    [
        ("group == 4", [[10.075, 1.582], [2.293, 0.639]]),
        ("group <= 4", [[9.756, 1.227], [2.628, 0.618]]),
    ],
)
def test_rusts_buses_in_miles(shared_data, keep, published):
    mileage = CONTINUOUS | {"transition": "increments", "reset": "action == 1", "reset_to": 0}
    utility = {
        "RC": {"actions": [1], "times": -1},
        "theta11": {"actions": [0], "times": "-0.001 * mileage / 5000"},
    }
    data = TableDataModule(
        shared_data / "rust_bus.csv",
        unit="bus",
        time="month",
        action="replaced",
        keep=keep,
        states={"mileage": mileage},
        utility=utility,
        beta=0.9999,
    )
    result, (estimates, errors) = fit(data), np.transpose(published)
    assert result.converged and (abs(table(result)[:, 0] - estimates) < errors / 4).all()


@pytest.mark.parametrize(
    ("states", "message"),
    [
        ({"price_a": CONTINUOUS | {"quantiles": 3}}, "both continuous and quantiles"),
        ({"price_a": {"nodes": 5}}, "continuous: true"),
        ({"price_a": CONTINUOUS, "trip": {"given": ["price_a"]}}, "which is continuous"),
        ({"price_a": CONTINUOUS | {"column": "brand"}}, "cannot be continuous"),
    ],
)
def test_mistakes_are_named(states, message):
    with pytest.raises(InputError, match=message):
        _ = case("own_prices", states=states).problem


def test_a_law_that_does_not_fit_is_doubted(market, firms):
    rows = pd.read_csv(firms)
    assert "beyond" in market.study(rows, CONTINUOUS | {"range": [-1, 1]}).first_stage.doubts[0]
    assert (
        "correlation"
        in market.study(
            rows.assign(z2=rows["z1"] + 0.1 * rows["z2"]), CONTINUOUS
        ).first_stage.doubts[0]
    )
    bent = rows.assign(z2=np.random.default_rng(0).normal(size=len(rows)))
    bent["z1"] += 0.5 * bent.groupby("firm")["z2"].shift().fillna(0) ** 2
    states = {"was_in": {"rule": "action"}, "z1": CONTINUOUS | {"given": ["z2"]}, "z2": FRESH}
    assert "not linear" in market.study(bent, CONTINUOUS, states=states).first_stage.doubts[0]
