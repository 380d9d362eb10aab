import io

import numpy as np
import pandas as pd
import pytest
import torch
from omegaconf import OmegaConf

from ddc_lightning.data.files import write_table
from ddc_lightning.data.table.module import TableDataModule
from ddc_lightning.errors import EstimationWarning, InputError
from ddc_lightning.utility.architecture import Architecture

# Unit a has a gap after period 3, and b starts in the period after a's last.
PANEL = pd.read_csv(
    io.StringIO("""\
id,t,choice,x,region,amount
a,1,keep,0,north,1.0
a,2,keep,1,north,2.0
a,3,sell,2,north,3.0
a,5,keep,2,north,6.0
b,6,sell,1,south,10.0
b,7,keep,0,south,20.0
b,8,keep,0,south,30.0
b,9,keep,1,south,
""")
)
STUDY = {
    "unit": "id",
    "time": "t",
    "action": "choice",
    "states": {"x": None},
    "utility": {"price": {"actions": ["sell"]}},
}


@pytest.fixture
def study(tmp_path):
    """Build a module from YAML text, so that the tests meet YAML's readings of yes and no."""

    def build(changes="{}", panel=PANEL, suffix="csv"):
        write_table(panel, tmp_path / f"panel.{suffix}")
        settings = STUDY | OmegaConf.to_container(OmegaConf.create(changes))
        return TableDataModule(tmp_path / f"panel.{suffix}", **settings)

    return build


def factor(data, name):
    return data.problem.transitions.factors[name].table.numpy()


def features(data, form="network"):
    layout = data.utility(Architecture(form=form)).layout
    loading = layout.loading.toarray().reshape(*layout.shape, -1)
    return {name: loading[..., cell].tolist() for name, cell in layout.scalars.items()}


def test_transitions_span_neither_a_gap_nor_two_units(study):
    data = study()
    assert data.problem.counts.tolist() == [[3, 0], [2, 1], [1, 1]]
    assert data.problem.actions == ["keep", "sell"]
    keep, sell = factor(data, "x").transpose(1, 0, 2)
    np.testing.assert_allclose(keep[:2], [[1 / 3, 2 / 3, 0], [0, 0, 1]])
    np.testing.assert_allclose(sell, [[1, 0, 0]] * 3)
    notes = data.first_stage.notes
    assert (notes["Transitions"], notes["Gaps in time"]) == (5, 1)
    assert notes["State–action pairs where x moves by the fallback"] == "3 of 6"


@pytest.mark.parametrize("suffix", ["csv", "dta", "parquet", "xlsx"])
def test_the_format_and_the_order_of_rows_do_not_matter(study, suffix):
    clean = study()
    expected = factor(clean, "x")
    shuffled = study(panel=PANEL.sample(frac=1, random_state=0), suffix=suffix)
    np.testing.assert_array_equal(factor(shuffled, "x"), expected)
    assert torch.equal(shuffled.problem.counts, clean.problem.counts)


@pytest.mark.parametrize(
    ("frequency", "period"),
    [("D", None), ("W", None), ("4W", None), ("MS", None), ("BME", None), ("QE", None),
     ("YS", None), ("B", "weekday"), ("ME", "month")],
)  # fmt: skip
def test_dates_follow_one_another_at_any_frequency(study, frequency, period):
    dates = pd.date_range("2020-01-01", periods=10, freq=frequency)
    data = study({"period": period}, PANEL.assign(t=dates[PANEL["t"]]))
    assert data.first_stage.notes["Transitions"] == 5


def test_a_period_that_every_unit_lacks_is_a_gap(study):
    panel = pd.concat([PANEL[:4], PANEL[:4].assign(id="b")])
    assert study(panel=panel).first_stage.notes["Transitions"] == 4


def test_missing_values_are_counted_and_never_read_as_zero(study):
    data = study("action: {low: amount < 5, sell: amount >= 5}")
    assert data.problem.n_observations == 7
    assert data.first_stage.notes["Missing values in amount"] == 1
    assert data.first_stage.notes["Rows left out for lack of action"] == 1


