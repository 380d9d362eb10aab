"""Error in the transitions, against plain dense maximum likelihood and the bootstrap."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import optimize

from ddc_lightning import (
    InputError,
    InventoryDataModule,
    Result,
    counterfactual,
    estimate,
    solve_bellman,
)
from ddc_lightning.estimators import directions
from ddc_lightning.estimators.kernel_error import KernelError, moved
from ddc_lightning.estimators.optimal_weights import Linearization
from ddc_lightning.first_stage.segments import segments
from ddc_lightning.mdp.laws import Shares
from tests.models import toy
from tests.runs import record
from tests.studies import case, fit, rows_of

TRUTH = np.array([0.5, 1.5])


@pytest.fixture(scope="module")
def data():
    return case("quality_ladder")


@pytest.fixture(scope="module")
def joint(data):
    return fit(data)


@pytest.fixture(scope="module")
def dense():
    """Maximize the likelihood of choices and moves over θ and every probability that was seen."""
    rows = rows_of("quality_ladder").sort_values(["firm", "year"])
    levels, x = np.unique(rows["quality"], return_inverse=True)
    a, size = (rows["choice"] == "invest").to_numpy(int), len(levels)
    today = np.flatnonzero(np.diff(rows["firm"]) == 0)
    moves, choices = np.zeros((size, 2, size)), np.zeros((size, 2))
    np.add.at(moves, (x[today], a[today], x[today + 1]), 1)
    np.add.at(choices, (x, a), 1)
    moves, choices, levels = map(torch.from_numpy, (moves, choices, levels * 1.0))

    def loss(point):
        logits = torch.full_like(moves, -200).masked_scatter(moves > 0, point[2:])
        kernel, values = logits.softmax(2), torch.zeros(size).double()
        utility = point[0] * levels[:, None] - point[1] * torch.tensor([0.0, 1])
        for _ in range(8):  # policy iteration
            log_policy = (utility + 0.95 * kernel @ values).log_softmax(1)
            flow = (log_policy.exp() * (utility - log_policy)).sum(1)
            chain = (log_policy.exp()[..., None] * kernel).sum(1)
            values = torch.linalg.solve(torch.eye(size) - 0.95 * chain, flow)
        return -(choices * log_policy).sum() - (moves * logits.log_softmax(2)).sum()

    def with_gradient(point):
        gradient, value = torch.func.grad_and_value(loss)(torch.from_numpy(point))
        return float(value), gradient.numpy()

    start = np.concatenate([[0.4, 1], moves[moves > 0].log()])
    best = optimize.minimize(with_gradient, start, jac=True, method="BFGS", tol=1e-7).x
    hessian = torch.autograd.functional.hessian(loss, torch.from_numpy(best), vectorize=True)
    return best[:2], hessian.pinverse(1e-10).diagonal()[:2].sqrt().numpy()


def test_the_ladders_intervals_cover_and_its_true_model_is_not_rejected(data, joint):
    table, ignored = joint.parameters, fit(data, transition_error="ignore")
    assert joint.settings["transition_error"] == "joint" and not joint.warnings
    assert ((table["lower"] < TRUTH) & (table["upper"] > TRUTH)).all()
    assert joint.diagnostics["overidentification"]["p_value"] > 0.05
    assert (ignored.parameters["upper"] < TRUTH).all()
    assert ignored.diagnostics["overidentification"]["statistic"] == pytest.approx(114, abs=0.5)
    two_step = list(joint.diagnostics["two_step"].values())
    np.testing.assert_allclose(two_step, ignored.parameters["estimate"], atol=1e-5)
    assert "two_step" in joint.summary() and "joint" in joint.summary()


@pytest.mark.parametrize("estimator", ["iterated", "nfxp", "mpec", "ccp", "sc", "ufxp", "oufxp"])
def test_joint_is_full_information_maximum_likelihood(data, dense, estimator):
    table, (best, errors) = fit(data, estimator=estimator).parameters, dense
    # UFXP and OUFXP take one step, from rough probabilities.
    assert (abs(table["estimate"] - best) < (1 if "ufxp" in estimator else 0.02) * errors).all()
    np.testing.assert_allclose(table["std_error"], errors, rtol=0.15)


def test_a_few_directions_of_the_kernel_do_as_well_as_all(data, joint, monkeypatch):
    monkeypatch.setattr(directions, "_CHEAP_ENTRIES", 0)
    monkeypatch.setattr(directions, "_MOST_DIRECTIONS", 8)
    few = fit(data)
    torch.testing.assert_close(few.cells, joint.cells, atol=1e-3, rtol=0)
    torch.testing.assert_close(few.std_errors, joint.std_errors, rtol=0.02, atol=0)


def test_two_step_keeps_the_estimate_and_matches_the_full_bootstrap(data):
    formula, ignored = (fit(data, transition_error=kind) for kind in ("two_step", "ignore"))
    assert torch.equal(formula.cells, ignored.cells)
    for errors in ("full_bootstrap", "bootstrap", "bhhh", "cluster"):
        other = fit(data, transition_error="two_step", errors=errors, replicates=100)
        torch.testing.assert_close(other.std_errors, formula.std_errors, rtol=0.2, atol=0)


@pytest.mark.parametrize("kind", ["joint", "two_step"])
def test_draws_of_the_kernel_go_with_those_of_the_cells(data, kind, tmp_path):
    """The share that invests is well measured, though θ and the kernel apart are not."""
    fit(data, transition_error=kind).save(tmp_path)
    result = Result.load(tmp_path)

    def width(fitted):
        row = counterfactual(fitted, horizon=0, draws=60).summary.loc["share of invest"]
        return row["baseline_upper"] - row["baseline_lower"]

    assert width(result) == pytest.approx(2 * 1.96 * (0.25 / 10_000) ** 0.5, rel=0.5)
    assert width(replace(result, kernel_draws=[])) > 2 * width(result)


@pytest.mark.parametrize("source", ["store", "ladder"])
def test_the_effect_on_utilities_is_the_derivative_of_the_moved_kernel(source, data):
    problem = (
        InventoryDataModule(observations=30_000).problem if source == "store" else data.problem
    )
    generator = torch.Generator().manual_seed(0)
    values = torch.randn(problem.n_states, 1, generator=generator).double()
    error = KernelError(problem, values[:, 0], 0.9)
    normals = torch.randn(len(error.pull), 1, generator=generator).double() * error.free[:, None]
    change = moved(problem, 1e-4 * normals[:, 0]).transitions.expect(values)
    change = 0.9 * (change - problem.transitions.expect(values)) / 1e-4
    torch.testing.assert_close(error.utilities(normals), change, atol=1e-7, rtol=1e-5)
    torch.testing.assert_close((error.gather(change) * normals).sum(), (change**2).sum())


def test_the_kernels_error_is_solved_out_as_by_least_squares(data, joint):
    problem, layout = joint.problem, joint.layout
    solution = solve_bellman(problem, layout.utilities(joint.cells))
    near = Linearization.at(problem, layout, solution)
    moments = near.scoring_moments(joint.cells, torch.eye(2).double())
    error, cells, first = near.error, torch.zeros(1, 2).double(), torch.tensor([0])
    slopes, raw = error.slopes(moments) * error.free, moments.criterion.residuals(cells, first)[0]
    system = slopes.T @ slopes / 3 + torch.eye(len(error.pull))
    best = torch.linalg.solve(system, error.pull - slopes.T @ raw / 3)
    folded = error.folded(moments, noise=3)
    found = folded.folding.normals(folded.criterion.residuals(cells, first)[0])
    torch.testing.assert_close(found, best)


def test_the_test_of_the_model_adds_the_misfit_of_choices_and_of_moves(data, joint):
    """The joint estimate is where that sum is least, so nothing is left to remove."""
    problem = joint.problem
    policy = solve_bellman(problem, joint.layout.utilities(joint.cells)).policy
    expected = problem.counts.sum(1, keepdim=True) * policy
    choices = ((problem.counts - expected) ** 2 / expected)[(expected >= 5).all(1)].sum()
    moves = sum((law.pull() ** 2).sum() for law in problem.laws)
    found = joint.diagnostics["overidentification"]["statistic"]
    assert found == pytest.approx(float(choices + moves), rel=1e-3)


def test_shares_have_the_multinomial_covariance():
    law = Shares.of("x", np.array([[30.0, 10, 0], [0, 5, 0], [2, 4, 2]]))
    root, shares = law.spread(np.eye(5)), np.array([0.25, 0.5, 0.25])
    np.testing.assert_allclose(
        (root @ root.T)[2:, 2:], (np.diag(shares) - np.outer(shares, shares)) / 8
    )
    np.testing.assert_allclose(law.gather(np.eye(5)), root.T, atol=1e-15)
    away = law.moved(np.array([0.5, 0, 0, 0.3, 0]))
    assert away.log_likelihood() < 0
    np.testing.assert_allclose(away.moved(away.pull()).values, law.values)


def test_a_problem_without_laws_refuses_to_count_their_error():
    model = toy()
    assert estimate(model.exact, model.utility).settings["transition_error"] == "ignore"
    with pytest.raises(InputError, match="transition_error=joint needs"):
        estimate(model.exact, model.utility, transition_error="joint")


@pytest.mark.parametrize(("change", "runs"), [(0.0, [0] * 12), (0.2, [0] * 5 + [1] * 7)])
def test_runs_of_levels_are_split_only_where_the_frequencies_change(change, runs):
    chance = 0.3 + change * (np.arange(12) >= 5)
    counts = np.random.default_rng(0).multinomial(400, np.stack([chance, 1 - chance], 1))
    assert segments(counts[:, None].astype(float)).tolist() == runs


def test_the_bus_experiment_keeps_its_convention_and_joint_is_rusts_third_step(
    run_cli, shared_data
):
    path = f"data.path={shared_data / 'rust_bus.csv'}"
    for setting, kind in (("seed=0", "ignore"), ("transition_error=null", "joint")):
        found = record(run_cli("experiment=rust_bus", path, setting))
        assert found["settings"]["transition_error"] == kind
        values = [row["estimate"] for row in found["parameters"].values()]
        assert values == pytest.approx([10.075, 2.293], abs=1e-3)


def test_transitions_that_are_bent_to_fit_a_wrong_model_get_a_warning(run_cli, shared_data):
    study = ["experiment=supermarket", f"data.path={shared_data / 'supermarket.csv'}"]
    found = record(run_cli(*study, "model=linear", "data.utility.shortage_cost=null"))
    assert any("bent the transitions" in warning for warning in found["warnings"])


def test_carried_over_moments_have_the_new_scores_or_are_refused(joint):
    problem, layout, cells = joint.problem, joint.layout, 1.001 * joint.cells

    def near(cells):
        return Linearization.at(problem, layout, solve_bellman(problem, layout.utilities(cells)))

    before, after = near(joint.cells), near(cells)
    kernel = directions.kernel_directions(before, torch.eye(2).double(), True)[:, :3]
    both = directions.beside(torch.eye(2).double(), kernel)
    old = before.error.folded(before.scoring_moments(joint.cells, both), kernel)
    carried = after.carried_over(old, cells)
    effects = after.effects(old.directions)[0].flatten(0, 1)
    scores = problem.fit_counts[after.states].flatten() @ effects
    torch.testing.assert_close(carried.folding.raw.at_cells(cells), scores)
    assert near(3 * cells).carried_over(old, 3 * cells) is None
