import numpy as np
import pytest

from ddc_lightning import counterfactual
from ddc_lightning.errors import EstimationWarning
from tests.studies import case, conditional_logit, fit, rows_of

WEAR = {"wear": {"actions": ["fire"], "times": "-age"}}


def table(result):
    return result.parameters[["estimate", "std_error"]].to_numpy().ravel()


@pytest.mark.parametrize(
    "price",
    [
        {"actions": ["reline"], "times": "-quote"},
        {"times": "-quote * (action == 'reline')"},
        {"actions": ["reline"], "formula": "0 + quote", "times": -1},
    ],
)
def test_an_unused_blank_costs_no_row(price):
    result = fit(case("blank_quote", utility=WEAR | {"price": price}), transition_error="ignore")
    assert result.problem.n_observations == 7500 and not result.warnings
    assert result.problem.transitions.factors["crew"].table[0, 1] == pytest.approx(0.30, abs=0.01)
    np.testing.assert_allclose(table(result), [0.1950, 0.0082, 0.9778, 0.0387], atol=1e-4)


def test_a_used_blank_costs_its_choice_and_not_the_other_laws():
    data = case("blank_quote", utility=WEAR | {"price": {"actions": ["fire"], "times": "quote"}})
    assert data.problem.n_observations == 2850
    crew = [each.problem.transitions.factors["crew"].table for each in (data, case("blank_quote"))]
    np.testing.assert_allclose(*crew)
    (doubt,) = data.first_stage.doubts
    assert "4,650 of 7,500 rows (62%)" in doubt and "quote" in doubt


def test_a_stray_label_is_named_with_its_line():
    (doubt,) = case("stray_label").first_stage.doubts
    assert "'unknown'" in doubt and "line 701" in doubt
    assert not case("stray_label", actions=["fire", "reline", "unknown"]).first_stage.doubts
    result = fit(case("stray_label", path=rows_of("stray_label").replace("unknown", None)))
    np.testing.assert_allclose(result.parameters["estimate"], [0.2934, 2.8946], atol=1e-4)
    assert not result.warnings


@pytest.mark.parametrize("estimator", ["nfxp", "mpec"])
def test_every_variable_may_be_drawn_afresh(estimator):
    result, rows = fit(case("static_nfxp"), estimator=estimator), rows_of("static_nfxp").fillna(0)
    features = np.zeros((len(rows), 3, 3))
    features[:, 0, 0] = features[:, 1, 1] = 1
    features[:, :2, 2] = rows[["bus_fare", "ferry_fare"]]
    available = np.array([1, 0, 1]) + np.outer(rows["ferry_runs"], [0, 1, 0])
    chosen = rows["mode"].map({"bus": 0, "ferry": 1, "walk": 2})
    np.testing.assert_allclose(result.parameters["estimate"], [1.0140, 2.0338, -0.6171], atol=1e-4)
    np.testing.assert_allclose(
        table(result), conditional_logit(features, chosen, available).ravel(), atol=1e-6
    )


def test_a_static_cross_section_needs_no_laws():
    rows = rows_of("elasticity").assign(id=lambda x: x.index)
    alone = fit(case("elasticity", path=rows, states=["price", "region"]))
    np.testing.assert_allclose(table(alone), table(fit(case("elasticity"))), atol=1e-6)


def test_a_counterfactual_says_how_much_it_cut_off():
    prices = rows_of("elasticity")["price"]
    with pytest.warns(EstimationWarning, match="past its levels") as caught:
        counterfactual(fit(case("elasticity")), transitions={"price": "1.1 * next"}, draws=0)
    assert f"by {0.1 * prices.max():.3g} on average" in str(caught[0].message)
    states = {"price": {"given": [], "continuous": True}, "region": {"rule": "region"}}
    outcome = counterfactual(
        fit(case("elasticity", states=states)), transitions={"price": "1.1 * next"}, draws=10
    )
    assert outcome.summary.loc["share of buy", "change"] == pytest.approx(-0.0335, abs=5e-4)