def test_derived_columns_lags_and_filters(study):
    data = study("""
        keep: t != 2
        columns: {relative: amount / unit_mean(amount)}
        states: {before: {column: lag(relative)}, last: {lag_of: action}}
    """)
    problem = data.problem
    visited = problem.states.iloc[problem.panel.state]
    assert visited.to_numpy().tolist() == [[0.5, "sell"], [1.0, "keep"], [1.5, "keep"]]
    np.testing.assert_array_equal(factor(data, "last"), np.eye(2))


@pytest.mark.parametrize(
    ("binning", "levels"),
    [
        ("quantiles: 2", [2, 16.5]),
        ("bins: 2", [4.4, 25]),
        ("bins: 2, range: [0, 20]", [3, 20]),
        ("edges: [0, 2, 3, 10]", [1, 2, 13.8]),
    ],
)
def test_a_bin_stands_for_the_mean_of_its_values(study, binning, levels):
    assert list(study(f"states: {{amount: {{{binning}}}}}").problem.states["amount"]) == levels


def test_a_variable_may_be_drawn_afresh_or_have_one_level(study):
    data = study("states: {x: {given: []}, one: {column: 1}}")
    expected = data.problem.transitions.expect(torch.eye(3, dtype=torch.float64))
    np.testing.assert_allclose(expected.reshape(6, 3), [[0.4, 0.4, 0.2]] * 6)


def test_increments_start_again_after_a_reset(study):
    data = study("""states: {x: {transition: increments, reset: "action == 'sell'"}}""")
    keep, sell = factor(data, "x").transpose(1, 0, 2)
    np.testing.assert_allclose(keep, [[0.4, 0.6, 0], [0, 0.4, 0.6], [0, 0, 1]])
    np.testing.assert_allclose(sell, [[0.4, 0.6, 0]] * 3)


def test_a_rule_that_the_data_break_gives_a_warning(study):
    data = study("""states: {x: {rule: "where(action == 'sell', 0, x + 1)"}}""")
    with pytest.warns(EstimationWarning, match="1 of 5 moves of 'x'"):
        assert factor(data, "x").argmax(-1).tolist() == [[1, 0], [2, 0], [2, 0]]


@pytest.mark.parametrize(("no", "yes"), [("no", "yes"), ("FALSE", "TRUE"), (0, 1), ("off", "on")])
def test_yes_and_no_in_yaml_find_the_action(study, no, yes):
    panel = PANEL.assign(choice=PANEL["choice"].map({"keep": no, "sell": yes}))
    data = study(
        "{actions: [no, yes], available: {yes: x > 0}, utility: {p: {actions: yes}}}", panel
    )
    assert data.problem.available.tolist() == [[True, False], [True, True], [True, True]]
    assert features(data) == {"p": [[0, 1]] * 3}


def test_held_out_units_carry_no_weight_in_the_transitions(study):
    stage = study().pre_estimate(np.array([0.0, 2.0]))
    assert stage.problem.counts.tolist() == [[4, 0], [2, 2], [0, 0]]
    assert stage.problem.transitions.factors["x"].table[0, 0].tolist() == [0.5, 0.5, 0]


def test_formulas_give_one_coefficient_for_each_column(study):
    data = study("""
        states: {region: {levels: [south, north], rule: region}, x: null}
        utility:
          gain: {actions: [sell], formula: region + I(x**2)}
          wear: {times: -x * (action == 'keep')}
    """)
    assert features(data) == {
        "gain.constant": [[0, 1]] * 6,
        "gain.region[T.north]": [[0, 0]] * 3 + [[0, 1]] * 3,
        "gain.I(x ** 2)": [[0, 0], [0, 1], [0, 4]] * 2,
        "wear": [[0, 0], [-1, 0], [-2, 0]] * 2,
    }


def test_a_network_keeps_its_restrictions_and_has_a_linear_stand_in(study):
    data = study("""
        utility:
          cost: {actions: keep, times: -1, network: x, zero_at: {x: 1}, monotone: {x: increasing}}
    """)
    utility = data.utility(Architecture(hidden=[3]))
    cells = utility.cells(utility.initial(np.random.default_rng(0), 0)[None])[0]
    keep, sell = utility.layout.utilities(cells).T
    assert keep[0] > keep[1] == 0 > keep[2] and not sell.any()
    assert features(data, "linear") == {"cost.x": [[1, 0], [0, 0], [-1, 0]]}


