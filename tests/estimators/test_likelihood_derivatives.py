import numpy as np
import pytest
import torch

from ddc_lightning.estimators import nfxp
from ddc_lightning.estimators.initial import draw_start
from ddc_lightning.estimators.mpec import ConstrainedLikelihood
from ddc_lightning.estimators.nfxp import FullLikelihood
from ddc_lightning.estimators.objective import Objective
from ddc_lightning.estimators.pseudo_likelihood import LinearPseudoLikelihood, PseudoLikelihood
from ddc_lightning.mdp.bellman import solve_bellman
from ddc_lightning.mdp.ledger import counting
from tests.models import toy

START = torch.tensor([0])
AVAILABLE = np.arange(36).reshape(12, 3) % 5 > 0
MODELS = {
    "gumbel": {},
    "masked": {"available": AVAILABLE, "fit_states": np.arange(12) > 2},
    "nested": {
        "available": AVAILABLE,
        "shocks": {"name": "nested", "nests": [[1, 2]], "scales": [0.5]},
    },
    "normal": {"actions": 2, "shocks": "normal", "available": AVAILABLE[:, :2]},
}
CRITERIA = {
    "nfxp": FullLikelihood,
    "ccp": lambda problem, layout: PseudoLikelihood(problem, layout, problem.ccp, False),
    "sc": lambda problem, layout: PseudoLikelihood(problem, layout, problem.ccp, True),
}


def network_case(**options):
    model = toy(**options)
    utility = model.network()
    return model.sample(20, 50), utility, draw_start(utility, 0, 0)[None]


@pytest.mark.parametrize("options", MODELS.values(), ids=MODELS)
@pytest.mark.parametrize("name", CRITERIA)
def test_derivatives_match_finite_differences(name, options):
    problem, utility, theta = network_case(**options)
    objective = Objective(CRITERIA[name](problem, utility.layout), utility)
    steps = 1e-5 * torch.eye(theta.shape[1], dtype=theta.dtype)
    numbers = len(utility.ladder) * torch.arange(len(steps))  # all on the first rung
    above, below = (objective.value_and_gradient(theta + s, numbers) for s in (steps, -steps))
    slopes, bends = ((high - low) / 2e-5 for high, low in zip(above, below, strict=True))
    gradient = objective.value_and_gradient(theta, START)[1][0]
    torch.testing.assert_close(gradient, slopes, rtol=1e-6, atol=1e-3)
    hessian = objective.curvature(theta, START, exact=True)[0]
    torch.testing.assert_close(hessian, bends, rtol=1e-6, atol=1e-3)


@pytest.mark.parametrize("options", MODELS.values(), ids=MODELS)
def test_scoring_is_the_hessian_when_the_model_fits_exactly(options):
    model = toy(**options)
    objective = Objective(FullLikelihood(model.exact, model.utility.layout), model.utility)
    theta = torch.from_numpy(model.theta)[None]
    assert objective.value(theta, START) == pytest.approx(0, abs=1e-8)
    torch.testing.assert_close(*(objective.curvature(theta, START, e) for e in (False, True)))


@pytest.mark.parametrize("name", CRITERIA)
def test_a_gradient_costs_one_fixed_point_and_a_hessian_one_more_for_each_parameter(name):
    problem, utility, theta = network_case()
    objective = Objective(CRITERIA[name](problem, utility.layout), utility)
    both, starts = torch.cat([theta, 1.1 * theta]), torch.tensor([3, 7])
    with counting() as ledger:
        objective.value(both, starts)
        assert (ledger.workload, ledger.span) == (2, 1)
        objective.value_and_gradient(both, starts)
        assert (ledger.workload, ledger.span) == (4, 2)
        objective.curvature(both, starts, exact=True)
        assert (ledger.workload, ledger.span) == (4 + 2 * utility.n_parameters, 3)


@pytest.mark.parametrize("relative", [False, True])
def test_the_linear_shortcut_equals_the_general_path(relative):
    model = toy(**MODELS["nested"])
    problem, theta = model.sample(20, 50), torch.ones(1, 3, dtype=torch.float64)
    objectives = [
        Objective(kind(problem, model.utility.layout, problem.ccp, relative), model.utility)
        for kind in (LinearPseudoLikelihood, PseudoLikelihood)
    ]
    torch.testing.assert_close(*(o.value_and_gradient(theta, START) for o in objectives))
    torch.testing.assert_close(*(o.curvature(theta, START, exact=True) for o in objectives))


def test_mpec_has_the_derivatives_of_nfxp_once_its_constraints_hold():
    problem, utility, theta = network_case(**MODELS["nested"])
    constrained = ConstrainedLikelihood(problem, utility)
    assert constrained.violation(theta, START) > 1e-3
    for _ in range(6):
        constrained.linearize(theta, START)
        constrained.move(theta, torch.ones(1), START)
    assert constrained.violation(theta, START) < 1e-11
    objectives = [
        Objective(c, utility) for c in (constrained, FullLikelihood(problem, utility.layout))
    ]
    torch.testing.assert_close(*(o.value_and_gradient(theta, START) for o in objectives))
    torch.testing.assert_close(*(o.curvature(theta, START, exact=True) for o in objectives))


@pytest.mark.parametrize("name", CRITERIA)
def test_a_failed_solve_spoils_its_own_start_only(name):
    problem, utility, theta = network_case()
    objective = Objective(CRITERIA[name](problem, utility.layout), utility)
    starts = torch.arange(2)
    before = objective.value(torch.cat([theta, theta]), starts)
    value, gradient = objective.value_and_gradient(torch.cat([theta * torch.inf, theta]), starts)
    assert value.tolist() == [torch.inf, before[1]]
    assert gradient.isfinite().all(1).tolist() == [False, True]
    torch.testing.assert_close(objective.value(theta, START)[0], before[0])


def test_nfxp_begins_each_solve_from_the_last(monkeypatch):
    problem, utility, theta = network_case()
    errors = []

    def watched(problem, utilities, start):
        solution = solve_bellman(problem, utilities, start)
        errors.append(start if start is None else (start - solution.relative_values).abs().max())
        return solution

    monkeypatch.setattr(nfxp, "solve_bellman", watched)
    objective = Objective(FullLikelihood(problem, utility.layout), utility)
    objective.value_and_gradient(theta, START)
    objective.value(theta + 0.01, START)
    assert errors[0] is None
    assert errors[1] < 1e-9
