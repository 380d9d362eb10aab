"""`ridge="auto"`: invariance, repeatability, the weights, the bands and the test of linearity."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
import yaml

from ddc_lightning import (
    Architecture,
    InputError,
    LinearUtility,
    NetworkUtility,
    Problem,
    Result,
    TableDataModule,
    estimate,
    solve_bellman,
)
from ddc_lightning.estimators.ensemble import own_noise
from ddc_lightning.estimators.initial import draw_start
from ddc_lightning.estimators.moments import Quadratic
from ddc_lightning.estimators.objective import Objective
from ddc_lightning.estimators.starts import Starts
from ddc_lightning.utility.smoothing import LADDER
from tests.conftest import ROOT
from tests.models import toy

pytestmark = pytest.mark.filterwarnings("ignore::ddc_lightning.errors.EstimationWarning")
ORCHARD = ROOT / "tests" / "cases" / "orchard"
STATES = pd.DataFrame(np.indices((3, 2, 8)).reshape(3, -1).T, columns=["kind", "size", "wear"])
STATES["kind"] = np.array(["a", "b", "c"])[STATES["kind"]]
PLANE = (0.1 * STATES["wear"] * (1 + STATES["size"] + (STATES["kind"] == "b"))).to_numpy()
BENT = PLANE + 0.08 * (STATES["wear"].to_numpy() - 3).clip(0) ** 2
FEE = LinearUtility(np.tile([[0.0], [-1]], (len(STATES), 1, 1)), ["fee"])


def machines(cost, seed=0, visits=150):
    """Keeping a machine costs `cost` and wears it. Replacing it costs 2."""
    places, wear = np.arange(len(STATES)), STATES["wear"].to_numpy()
    moves = np.eye(len(STATES))[np.stack([places + (wear < 7), places - wear])]
    blank = Problem(moves, np.ones((len(STATES), 2)), 0.8, states=STATES)
    policy = solve_bellman(blank, torch.tensor(np.column_stack([-cost, 0 * cost - 2]))).policy
    counts = np.random.default_rng(seed).multinomial(visits, policy.numpy())
    return Problem(moves, counts, 0.8, states=STATES)


def utility(inputs=STATES, times=1.0, hidden=(3, 3), **restrictions):
    zero = {"wear": inputs["wear"].min()}
    layers = Architecture(hidden)
    return FEE + NetworkUtility("h", inputs, [-times, 0], layers, zero_at=zero, **restrictions)


def by_state(result, column="estimate"):
    return result.functions["h"][column].to_numpy()[result.layout.functions[0].row_of_state]


@pytest.fixture(scope="module")
def bent():
    return estimate(machines(BENT), utility())


def test_units_origins_and_labels_change_nothing(bent):
    other = STATES.assign(
        kind=STATES["kind"].map({"a": "z", "b": "m", "c": "p"}),
        size=1000 * STATES["size"] - 40,
        wear=STATES["wear"] / 12 + 1990,
    )
    again = estimate(machines(BENT), utility(other, times=1e-3))
    for column in ("estimate", "std_error"):
        np.testing.assert_allclose(by_state(again, column) / 1e3, by_state(bent, column), atol=1e-4)
        assert again.parameters[column]["fee"] == pytest.approx(
            bent.parameters[column]["fee"], 1e-4
        )
    first, second = (result.diagnostics["linearity"]["h"] for result in (bent, again))
    assert second["statistic"] == pytest.approx(first["statistic"], rel=1e-3)


def test_another_processor_and_thread_count_give_the_same_estimate(bent, tmp_path):
    script = (
        "import sys; from tests.utility.test_smoothing import *; "
        "estimate(machines(BENT), utility()).save(sys.argv[1])"
    )
    other = {"ATEN_CPU_CAPABILITY": "default", "OMP_NUM_THREADS": "2", "OMP_WAIT_POLICY": "passive"}
    command = [sys.executable, "-W", "ignore", "-c", script, str(tmp_path / "result.npz")]
    subprocess.run(command, cwd=ROOT, env=os.environ | other, check=True)
    again = Result.load(tmp_path / "result.npz")
    assert ((again.cells - bent.cells).abs() <= 0.01 * bent.std_errors).all()
    assert again.diagnostics["smoothing"] == pytest.approx(bent.diagnostics["smoothing"], abs=1e-3)


def test_the_data_choose_the_smoothing_and_tell_a_bend_from_a_plane(bent):
    flat = estimate(machines(PLANE), utility())
    assert bent.converged and flat.converged
    assert sum(bent.diagnostics["smoothing"].values()) == pytest.approx(1)
    assert flat.diagnostics["effective_parameters"] < bent.diagnostics["effective_parameters"]
    chances = [result.diagnostics["linearity"]["h"]["p_value"] for result in (bent, flat)]
    assert chances[0] < 1e-6 and chances[1] > 0.05
    for result, truth in ((bent, BENT), (flat, PLANE)):
        misses = abs(by_state(result) - truth)
        assert (misses <= by_state(result, "upper") - by_state(result)).mean() > 0.9
        assert (misses <= by_state(result, "simultaneous_upper") - by_state(result)).all()
        assert np.mean(misses**2) < 0.05 * truth.var()


def test_the_test_of_linearity_keeps_its_size():
    small = utility(hidden=(1,))
    results = (estimate(machines(PLANE, seed), small, "ufxp", starts=1) for seed in range(40))
    chances = np.array([result.diagnostics["linearity"]["h"]["p_value"] for result in results])
    assert (chances < 0.05).sum() <= 4 and (chances < 0.6).sum() >= 8


def test_starts_are_added_while_the_ensemble_is_noisy_unless_their_number_is_given(monkeypatch):
    monkeypatch.setattr("ddc_lightning.estimators.renewal.STEADY", 1e-3)
    grown, fixed = (estimate(machines(BENT), utility(), starts=starts) for starts in (None, 21))
    assert (grown.starts["start"].nunique(), fixed.starts["start"].nunique()) == (63, 21)
    assert grown.converged and max(grown.member_numbers) > 20
    assert grown.diagnostics["ensemble_noise"] < fixed.diagnostics["ensemble_noise"]


def test_the_noise_formula_matches_fresh_draws_of_the_starts():
    generator, numbers = torch.Generator().manual_seed(0), torch.arange(5 * len(LADDER))
    means, noises, ones = [], [], torch.ones(len(numbers), dtype=torch.float64)
    for _ in range(300):
        theta, luck = torch.randn(2, len(numbers), generator=generator, dtype=torch.float64)
        theta, misfit = (theta + numbers % len(LADDER))[:, None], luck + numbers % len(LADDER)
        starts = Starts(numbers, theta, misfit, ones.long(), ones.long(), misfit, 6 * ones)
        means.append(float(starts.weights() @ theta))
        noises.append(own_noise(FEE, starts, ones[:1]))
    assert np.mean(noises) == pytest.approx(np.std(means), rel=0.15)


def test_bands_keep_the_functions_shape():
    result = estimate(machines(BENT, visits=10), utility(monotone={"wear": "increasing"}), starts=9)
    table = result.functions["h"]
    assert (table["estimate"] - 1.96 * table["std_error"]).min() < 0
    edges = table[["simultaneous_lower", "lower", "estimate", "upper", "simultaneous_upper"]]
    grid = edges.to_numpy().reshape(-1, 8, 5)
    assert grid.min() == 0 and np.diff(grid, axis=1).min() >= 0 and np.diff(grid).min() >= 0
    between = result.function_at("h", pd.DataFrame({"kind": ["a"], "size": 0, "wear": 2.5}))
    assert between["estimate"][0] == pytest.approx(table["estimate"][2:4].mean())


@pytest.mark.parametrize("options", [{"estimator": "nfxp"}, {"estimator": "oufxp"}])
def test_other_estimators_weigh_the_ladder_too(bent, options):
    result = estimate(machines(BENT), utility(), starts=9, **options)
    assert result.converged and len(result.diagnostics["smoothing"]) > 1
    assert ((result.cells - bent.cells).abs() <= 1.5 * bent.std_errors).all()


@pytest.mark.parametrize("levels", [8, 200])
def test_the_quick_curvature_is_near_the_plain_one_and_the_gradient_is_exact(levels):
    inputs = pd.DataFrame({"size": np.arange(2).repeat(levels), "wear": [*range(levels)] * 2})
    features = np.random.default_rng(0).normal(size=(len(inputs), 2, 2))
    mixed = NetworkUtility("h", inputs, [-1, 0], zero_at={"wear": 0}) + LinearUtility(features)
    generator, numbers = torch.Generator().manual_seed(0), torch.arange(len(LADDER))
    matrix = torch.randn(200, mixed.layout.n_cells, generator=generator, dtype=torch.float64).abs()
    matrix *= 0.95 ** torch.arange(200)[:, None]
    objective = Objective(Quadratic(matrix, matrix[:, 0], matrix.square().sum(0)), mixed)
    theta = torch.stack([draw_start(mixed, 0, int(number)) for number in numbers])
    slopes = mixed.derivatives(theta) @ matrix.T
    plain = 2 * (slopes @ slopes.mT + torch.diag_embed(mixed.ridges(numbers)))
    gaps = (objective.curvature(theta, numbers) - plain).norm(dim=(1, 2)) / plain.norm(dim=(1, 2))
    assert gaps.max() < (1e-10 if levels == 8 else 0.03)
    step = 1e-6 * torch.randn(theta.shape, generator=generator, dtype=torch.float64)
    change = objective.value(theta + step, numbers) - objective.value(theta - step, numbers)
    gradient = objective.value_and_gradient(theta, numbers)[1]
    torch.testing.assert_close((gradient * step).sum(1), change / 2, rtol=1e-4, atol=1e-9)


def test_weights_from_before_the_ladder_keep_their_function():
    inputs, layers = STATES.assign(size=STATES["size"] + 5), Architecture()
    auto = FEE + NetworkUtility("h", inputs, [-3, 0], layers, nonnegative=True)
    fixed = FEE + NetworkUtility("h", inputs, [-3, 0], replace(layers, ridge=0.3), nonnegative=True)
    theta = draw_start(fixed, 0, 0)[None]
    assert torch.equal(auto.as_released().cells(theta), fixed.cells(theta))
    with pytest.raises(InputError, match="ridge=auto"):
        estimate(machines(BENT), fixed, ensemble="weighted")


def harvest(name):
    study = yaml.safe_load((ORCHARD / f"{name}.yaml").read_text())
    data = TableDataModule(**study["data"] | {"path": ORCHARD / "panel.csv"}, beta=study["beta"])
    result = estimate(data)
    assert result.converged
    return result, result.functions["harvest"].merge(pd.read_csv(ORCHARD / "truth.csv"))


def test_the_orchard_in_any_units():
    (result, table), (_, thousands) = harvest("study"), harvest("in_thousands")
    truth, visits = table["harvest"], table["visits"]
    misses = np.average((table["estimate"] - truth) ** 2, weights=visits)
    assert np.average(truth.between(table["lower"], table["upper"]), weights=visits) > 0.9
    assert result.parameters["lower"]["planting"] < 2.5 < result.parameters["upper"]["planting"]
    columns = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(thousands[columns] / 1000, table[columns], atol=1e-4)
    assert 1 - misses / np.cov(truth, aweights=visits, ddof=0) > 0.45


@pytest.mark.parametrize("columns", [["kind"], ["wear", "kind"]])
def test_a_network_alone_whose_last_input_has_labels(columns):
    truth = STATES["kind"].map({"a": -1.0, "b": 0.5, "c": -2.5}).to_numpy()
    problem = machines(truth + 2)
    alone = NetworkUtility("h", STATES[columns], [-1, 0], Architecture((3,)))
    result = estimate(problem, alone, starts=9)
    assert (
        result.converged
        and (abs(by_state(result) - truth) < 3 * by_state(result, "std_error")).all()
    )
    assert (result.diagnostics["linearity"]["h"] is None) == (columns == ["kind"])


def test_the_bootstrap_of_a_ladder_agrees_with_clustered_errors():
    model = toy()
    problem, mixed = model.sample(), model.network()
    plain, resampled = (
        estimate(problem, mixed, starts=9, errors=kind, replicates=count)
        for kind, count in (("cluster", None), ("bootstrap", 100))
    )
    assert torch.equal(plain.cells, resampled.cells)
    errors = [result.parameters["std_error"] for result in (plain, resampled)]
    np.testing.assert_allclose(*errors, rtol=0.25)
