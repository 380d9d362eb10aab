"""Each kind of shock gives back θ from its own data."""

import json

import numpy as np
import pytest
import torch

from ddc_lightning import NestedLogit, Result, estimate
from ddc_lightning.estimators.registry import ESTIMATORS
from tests.machines import machine, mixed_rows, write_study
from tests.models import toy

MODELS = {
    "gumbel": toy(),
    "nested": toy(actions=4, shocks=NestedLogit([[1, 2]], [0.5])),
    "normal": toy(actions=2, shocks="normal"),
}
each_kind = pytest.mark.parametrize("kind", MODELS)


def deviations(result, theta):
    return (result.cells.numpy()[: len(theta)] - theta) / result.std_errors.numpy()[: len(theta)]


@each_kind
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_every_estimator_recovers_theta(kind, estimator):
    model = MODELS[kind]
    exact = estimate(model.exact, model.utility, estimator)
    np.testing.assert_allclose(exact.cells, model.theta, atol=1e-5)
    result = estimate(model.sample(400), model.utility, estimator)
    assert result.converged and abs(deviations(result, model.theta)).max() < 3.5


@pytest.mark.parametrize("kind", ["nested", "normal"])
def test_the_wrong_shocks_miss(kind):
    model = MODELS[kind]
    result = estimate(model.sample(400).replace(shocks="gumbel"), model.utility)
    assert abs(deviations(result, model.theta)).max() > 10


@pytest.mark.parametrize("kind", ["nested", "normal"])
@pytest.mark.parametrize("estimator", ["ufxp", "oufxp", "iterated"])
def test_standard_errors_match_the_spread_of_the_estimates(kind, estimator):
    model, generator, scaled = MODELS[kind], np.random.default_rng(0), []
    for _ in range(40):
        counts = torch.from_numpy(generator.multinomial(20_000, model.exact.ccp.numpy())).double()
        problem = model.exact.replace(counts=counts, ccp=None)
        scaled.append(deviations(estimate(problem, model.utility, estimator), model.theta))
    assert np.square(scaled).mean() ** 0.5 == pytest.approx(1, abs=0.25)


@each_kind
def test_theta_is_recovered_beside_a_network(kind):
    model = MODELS[kind]
    result = estimate(model.sample(400), model.network(hidden=(1,)), starts=3)
    assert result.converged and abs(deviations(result, model.theta)).max() < 3.5
    cost = result.functions["cost"]  # which is zero in truth
    assert (cost["estimate"].abs() <= 3.5 * cost["std_error"]).all()


@pytest.mark.parametrize("kind", ["nested", "normal"])
def test_beta_is_recovered(kind):
    model = MODELS[kind]
    for estimator in ("ufxp", "oufxp", "iterated"):
        result = estimate(model.exact, model.utility, estimator, estimate_beta=True)
        np.testing.assert_allclose(result.cells, [*model.theta, 0.9], atol=1e-5)


def test_normal_shocks_from_config(run_cli, tmp_path):
    model = machine(0.9, shocks="normal")
    study = write_study(tmp_path, mixed_rows(model, [(300, model.theta)], 100))
    assert abs(deviations(Result.load(run_cli(study, "shocks=normal")), model.theta)).max() < 3.5


def test_nested_shocks_from_config(run_cli):
    nests = ["shocks=nested", "shocks.nests=[[1,2,3]]", "shocks.scales=[0.5]"]
    folder = run_cli(*nests, "starts=2", "data.observations=200000", "estimator.rounds=6")
    assert Result.load(folder).problem.shocks.scales == [0.5]
    for row in json.loads((folder / "results.json").read_text())["parameters"].values():
        assert abs(row["estimate"] - row["truth"]) < 3.5 * row["std_error"]
