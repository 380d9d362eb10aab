import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from ddc_lightning.cli import configs
from ddc_lightning.data.base import PanelDataModule
from tests.conftest import ROOT
from tests.runs import events, record, write_study


def test_help_and_mistakes_do_not_import_torch():
    script = """
import sys
from ddc_lightning.cli import main
for argument in ("--help", "strts=3", "model=dep"):
    sys.argv[1:] = [argument]
    try:
        main()
    except SystemExit as stop:
        print(stop)
print("loaded:", [name for name in ("torch", "lightning", "pandas") if name in sys.modules])
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert "loaded: []" in done.stdout and not done.stderr
    taught = [option for group in configs.GROUPS for option in configs.options(group)]
    for word in (*taught, "study=", "resume=", "counterfactual", "simulate", "starts=null"):
        assert word in done.stdout


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("strts=3", "Did you mean 'starts'?"),
        ("model=dep", "Did you mean 'deep'?"),
        ("model=null", "Unknown model 'null'"),
        ("estimator.momnts=3", "Did you mean 'estimator.moments'?"),
        ("moments=3", "Did you mean 'estimator.moments'?"),
        ("+model.hiden=[2]", "Did you mean 'hidden'?"),
        ("+data.sed=1", "Did you mean 'seed'?"),
        ("shocks=nested", "shocks.nests needs a value"),
        ("starts=", "starts has no value"),
        ("simulat", "Did you mean 'simulate'?"),
        ("model=wide,deep", "Add -m"),
        ("model.hidden=[1,", "Close its brackets"),
        ("-m model=wide,dep", "Did you mean 'deep'?"),
        ("shards=2 shard=2", "must be below shards=2"),
        ("resume=nowhere", "no run to resume"),
        ("study=absent.yaml", "absent.yaml cannot be read"),
        ("optimizer.max_iterations=0", "max_iterations must be"),
        ("estimator.weights=flat", "Unknown estimator.weights"),
    ],
)
def test_a_mistake_is_one_message_before_the_first_stage(run_cli, monkeypatch, command, message):
    monkeypatch.delattr(PanelDataModule, "first_stage")
    with pytest.raises(SystemExit, match=f"^Error: .*{re.escape(message)}"):
        run_cli(*command.split())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("strts: 3", "Did you mean 'starts'?"),
        ("data: {unti: id}", "Did you mean 'unit'?"),
        ("estimator: {momnts: 3}", "Did you mean 'moments'?"),
        ("estimator: {name: ufpx}", "Did you mean 'ufxp'?"),
        ("model: [4, 4]", "must name an option"),
        ("data: {path: [", "cannot be read"),
        ("", "must hold settings"),
    ],
)
def test_a_mistake_in_a_study_file_is_named(run_cli, text, message):
    Path("s.yaml").write_text(text)
    with pytest.raises(SystemExit, match=re.escape(message)):
        run_cli("study=s.yaml")


def test_command_line_beats_study_and_study_beats_experiment(run_cli, capsys):
    Path("s.yaml").write_text("model: deep\nstarts: 3\nseed: 5\ndata: {bins: 50}")
    run_cli("seed=7", "study=s.yaml", "experiment=rust_bus", "--cfg", "job")
    config = yaml.safe_load(capsys.readouterr().out)
    assert (config["seed"], config["starts"], config["errors"]) == (7, 3, "bhhh")
    assert len(config["model"]["hidden"]) == 6
    assert config["data"]["bins"] == 50 and "RustBus" in config["data"]["_target_"]


def test_saved_configuration_reproduces_the_run(run_cli, tmp_path, capsys):
    first = run_cli(f"study={write_study(tmp_path)}", "estimator=ufxp", "seed=3", "starts=1")
    out, err = capsys.readouterr()
    assert "price" in out and "starts finished" in err and "starts finished" not in out
    again = run_cli(f"study={first / 'run_config.yaml'}", "progress=false")
    assert record(again)["parameters"] == record(first)["parameters"]
    assert not capsys.readouterr().err


def test_simulated_run_logs_its_recovery_and_exits_3_unless_converged(run_cli, tmp_path):
    with pytest.raises(SystemExit) as stop:
        run_cli(
            "data.observations=20000", "starts=1", "estimator=ufxp", "optimizer.max_iterations=3"
        )
    assert stop.value.code == 3
    folder = tmp_path / "run0"
    logged, found = events(folder), record(folder)
    score = found["diagnostics"]["recovery"]["holding_cost"]["r2"]
    assert logged.Scalars("recovery/holding_cost/r2")[-1].value == pytest.approx(score)
    mean = found["log_likelihood"] / found["n_observations"]
    assert logged.Scalars("fit/mean_log_likelihood")[-1].value == pytest.approx(mean)
    assert {"parameters/eta", "parameters/kappa"} <= set(logged.Tags()["scalars"])
    assert (folder / "holding_cost.csv").read_text().startswith("r,o,i,estimate,lower,upper,")
    assert "NOT CONVERGE" in (folder / "report.html").read_text()


def test_an_unwritable_folder_is_one_message(run_cli, tmp_path):
    (tmp_path / "run0").write_text("a file is in the way")
    with pytest.raises(SystemExit, match=r"run0 cannot be used.*hydra\.run\.dir"):
        run_cli()
