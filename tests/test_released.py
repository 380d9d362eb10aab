"""What release 0.1 saved still opens whole, and the programs of its manual still run.

The files in tests/released were written by that release, from the study and the panel beside them.
"""

import json
import shutil
from dataclasses import replace
from itertools import repeat
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml

from ddc_lightning import (
    Architecture,
    EstimationModule,
    MixtureResult,
    Result,
    TableDataModule,
    counterfactual,
    simulate,
)
from ddc_lightning.storage.archive import load_archive
from ddc_lightning.trainers import quiet_trainer
from tests.conftest import ROOT
from tests.models import toy
from tests.runs import record, watch_steps

pytestmark = pytest.mark.filterwarnings("ignore::ddc_lightning.EstimationWarning")


@pytest.fixture
def released(tmp_path):
    folder = Path(shutil.copytree(ROOT / "tests" / "released", tmp_path / "released"))
    for path in folder.rglob("run_config.yaml"):
        path.write_text(path.read_text().replace("FIXTURES", str(folder)))
    return folder


def estimates(folder):
    return pd.DataFrame(record(folder)["parameters"]).loc[["estimate", "std_error"]].astype(float)


@pytest.mark.parametrize("name", ["network", "linear", "beta", "store", "types", "types/type_1"])
def test_a_result_opens_whole_and_saves_again(released, name):
    kind = MixtureResult if name == "types" else Result
    result, saved = kind.load(released / name), pd.read_csv(released / name / "parameters.csv")
    for column in saved.columns.drop(["name", "simulated"], errors="ignore"):
        np.testing.assert_allclose(result.parameters[column], saved[column], rtol=1e-12)
    assert result.warnings == record(released / name)["warnings"]
    result.save(released / "again.npz")
    assert kind.load(released / "again.npz").summary() == result.summary()


def test_a_saved_function_keeps_its_band_and_serves_counterfactuals(released):
    result, saved = Result.load(released / "network"), pd.read_csv(released / "network/cost.csv")
    for column in saved.columns.drop("kind"):
        np.testing.assert_allclose(result.functions["cost"][column], saved[column], atol=1e-12)
    summary = counterfactual(result, scale={"price": 2}, draws=20).summary
    assert summary.loc["share of fix", "upper"] < 0 and len(simulate(result, 5, 4)) == 20


def test_a_counterfactual_drops_a_saved_stores_corrections_of_the_moves_it_replaces(released):
    result = Result.load(released / "store_network.npz")
    cells = result.cells.clone()
    cells[result.layout.corrections["r"]] = 0

    def choices(fitted, rule):
        return counterfactual(fitted, transitions={"r": rule}, horizon=1, draws=0).choices

    frozen, without = choices(result, "r"), choices(replace(result, cells=cells), "r")
    np.testing.assert_allclose(frozen["counterfactual"], without["counterfactual"], atol=1e-8)
    assert (frozen["baseline"] - without["baseline"]).abs().max() > 0.01
    assert choices(result, "next")["change"].abs().max() < 1e-8


@pytest.mark.parametrize("name", ["network", "linear", "beta"])
def test_a_saved_configuration_repeats_its_run(run_cli, released, name):
    again = run_cli(f"study={released / name / 'run_config.yaml'}")
    pd.testing.assert_frame_equal(estimates(again), estimates(released / name), rtol=1e-3)
    assert record(again)["settings"]["transition_error"] == "ignore"
    assert record(again)["duals_from_cache"] == (name == "network")  # the one with a cache
    assert yaml.safe_load((again / "run_config.yaml").read_text())["format_version"] == 2


def test_a_later_releases_configuration_is_refused(run_cli):
    Path("later.yaml").write_text("format_version: 99\nstarts: 2")
    with pytest.raises(SystemExit, match="Upgrade ddc-lightning"):
        run_cli("study=later.yaml")


def test_a_stopped_run_goes_on_from_its_step(run_cli, released, monkeypatch):
    steps = watch_steps(monkeypatch)
    again = run_cli(f"resume={released / 'stopped'}")
    pd.testing.assert_frame_equal(estimates(again), estimates(released / "network"), rtol=1e-3)
    assert "ufxp" not in steps
    assert len(steps) == Result.load(again).stage_starts["round 1"].iterations.max() - 3


def test_a_runs_checkpoint_holds_its_estimate_and_its_networks(released):
    settings = yaml.safe_load((released / "study.yaml").read_text())["data"]
    data = TableDataModule(**settings | {"path": released / "panel.csv"})
    utility, result = data.utility(Architecture((2,))), Result.load(released / "network")
    path = released / "network/checkpoint.ckpt"
    module = EstimationModule.load_from_checkpoint(path, utility=utility, weights_only=True)
    assert torch.equal(module.cells(), result.cells)
    members = utility.cells(module.starts.theta[result.member_numbers])
    torch.testing.assert_close(members, result.member_cells)


def test_a_users_checkpoint_resumes(released):
    model, ends = toy(), []
    for path in (released / "own_trainer.ckpt", None):
        utility = model.network() if path else model.network().as_released()
        module = EstimationModule(utility, starts=2)
        with quiet_trainer(max_steps=7) as trainer:
            trainer.fit(module, repeat(model.sample()), ckpt_path=path, weights_only=True)
        ends.append(module.starts)
    assert ends[0].iterations.tolist() == [7, 7]
    torch.testing.assert_close(ends[0].objective, ends[1].objective, rtol=1e-4, atol=0)


def test_cache_entries_open(released):
    entries = list((released / "cache").glob("*.npz"))
    assert entries and all(load_archive(path, path.name.split("-")[0]) for path in entries)


def test_the_fields_of_results_json_are_kept(run_cli, released):
    def fields(node, path=""):
        children = node.items() if isinstance(node, dict) and "first_stage" not in path else ()
        return {path}.union(*(fields(value, f"{path}/{key}") for key, value in children))

    again = run_cli(f"study={released / 'linear/run_config.yaml'}")
    assert fields(json.loads((released / "linear/results.json").read_text())) <= fields(
        record(again)
    )


@pytest.mark.parametrize("page", ["python", "extensions"])
def test_the_programs_of_its_manual_run(released, monkeypatch, page):
    monkeypatch.chdir(released)
    names = {}
    exec((released / "docs" / f"{page}.txt").read_text(), names)
    last = names["fitted" if page == "python" else "mixture"]
    assert last.converged and last.parameters["std_error"].notna().all()


def test_the_import_paths_of_its_manual_work():
    from ddc_lightning.data.detergent.module import DetergentDataModule
    from ddc_lightning.data.files import ReadOptions, read_table, write_table
    from ddc_lightning.mdp.solvers import PolicySolver

    assert all(
        map(callable, (DetergentDataModule, ReadOptions, read_table, write_table, PolicySolver))
    )
