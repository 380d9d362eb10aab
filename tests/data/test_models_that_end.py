import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special

from ddc_lightning import Architecture, Result, counterfactual, simulate
from ddc_lightning.data.table.module import TableDataModule
from ddc_lightning.errors import InputError
from tests.studies import case, fit, rows_of

LAPSE = "action == 'lapse'"
JOBS = ["farm", "shop", "office"]


def table(result):
    return result.parameters[["estimate", "std_error"]].to_numpy().ravel()


@pytest.mark.parametrize(
    ("name", "ends", "exact"),
    [
        ("terminal_action", LAPSE, [0.9650, 0.0408, 0.1878, 0.0083]),
        ("finite_horizon", "season == 8", [0.3896, 0.0175, 1.4806, 0.0641]),
    ],
)
def test_cases_are_exact_with_ends_and_doubted_without(name, ends, exact):
    result = fit(case(name, ends=ends))
    np.testing.assert_allclose(table(result), exact, atol=1e-4)
    assert result.converged and not result.warnings
    (doubt,) = case(name).first_stage.doubts
    assert f"data.ends: {ends}." in doubt


@pytest.mark.parametrize("estimator", ["ufxp", "oufxp", "nfxp", "mpec", "ccp", "sc"])
def test_every_estimator_keeps_the_level_of_the_values(estimator):
    result = fit(case("terminal_action", ends=LAPSE), estimator=estimator)
    tolerance = 1e-4 if estimator in ("nfxp", "mpec") else 0.02
    np.testing.assert_allclose(result.parameters["estimate"], [0.9650, 0.1878], atol=tolerance)


def test_networks_shocks_and_beta_work_with_ends():
    data = case("terminal_action", ends=LAPSE)
    linear = fit(data)
    network = {"income": {"actions": ["renew"], "network": ["age"]}}
    flexible = fit(
        case("terminal_action", ends=LAPSE, utility=network), utility=Architecture(), starts=3
    )
    assert flexible.log_likelihood == pytest.approx(linear.log_likelihood, abs=5)
    probit = fit(case("terminal_action", ends=LAPSE, shocks="normal"))
    assert (probit.policy - linear.policy)[:6].abs().max() < 0.03
    free = fit(case("finite_horizon", ends="season == 8"), estimate_beta=True)
    beta = free.parameters.loc["beta", "estimate"]
    fixed = fit(case("finite_horizon", ends="season == 8", beta=beta))
    assert abs(beta - 0.95) < 0.1
    assert free.log_likelihood == pytest.approx(fixed.log_likelihood, abs=1e-5)


def career_values(theta, beta, last, gain=1):
    """Plain backward induction over the whole grid of (farm, shop, office)."""
    years = np.indices([last + gain + 1] * 3)
    values, choices = np.zeros(years.shape[1:]), {}
    for age in range(last, -1, -1):
        worked = [theta[0] + theta[1] * years[k] + beta * np.roll(values, -1, k) for k in range(3)]
        choices[age] = np.stack([*worked, beta * values], -1)
        values = special.logsumexp(choices[age], -1)
    return choices


def career_log_likelihood(theta, beta):
    rows, choices = rows_of("career"), career_values(theta, beta, 24)
    rows["code"] = rows["job"].map({job: k for k, job in enumerate([*JOBS, "home"])})
    return sum(
        special.log_softmax(choices[age][own["farm"], own["shop"], own["office"]], 1)[
            range(len(own)), own["code"]
        ].sum()
        for age, own in rows.groupby("age")
    )


@pytest.mark.parametrize("beta", [0.9, 1])
def test_career_solves_only_the_states_that_can_be_reached(beta):
    result = fit(case("career", ends="age == 24", beta=beta, max_states=20_475))
    theta, steps = (
        result.parameters["estimate"].to_numpy(),
        0.01 * np.diag(result.parameters["std_error"]),
    )
    assert result.problem.n_states == 20_475
    assert result.log_likelihood == pytest.approx(career_log_likelihood(theta, beta), abs=1e-8)
    for step in [*steps, *-steps]:
        assert career_log_likelihood(theta + step, beta) < result.log_likelihood


@pytest.fixture(scope="module")
def short_career(tmp_path_factory):
    states = {"age": {"rule": "age + 1", "levels": "0..10"}}
    states |= {job: {"rule": f"{job} + (action == '{job}')", "levels": "0..10"} for job in JOBS}
    path = tmp_path_factory.mktemp("career") / "result.npz"
    fit(case("career", ends="age == 7", keep="age <= 7", states=states)).save(path)
    return Result.load(path)


def test_a_later_end_reaches_new_states(short_career):
    outcome = counterfactual(short_career, ends="age == 10", draws=10)
    theta = short_career.parameters["estimate"].to_numpy()
    expected = [special.logsumexp(career_values(theta, 0.9, last)[0][0, 0, 0]) for last in (7, 10)]
    both = outcome.summary[["baseline", "counterfactual"]]
    np.testing.assert_allclose(both.loc["mean value"], expected, atol=1e-9)
    np.testing.assert_allclose(both.loc["expected duration"], [8, 11], atol=1e-7)
    paths = outcome.paths.set_index(["measure", "period"])
    np.testing.assert_allclose(paths.loc["survival", "baseline"], [1] * 8 + [0] * 3, atol=1e-12)
    np.testing.assert_allclose(paths.loc["mean of age", "counterfactual"], range(11), atol=1e-9)
    with pytest.raises(InputError, match="levels"):
        counterfactual(short_career, ends="age >= 30", draws=0)
    with pytest.raises(InputError, match="could reach"):
        short_career.problem.replace(ends=None)


