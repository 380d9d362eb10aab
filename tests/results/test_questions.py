"""Derived quantities, elasticities and predictions, against plain computations."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from ddc_lightning import (
    Architecture,
    EstimationWarning,
    InputError,
    MixtureResult,
    Result,
    estimate,
)
from ddc_lightning.results.derived import fieller
from ddc_lightning.results.tables import to_precision
from examples.ovens import AGE, PRICE, STATES, TERMS, TRUTH, Ovens, study, visits
from tests.runs import record
from tests.studies import case, rows_of

pytestmark = pytest.mark.filterwarnings("ignore::ddc_lightning.EstimationWarning")
PANEL = Ovens(TRUTH).panel()
GRID = pd.DataFrame({"age": AGE, "price": PRICE})
CHANGES = ("passing", "lasting")


@cache
def fitted():
    return estimate(study(PANEL))


def dense(result, **settings):
    """Return the plain model at a result's estimate."""
    theta = result.parameters["estimate"].drop("beta", errors="ignore").to_dict()
    kernel = result.problem.transitions.expect(torch.eye(len(AGE), dtype=torch.float64))
    moves = kernel[:3, 1, :3].numpy() / settings.get("survival", 1)
    return Ovens(theta, result.problem.beta, price_moves=moves, **settings)


def test_elasticity_case(run_case):
    folder = run_case("elasticity", "elasticities=[price]", "derived.north=-buy.constant/buy.price")
    shown, result = record(folder), Result.load(folder)
    for change in CHANGES:
        estimated = shown["elasticities"]["price"][change]["buy"]["estimate"]
        assert estimated == pytest.approx(-0.798, abs=5e-4)
    theta = result.parameters["estimate"]
    ratio = -theta["buy.constant"] / theta["buy.price"]
    assert shown["derived"]["north"]["estimate"] == pytest.approx(ratio)
    for text in (result.summary(), (folder / "report.html").read_text(), result._repr_html_()):
        assert "-0.798" in text and "-buy.constant/buy.price" in text
    rows = pd.DataFrame({"price": [2.5], "region": ["north"]})
    assert result.predict(rows).loc[0, "buy"] == pytest.approx(0.5901, abs=5e-5)
    assert list(result.elasticities("price")) == list(result.parameters)
    with pytest.raises(InputError, match=r"row 0.*region 'nort'"):
        result.predict(rows.assign(region="nort"))


def test_ratio_case(run_case):
    folder = run_case("fixed_coefficient", "data.utility.reline.fixed=null")
    row = Result.load(folder).derived("wear / reline").iloc[0]
    np.testing.assert_allclose(row[["estimate", "std_error"]], [0.09954, 0.00322], atol=5e-6)


def test_delta_method_and_fieller():
    result = fitted()
    theta, covariance = result.parameters["estimate"].to_numpy(), result.covariance.to_numpy()
    slope = np.array([np.exp(theta[0]) * theta[2], 0, np.exp(theta[0])])
    row = result.derived("exp(wear) * bricks").iloc[0]
    assert row["std_error"] == pytest.approx(np.sqrt(slope @ covariance @ slope))
    assert row["upper"] - row["estimate"] == pytest.approx(result.critical_value * row["std_error"])
    for end in result.derived("-100 * wear / bricks + 1").iloc[0][["lower", "upper"]]:
        test = np.array([-100, 0, 1 - end])
        statistic = abs(test @ theta) / np.sqrt(test @ covariance @ test)
        assert statistic == pytest.approx(result.critical_value)
    weak = result.answered({"weak": f"wear / (bricks - {theta[2] - 0.01})"})
    assert weak.answers["derived"].loc[0, ["lower", "upper"]].tolist() == [-np.inf, np.inf]
    assert "denominator may be zero" in weak.summary()


