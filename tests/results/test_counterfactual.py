import dataclasses

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse, special

from ddc_lightning import (
    Architecture,
    EstimationWarning,
    Factor,
    FactoredTransitions,
    InputError,
    LinearUtility,
    NetworkUtility,
    Problem,
    Result,
    counterfactual,
    estimate,
    simulate,
    solve_bellman,
)
from ddc_lightning.cli.commands import run_command
from ddc_lightning.results.counterfactual import _interval

BETA = 0.9
AGE, HIGH = np.indices((4, 2)).reshape(2, -1)
STATES = pd.DataFrame({"age": AGE, "price": np.array(["low", "=high"])[HIGH]})
AGEING = np.stack([0.4 * np.eye(4) + 0.6 * np.eye(4)[[1, 2, 3, 3]], np.eye(4)[[0, 0, 0, 0]]])
PRICES = np.array([[0.8, 0.2], [0.3, 0.7]])
FEATURES = np.zeros((8, 2, 3))
FEATURES[:, 0, 0], FEATURES[:, 1, 1], FEATURES[:, 1, 2] = -AGE, -1, -HIGH
NAMES = ["wear", "cost.constant", "cost.I(price == 1)"]
THETA = np.array([0.5, 2.0, 0.7])


def population(shocks=None):
    """Return the model with counts at their expected values."""
    factors = {"age": Factor(["action", "age"], AGEING), "price": Factor(["price"], PRICES)}
    problem = Problem(
        FactoredTransitions(factors, 2),
        np.ones((8, 2)),
        BETA,
        shocks=shocks,
        states=STATES,
        actions=["keep", "replace"],
    )
    policy = solve_bellman(problem, torch.from_numpy(FEATURES @ THETA)).policy.numpy()
    visits = 100 * np.arange(1, 9)
    return problem.replace(counts=visits[:, None] * policy, ccp=None)


@pytest.fixture(scope="module")
def result():
    return estimate(population(), LinearUtility(FEATURES, NAMES))


def plain_solution(theta=THETA, beta=BETA, ageing=AGEING, prices=PRICES, allowed=True):
    kernel = np.array([np.kron(moves, prices) for moves in ageing])
    values = np.zeros(8)
    for _ in range(400):
        choices = np.where(allowed, FEATURES @ theta + beta * (kernel @ values).T, -np.inf)
        values = special.logsumexp(choices, axis=1)
    policy = special.softmax(choices, axis=1)
    return policy, values, np.einsum("xa,axy->xy", policy, kernel)


@pytest.mark.parametrize(
    ("change", "plain"),
    [
        ({"parameters": {"wear": 1, "beta": 0.5}}, {"theta": [1, 2, 0.7], "beta": 0.5}),
        ({"scale": {"cost.constant": 0.5}}, {"theta": [0.5, 1, 0.7]}),
        ({"transitions": {"price": "price"}}, {"prices": np.eye(2)}),
        ({"transitions": {"price": "'low'"}}, {"prices": np.eye(2)[[0, 0]]}),
        ({"transitions": {"price": PRICES[::-1].tolist()}}, {"prices": PRICES[::-1]}),
        ({"transitions": {"age": "min(next, 2)"}}, {"ageing": AGEING @ np.eye(4)[[0, 1, 2, 2]]}),
        ({"transitions": [np.kron(m, np.eye(2)) for m in AGEING]}, {"prices": np.eye(2)}),
        ({"available": {"keep": "age < 3"}}, {"allowed": np.stack([AGE < 3, AGE >= 0], 1)}),
        ({"available": {"replace": False}}, {"allowed": [True, False]}),
    ],
)
@pytest.mark.parametrize("horizon", [None, 3])
def test_a_change_matches_a_plain_solution(result, change, plain, horizon):
    outcome = counterfactual(result, **change, horizon=horizon, draws=0)
    policy, values, chain = plain_solution(**plain)
    observed = np.arange(1, 9) / 36
    shares = observed @ np.linalg.matrix_power(chain, horizon or 5000)
    summary = [*shares @ policy, shares @ AGE, 1 - shares @ HIGH, shares @ HIGH, observed @ values]
    np.testing.assert_allclose(outcome.summary["counterfactual"], summary, atol=1e-5)
    np.testing.assert_allclose(outcome.choices["counterfactual"], policy.ravel(), atol=1e-5)
    gains = outcome.states.query("measure == 'value'")["change"]
    np.testing.assert_allclose(gains, values - plain_solution()[1], atol=1e-4)


