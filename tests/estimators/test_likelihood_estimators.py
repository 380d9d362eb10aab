import json

import numpy as np
import pytest

from ddc_lightning import (
    Architecture,
    InventoryDataModule,
    LinearUtility,
    RustBusDataModule,
    estimate,
)
from ddc_lightning.errors import EstimationWarning, InputError
from ddc_lightning.estimators.registry import ESTIMATORS
from ddc_lightning.optimizers.base import Status
from ddc_lightning.optimizers.registry import OPTIMIZERS
from tests.conftest import ROOT
from tests.models import toy

NPL = {"name": "ccp", "iterate": True}
RIVALS = ["nfxp", "ccp", "sc", "mpec"]
maximum_likelihood = pytest.mark.parametrize("estimator", ["nfxp", "mpec", NPL], ids=str)
unconverged = pytest.mark.filterwarnings("ignore::ddc_lightning.errors.EstimationWarning")


def table(result):
    assert result.converged
    return result.parameters[["estimate", "std_error"]].to_numpy()


def status(result):
    (starts,) = result.stage_starts.values()
    return Status(int(starts.status[0]))


@maximum_likelihood
@pytest.mark.parametrize(
    ("groups", "beta", "published", "log_likelihood"),
    [
        ([4], 0.9999, [[10.075, 1.582], [2.293, 0.639]], -163.584),
        ([1, 2, 3, 4], 0.9999, [[9.756, 1.227], [2.628, 0.618]], -300.250),
        ([4], 0.0, [[7.636, 0.720], [71.513, 13.778]], -165.459),
    ],
)
def test_rusts_table_ix(shared_data, estimator, groups, beta, published, log_likelihood):
    data = RustBusDataModule(path=shared_data / "rust_bus.csv", groups=groups, beta=beta)
    result = estimate(data, Architecture(form="linear"), estimator, errors="bhhh")
    np.testing.assert_allclose(table(result), published, atol=1e-3)
    assert result.log_likelihood == pytest.approx(log_likelihood, abs=1e-3)


@maximum_likelihood
@pytest.mark.parametrize(
    "options",
    [
        {"beta": 0.9999},
        {"available": np.arange(36).reshape(12, 3) % 5 > 0, "fit_states": np.arange(12) > 2},
        {"shocks": {"name": "nested", "nests": [[1, 2]], "scales": [0.5]}},
        {"actions": 2, "shocks": "normal"},
    ],
    ids=["patient", "masked", "nested", "normal"],
)
def test_maximum_likelihood_agrees_with_iterated(estimator, options):
    model = toy(**options)
    problem = model.sample(20, 50)
    ours, theirs = (estimate(problem, model.utility, name) for name in ("iterated", estimator))
    np.testing.assert_allclose(table(theirs), table(ours), atol=1e-5)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_every_optimizer_finds_the_same_maximum(optimizer):
    model = toy()
    problem = model.sample(20, 50)
    result = estimate(problem, model.utility, "nfxp", optimizer)
    np.testing.assert_allclose(table(result), table(estimate(problem, model.utility)), atol=1e-5)


@pytest.mark.parametrize("estimator", RIVALS)
def test_exact_probabilities_give_the_truth_from_far_away(estimator):
    model = toy()
    distant = LinearUtility(model.features, initial_range=(100, 1000))
    np.testing.assert_allclose(
        table(estimate(model.exact, distant, estimator))[:, 0], model.theta, atol=1e-7
    )


def test_ccp_and_sc_agree_and_solve_their_fixed_points_once():
    model = toy(beta=0.9999)
    ccp, sc = (estimate(model.sample(), model.utility, name, starts=3) for name in ("ccp", "sc"))
    np.testing.assert_allclose(table(ccp), table(sc), rtol=0, atol=1e-8)
    assert ccp.fixed_points == sc.fixed_points == {"workload": 4, "span": 1}


def test_maximum_likelihood_agrees_on_a_network():
    model = toy()
    problem, utility = model.sample(), model.network()
    results = [estimate(problem, utility, name, starts=1) for name in ("nfxp", "mpec", NPL)]
    for result in results[1:]:
        np.testing.assert_allclose(table(result), table(results[0]), atol=0.005)
        assert result.log_likelihood == pytest.approx(results[0].log_likelihood, abs=0.1)


@pytest.fixture(scope="module")
def inventory():
    return InventoryDataModule(observations=50_000, ccp="paper")


@unconverged
@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_fits_a_network_to_540_states(inventory, name):
    optimizer = {"name": "interior_point" if name == "mpec" else "lm", "max_iterations": 30}
    result = estimate(inventory, None, name, optimizer, starts=1, errors="none")
    assert result.parameters["estimate"]["kappa"] == pytest.approx(2, rel=0.15)
    assert result.diagnostics["recovery"]["holding_cost"]["r2_visited"] > 0.5  # untrained: below 0


def test_an_infeasible_end_point_has_not_converged():
    model = toy(beta=0.99)
    optimizer = {"name": "interior_point", "max_iterations": 1}
    with pytest.warns(EstimationWarning, match="infeasible"):
        result = estimate(model.sample(5, 20), model.utility, "mpec", optimizer)
    assert status(result) == Status.infeasible
    assert not result.converged


@pytest.mark.parametrize("estimator", RIVALS)
def test_a_time_limit_is_reported(estimator):
    model = toy()
    optimizer = {"name": "interior_point", "time_limit": 0}
    with pytest.warns(EstimationWarning, match="time_out"):
        result = estimate(model.sample(5, 20), model.utility, estimator, optimizer)
    assert status(result) == Status.time_out
    assert not result.converged


def test_unsettled_rounds_have_not_converged():
    model = toy()
    with pytest.warns(EstimationWarning, match="estimator.rounds"):
        assert not estimate(model.sample(5, 20), model.utility, NPL | {"rounds": 2}).converged


@pytest.mark.parametrize(
    ("estimator", "optimizer", "remedy"),
    [("mpec", "adam", "optimizer=interior_point"), (NPL | {"iterate": 3}, "lm", "true or false")],
)
def test_bad_choices_are_refused_before_the_data_are_touched(estimator, optimizer, remedy):
    with pytest.raises(InputError, match=remedy):
        estimate(None, None, estimator, optimizer)


@pytest.mark.parametrize("experiment", [[], ["experiment=paper_540"]], ids=str)
def test_mpec_needs_no_other_override(run_cli, experiment):
    small = ["data.observations=20000", "model=linear", "starts=1"]
    folder = run_cli(*experiment, "estimator=mpec", *small)
    assert json.loads((folder / "results.json").read_text())["converged"]


def test_the_comparison_sets_our_figures_beside_the_papers(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    from paper_figures import write_figures
    from paper_runs import Run, measure
    from paper_tables import tables

    runs = [Run(540, "lbfgs", "balanced", "softplus", name, 1, 0) for name in ("ufxp", "sc")]
    ufxp, sc = (measure(run, tmp_path) for run in runs)
    assert ufxp["timed_out"] == sc["timed_out"] == 1
    ufxp |= {"shared_seconds": 3, "start_seconds": 1, "timed_out": 0}
    sc |= {"shared_seconds": 0, "start_seconds": 8}
    text = tables([ufxp, sc])
    for cell in ("≥ 2.0 (193)", "≥ 7.0 (622)", "100 (100)", "1 (1)"):
        assert f"| {cell} |" in text
    write_figures([ufxp, sc], tmp_path)
    assert len(list(tmp_path.glob("*_540.png"))) == 2
