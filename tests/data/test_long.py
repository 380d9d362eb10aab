"""Files with a row for each alternative."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import logsumexp

from ddc_lightning import TableDataModule
from ddc_lightning.errors import InputError
from tests.studies import case, fit, rows_of

LONG = rows_of("long_format")
MODES = ["bus", "tram", "van"]
TERMS = {"tram": {"actions": ["tram"]}, "van": {"actions": ["van"]}, "fare": {"times": "fare"}}


def table(data, **options):
    return fit(data, progress=False, **options).parameters[["estimate", "std_error"]].to_numpy()


def plain_logit(frame, features):
    """Maximize the conditional logit's likelihood, period by period."""
    period = frame.groupby(["id", "t"]).ngroup().to_numpy()
    place = frame.groupby(["id", "t"]).cumcount().to_numpy()
    x = np.zeros((period.max() + 1, place.max() + 1, features.shape[1]))
    barred = np.full(x.shape[:2], -np.inf)
    x[period, place], barred[period, place] = features, 0
    chosen = features[frame["chosen"] == 1].sum(0)

    def loss(theta):
        utility = x @ theta + barred
        total = logsumexp(utility, axis=1)
        shares = np.exp(utility - total[:, None])
        return total.sum() - chosen @ theta, np.einsum("na,nak->k", shares, x) - chosen

    theta = minimize(loss, 0 * chosen, jac=True, options={"gtol": 1e-9}).x
    steps = 1e-5 * np.eye(len(theta))
    hessian = [(loss(theta + h)[1] - loss(theta - h)[1]) / 2e-5 for h in steps]
    return np.column_stack([theta, np.diag(np.linalg.inv(hessian)) ** 0.5])


def features(frame):
    return np.column_stack([frame["mode"] == "tram", frame["mode"] == "van", frame["fare"]]) * 1.0


def thinned(frame):
    return frame[(frame["chosen"] == 1) | (np.random.default_rng(0).random(len(frame)) > 0.25)]


def test_the_case_gives_its_exact_values():
    exact = [[0.3796, 0.0567], [-0.3895, 0.0653], [-0.6607, 0.0301]]
    np.testing.assert_allclose(table(case("long_format")), exact, atol=6e-5)


@pytest.mark.parametrize("continuous", [False, True])
def test_choice_sets_that_vary_give_the_conditional_logit(continuous):
    frame = thinned(LONG).sample(frac=1, random_state=0)
    frame["fare"] = frame["fare"] + continuous * np.random.default_rng(1).normal(0, 0.3, len(frame))
    states = {"fare": {"given": [], **({"continuous": True} if continuous else {})}}
    data = case("long_format", path=frame, states=states, utility=TERMS)
    np.testing.assert_allclose(table(data), plain_logit(frame, features(frame)), atol=1e-6)


def test_a_cross_section_with_a_shared_variable_and_an_alternative_that_nobody_chooses():
    walk = LONG[LONG["mode"] == "bus"].assign(mode="on foot", chosen=0, fare=5)
    frame = pd.concat([LONG, walk]).assign(
        rich=lambda x: x["id"] % 2, trip=lambda x: 8 * x.id + x.t
    )
    utility = TERMS | {"rich": {"times": "rich * fare"}}
    states = {"fare": {"given": []}, "rich": {"given": []}}
    data = case("long_format", path=frame, unit="trip", time=1, states=states, utility=utility)
    x = np.column_stack([features(frame), frame["rich"] * frame["fare"]])
    np.testing.assert_allclose(table(data), plain_logit(frame, x), atol=1e-6)


def test_a_dynamic_model_equals_its_twin_with_one_row_a_period():
    frame = LONG.assign(fare=1 * (LONG["fare"] > 2))
    short = frame.pivot(index=["id", "t"], columns="mode", values="fare").add_prefix("fare_")
    short["mode"] = frame[frame["chosen"] == 1].set_index(["id", "t"])["mode"]
    states = {"fare": {"given": ["fare"]}, "last": {"lag_of": "action"}}
    utility = TERMS | {"habit": {"times": "last == action"}}
    long = case("long_format", path=frame, beta=0.9, states=states, utility=utility)
    own = "where(action == 'bus', fare_bus, where(action == 'tram', fare_tram, fare_van))"
    twin = TableDataModule(
        short,
        unit="id",
        time="t",
        action="mode",
        beta=0.9,
        states={f"fare_{x}": {"given": [f"fare_{x}"]} for x in MODES} | {"last": states["last"]},
        utility=utility | {"fare": {"times": own}},
    )
    np.testing.assert_allclose(table(long), table(twin), atol=1e-9)


def test_lags_and_rules_are_each_alternative_s_own():
    states = {"used": {"column": "lag(chosen)", "rule": "chosen"}}
    data = case("long_format", states=states, utility={"habit": {"times": "used"}}, beta=0.5)
    stage = data.first_stage
    assert not stage.doubts
    visited = stage.problem.states.iloc[stage.problem.panel.state]
    assert list(visited) == [f"used_{mode}" for mode in MODES]
    assert (visited.sum(axis=1) == 1).all()


def test_availability_may_depend_on_an_action_s_own_value():
    dear = (LONG["mode"] == "van") * LONG["chosen"] * LONG["fare"] == 4
    frame = LONG[~dear.groupby([LONG["id"], LONG["t"]]).transform("any")]
    problem = case("long_format", path=frame, available={"van": "fare < 4"}).problem
    assert problem.available[:, 2].tolist() == (problem.states["fare_van"] < 4).tolist()


def test_new_rows_of_one_period_need_no_unit_or_time():
    result = fit(case("long_format"), progress=False)
    shares = result.predict(pd.DataFrame({"mode": ["van", "bus", "tram"], "fare": [1, 2, 4]}))
    tram, van, fare = result.parameters["estimate"]
    odds = np.exp([2 * fare, tram + 4 * fare, van + fare])
    np.testing.assert_allclose(shares[MODES], [odds / odds.sum()], atol=1e-8)


def test_a_stray_alternative_is_named():
    data = case("long_format", path=LONG.assign(mode=["bsu", *LONG["mode"][1:]]))
    assert any("'bsu' is in only 1 of 2,000" in each for each in fit(data).warnings)


@pytest.mark.parametrize(
    ("frame", "changes", "message"),
    [
        (LONG, {"chosen": None}, r"set data\.chosen"),
        (LONG.assign(chosen=1), {}, "Several alternatives are chosen in the period .* row 1"),
        (LONG, {"chosen": "fare"}, "must be a condition"),
        (pd.concat([LONG, LONG[:1]]), {}, "two rows for one period"),
        (LONG.assign(mode=["Bus", *LONG["mode"][1:]]), {}, "two spellings"),
        (LONG.assign(mode=[None, *LONG["mode"][1:]]), {}, "Row 1 names no alternative"),
        (LONG, {"weights": "fare"}, "the same for all alternatives"),
        (LONG, {"action": {"a": "fare > 2", "b": "fare <= 2"}}, "column of the alternatives"),
    ],
)
def test_a_mistake_in_a_long_file_is_named(frame, changes, message):
    with pytest.raises(InputError, match=message):
        case("long_format", path=frame, **changes).utility()
