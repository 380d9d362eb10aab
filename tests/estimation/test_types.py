import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ddc_lightning import (
    EstimationWarning,
    InputError,
    LinearUtility,
    MixtureResult,
    Result,
    estimate,
)
from ddc_lightning.estimation import type_fits
from tests.machines import machine, mixed_problem, mixed_rows, wear_network, write_study
from tests.models import toy
from tests.studies import case, fit

MODEL = machine(0.9)
GROUPS = [(120, [0.6, 2.5]), (280, [0.3, 4.0])]
TRUTH = [0.3, 4.0, 0.6, 2.5, 0.7, 0.3]


@pytest.fixture(scope="module")
def problem():
    return mixed_problem(MODEL, GROUPS, 60)


@pytest.fixture(scope="module")
def mixture(problem):
    return estimate(problem, MODEL.utility, types=2)


def test_two_types_come_back_where_the_pooled_estimate_is_wrong(problem, mixture):
    table, pooled = mixture.parameters, estimate(problem, MODEL.utility)
    names = ["theta0[0]", "theta1[0]", "theta0[1]", "theta1[1]", "share[0]", "share[1]"]
    assert list(table.index) == names and mixture.converged and not mixture.warnings
    assert (abs(table["estimate"] - TRUTH) < 3 * table["std_error"]).all()
    for _, theta in GROUPS:
        assert (abs(pooled.parameters["estimate"] - theta) / pooled.std_errors.numpy()).max() > 10
    assert mixture.selection.set_index("types")["bic"].idxmin() == 2
    assert np.mean((mixture.posterior["type_1"] > 0.5) == (mixture.posterior.index < 10_000)) > 0.97
    binomial = (0.7 * 0.3 / 400) ** 0.5
    assert table.loc["share[0]", "std_error"] == pytest.approx(binomial, rel=0.35)


def test_the_log_likelihood_is_the_mixture_of_the_solved_models(problem, mixture):
    panel, total = problem.panel, 0
    for share, part in zip(mixture.prior.to_numpy().T, mixture.types, strict=True):
        chosen = pd.Series(part.policy.numpy()[panel.state, panel.action])
        total += share * chosen.groupby(panel.unit).prod()
    assert mixture.log_likelihood == pytest.approx(np.log(total).sum(), abs=1e-8)


def test_the_posterior_follows_from_the_solved_models_by_bayes_rule(problem, mixture):
    own = problem.panel.counts_by_unit(20, 2).toarray().reshape(-1, 1, 20, 2)
    policies = np.stack([part.policy.numpy() for part in mixture.types])
    joint = mixture.prior.to_numpy() * (policies**own).prod((2, 3))
    np.testing.assert_allclose(mixture.posterior, joint / joint.sum(1, keepdims=True), atol=1e-8)


def test_the_bootstrap_agrees_with_the_formula(problem, mixture):
    resampled = estimate(problem, MODEL.utility, types=2, errors="full_bootstrap", replicates=40)
    assert len(resampled.share_draws) == 40
    errors = [each.parameters["std_error"] for each in (resampled, mixture)]
    np.testing.assert_allclose(*errors, rtol=0.35)


def test_types_that_settle_in_different_states():
    result = fit(case("settled_types"), types=2)
    table = result.parameters
    low, high = table.loc[["profit.constant[0]", "profit.constant[1]"], "estimate"].argsort()
    truth = {f"profit.constant[{low}]": -1, f"profit.constant[{high}]": 0.4, "share[0]": 0.5}
    truth |= {f"{name}[{k}]": x for name, x in (("profit.size", 0.3), ("entry", 3)) for k in (0, 1)}
    assert result.converged and result.types[0].settings["errors"] == "expected"
    errors = (table["estimate"] - pd.Series(truth)).dropna()
    assert (errors.abs() < 2.5 * table["std_error"][errors.index]).all()
    assert table["std_error"].max() < 0.4
    exact = [-1.13, 0.38, 3.01, 0.31, 0.34, 3.23]  # by an independent dense solver
    found = [*result.types[low].parameters["estimate"], *result.types[high].parameters["estimate"]]
    np.testing.assert_allclose(found, exact, atol=0.01)


def test_three_types_keep_their_order_across_seeds():
    model = toy()
    groups = [(50, -model.theta), (110, model.theta), (80, model.theta[[1, 0, 2]])]
    problem = mixed_problem(model, groups, 50)
    found, other = (estimate(problem, model.utility, types=3, seed=seed) for seed in (0, 1))
    np.testing.assert_allclose(found.shares, np.array([110, 80, 50]) / 240, atol=0.02)
    np.testing.assert_allclose(found.posterior, other.posterior, atol=1e-3)


