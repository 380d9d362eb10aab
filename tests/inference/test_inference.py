import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize

from ddc_lightning import (
    EstimationWarning,
    InputError,
    LinearUtility,
    Panel,
    Problem,
    Result,
    estimate,
    solve_bellman,
)
from ddc_lightning.reporting.record import to_json
from tests.models import toy

MOMENT_ESTIMATORS = ["ufxp", "oufxp", "iterated"]


@pytest.fixture(scope="module")
def model():
    return toy()


@pytest.fixture(scope="module")
def problem(model):
    return model.sample()


def test_iterated_is_maximum_likelihood_on_sparse_data(model):
    problem = model.sample(units=10, periods=8)

    def loss(theta):
        utilities = torch.from_numpy(model.features @ theta)
        return -solve_bellman(problem, utilities).log_likelihood(problem.counts)

    direct = optimize.minimize(loss, np.zeros(3), jac="3-point", tol=1e-8)
    result = estimate(problem, model.utility)
    np.testing.assert_allclose(result.parameters["estimate"], direct.x, atol=1e-5)
    assert result.log_likelihood == pytest.approx(-direct.fun)


@pytest.mark.parametrize("power", [0, 30, -100])
def test_iterated_survives_a_poor_first_stage(model, problem, power):
    poor = (power * problem.ccp.log()).softmax(1)
    result = estimate(problem.replace(ccp=poor), model.utility)
    assert result.converged
    torch.testing.assert_close(result.cells, estimate(problem, model.utility).cells)


def test_iterated_survives_probabilities_near_zero(model):
    features = model.features.copy()
    features[:3, 0, 0] = -900
    exact = solve_bellman(model.exact, torch.from_numpy(features @ model.theta)).policy
    assert exact.min() < 1e-100
    problem = model.exact.replace(counts=1000 * exact, ccp=None)
    result = estimate(problem, LinearUtility(features))
    assert result.converged
    np.testing.assert_allclose(result.parameters["estimate"], model.theta, atol=1e-6)


@pytest.mark.parametrize("estimator", MOMENT_ESTIMATORS)
def test_standard_errors_match_the_spread_over_samples(model, estimator):
    generator, scores = np.random.default_rng(0), []
    for _ in range(150):
        counts = generator.multinomial(2000, model.exact.ccp.numpy())
        sample = model.exact.replace(counts=counts, ccp=None)
        table = estimate(sample, model.utility, estimator, moments=6).parameters
        scores.append((table["estimate"] - model.theta) / table["std_error"])
    np.testing.assert_allclose(np.std(scores, 0), 1, atol=0.18)
    np.testing.assert_allclose(np.mean(scores, 0), 0, atol=0.3)


@pytest.mark.parametrize("estimator", ["ufxp", "iterated"])
@pytest.mark.parametrize("errors", ["bhhh", "cluster", "bootstrap", "full_bootstrap"])
def test_all_kinds_of_error_agree_on_a_correct_model(model, problem, estimator, errors):
    expected = estimate(problem, model.utility, estimator, moments=8).std_errors
    other = estimate(problem, model.utility, estimator, moments=8, errors=errors, replicates=100)
    torch.testing.assert_close(other.std_errors, expected, rtol=0.25, atol=0)


@pytest.mark.parametrize("errors", ["cluster", "bootstrap"])
def test_copies_of_a_unit_add_no_precision_when_clustered(model, problem, errors):
    panel = problem.panel
    copies = panel.from_rows(*(np.tile(c, 4) for c in (panel.unit, panel.state, panel.action)))
    repeated = problem.replace(counts=4 * problem.counts, panel=copies, ccp=None)
    once, four = (estimate(p, model.utility, errors=errors) for p in (problem, repeated))
    torch.testing.assert_close(four.std_errors, once.std_errors, rtol=1e-4, atol=0)


