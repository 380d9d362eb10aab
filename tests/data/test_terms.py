"""Fixed and bounded coefficients, and parameters inside a study's expressions."""

import numpy as np
import pandas as pd
import pytest
import torch

from ddc_lightning import Architecture, InputError, Result, estimate
from ddc_lightning.first_stage.differentiable import Differentiable
from ddc_lightning.first_stage.expressions import Expression
from examples.ovens import TERMS, TRUTH, Ovens, study
from tests.runs import record

pytestmark = pytest.mark.filterwarnings("ignore::ddc_lightning.EstimationWarning")
PANEL = Ovens(TRUTH).panel()
ESTIMATORS = ["iterated", "ufxp", "oufxp", "ccp", "sc", "nfxp", "mpec"]
POWER = {"bricks": {"actions": ["reline"], "times": "-price ** power"}}
X = np.array([0.5, 1.0, 3.0, 10.0])


def changed(name, **settings):
    return TERMS | {name: TERMS[name] | settings}


def test_fixed_case(run_case, capsys):
    shown = record(run_case("fixed_coefficient", "transition_error=ignore"))
    wear, reline = shown["parameters"].values()
    assert (wear["estimate"], wear["std_error"]) == pytest.approx((0.2446, 0.0082), abs=5e-5)
    assert (reline["estimate"], reline["fixed"], wear["fixed"]) == (2.5, True, False)
    assert shown["diagnostics"]["effective_parameters"] == pytest.approx(1)
    assert "2.5      fixed" in capsys.readouterr().out


def test_crra_case(run_case):
    result = Result.load(run_case("crra", "data.parameters.rho.start=1"))
    table = result.parameters.loc[["scale", "rho", "replant"], ["estimate", "std_error"]]
    np.testing.assert_allclose(table, [[0.954, 0.332], [0.363, 0.196], [1.324, 0.541]], atol=6e-4)
    assert "21 of 21 starts reached" in result.summary() and not result.warnings


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_an_active_bound_gives_the_fixed_estimate(estimator):
    fixed = estimate(study(PANEL, changed("bricks", fixed=1.5)), None, estimator)
    bound = estimate(study(PANEL, changed("bricks", bounds=[1.5, None])), None, estimator)
    table = bound.parameters
    tolerance = 0.3 * table["std_error"].min() if "ufxp" in estimator else 1e-4
    np.testing.assert_allclose(table["estimate"], fixed.parameters["estimate"], atol=tolerance)
    assert bound.converged and fixed.converged
    assert table["at_bound"].tolist() == [False, False, True] and table["lower"].iloc[2] == 1.5
    assert "at its bound" in bound.summary()


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_parameter_in_place_of_a_coefficient(estimator):
    terms = changed("bricks", times="-exp(size) * price", fixed=1)
    data = study(PANEL, terms, parameters={"size": {"start": 0}})
    result, plain = (estimate(x, None, estimator, starts=1) for x in (data, study(PANEL)))
    found = result.derived("exp(size)").iloc[0][["estimate", "std_error"]].astype(float)
    np.testing.assert_allclose(found, plain.parameters.loc["bricks"].iloc[:2], rtol=2e-3)


def test_parameters_and_fixed_terms_beside_a_network():
    network = {"actions": ["fire"], "network": ["age"], "zero_at": {"age": 0}}
    terms = changed("reline", fixed=1) | POWER | {"wear": network}
    data = study(PANEL, terms, parameters={"power": {"bounds": [0, 3]}})
    table = estimate(data, Architecture((2,), ridge=0.1), starts=2).parameters
    assert table.loc["reline", ["estimate", "std_error"]].tolist() == [1, 0]
    assert table.loc["power", "lower"] < 1 < table.loc["power", "upper"]


def test_a_formula_fixes_and_bounds_its_columns_by_name():
    cost = {"formula": "price", "fixed": {"constant": -1}, "bounds": {"price": [None, -2]}}
    terms = {"wear": TERMS["wear"], "cost": {"actions": ["reline"], **cost}}
    table = estimate(study(PANEL, terms)).parameters
    assert table["estimate"].tolist()[1:] == [-1, -2]