def test_types_are_found_in_thinly_visited_states():
    model = toy(states=400)
    problem = mixed_problem(model, [(70, model.theta), (30, -model.theta)], 60)
    found = estimate(problem, model.utility, types=2, errors="none")
    assert (found.posterior.to_numpy().argmax(1) == problem.panel.labels // 10_000).all()


def test_a_type_too_many_is_not_passed_off_as_an_estimate():
    with pytest.warns(EstimationWarning, match="do not tell 2 types apart"):
        result = estimate(MODEL.sample(300, 40), MODEL.utility, types=2)
    assert not result.converged and result.parameters["std_error"].isna().all()
    assert result.selection.set_index("types")["bic"].idxmin() == 1
    for part in result.types:
        assert not part.converged and part.warnings and part.sampling_errors.isnan().all()


def test_em_that_runs_out_of_iterations_says_so(problem, monkeypatch):
    monkeypatch.setitem(type_fits._MOST_STEPS, True, 0)
    with pytest.warns(EstimationWarning, match="EM had not settled"):
        assert not estimate(problem, MODEL.utility, types=2, errors="none").converged


def test_held_out_units_are_classified_and_scored_but_not_fitted(problem):
    panel = problem.panel.reweighted(np.arange(400) % 4 > 0)
    held = problem.replace(counts=panel.counts(20, 2), panel=panel, ccp=None)
    result = estimate(held, MODEL.utility, types=2, errors="none")
    assert result.n_observations == 300 * 60 and len(result.posterior) == 400
    score = result.diagnostics["held_out_log_likelihood"]
    assert 3 * score == pytest.approx(result.log_likelihood, rel=0.05)


def test_each_type_has_its_own_network(problem):
    optimizer = {"name": "lm", "tolerance": 0.01}
    result = estimate(
        problem, wear_network(MODEL), "oufxp", optimizer, starts=3, types=2, replicates=5
    )
    for part, slope in zip(result.types, (0.3, 0.6), strict=True):
        cost = part.functions["cost"].iloc[1:6]
        np.testing.assert_allclose(cost["estimate"], slope * cost["wear"], atol=0.25)
        assert cost["std_error"].between(0.005, 0.3).all() and len(part.draws) == 5
        assert (cost["sampling_error"] < cost["std_error"]).all()


def test_each_type_has_its_own_beta(problem):
    table = estimate(problem, MODEL.utility, types=2, replicates=6, estimate_beta=True).parameters
    betas = table.loc[["beta[0]", "beta[1]"]]
    assert (abs(betas["estimate"] - 0.9) < 3 * betas["std_error"]).all()


def test_a_saved_mixture_loads_unchanged(mixture, tmp_path):
    mixture.save(tmp_path)
    loaded = MixtureResult.load(tmp_path)
    assert loaded.summary() == mixture.summary()
    pd.testing.assert_frame_equal(loaded.posterior, mixture.posterior)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"types": 0}, "whole number"),
        ({"types": 300}, "more units"),
        ({"errors": "cluster"}, "would ignore"),
        ({"problem": MODEL.exact}, "Pass panel="),
        ({"utility": LinearUtility(MODEL.features, ["share", "cost"])}, "Rename"),
    ],
)
def test_bad_input(problem, changes, message):
    with pytest.raises(InputError, match=message):
        estimate(**{"problem": problem, "utility": MODEL.utility, "types": 2} | changes)


def test_from_config(run_cli, tmp_path):
    study = write_study(tmp_path, mixed_rows(MODEL, GROUPS, 60))
    folder = run_cli(study, "types=2", "replicates=10")
    record = json.loads((folder / "results.json").read_text())
    table = pd.DataFrame(record["parameters"]).T
    assert record["converged"] and record["n_observations"] == 400 * 60
    assert (abs(table["estimate"] - TRUTH) < 4 * table["std_error"]).all()
    assert list(pd.read_csv(folder / "posterior.csv")) == ["unit", "type_0", "type_1"]
    assert "share[1]" in (folder / "report.html").read_text()
    assert MixtureResult.load(folder).log_likelihood == record["log_likelihood"]
    second = Result.load(folder / "type_1").parameters
    assert second.loc["wear", "std_error"] == table.loc["wear[1]", "std_error"]


def test_the_manual_recovers_what_it_simulates():
    page = (Path(__file__).parents[2] / "docs" / "extensions.md").read_text("utf-8")
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(block, names)
    for name, truth in {"patient": [0.3, 4, 0.9], "mixture": TRUTH, "probit": [0.2, 2.5]}.items():
        table = names[name].parameters
        assert names[name].converged and not names[name].warnings
        assert (abs(table["estimate"] - truth) < 3 * table["std_error"]).all()