def test_the_linear_stand_in_drops_a_constant_that_cannot_be_estimated(study):
    assert list(features(study("utility: {cost: {network: x}}"), "linear")) == ["cost.x"]


def test_network_choice_probabilities_respect_availability(study):
    ccp = study("{ccp: network, available: {sell: x > 0}}").problem.ccp
    assert ccp[0].tolist() == [1, 0]
    assert not torch.allclose(ccp, study("available: {sell: x > 0}").problem.ccp)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ("action: choise", "Did you mean 'choice'"),
        ("action: null", r"Set data\.action"),
        ("action: {a: x > 0, b: x > 1}", "Exactly one condition"),
        ("actions: [keep]", "lacks 'sell', which is in row 4"),
        ("time: x", r"two rows for one period: id a at 2 and 2 \(rows 4 and 5\)"),
        ("period: 2", "less than one period apart"),
        ("period: month", "holds numbers"),
        ("period: 0.5", "never seen in two successive periods"),
        ("keep: x > 9", "No rows are left"),
        ("keep: x", "must be a condition"),
        ("keep: choice == 'keep'", "there is no choice"),
        ("columns: {p: q + 1, q: x}", "'q' is not derived yet"),
        ("states: {amount: {quantile: 2}}", "Did you mean 'quantiles'"),
        ("states: {amount: {bins: 2, quantiles: 2}}", "has both"),
        ("states: {amount: {edges: [3, 2, 1]}}", "rising numbers"),
        ("states: {x: {column: max(x, 1)}}", "Put it in quotes"),
        ("states: {x: {given: [acton]}}", "Did you mean 'action'"),
        ("states: {x: {reset: x > 1}}", "transition: increments"),
        ("states: {region: {bins: 2}}", "cannot be binned"),
        ("states: {region: {transition: increments}}", "rising numbers"),
        ("states: {region: {rule: \"'east'\"}}", "Unknown level of region 'east'"),
        ("states: {on: {column: x}}", "YAML reads"),
        ("{states: [x, region], max_states: 5}", r"6 states \(3 x × 2 region\).*Coarsen 'x'"),
        ("states: {amount: {bins: 9000}}", "162,000,000 entries"),
        ("available: {sel: x > 0}", "Did you mean 'sell'"),
        ("available: {sell: x > 1}", "Row 6 chooses 'sell' at x=1"),
        ("available: {sell: x > 0, keep: x > 0}", "no action at x=0"),
        ("utility: {p: {action: sell}}", "Did you mean 'actions'"),
        ("utility: {p: {actions: Sell}}", "Did you mean 'sell'"),
        ("utility: {../p: {network: x}}", "letters, digits and underscores"),
        ("utility: {p: {formula: x}}", r"'p\.constant' cannot be estimated"),
        ("utility: {p: {times: x}, q: {times: 2 * x}}", "'q' cannot be estimated"),
        ("utility: {p: {formula: 0 + xx}}", "Did you mean 'x'"),
        ("utility: {p: {formula: 0 + x**2}}", r"I\(x\*\*2\)"),
        ("utility: {p: {formula: 0 + x +}}", "not a valid formula"),
        ("utility: {p: {formula: 0 + log(x)}}", "no finite value at x=0"),
        ("utility: {p: {network: x, zero_at: {x: 7}}}", r"level in data\.utility\.p\.zero_at"),
        ("utility: {p: {times: x, nonnegative: true}}", "only together with network"),
    ],
)
def test_a_mistake_in_a_study_is_named(study, changes, message):
    with pytest.raises(InputError, match=message):
        study(changes).utility()


@pytest.mark.parametrize("slip", ["Keep", "keep.", "ｋｅｅｐ"])
def test_two_spellings_of_a_label_are_not_two_actions(study, slip):
    panel = PANEL.assign(choice=[slip, *PANEL["choice"][1:]])
    with pytest.raises(InputError, match="two spellings"):
        study(panel=panel).utility()