@given(st.floats(-5, 5), st.floats(2.1, 50), st.floats(-0.99, 0.99))
def test_fieller_holds_the_estimate(top, bottom, correlation):
    covariance = np.array([[1, correlation], [correlation, 1]])
    lower, upper = fieller(np.array([top, bottom]), covariance, 1.96)
    assert -np.inf < lower < top / bottom < upper < np.inf


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda r: r.derived("waer / bricks"), "Did you mean 'wear'"),
        (lambda r: r.derived("wear > 1"), "no derivative"),
        (lambda r: r.derived("2 + 2"), "no parameter"),
        (lambda r: r.elasticities("prize"), "Did you mean 'price'"),
        (lambda r: r.elasticities("price", "permanent"), "passing, lasting"),
        (lambda r: r.answered(derived=["wear"]), "must map names"),
        (lambda r: r.predict(GRID.assign(price=2.7)), "price '2.7'"),
        (lambda r: r.predict(GRID[["age"]]), "price"),
        (lambda r: r.predict({"age": [1]}), "DataFrame"),
    ],
)
def test_bad_questions_are_named(ask, message):
    with pytest.raises(InputError, match=message):
        ask(fitted())


def curved(age, price, wear, reline, bricks, power):
    return np.stack([-wear * age, -reline - bricks * price**power * (1 + age)], 1)


def logarithmic(age, price, wear, reline, bricks):
    return np.stack([-wear * age, -reline - bricks * np.log(price)], 1)


MODELS = {
    "linear": ({}, {}),
    "logarithm": ({"bricks": "-log(price)"}, {"utility": logarithmic}),
    "parameter": ({"bricks": "-price ** power * (1 + age)"}, {"utility": curved}),
    "ends": ({}, {"survival": 0.9}),
}


@pytest.mark.parametrize("name", MODELS)
def test_elasticities_match_a_dense_solution(name, tmp_path):
    times, settings = MODELS[name]
    terms = TERMS | {term: TERMS[term] | {"times": text} for term, text in times.items()}
    more = {"parameter": {"parameters": {"power": {"start": 1}}}, "ends": {"ends": 0.1}}
    data = study(PANEL, terms, **more.get(name, {}))
    estimate(data, starts=1, transition_error="ignore").save(tmp_path)
    result = Result.load(tmp_path)
    model, seen = dense(result, **settings), visits(PANEL)
    np.testing.assert_allclose(result.predict(GRID), model.policy(), atol=1e-9)
    for change in CHANGES:
        table = result.elasticities("price", change)
        np.testing.assert_allclose(table["estimate"], model.elasticities(seen, change), rtol=1e-5)

        def at(name, step, change=change):
            theta = model.theta | {name: model.theta[name] + step}
            return replace(model, theta=theta).elasticities(seen, change)

        slopes = np.array([(at(name, 1e-4) - at(name, -1e-4)) / 2e-4 for name in model.theta]).T
        errors = np.sqrt(np.diag(slopes @ result.covariance.to_numpy() @ slopes.T))
        np.testing.assert_allclose(table["std_error"], errors, rtol=1e-3)


def test_errors_count_beta_and_the_transitions():
    result = estimate(study(PANEL), estimate_beta=True)
    model, seen, (law,) = dense(result), visits(PANEL), result.problem.laws
    effects = []
    for cells, moves in zip(result.draws[:5].numpy(), result.kernel_draws[0], strict=False):

        def at(step, cells=cells, moves=moves):
            *theta, beta = result.cells.numpy() + step * (cells - result.cells.numpy())
            table = model.price_moves + step * (law.loading @ moves).reshape(3, 3)
            return Ovens(dict(zip(TRUTH, theta, strict=True)), beta, price_moves=table)

        effects.append(sum(k * at(k * 1e-3).elasticities(seen, "lasting") for k in (1, -1)) / 2e-3)
    few = replace(result, draws=result.draws[:5], kernel_draws=[result.kernel_draws[0][:5]])
    errors = few.elasticities("price", "lasting")["std_error"]
    np.testing.assert_allclose(errors, np.std(effects, 0, ddof=1), rtol=1e-3)


def test_a_result_without_a_study_uses_its_levels():
    bare = replace(fitted(), study={})
    pd.testing.assert_frame_equal(bare.predict(PANEL), fitted().predict(PANEL))
    tables = (each.elasticities("price", "lasting") for each in (bare, fitted()))
    pd.testing.assert_frame_equal(*tables, rtol=1e-5)