def test_a_shares_clustered_error_and_its_aic_are_the_textbook_ones():
    successes = np.array([2, 5, 9, 4])
    action = (np.arange(10) < successes[:, None]).astype(int).ravel()
    panel = Panel.from_rows(np.arange(40) // 10, np.zeros(40, int), action)
    problem = Problem(transitions=np.ones((2, 1, 1)), counts=[[20, 20]], beta=0.9, panel=panel)
    result = estimate(problem, LinearUtility([[[0.0], [1.0]]]), errors="cluster")
    variance = 4 / 3 * ((successes - 5) ** 2).sum() / (40 * 0.25) ** 2
    assert result.parameters["std_error"].item() == pytest.approx(variance**0.5)
    assert result.diagnostics["aic"] == pytest.approx(2 + 80 * np.log(2))


def test_clustering_needs_a_panel(model):
    with pytest.raises(InputError, match=r"Panel\.from_rows"):
        estimate(model.exact, model.utility, errors="cluster")


def test_a_networks_bootstrap_is_near_its_formula():
    model = toy(states=24)
    problem, utility = model.sample(), model.network()
    formula, resampled = (
        estimate(problem, utility, starts=3, errors=errors, replicates=60).parameters["std_error"]
        for errors in ("expected", "bootstrap")
    )
    np.testing.assert_allclose(resampled, formula, rtol=0.3)


@pytest.mark.parametrize("estimator", MOMENT_ESTIMATORS)
def test_unidentified_parameters_are_named_and_get_no_error(model, problem, estimator):
    extra = [2 * model.features[..., :1], np.ones((12, 3, 1)), np.zeros((12, 3, 1))]
    names = ["a", "b", "c", "twice_a", "constant", "nothing"]
    utility = LinearUtility(np.concatenate([model.features, *extra], 2), names)
    with pytest.warns(EstimationWarning, match="'a', 'twice_a', 'constant', 'nothing'"):
        table = estimate(problem, utility, estimator).parameters
    assert list(table["std_error"].dropna().index) == ["b", "c"]
    plain = estimate(problem, model.utility, estimator).parameters
    np.testing.assert_allclose(table.loc[["b", "c"]], plain[1:], rtol=1e-5)


@pytest.mark.parametrize("estimator", MOMENT_ESTIMATORS)
def test_the_cost_of_an_action_never_chosen_gets_no_error(model, problem, estimator):
    counts = problem.counts * torch.tensor([1, 1, 0])
    features = np.concatenate([model.features, np.tile([[0.0], [0], [-1]], (12, 1, 1))], 2)
    unused = problem.replace(counts=counts, panel=None, ccp=None, actions=["x", "y", "exit"])
    with pytest.warns(EstimationWarning) as caught:
        result = estimate(unused, LinearUtility(features), estimator)
    assert any("'exit' is never chosen" in str(warning.message) for warning in caught)
    assert list(result.parameters["std_error"].isna()) == [False, False, False, True]
    assert not result.converged


@pytest.mark.parametrize("estimator", [*MOMENT_ESTIMATORS, "nfxp"])
def test_a_term_that_predicts_perfectly_gets_no_error(model, problem, estimator):
    counts, dummy = problem.counts.clone(), np.zeros((12, 3, 1))
    counts[4, 2], dummy[4, 2] = 0, 1
    utility = LinearUtility(np.concatenate([model.features, dummy], 2))
    with pytest.warns(EstimationWarning) as caught:
        result = estimate(problem.replace(counts=counts, panel=None, ccp=None), utility, estimator)
    assert any("predicts some choices perfectly" in str(warning.message) for warning in caught)
    assert list(result.parameters["std_error"].isna()) == [False, False, False, True]
    assert not result.converged


@pytest.mark.parametrize("estimator", ["iterated", "nfxp"])
def test_two_terms_that_predict_perfectly_together_do_not_converge(estimator):
    features = np.zeros((3, 2, 2))
    features[:, 1] = [[1, 0], [1, 1], [1, 2]]
    problem = Problem(np.full((2, 3, 3), 1 / 3), [[200, 0], [200, 0], [2500, 90]], 0.9)
    with pytest.warns(EstimationWarning) as caught:
        result = estimate(problem, LinearUtility(features), estimator)
    assert any("predicts some choices perfectly" in str(warning.message) for warning in caught)
    assert not result.converged and result.parameters["std_error"].isna().all()


def test_overidentification_rejects_only_the_wrong_model(model, problem):
    right = estimate(problem, model.utility).diagnostics["overidentification"]
    wrong = estimate(problem, LinearUtility(model.features[..., :2])).diagnostics
    assert right["degrees_of_freedom"] == 21 and right["p_value"] > 0.05
    assert wrong["overidentification"]["p_value"] < 1e-6
    sparse = estimate(model.sample(units=5, periods=8), model.utility)
    assert sparse.diagnostics["overidentification"] is None


def test_a_result_reloads_whole(tmp_path):
    model = toy(states=24)
    result = estimate(model.sample(), model.network(), starts=3)
    result.save(tmp_path / "saved.npz")
    loaded = Result.load(tmp_path / "saved.npz")
    assert loaded.summary() == result.summary()
    assert json.loads(to_json(loaded)) == json.loads(to_json(result))
    pd.testing.assert_frame_equal(loaded.functions["cost"], result.functions["cost"])
    pd.testing.assert_frame_equal(loaded.starts, result.starts)
    assert torch.equal(loaded.draws, result.draws)
    assert torch.equal(loaded.stage_starts["ufxp"].theta, result.stage_starts["ufxp"].theta)
    (tmp_path / "saved.npz").write_bytes(b"PK nonsense")
    with pytest.raises(InputError, match="damaged"):
        Result.load(tmp_path / "saved.npz")


def test_exports_escape_names(model, problem, tmp_path):
    result = estimate(problem, LinearUtility(model.features, ["=1+1", "a|b_c", "50% & $"]))
    assert "\n'=1+1," in result.to_csv()
    assert r"| a\|b\_c |" in result.to_markdown()
    assert r"50\% \& \$ &" in result.to_latex(tmp_path / "table.tex")
    assert (tmp_path / "table.tex").read_text() == result.to_latex()


def test_default_probabilities_leave_oufxp_unbiased():
    model = toy(states=60)
    generator, gaps = np.random.default_rng(0), []
    for _ in range(20):
        counts = generator.multinomial(200, model.exact.ccp.numpy())
        problem = model.exact.replace(counts=counts, ccp=None)
        one_step, best = (estimate(problem, model.utility, name) for name in ("oufxp", "iterated"))
        table = best.parameters
        gaps.append((one_step.parameters["estimate"] - table["estimate"]) / table["std_error"])
    assert np.abs(np.mean(gaps, 0)).max() < 0.15


@pytest.mark.parametrize("estimator", ["ufxp", "oufxp"])
def test_a_poor_first_stage_is_not_passed_off(model, problem, estimator):
    flattened = problem.replace(ccp=0.7 * problem.ccp + 0.1)
    with pytest.warns(EstimationWarning, match="Maximum likelihood would put 'theta0'"):
        estimate(flattened, model.utility, estimator)
    assert not estimate(problem, model.utility, estimator).warnings
