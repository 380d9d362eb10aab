"""Study files from end to end: known answers, the real panels, and the manual's examples."""

import json
import re
import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from ddc_lightning import Problem, Result, simulate_panel, solve_bellman
from ddc_lightning.cli import main
from ddc_lightning.data.files import write_table
from ddc_lightning.mdp.tensors import as_tensor

ROOT = Path(__file__).resolve().parents[2]
TRUTH = {"wear": 0.35, "repair.constant": 1.5, "repair.price[T.high]": 0.8, "new": 4.0}
THREE_ACTIONS = """\
beta: 0.9
data:
  path: data/machines.csv
  unit: Machine ID
  time: month
  action: decision
  available: {repair: age > 0}
  states:
    age: null
    price: {levels: [low, high], given: [price]}
  utility:
    wear: {actions: [run], times: -age}
    repair: {actions: [repair], times: -1, formula: price}
    new: {actions: ["scrap, and buy"], times: -1}
"""


def machine_panel(units, periods):
    """Simulate the model of THREE_ACTIONS from dense matrices, without the table module."""
    age, high = np.indices((6, 2)).reshape(2, -1)
    ages, eye = np.arange(6), np.eye(6)
    older = 0.3 * eye + 0.7 * eye[np.minimum(ages + 1, 5)]
    moves = [older, eye[np.maximum(ages - 2, 0)], eye[0 * ages]]
    transitions = np.array([np.kron(move, [[0.8, 0.2], [0.4, 0.6]]) for move in moves])
    wear, repair, surcharge, new = TRUTH.values()
    costs = np.stack([wear * age, repair + surcharge * high, new + 0 * age], 1)
    available = np.stack([age >= 0, age > 0, age >= 0], 1)
    problem = Problem(transitions, available, 0.9, available=available)
    policy = solve_bellman(problem, as_tensor("utilities", -costs)).policy
    rows = simulate_panel(problem.transitions, policy, policy.sum(1), units, periods, seed=0)
    return pd.DataFrame(
        {
            "machine_id": "M" + rows["unit"].astype(str),
            "month": pd.date_range("2010-01-01", periods=periods, freq="MS")[rows["period"]],
            "decision": np.array(["run", "repair", "scrap, and buy"])[rows["action"]],
            "age": age[rows["state"]],
            "price": np.array(["low", "high"])[high[rows["state"]]],
        }
    )


def test_a_study_file_recovers_a_known_model(run_cli, tmp_path):
    folder = tmp_path / "project"
    write_table(
        machine_panel(1000, 60).sample(frac=1, random_state=0), folder / "data/machines.csv"
    )
    (folder / "study.yaml").write_text(THREE_ACTIONS)
    result = Result.load(run_cli("study=project/study.yaml"))
    table = result.parameters.loc[list(TRUTH)]
    assert result.converged and (table["std_error"] < 0.05).all()
    assert (abs(table["estimate"] - list(TRUTH.values())) < 3 * table["std_error"]).all()

    write_table(machine_panel(50, 10), tmp_path / "other.parquet")
    other = Result.load(run_cli("study=project/study.yaml", "data.path=other.parquet"))
    assert other.problem.n_observations == 500


@pytest.mark.parametrize("name", ["club_stores", "supermarket"])
def test_a_shipped_study_agrees_with_nfxp(run_cli, shared_data, name):
    study = (f"experiment={name}", f"data.path={shared_data / name}.csv", "model=linear")
    ours, nested = (Result.load(run_cli(*study, f"estimator={e}")) for e in ("iterated", "nfxp"))
    assert ours.converged and nested.converged
    np.testing.assert_allclose(ours.cells, nested.cells, atol=1e-4)


def blocks(page):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    return re.findall(r"^```(\w+)\n(.*?)^```$", text, re.DOTALL | re.MULTILINE)


def assert_printed(quoted, output):
    """Check each quoted row against the start of the printed one, to the digits quoted."""
    for row in quoted.splitlines()[1:]:
        label, *numbers = re.split(r"\s{2,}", row)
        printed = re.search(rf"^{re.escape(label)}  +(.*)", output, re.MULTILINE)[1].split()
        for number, value in zip(numbers, printed, strict=False):
            unit = 10.0 ** -min(len(each.partition(".")[2]) for each in (number, value))
            assert float(value) == pytest.approx(float(number), abs=unit), row


def follow(page, monkeypatch, capsys):
    names, output = {}, ""
    for language, text in blocks(page):
        if language == "yaml":
            named = re.match(r"# (\S+\.yaml)", text)
            Path(named[1] if named else "study.yaml").write_text(text)
        elif language == "text":
            assert_printed(text, output)
        elif language == "python":
            exec(text, names)
        else:
            monkeypatch.setattr(sys, "argv", shlex.split(text.replace("./run train", "ddc-train")))
            main()
        output = capsys.readouterr().out


@pytest.mark.parametrize("page", ["endings.md", "continuous.md"])
def test_worked_models_print_what_their_page_says(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("tests").symlink_to(ROOT / "tests")
    follow(page, monkeypatch, capsys)


def test_the_tutorial_runs_and_prints_what_it_says(shared_data, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name in ("club_stores.csv", "supermarket.csv"):
        Path(name).symlink_to(shared_data / name)
    follow("real_panels.md", monkeypatch, capsys)
    follow("counterfactuals.md", monkeypatch, capsys)
    for run in ("club", "market"):
        assert json.loads(Path(f"runs/{run}/results.json").read_text())["converged"]


def test_the_tutorial_shows_the_shipped_studies():
    shown = [
        yaml.safe_load(text) for language, text in blocks("real_panels.md") if language == "yaml"
    ]
    assert len(shown) == 2
    for study in shown:
        name = study["data"].pop("path").removesuffix(".csv")
        shipped = yaml.safe_load((ROOT / f"conf/experiment/{name}.yaml").read_text())
        assert study == {key: shipped[key] for key in ("beta", "data")}


def test_the_examples_of_the_reference_run(run_cli, monkeypatch, capsys):
    rows = machine_panel(100, 30)
    panel = {
        "machine": rows["machine_id"],
        "month": rows["month"],
        "decision": np.where(rows["decision"] == "run", "run", "overhaul"),
        "hours": 200 * (rows["age"] + np.random.default_rng(0).random(len(rows))),
        "season": np.where(rows["price"] == "high", "busy", "quiet"),
    }
    write_table(pd.DataFrame(panel), "machines.dta")
    follow("studies.md", monkeypatch, capsys)
    assert Result.load(run_cli("study=study.yaml", "model=linear")).converged