def test_splines_and_networks_have_slopes_and_steps_do_not():
    def fit(**term):
        terms = {"wear": TERMS["wear"], "bricks": {"actions": ["reline"], **term}}
        network = Architecture((2,), ridge=0.01)
        return estimate(study(PANEL, terms), network, starts=1, transition_error="ignore")

    # Three prices make each of these a parabola, or a line through its points.
    parabola = fit(formula="price + I(price**2)").elasticities("price")
    spline = fit(formula="bs(price, df=2, degree=2)").elasticities("price")
    pd.testing.assert_frame_equal(spline, parabola, rtol=1e-4)
    network = fit(network=["price"]).elasticities("price")
    assert (abs(network["estimate"] - parabola["estimate"]) < parabola["std_error"]).all()
    steps = fit(formula="C(price)")
    with pytest.raises(InputError, match="jumps"):
        steps.elasticities("price")
    with pytest.raises(InputError, match=r"price=1\.2"):
        steps.predict(GRID.assign(price=1.2))


def test_between_levels_the_future_is_interpolated():
    rows = pd.DataFrame({"age": [2, 2, 3, 3, 2.25, 2], "price": [1.5, 2.5, 1.5, 2.5, 2.0, 1.5]})
    with pytest.warns(EstimationWarning, match=r"1 rows lie between.*age=2\.25"):
        odds = np.log(fitted().predict(rows).eval("reline / fire")).to_numpy()
    # The utility is linear, so the log-odds are interpolated as a whole.
    assert odds[4:] == pytest.approx([odds[:4] @ [3 / 8, 3 / 8, 1 / 8, 1 / 8], odds[0]])


def test_predict_takes_rows_as_the_file_has_them():
    noise = np.random.default_rng(0).uniform(0, 20, len(PANEL))
    raw = PANEL.assign(cents=100 * PANEL["price"] + noise).drop(columns="price")
    states = STATES | {"price": {"edges": [1, 1.4, 2, 3]}, "before": {"lag_of": "action"}}
    terms = TERMS | {"habit": {"times": "before == 'reline' and action == 'reline'"}}
    result = estimate(study(raw, terms, states, columns={"price": "cents / 100"}))
    shuffled = raw.sample(frac=1, random_state=0)
    with pytest.warns(EstimationWarning, match="150 of 3,000 rows lack before"):
        predicted = result.predict(shuffled)
    assert predicted.index.equals(shuffled.index)
    assert predicted["fire"].isna().equals(shuffled["t"] == 0)
    chosen = predicted["fire"].where(shuffled["choice"] == "fire", predicted["reline"])
    assert np.log(chosen).sum() == pytest.approx(result.log_likelihood)
    rows = pd.DataFrame({"age": 2, "cents": [260, 900], "before": "fire"})
    with pytest.warns(EstimationWarning, match="first 9 in row 1"):
        assert result.predict(rows)["fire"].nunique() == 1


def test_a_mixture_answers_for_its_types_together(tmp_path):
    other = Ovens(TRUTH | {"reline": 4.0}).panel(100, seed=1)
    panel = pd.concat([PANEL, other.assign(id=other["id"] + 1000)])
    asked = {"derived": {"ratio": "wear / bricks"}, "elasticities": "price"}
    estimate(study(panel), types=2, replicates=10).answered(**asked).save(tmp_path)
    mixture = MixtureResult.load(tmp_path)
    assert list(mixture.answers["derived"]["name"]) == ["ratio[0]", "ratio[1]"]
    own = mixture.types[1].derived("wear / bricks").iloc[0]
    np.testing.assert_allclose(mixture.derived("wear[1] / bricks[1]").iloc[0], own)
    assert mixture.derived("share[0] + share[1]")["std_error"].iloc[0] < 1e-6
    models = [dense(part) for part in mixture.types]
    expected = sum(share * x.policy() for share, x in zip(mixture.shares, models, strict=True))
    np.testing.assert_allclose(mixture.predict(GRID), expected, atol=1e-9)
    seen = [part.problem.counts.sum(1).numpy() for part in mixture.types]
    counts = [n @ model.policy() for n, model in zip(seen, models, strict=True)]
    each = [model.elasticities(n, "lasting") for n, model in zip(seen, models, strict=True)]
    table = mixture.elasticities("price", "lasting")
    np.testing.assert_allclose(table["estimate"], np.average(each, 0, counts), rtol=1e-5)
    assert (table["std_error"] > 0).all() and "lasting" in mixture.summary()


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [
        (0.24456, 0.00822, "0.2446"),
        (1.2345, 0.0996, "1.23"),
        (-0.001, 0.5, "-0.0010"),
        (68.75, 56_000.0, "69"),
        (123456.0, 2345.0, "123,500"),
        (1.003e-9, 1.18e-10, "1.00e-09"),
        (2.5, np.nan, "2.5"),
    ],
)
def test_numbers_are_rounded_to_their_errors(value, error, shown):
    assert to_precision(value, error) == shown


