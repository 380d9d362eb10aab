"""`check`, `init`, and a study as mere data."""

import sys

import pandas as pd
import pytest
import yaml

from ddc_lightning import Result
from ddc_lightning.cli import main
from ddc_lightning.cli.composition import settings_of
from ddc_lightning.errors import InputError
from ddc_lightning.limits import LIMITS
from tests.conftest import ROOT
from tests.studies import CASES, rows_of


@pytest.fixture
def tool(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["ddc-train", *map(str, arguments)])
        main()
        return " ".join(capsys.readouterr().out.split())

    return run


def test_check_tells_what_is_read_and_writes_nothing(tool, tmp_path):
    text = tool("check", CASES / "blank_quote/study.yaml", "data.keep='t > 0'")
    for expected in (
        "Rows in the file: 7500",
        "Rows dropped Rows left out by data.keep: 250",
        "quote: 3 levels: 2, 3, 4",
        "age: by the rule",
        "crew: by frequencies, given crew",
        "States with no row:",
        "Coefficients: wear, price",
    ):
        assert expected in text
    rows = rows_of("blank_quote").query("t > 0")
    later = rows.groupby("id")["crew"].shift(-1)[rows["crew"] == 0].dropna()
    assert f"0 {1 - later.mean():.3f} {later.mean():.3f} {len(later)}" in text
    assert not list(tmp_path.iterdir())


def test_check_names_a_mistake_in_the_utility(tool):
    with pytest.raises(SystemExit, match="Did you mean 'age'"):
        tool("check", CASES / "blank_quote/study.yaml", "data.utility.wear.times=aeg")


def wide_case(folder):
    wide = rows_of("caret").pivot(index=["home", "kids"], columns="week", values="buy")
    wide.add_prefix("buy_").to_csv(folder / "wide.csv")
    return folder / "wide.csv"


@pytest.mark.parametrize(
    ("panel", "expected"),
    [
        ("dotted_column/panel.csv", {"unit": "home", "time": "week", "action": "buy"}),
        ("stata_labels/panel.dta", {"unit": "home", "time": "week", "action": "buy"}),
        (
            "long_format/panel.csv",
            {"unit": "id", "time": "t", "action": "mode", "chosen": "chosen"},
        ),
        (None, {"unit": "home", "wide": ["buy"], "action": "buy"}),
    ],
)
def test_init_writes_a_study_that_passes_check(tool, tmp_path, panel, expected):
    path = CASES / panel if panel else wide_case(tmp_path)
    tool("init", path)
    assert expected.items() <= yaml.safe_load((tmp_path / "study.yaml").read_text())["data"].items()
    assert "Coefficients: choose_" in tool("check", "study.yaml")
    with pytest.raises(SystemExit, match="exists already"):
        tool("init", path)


def test_a_dollar_and_braces_in_a_label_stay_text_and_the_run_repeats(run_cli, tmp_path):
    folder = tmp_path / "${here}"
    folder.mkdir()
    rows = rows_of("caret").rename(columns={"kids": "${oc.env:HOME}"})
    rows.assign(buy=rows["buy"].map({0: "${beta}", 1: "${"})).to_csv(folder / "p.csv")
    study = {"unit": "home", "time": "week", "action": "buy", "actions": ["${beta}", "${"]}
    study |= {"path": "p.csv", "states": {"kids": {"column": "${oc.env:HOME}"}}}
    study |= {"utility": {"taste": {"actions": ["${"], "formula": "kids"}}}
    (tmp_path / "${here}/s.yaml").write_text(
        yaml.dump({"beta": 0, "seed": "${beta}", "data": study})
    )
    first = run_cli(f"study={folder / 's.yaml'}", "logger=none")
    results = [Result.load(x) for x in (first, run_cli(f"study={first / 'run_config.yaml'}"))]
    assert results[0].problem.actions == results[1].problem.actions == ["${beta}", "${"]
    pd.testing.assert_frame_equal(results[0].parameters, results[1].parameters)


def composed(folder, text):
    (folder / "study.yaml").write_text(text)
    return settings_of([f"study={folder / 'study.yaml'}"])


def test_numbers_in_a_study_are_read_as_they_look(tmp_path):
    settings = composed(tmp_path, "starts: 010\nbeta: 9e-1\ndata: {actions: [1:30, 2020-01-31]}")
    assert (settings["starts"], settings["beta"]) == (10, 0.9)
    assert settings["data"]["actions"] == ["1:30", "2020-01-31"]


def test_a_study_may_be_copied_from_a_web_page(tmp_path):
    settings = composed(tmp_path, "data:\n\xa0\xa0unit:\xa0[a,\xa0b]\xa0# who")
    assert settings["data"]["unit"] == ["a", "b"]


ALIASES = "a0: &a0 [0]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(12))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("hydra: {callbacks: {x: {_target_: builtins.print}}}", "hydra.callbacks is not allowed"),
        ("hydra: {launcher: {_target_: builtins.print}}", "launcher._target_ is not allowed"),
        ("hydra: {launcher: {setup: [echo]}}", "launcher.setup is not allowed"),
        ("hydra: {job_logging: {version: 1}}", "job_logging is not allowed"),
        ("hydra: {sweeper: {params: {+hydra.verbose: true}}}", "params is not allowed"),
        ("defaults: [../../other]", "of defaults is not allowed"),
        ("seed: !!python/name:builtins.print", "cannot be read"),
        ("seed: 1\nseed: 2", "duplicate key seed"),
        ("seed: &loop [*loop]", "nested more than"),
        (ALIASES, "100,000 settings"),
        ("#" * 1_000_001, "1,000,000 bytes"),
    ],
    ids=lambda value: value[:25],
)
def test_a_study_is_only_data(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        composed(tmp_path, text)


@pytest.mark.parametrize(
    "setting",
    ["starts=1000000000", "shards=1000000000", "replicates=1000000000", "types=101",
     "model.hidden=[1000000000]"],
)  # fmt: skip
def test_a_setting_beyond_its_limit_is_refused(run_case, setting):
    with pytest.raises(SystemExit, match="is too large: the limit is"):
        run_case("orchard", setting)


def test_the_manual_states_every_limit():
    table = (ROOT / "docs/limits.md").read_text().lower()
    for name, limit in LIMITS.items():
        assert f"| {name} | {limit:,} |" in table