@pytest.mark.parametrize("shocks", ["gumbel", "normal"])
def test_no_change_returns_the_baseline(shocks):
    fitted = estimate(population(shocks), LinearUtility(FEATURES, NAMES))
    outcome = counterfactual(fitted, scale={"wear": 1}, transitions={"age": "next"}, draws=20)
    np.testing.assert_allclose(outcome.choices["baseline"], fitted.policy.ravel(), atol=1e-10)
    for table in (outcome.summary, outcome.choices, outcome.states):
        np.testing.assert_allclose(table[["change", "lower", "upper"]], 0, atol=1e-10)
    assert (outcome.choices["baseline_lower"] < outcome.choices["baseline_upper"]).all()


def test_intervals_match_the_delta_method(result):
    def gain(theta):
        after = plain_solution(theta * [2, 1, 1])[1]
        return np.arange(1, 9) / 36 @ (after - plain_solution(theta)[1])

    slope = np.array(
        [(gain(THETA + step) - gain(THETA - step)) / 2e-4 for step in 1e-4 * np.eye(3)]
    )
    error = np.sqrt(slope @ result.covariance.to_numpy() @ slope)
    row = counterfactual(result, scale={"wear": 2}, horizon=0).summary.loc["mean value"]
    assert row["lower"] < row["change"] < row["upper"]
    assert row["upper"] - row["lower"] == pytest.approx(2 * 1.96 * error, rel=0.15)


@pytest.mark.parametrize("draws", [10, 20, 50, 200])
def test_few_draws_still_cover(draws):
    sample = np.random.default_rng(0).normal(size=(draws + 1, 20_000))
    lower, upper = _interval(sample[1:])
    assert ((lower < sample[0]) & (sample[0] < upper)).mean() == pytest.approx(0.95, abs=0.007)


@pytest.mark.filterwarnings("ignore::ddc_lightning.EstimationWarning")
def test_a_reloaded_network_gives_identical_tables(tmp_path):
    wear = NetworkUtility("wear", STATES[["age"]], [-1, 0], Architecture([2]), zero_at={"age": 0})
    fitted = estimate(population(), LinearUtility(FEATURES[..., 1:], NAMES[1:]) + wear, starts=2)
    fitted.save(tmp_path)
    first, second = (
        counterfactual(each, scale={"wear": 2}, transitions={"age": "next + 0.5"}, draws=20)
        for each in (fitted, Result.load(tmp_path))
    )
    for name in ("summary", "choices", "states"):
        pd.testing.assert_frame_equal(getattr(first, name), getattr(second, name), check_exact=True)
    doubled = counterfactual(fitted, scale={"wear": 2}, draws=0).choices["counterfactual"]
    np.testing.assert_allclose(doubled, plain_solution([1, 2, 0.7])[0].ravel(), atol=0.02)
    with pytest.raises(InputError, match="is a function"):
        counterfactual(fitted, parameters={"wear": 1})


@pytest.mark.filterwarnings("ignore::ddc_lightning.EstimationWarning")
def test_an_estimated_beta_is_the_one_used():
    fitted = estimate(
        population().replace(beta=0.5), LinearUtility(FEATURES, NAMES), estimate_beta=True
    )
    outcome = counterfactual(fitted, parameters={"beta": 0.6}, draws=20)
    for column, beta in (("baseline", BETA), ("counterfactual", 0.6)):
        policy = plain_solution(beta=beta)[0]
        np.testing.assert_allclose(outcome.choices[column], policy.ravel(), atol=1e-3)


def test_a_rule_changes_a_dense_kernel_with_one_state_variable():
    counts = population().counts[::2]
    problem = Problem(AGEING, counts, BETA, states=pd.DataFrame({"age": range(4)}))
    fitted = estimate(problem, LinearUtility(FEATURES[::2, :, :2]))
    by_rule, by_kernel = (
        counterfactual(fitted, transitions=transitions, draws=0).summary
        for transitions in ({"age": "max(next, action)"}, [AGEING[0], np.eye(4)[[1, 1, 1, 1]]])
    )
    pd.testing.assert_frame_equal(by_rule, by_kernel)


def test_an_unidentified_parameter_takes_away_the_intervals_that_depend_on_it():
    features = np.concatenate([FEATURES, np.ones((8, 2, 1)) * HIGH[:, None, None]], 2)
    with pytest.warns(EstimationWarning):
        fitted = estimate(population(), LinearUtility(features, [*NAMES, "mood"]))
    for change in ({"parameters": {"mood": 1}}, {"transitions": {"price": "price"}}):
        with pytest.warns(EstimationWarning, match="do not identify mood"):
            assert counterfactual(fitted, **change).summary["lower"].isna().all()
    assert counterfactual(fitted, scale={"wear": 2}, draws=20).summary["lower"].notna().all()