def test_a_long_file_has_own_and_cross_elasticities():
    rows = rows_of("long_format")
    result = estimate(case("long_format"))
    predicted = result.predict(rows.drop(columns="chosen"))
    chosen = rows.loc[rows["chosen"] == 1, "mode"].to_numpy()
    likelihoods = predicted.to_numpy()[predicted.columns.to_numpy() == chosen[:, None]]
    assert np.log(likelihoods).sum() == pytest.approx(result.log_likelihood)
    for variable, changed in (
        ("fare", rows["mode"].notna()),
        ("fare_tram", rows["mode"] == "tram"),
    ):
        fares = rows.assign(fare=rows["fare"] * changed).pivot(index=["id", "t"], columns="mode")
        slopes = result.parameters.loc["fare", "estimate"] * fares["fare"].fillna(0).to_numpy()
        moves = predicted * (slopes - (predicted.to_numpy() * slopes).sum(1, keepdims=True))
        table = result.elasticities(variable)
        np.testing.assert_allclose(table["estimate"], moves.sum() / predicted.sum(), rtol=1e-5)


def test_continuous_variables_are_predicted_anywhere(tmp_path):
    panel = PANEL.assign(price=PANEL["price"] + np.random.default_rng(0).normal(0, 0.1, len(PANEL)))
    states = STATES | {"price": {"continuous": True, "given": ["price"]}}
    estimate(study(panel, TERMS, states)).save(tmp_path)
    result = Result.load(tmp_path)
    predicted = result.predict(panel)
    chosen = predicted["fire"].where(panel["choice"] == "fire", predicted["reline"])
    assert np.log(chosen).sum() == pytest.approx(result.log_likelihood)
    curve = result.predict(pd.DataFrame({"age": 3, "price": np.linspace(1, 2.5, 9)}))["reline"]
    assert (np.diff(curve) < 0).all()
    for change in CHANGES:
        exact, found = (x.elasticities("price", change) for x in (fitted(), result))
        assert (abs(found["estimate"] - exact["estimate"]) < exact["std_error"]).all()


@pytest.mark.parametrize(
    "term",
    [{"network": ["price"]}, {"times": "-(price ** k - 1) / k"}, {"formula": "0 + scale(price)"}],
)
def test_any_term_is_evaluated_between_states_as_it_was_fitted(term):
    panel = PANEL.assign(price=PANEL["price"] + np.random.default_rng(0).normal(0, 0.1, len(PANEL)))
    states = STATES | {"price": {"continuous": True, "given": ["price"]}}
    terms = {"wear": TERMS["wear"] | {"fixed": 0.4}, "cost": {"actions": ["reline"], **term}}
    data = study(panel, terms, states, parameters={"k": {}} if "times" in term else None, ends=0.05)
    result = estimate(data, Architecture((2,)), starts=1)
    some = result.problem.states.tail(5)
    np.testing.assert_allclose(result.predict(some), result.policy[-5:], atol=1e-9)
    assert np.isfinite(result.elasticities("price", "lasting")["std_error"]).all()
