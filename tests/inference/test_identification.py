import numpy as np
import pytest
import torch
from scipy import stats

from ddc_lightning import Architecture, InputError, LinearUtility, Problem
from ddc_lightning.estimators.starts import Starts
from ddc_lightning.optimizers.base import Status
from tests.models import toy
from tests.studies import case, fit, rows_of

HARVEST = {"actions": ["tend"], "network": ["age", "soil"]}
ANCHORED = HARVEST | {"zero_at": {"age": 0}}
PLANTING = {"planting": {"actions": ["replant"], "times": -1}}


def orchard(ridge=0.3, **terms):
    data = case("orchard", utility=PLANTING | terms)
    result = fit(data, utility=Architecture((3,), ridge=ridge), starts=2)
    return result, " ".join(result.warnings)


@pytest.mark.parametrize("ridge", [0.3, 30])
def test_a_level_and_a_cost_are_not_told_apart_whatever_the_penalty(ridge):
    result, text = orchard(ridge, harvest=HARVEST)
    assert "'planting' and 'harvest' cannot be told apart" in text and "zero_at: {age: 0}" in text
    assert result.parameters["std_error"].isna().all()
    assert result.functions["harvest"]["lower"].isna().all()


@pytest.mark.parametrize("times", ["age", "age ** 2 * soil"])
def test_a_network_absorbs_a_term_in_its_inputs(times):
    result, text = orchard(harvest=ANCHORED, slope={"actions": ["tend"], "times": times})
    assert "Not identified" in text and "the network can absorb" in text
    assert list(result.parameters["std_error"].isna()) == [False, True]


def test_an_anchored_network_is_identified():
    result, text = orchard(harvest=ANCHORED)
    assert "identified" not in text and result.functions["harvest"]["std_error"].notna().all()


def test_beta_is_not_told_from_a_saturated_utility():
    model = toy(states=4, actions=2)
    dummies = np.zeros((4, 2, 4))
    dummies[range(4), 1, range(4)] = 1
    result = fit(model.exact, utility=LinearUtility(dummies), estimate_beta=True)
    assert np.isnan(result.parameters.loc["beta", "std_error"])
    assert any("'beta' cannot be told apart. Fix beta" in text for text in result.warnings)


@pytest.mark.parametrize("estimator", ["ufxp", "oufxp", "ccp"])
def test_perfect_prediction_is_seen_through_smoothed_probabilities(estimator):
    features = np.zeros((3, 2, 2))
    features[:, 1] = [[1, 0], [1, 1], [1, 2]]
    problem = Problem(np.full((2, 3, 3), 1 / 3), [[200, 0], [200, 0], [2500, 90]], 0.9)
    result = fit(problem, utility=LinearUtility(features), estimator=estimator)
    assert not result.converged and any("perfectly" in text for text in result.warnings)


def test_a_fit_that_misses_the_shares_says_so():
    result = fit(case("stray_label", actions=["fire", "reline", "unknown"]))
    assert any("misses the observed shares" in x and "'unknown'" in x for x in result.warnings)


def test_a_start_at_a_hundred_times_the_best_objective_has_not_converged():
    numbers, status = torch.arange(3), torch.full((3,), Status.converged)
    starts = Starts(numbers, torch.zeros(3, 1), torch.tensor([20.0, 1500, 2500]), status, numbers)
    assert starts.judged().converged.tolist() == [True, True, False]


def ladder(rows, **changes):
    return case("quality_ladder", path=rows, **changes)


def test_few_units_widen_the_interval_and_are_a_warning():
    rows = rows_of("quality_ladder")
    result = fit(ladder(rows[rows["firm"] < 10]), errors="cluster")
    table = result.parameters
    reach = (table["upper"] - table["estimate"]) / table["std_error"]
    np.testing.assert_allclose(reach, stats.t.ppf(0.975, 9))
    assert any("few units" in text for text in result.warnings)


@pytest.mark.parametrize("errors", ["expected", "cluster"])
def test_frequency_weights_equal_copies_of_the_units(errors):
    rows = rows_of("quality_ladder").assign(w=lambda x: 1 + x["firm"] % 3)
    copies = rows.loc[rows.index.repeat(rows["w"])]
    copies = copies.assign(firm=3 * copies["firm"] + copies.groupby(level=0).cumcount())
    weighted = fit(ladder(rows, weights="w"), errors=errors)
    copied = fit(ladder(copies.reset_index(drop=True)), errors=errors)
    np.testing.assert_allclose(weighted.parameters, copied.parameters, rtol=1e-6)


def test_survey_weights_have_no_scale_and_cost_precision():
    rows = rows_of("quality_ladder").assign(w=lambda x: 0.5 + 4 * (x["firm"] % 4 == 0))
    small, large = (fit(ladder(rows.assign(w=k * rows["w"]), weights="w")) for k in (1, 2000))
    np.testing.assert_allclose(small.parameters, large.parameters, rtol=1e-6)
    assert small.settings["errors"] == "cluster" and "survey" in small.first_stage["Weights"]
    resampled = fit(ladder(rows, weights="w"), errors="full_bootstrap", replicates=40)
    np.testing.assert_allclose(resampled.std_errors, small.std_errors, rtol=0.35)
    plain = fit(ladder(rows))
    assert (small.std_errors / small.cells > 1.3 * plain.std_errors / plain.cells).all()
    with pytest.raises(InputError, match="whole numbers"):
        fit(ladder(rows, weights="w", weight_kind="frequency"))