def test_other_reasons_for_doubt_are_given(result):
    bare = estimate(population(), LinearUtility(FEATURES, NAMES), errors="none")
    narrow = result.problem.replace(
        available=[[1, 0]] + [[1, 1]] * 7, counts=np.eye(8, 2), ccp=None
    )
    for fitted, caution in (
        (bare, "no standard errors"),
        (dataclasses.replace(result, converged=False), "did not converge"),
        (dataclasses.replace(result, draws=result.draws[:5]), "Intervals need 10 draws"),
        (dataclasses.replace(result, problem=narrow), "opened"),
    ):
        with pytest.warns(EstimationWarning, match=caution):
            assert caution in str(counterfactual(fitted, available=np.ones((8, 2)), draws=0))


def test_a_parameter_that_the_saved_utilities_lack_is_refused(result):
    loading = sparse.csr_array(result.layout.loading.toarray() * [0, 1, 1])
    hollow = dataclasses.replace(result, layout=dataclasses.replace(result.layout, loading=loading))
    with pytest.raises(InputError, match="would change nothing"):
        counterfactual(hollow, parameters={"wear": 1})


def test_only_a_single_model_is_taken(tmp_path):
    (tmp_path / "type_0").mkdir()
    with pytest.raises(InputError, match="has latent types"):
        run_command("simulate", [str(tmp_path)])
    with pytest.raises(InputError, match=r"Result\.load"):
        counterfactual(tmp_path)


def test_tables_from_simulated_data_say_so(result, tmp_path):
    outcome = counterfactual(dataclasses.replace(result, simulated=True), draws=0)
    outcome.save(tmp_path)
    assert "SIMULATED" in str(outcome) and "simulated" in (tmp_path / "summary.csv").read_text()


def test_simulated_choices_and_moves_follow_the_model(result):
    panel = simulate(result, units=400, periods=50, seed=1)
    assert list(panel) == ["unit", "period", "age", "price", "action"]
    assert panel.equals(simulate(result, 400, 50, 1)) and not panel.equals(
        simulate(result, 400, 50)
    )
    replaced = panel["action"] == "replace"
    shares = replaced.groupby([panel["age"], panel["price"] != "low"]).mean()
    np.testing.assert_allclose(shares, result.policy[:, 1], atol=0.06)
    assert (panel.groupby("unit")["age"].shift(-1)[replaced].dropna() == 0).all()


def test_the_commands_write_what_the_functions_return(result, tmp_path, capsys):
    result.save(tmp_path)
    settings = [f"parameters.{NAMES[2]}=1e-1", "transitions.price='low'", "draws=20"]
    run_command("counterfactual", [str(tmp_path), *settings, "available.keep=age != 3"])
    expected = counterfactual(
        result,
        parameters={NAMES[2]: 0.1},
        transitions={"price": "'low'"},
        available={"keep": "age != 3"},
        draws=20,
    )
    assert str(expected) in capsys.readouterr().out
    saved = pd.read_csv(tmp_path / "counterfactual" / "choices.csv")
    np.testing.assert_allclose(saved["upper"], expected.choices["upper"])
    assert set(saved["price"]) == {"low", "'=high"}
    run_command("simulate", [str(tmp_path / "result.npz"), "units=3", "periods=4", "seed=5"])
    assert pd.read_csv(tmp_path / "simulated.csv").equals(simulate(result, 3, 4, 5))


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("parameter.wear=1", "Did you mean 'parameters'"),
        ("parameters.waer=1", "Did you mean 'wear'"),
        ("parameters.wear=high", "finite number"),
        ("parameters.beta=1", "discount factor"),
        ("scale=2", r"scale\.NAME=VALUE"),
        ("scale.wear=2 scale.wear=3", "twice"),
        ("scale.wear=2 parameters.wear=3", "both"),
        ("transitions.prize=price", "Did you mean 'price'"),
        ("transitions.age=nxt", "Did you mean 'next'"),
        ("transitions.price=[[1,1],[0,1]]", "sum to one"),
        ("transitions.price=[1]", "shape"),
        ("available.kep=false", "Did you mean 'keep'"),
        ("available.keep=false available.replace=age>0", "no action at age=0"),
        ("draws=5", "at least 10"),
        ("horizon=-1", "whole number"),
    ],
)
def test_a_mistaken_change_is_named(result, tmp_path, setting, message):
    result.save(tmp_path)
    with pytest.raises(InputError, match=message):
        run_command("counterfactual", [str(tmp_path), *setting.split()])
