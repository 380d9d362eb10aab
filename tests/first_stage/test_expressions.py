"""Expressions and formulas: against plain Python, on any text, and as mere data."""

import contextlib
import math
import operator

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ddc_lightning.data.table.formulas import design_matrix
from ddc_lightning.errors import InputError
from ddc_lightning.first_stage.expressions import Expression
from ddc_lightning.first_stage.levels import combinations

ROWS = pd.DataFrame({"x": [0, 2, -3, 2**62], "n.kids": [0.5, np.nan, 2, 1], "town": list("abab")})
LEVELS = {"x": np.arange(1, 7), "town": np.array(["south", "north"], object)}
GRID = combinations(LEVELS)


def checked(function):
    def apply(*values):
        try:
            result = math.nan if any(map(math.isnan, values)) else float(function(*values))
        except (ArithmeticError, ValueError):
            return math.nan
        return result if math.isfinite(result) else math.nan

    return apply


def logic(decisive):
    def apply(x, y):
        if any(not math.isnan(value) and bool(value) == decisive for value in (x, y)):
            return float(decisive)
        return math.nan if math.isnan(x + y) else float(not decisive)

    return apply


BINARY = {
    "({} + {})": checked(operator.add),
    "({}-{})": checked(operator.sub),
    "({} * {})": checked(operator.mul),
    "({} / {})": checked(operator.truediv),
    "({})^({})": checked(math.pow),
    "({} <= {})": checked(operator.le),
    "({} ~= {})": checked(operator.ne),
    "max({}, {})": checked(max),
    "({} & {})": logic(False),
    "({} or {})": logic(True),
}
UNARY = {
    "(-{})": checked(operator.neg),
    "log({})": checked(math.log),
    "(!{})": checked(operator.not_),
    "missing({})": lambda x: float(math.isnan(x)),
}
LEAVES = st.sampled_from(
    [(name, ROWS[name].to_numpy(float).tolist()) for name in ("x", "n.kids")]
    + [(str(number), [float(number)] * len(ROWS)) for number in (0, 1, 2, 0.5)]
)


def applied(table, form, *parts):
    texts, values = zip(*parts, strict=True)
    return form.format(*texts), list(map(table[form], *values))


TREES = st.recursive(
    LEAVES,
    lambda inner: (
        st.builds(applied, st.just(UNARY), st.sampled_from(list(UNARY)), inner)
        | st.builds(applied, st.just(BINARY), st.sampled_from(list(BINARY)), inner, inner)
    ),
    max_leaves=8,
)
PIECES = [
    *"x+-*/^()[],.:<=!&|~`'\"{} 12",
    "town",
    "'north'",
    "log",
    "C",
    "bs",
    "I",
    " in ",
    "where",
]


@settings(max_examples=200)
@given(TREES)
def test_an_expression_agrees_with_plain_python(tree):
    text, expected = tree
    np.testing.assert_allclose(Expression("key", text).on_rows(ROWS, {}), expected, rtol=1e-12)


@settings(max_examples=200)
@given(st.lists(st.sampled_from(PIECES), max_size=9).map("".join) | st.text(max_size=9))
def test_any_text_gives_values_or_an_input_error(text):
    with contextlib.suppress(InputError):
        assert len(Expression("key", text).on_grid(GRID)) == len(GRID)
    with contextlib.suppress(InputError):
        assert len(design_matrix("key", text, GRID, LEVELS)) == len(GRID)


@given(st.text(st.characters(exclude_characters="`'", exclude_categories=["Cs"]), min_size=1))
def test_a_name_and_a_label_are_taken_as_typed(text):
    frame = pd.DataFrame({text: pd.Series([text, f"{text}?"], dtype=object)})
    assert Expression("key", f"`{text}` == '{text}'").on_rows(frame, {}).tolist() == [1, 0]


def test_no_break_spaces_and_loose_accents_do_not_matter():
    frame = pd.DataFrame({"town": ["Zürich", "Bern"]})
    assert Expression("key", "town\xa0==\xa0'Zu\u0308rich'").on_grid(frame).tolist() == [1, 0]


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("I(-(x + 1)^2)", -((GRID.x + 1) ** 2)),
        ("I((x > 1) + (x > 2))", 1 * (GRID.x > 1) + (GRID.x > 2)),
        ("I(x > 1 & x < 4)", GRID.x.between(2, 3)),
        ("I(x**40)", GRID.x**40.0),
        ("{np.maximum(x, 3) * (town == 'north')}", GRID.x.clip(3) * (GRID.town == "north")),
        ("I(center(x)^2)", (GRID.x - 3.5) ** 2),
    ],
)
def test_a_factor_of_a_formula_is_an_expression(formula, expected):
    np.testing.assert_allclose(design_matrix("key", f"0 + {formula}", GRID, LEVELS).T, [expected])


def test_a_formula_keeps_its_knots_and_levels_at_new_rows():
    text = "bs(x, df=4) + scale(x):town + C(x > 2) + C(town, contr.sum)"
    whole = design_matrix("key", text, GRID, LEVELS)
    pd.testing.assert_frame_equal(
        design_matrix("key", text, GRID, LEVELS, at=GRID[3:4]), whole[3:4]
    )


@pytest.mark.parametrize(
    "formula",
    [
        "x.to_csv('{0}')",
        "I(x.to_frame().to_csv('{0}'))",
        "np.savetxt('{0}', x)",
        "{{open('{0}', 'w')}}",
        "C(x, open('{0}', 'w'))",
        "bs(x, df=np.savetxt('{0}', x))",
        "I([open('{0}', 'w') for _ in x])",
        "`x`:I(__import__('pathlib').Path('{0}').touch())",
    ],
)
def test_a_formula_cannot_write_a_file(tmp_path, formula):
    with pytest.raises(InputError):
        design_matrix("key", formula.format(tmp_path / "written"), GRID, LEVELS)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("I(" + "x + " * 3000 + "x)", "10,000 characters"),
        ("I(" + "-" * 5000 + "x)", "100 levels of nesting"),
        ("I(" + "x + " * 200 + "x)", "100 levels of nesting"),
        ("*".join(f"I(x + {step})" for step in range(40)), "5,000 columns"),
        (":".join(f"C(x + {step})" for step in range(12)), "5,000 columns"),
        ("(x + town)**99", "5,000 columns"),
        ("poly(x, 1000000)", "100 degrees"),
        ("log(x)^2", r"power as I\(x\*\*2\)"),
    ],
    ids=lambda value: value[:20],
)
def test_a_formula_beyond_a_limit_is_refused(formula, message):
    with pytest.raises(InputError, match=message):
        design_matrix("key", formula, GRID, LEVELS)