@pytest.mark.parametrize("last", [5, 9])
def test_the_end_can_move_either_way_without_discounting(short_career, last):
    outcome = counterfactual(short_career, ends=f"age == {last}", parameters={"beta": 1}, draws=0)
    theta = short_career.parameters["estimate"].to_numpy()
    expected = special.logsumexp(career_values(theta, 1, last)[0][0, 0, 0])
    assert outcome.summary.loc["mean value", "counterfactual"] == pytest.approx(expected, abs=1e-9)
    choices = outcome.choices
    assert choices["baseline"].notna().equals(choices["age"] <= 7)
    assert choices["counterfactual"].notna().equals(choices["age"] <= last)


def test_a_new_rule_reaches_new_states(short_career):
    outcome = counterfactual(
        short_career, transitions={"farm": "min(farm + 1, 10)"}, horizon=5, draws=0
    )
    assert outcome.summary.loc["mean of farm", "counterfactual"] == pytest.approx(5)
    assert outcome.summary.loc["survival after 5 periods", "counterfactual"] == pytest.approx(1)


def test_survival_and_duration_match_a_simulation(tmp_path):
    result = fit(case("terminal_action", ends=LAPSE))
    outcome = counterfactual(result, ends=f"max({LAPSE}, 0.1)", draws=20)
    lives = simulate(result, units=20_000, periods=60).groupby("unit")
    summary = outcome.summary
    assert (lives["action"].last() == "lapse").all()
    assert summary.loc["expected duration", "baseline"] == pytest.approx(
        lives.size().mean(), abs=0.06
    )
    assert summary.loc["survival after 5 periods", "baseline"] == pytest.approx(
        (lives.size() > 5).mean(), abs=0.01
    )
    assert summary.loc["expected duration", "upper"] < 0
    outcome.save(tmp_path)
    assert (tmp_path / "paths.csv").exists()
    assert (
        counterfactual(result, ends=False, draws=0).summary.loc["expected duration", "change"]
        == np.inf
    )


def test_units_that_cannot_end_last_for_ever():
    result = fit(case("terminal_action", ends=LAPSE))
    summary = counterfactual(result, available={"lapse": "age < 3"}, draws=10).summary
    assert summary.loc["expected duration", "counterfactual"] == np.inf
    assert summary.loc["mean of age", "counterfactual"] == pytest.approx(11)


def test_beta_of_one_and_bad_ends_are_refused():
    with pytest.raises(InputError, match="go on for ever"):
        _ = case("terminal_action", ends=LAPSE, beta=1).problem
    with pytest.raises(InputError, match="only in a model that ends"):
        case("terminal_action", beta=1)
    for ends, message in [
        ("age / 5", "must be a probability"),
        ("age > 20", "zero in every state"),
    ]:
        with pytest.raises(InputError, match=message):
            _ = case("terminal_action", ends=ends).problem
    assert (
        "has a row in the next period"
        in case("terminal_action", ends="age == 2").first_stage.doubts[0]
    )


def test_a_panel_that_stops_or_thins_out_gets_no_doubt():
    rows = rows_of("blank_quote")
    last = np.random.default_rng(0).geometric(0.1, rows["id"].max() + 1)
    assert not case("blank_quote").first_stage.doubts
    assert not case("blank_quote", path=rows[rows["t"] < last[rows["id"]]]).first_stage.doubts
    cohorts = rows_of("finite_horizon").assign(year=lambda x: x["season"] + x["player"] % 9)
    assert "season == 8" in case("finite_horizon", path=cohorts, time="year").first_stage.doubts[0]
    young = cohorts[cohorts["year"] <= 8]
    assert not case("finite_horizon", path=young, time="year").first_stage.doubts


def test_a_known_law_is_used_and_must_sum_to_one():
    def crew(probability):
        states = {"age": {"rule": "where(action == 'reline', 0, age + 1)"}, "quote": {"given": []}}
        return case("blank_quote", states=states | {"crew": {"probability": probability}}).problem

    problem = crew("where(next == crew, 0.7, 0.3)")
    assert torch.allclose(
        problem.transitions.factors["crew"].table, torch.tensor([[0.7, 0.3], [0.3, 0.7]]).double()
    )
    assert [law.table for law in problem.laws] == ["quote"]
    with pytest.raises(InputError, match=r"sums to 0\.9 at crew=0"):
        crew("where(next == crew, 0.7, 0.2)")
    with pytest.raises(InputError, match="negative"):
        crew("where(next == crew, 1.5, -0.5)")


def test_levels_take_a_range():
    def levels(text):
        frame = pd.DataFrame(itertools.product([1], [1, 2]), columns=["id", "t"]).assign(
            x=0.3, a=["p", "q"]
        )
        states, utility = {"x": {"rule": "x", "levels": text}}, {"u": {"actions": ["p"]}}
        data = TableDataModule(
            frame, unit="id", time="t", action="a", states=states, utility=utility
        )
        return data.problem.states["x"].tolist()

    assert levels("-0.1..0.3 by 0.1") == [-0.1, 0, 0.1, 0.2, 0.3]
    for text in ("5..1", "0..1 by 0.3", "0..x", "0..1 by 0", "0..99999999"):
        with pytest.raises(InputError, match="rising range"):
            levels(text)
