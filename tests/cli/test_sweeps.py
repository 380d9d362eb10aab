import signal
import subprocess
import sys

import pandas as pd
import pytest
import torch
from omegaconf import OmegaConf

from ddc_lightning import Result
from ddc_lightning.cli import main
from ddc_lightning.cli.launch import thread_limits
from tests.conftest import ROOT
from tests.runs import hparams, record, watch_steps, write_study


@pytest.fixture
def study(tmp_path):
    return f"study={write_study(tmp_path)}"


@pytest.fixture
def command(monkeypatch, tmp_path):
    """Run a command as typed, and return its exit status or message."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["ddc-train", *arguments])
        try:
            main()
        except SystemExit as stop:
            return stop.code
        return 0

    return run


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    """The study's result, with no interruption and no shards."""
    folder = tmp_path_factory.mktemp("plain")
    arguments = [f"study={write_study(folder)}", f"hydra.run.dir={folder}", "cache_dir=null"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "argv", ["ddc-train", *arguments])
        main()
    return Result.load(folder)


def leaderboard(folder):
    return pd.read_csv(folder / "leaderboard.csv", dtype={"job": str}).set_index("job")


def terminate():
    signal.raise_signal(signal.SIGTERM)


def test_parallel_sweep_solves_the_duals_once(run_cli, study):
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    launcher = ["hydra/launcher=local", "hydra.launcher.n_jobs=2"]
    folder = run_cli("-m", study, "estimator=ufxp", "activation=softplus,tanh", *launcher)
    assert sorted(record(folder / job)["duals_from_cache"] for job in "01") == [False, True]
    board = leaderboard(folder)
    assert list(board["rank"]) == [1, 2] and board["aic"].is_monotonic_increasing
    assert board.loc["1", "settings"] == "activation=tanh"


def test_failed_and_unconverged_jobs_show_with_their_reasons(command, study, tmp_path, capsys):
    limits = "optimizer.max_iterations=0,1,1000"
    assert command("-m", study, "estimator=ufxp", "starts=1", limits, "hydra.sweep.dir=s") == 1
    board = leaderboard(tmp_path / "s")
    assert list(board["status"]) == ["converged", "not converged", "failed"]
    assert board["rank"].count() == 1 and "iteration_limit" in board.loc["1", "reason"]
    assert "max_iterations must be" in capsys.readouterr().out
    assert "max_iterations must be" in hparams(tmp_path / "s/0/unfinished_run")["reason"]
    assert hparams(tmp_path / "s/2")["optimizer.max_iterations"] == 1000


def test_jobs_are_ranked_only_against_the_same_data(run_cli, study):
    folder = run_cli("-m", study, "starts=1", "estimator=ufxp", "data.holdout=0,0.3", "seed=0,1")
    board = leaderboard(folder)
    assert list(board["data"]) == [1, 1, 2, 2] and list(board["rank"]) == [1, 2, 1, 2]
    assert board["aic"][:2].is_monotonic_increasing
    assert board["held_out_log_likelihood"][2:].is_monotonic_decreasing


def assert_same_ensemble(result, plain):
    assert result.member_numbers == plain.member_numbers
    first, expected = result.stage_starts["ufxp"], plain.stage_starts["ufxp"]
    torch.testing.assert_close(first.objective, expected.objective, rtol=1e-6, atol=0)
    torch.testing.assert_close(result.cells, plain.cells, rtol=0, atol=1e-5)


def test_shards_under_submitit_give_the_unsharded_ensemble(run_cli, study, plain, monkeypatch):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    steps = watch_steps(monkeypatch)
    folder = run_cli(study, "shards=2", "hydra/launcher=submitit_local")
    assert "ufxp" not in steps  # the shards trained it, in their own processes
    assert_same_ensemble(Result.load(folder), plain)


def test_shards_run_apart_merge_once_all_are_there(command, study, plain, tmp_path):
    assert command(study, "shards=2", "shard=1", "hydra.run.dir=big/b") == 0
    assert "Only 1 of the 2 shards" in command("resume=big")
    assert command(study, "shards=2", "shard=0", "hydra.run.dir=big/a") == 0
    assert command("resume=big") == 0
    assert_same_ensemble(Result.load(tmp_path / "big"), plain)


def test_shards_of_different_data_do_not_merge(command, study, tmp_path):
    for shard in range(2):
        write_study(tmp_path, seed=shard)
        command(study, "shards=2", f"shard={shard}", f"hydra.run.dir=big/{shard}")
    assert "different data" in command("resume=big")


def test_killed_run_resumes_to_the_same_result(command, study, plain, tmp_path, monkeypatch):
    first_stage = int(plain.stage_starts["ufxp"].iterations.max())
    script = f"""
import signal, pytest
from ddc_lightning.cli import main
from ddc_lightning.training import checkpoints
from tests.runs import watch_steps
checkpoints.SECONDS_BETWEEN = 0
watch_steps(pytest.MonkeyPatch(), {{{first_stage + 3}: lambda: signal.raise_signal(9)}})
main()
"""
    arguments = [study, f"hydra.run.dir={tmp_path / 'run'}", "cache_dir=null"]
    killed = subprocess.run([sys.executable, "-c", script, *arguments], cwd=ROOT)
    assert killed.returncode == -signal.SIGKILL
    (tmp_path / "my study.yaml").unlink()
    steps = watch_steps(monkeypatch)
    assert command("resume=run") == 0
    assert torch.equal(Result.load(tmp_path / "run").cells, plain.cells)
    assert steps.count("round 1") == plain.stage_starts["round 1"].iterations.max() - 2
    assert "ufxp" not in steps


def test_resume_refuses_changes_and_does_not_redo(command, study, tmp_path, monkeypatch, capsys):
    steps = watch_steps(monkeypatch, {3: terminate})
    assert command(study, "estimator=ufxp", "hydra.run.dir=run") == 143
    assert f"resume={tmp_path / 'run'}" in capsys.readouterr().err
    assert "seed=1 was not in its command" in command("resume=run", "seed=1")
    write_study(tmp_path, seed=1)
    assert "have changed" in command("resume=run")
    write_study(tmp_path)
    assert command("resume=run", study, "progress=false", "hydra.run.dir=copy") == 0
    assert not (tmp_path / "run/results.json").exists()
    done = len(steps), record(tmp_path / "copy")
    assert command("resume=copy") == 0
    assert (len(steps), record(tmp_path / "copy")) == done


def test_sweep_resumes_its_unfinished_jobs(command, study, tmp_path, monkeypatch):
    def stop_in_second_job():
        if (tmp_path / "s/0/results.json").exists():
            terminate()

    with monkeypatch.context() as patch:
        watch_steps(patch, dict.fromkeys(range(2000), stop_in_second_job))
        arguments = [study, "estimator=ufxp", "starts=1", "seed=0,1,2", "hydra.sweep.dir=s"]
        assert command("-m", *arguments) == 143
    finished = record(tmp_path / "s/0")
    assert command("resume=s") == 0
    assert record(tmp_path / "s/0") == finished
    assert list(leaderboard(tmp_path / "s")["rank"]) == [1, 2, 3]


@pytest.mark.parametrize(
    ("target", "cpus", "threads"), [("Slurm", 4, "4"), ("Slurm", None, "1"), ("Local", None, "1")]
)
def test_submitit_jobs_get_a_thread_limit(monkeypatch, target, cpus, threads):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    launcher = OmegaConf.create({"_target_": f"{target}Launcher", "cpus_per_task": cpus})
    assert thread_limits(launcher, jobs=10_000)["OMP_NUM_THREADS"] == threads