def test_with_everything_fixed_the_likelihood_is_the_stated_model_s():
    terms = {name: TERMS[name] | {"fixed": value} for name, value in TRUTH.items()}
    result = estimate(study(PANEL, terms), transition_error="ignore")
    assert result.parameters["estimate"].to_dict() == TRUTH and result.converged
    assert 0 < estimate(study(PANEL)).log_likelihood - result.log_likelihood < 6


def test_starts_that_disagree_are_reported():
    terms = changed("bricks", times="-root ** 2 * price", fixed=1)
    result = estimate(study(PANEL, terms, parameters={"root": {"start": 0.1}}), None, "oufxp")
    assert any("starts disagree" in text and "root" in text for text in result.warnings)


def function(text, names=("a",)):
    table = pd.DataFrame({"x": X})
    compiled = Differentiable(Expression("test", text), names, table, np.arange(len(X)))
    return lambda theta: compiled(theta[None])[0]


@pytest.mark.parametrize("gap", [0, 1e-14, -1e-9, 1e-6, 4e-4, 6e-4])
@pytest.mark.parametrize(
    ("text", "root", "series"),
    [
        ("(x ** (1 - a) - 1) / (1 - a)", 1, [np.log(X), -(np.log(X) ** 2) / 2, np.log(X) ** 3 / 3]),
        ("(1 - exp(-a * x)) / a", 0, [X, -(X**2) / 2, X**3 / 3]),
        ("log((0.5 + 0.5 * x ** a) ** (1 / a))", 0, [np.log(X) / 2, np.log(X) ** 2 / 8, 0 * X]),
    ],
)
def test_limits_and_their_derivatives(text, root, series, gap):
    theta, f = torch.tensor([root + gap], dtype=torch.float64), function(text)
    value, slope, bend = series
    np.testing.assert_allclose(f(theta), value + gap * slope + gap**2 * bend / 2, 1e-7, 1e-9)
    for mode in (torch.func.jacfwd, torch.func.jacrev):
        np.testing.assert_allclose(mode(f)(theta)[:, 0], slope + gap * bend, 1e-4, 1e-7)
    np.testing.assert_allclose(torch.func.hessian(f)(theta).flatten(), bend, 0.02, 1e-3)


def test_poles_stay_and_unused_branches_do_no_harm():
    zero = torch.zeros(1, dtype=torch.float64)
    assert function("x / a")(zero).isinf().all() and function("x / a ** 2")(zero).isinf().all()
    f = function("where(x > 1, log(a * (x - 1)), b) + max(x - 1, 0) ** b", ("a", "b"))
    theta = torch.tensor([2.0, 0.7], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(f, theta, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(f, theta)


@pytest.mark.parametrize(
    ("terms", "parameters", "message"),
    [
        (changed("wear", fixed="much"), None, "wear.fixed must be a finite number"),
        (changed("wear", bounds=[1, 0]), None, "rising order"),
        ({"wear": {"network": ["age"], "fixed": 1}}, None, "a network has none"),
        ({"wear": {"actions": ["fire"], "formula": "age", "fixed": 1}}, None, "Say which to fix"),
        (TERMS, {"power": {}}, "power is not used"),
        (TERMS, {"age": {}}, "name of a term or a state"),
        (TERMS | POWER, {"power": {"start": 5, "bounds": [0, 1]}}, "outside its bounds"),
        (changed("wear", times="age > cut"), {"cut": {}}, "no derivative"),
        (changed("wear", times="age ** k"), {"k": {"start": -1}}, "no finite value at age=0"),
        ({"wear": {"network": ["age"], "times": "k"}}, {"k": {}}, "cannot multiply a network"),
    ],
)
def test_mistakes_are_named(terms, parameters, message):
    with pytest.raises(InputError, match=message):
        estimate(study(PANEL, terms, parameters=parameters))
