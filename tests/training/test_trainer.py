"""The whole estimator under one Trainer, ours or the user's."""

import signal
from itertools import repeat

import lightning
import pandas as pd
import pytest
import torch
import yaml
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint

from ddc_lightning import (
    Architecture,
    EstimationModule,
    InputError,
    Result,
    TableDataModule,
    estimate,
)
from tests.machines import machine, mixed_problem
from tests.models import toy
from tests.runs import events, record, watch_steps, write_study
from tests.studies import case

pytestmark = pytest.mark.filterwarnings("ignore")
MODEL = toy(states=24)
PROBLEM, NETWORK = MODEL.sample(), MODEL.network(hidden=(2,))


class Witness(lightning.Callback):
    def __init__(self, path=None):
        self.path, self.seen = path, dict.fromkeys(("fits", "epochs", "begun", "steps"), 0)

    def on_fit_start(self, *_):
        self.seen["fits"] += 1

    def on_train_epoch_end(self, *_):
        self.seen["epochs"] += 1

    def on_train_batch_start(self, *_):
        self.seen["begun"] += 1

    def on_train_batch_end(self, *_):
        self.seen["steps"] += 1

    def teardown(self, *_, **__):
        if self.path:
            with open(self.path, "w") as file:
                yaml.safe_dump(self.seen, file)


def own_trainer(**options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return lightning.Trainer(**quiet | {"accelerator": "cpu", "max_epochs": -1} | options)


def expected_counts(result):
    steps = sum(int(starts.iterations.max()) for starts in result.stage_starts.values())
    return {"fits": 1, "epochs": len(result.stages), "begun": steps, "steps": steps}


@pytest.fixture(scope="module")
def whole():
    return estimate(PROBLEM, NETWORK, starts=3)


@pytest.fixture
def held_out(tmp_path):
    settings = yaml.safe_load(write_study(tmp_path).read_text())["data"]
    return TableDataModule(**settings | {"path": tmp_path / "panel.csv", "holdout": 0.25})


def test_a_callback_sees_one_fit_and_every_step_and_changes_nothing(whole):
    witness = Witness()
    result = estimate(PROBLEM, NETWORK, starts=3, callbacks=[witness])
    assert witness.seen == expected_counts(result) and witness.seen["epochs"] > 1
    assert torch.equal(result.cells, whole.cells) and result.fixed_points == whole.fixed_points


@pytest.mark.parametrize("estimator", ["iterated", "oufxp", "nfxp"])
def test_a_users_trainer_ends_with_the_result_of_estimate(estimator):
    data = case("quality_ladder")
    module = EstimationModule(data.utility(), estimator=estimator)
    own_trainer().fit(module, datamodule=data)
    expected = estimate(data, estimator=estimator)
    pd.testing.assert_frame_equal(module.result.parameters, expected.parameters, check_exact=True)
    assert module.result.converged and torch.equal(module.cells(), expected.cells)


@pytest.mark.parametrize("limit", [{"min_epochs": 500}, {"min_steps": 100_000}])
@pytest.mark.parametrize("estimator", [None, "iterated"])
def test_a_finished_fit_stops_whatever_the_least_that_is_asked(whole, estimator, limit):
    module, trainer = EstimationModule(NETWORK, 3, estimator=estimator), own_trainer(**limit)
    trainer.fit(module, repeat(PROBLEM))
    assert module.starts.converged.all() and trainer.global_step <= expected_counts(whole)["steps"]
    assert estimator is None or torch.equal(module.result.cells, whole.cells)


@pytest.mark.parametrize(
    "limit", [{"max_steps": 3}, {"max_epochs": 1}, {"max_time": {"milliseconds": 1}}]
)
def test_a_fit_that_is_cut_short_has_not_converged(limit):
    result = estimate(PROBLEM, NETWORK, starts=3, trainer=limit)
    assert not result.converged and any("Trainer stopped" in text for text in result.warnings)
    assert result.cells.isfinite().all()


@pytest.mark.parametrize("epochs", [1, 7])
def test_a_mixture_that_is_cut_short_has_not_converged(epochs):
    model = machine(0.9)
    problem = mixed_problem(model, [(60, [0.6, 2.5]), (90, [0.3, 4.0])], 40)
    result = estimate(problem, model.utility, types=2, trainer={"max_epochs": epochs})
    assert not result.converged and any("Trainer stopped" in text for text in result.warnings)


@pytest.mark.parametrize("short", [-2, 0, 2])
def test_ckpt_path_resumes_to_the_same_numbers(whole, tmp_path, short):
    steps = int(whole.stage_starts["ufxp"].iterations.max()) + short
    first, witness = own_trainer(max_steps=steps), Witness()
    first.fit(EstimationModule(NETWORK, 3, estimator="iterated"), repeat(PROBLEM))
    first.save_checkpoint(tmp_path / "cut.ckpt")
    module = EstimationModule(NETWORK, 3, estimator="iterated")
    own_trainer(callbacks=[witness]).fit(module, repeat(PROBLEM), ckpt_path=tmp_path / "cut.ckpt")
    assert module.result.converged and torch.equal(module.result.cells, whole.cells)
    assert witness.seen["steps"] == expected_counts(whole)["steps"] - steps
    with pytest.raises(InputError, match="other data"):
        own_trainer().fit(module, repeat(MODEL.sample(seed=1)), ckpt_path=tmp_path / "cut.ckpt")


@pytest.mark.parametrize(
    ("setting", "name"),
    [
        ({"precision": "bf16-mixed"}, "precision=bf16-mixed"),
        ({"precision": "16-true"}, "precision=16-true"),
        ({"devices": 2}, "devices=2"),
        ({"gradient_clip_val": 1}, "gradient_clip_val"),
        ({"max_step": 3}, "Did you mean 'max_steps'"),
        ({"accelerator": "abacus"}, "accelerator"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(setting, name):
    with pytest.raises(InputError, match=name):
        estimate(PROBLEM, MODEL.utility, trainer=setting)


def test_a_users_half_precision_is_refused():
    with pytest.raises(InputError, match="precision=bf16-true"):
        own_trainer(precision="bf16-true").fit(EstimationModule(NETWORK), repeat(PROBLEM))


def test_validation_follows_each_stage_and_can_be_monitored(held_out, tmp_path):
    best = ModelCheckpoint(monitor="val_log_likelihood", mode="max")
    result = estimate(
        held_out, Architecture(form="linear"), callbacks=[best], run_dir=tmp_path / "a"
    )
    scores = [event.value for event in events(tmp_path / "a").Scalars("val_log_likelihood")]
    held = result.diagnostics
    assert len(scores) == len(result.stages)
    mean = held["held_out_log_likelihood"] / held["held_out_observations"]
    assert scores[-1] == pytest.approx(mean, rel=1e-4)
    assert float(best.best_model_score) == pytest.approx(max(scores))
    assert EstimationModule.load_from_checkpoint(best.best_model_path).starts.converged.all()
    impatient = EarlyStopping("val_log_likelihood", min_delta=1, patience=1, mode="max")
    stopped = estimate(held_out, Architecture(form="linear"), callbacks=[impatient])
    assert len(stopped.stages) == 2 < len(result.stages) and not stopped.converged


def test_the_command_line_takes_a_logger_callbacks_and_trainer_keys(run_case, tmp_path):
    witness = [f"+callbacks.w._target_={__name__}.Witness", f"+callbacks.w.path={tmp_path}/seen"]
    folder = run_case(
        "quality_ladder", "logger=csv", "trainer.enable_model_summary=false", *witness
    )
    result = Result.load(folder)
    assert yaml.safe_load((tmp_path / "seen").read_text()) == expected_counts(result)
    logged = pd.read_csv(next(folder.rglob("metrics.csv")))
    assert logged["loss"].count() == len(result.stages) and not (folder / "tensorboard").exists()
    assert not list(run_case("quality_ladder", "logger=none").glob("*/*"))
    with pytest.raises(SystemExit, match="must name a kind of Callback"):
        run_case("quality_ladder", "+callbacks.w._target_=pathlib.Path")


def test_hydras_own_interpolations_work(run_case):
    named = "+callbacks.w.path=${hydra:runtime.choices.model}${hydra:job.num}"
    folder = run_case(
        "quality_ladder", "-m", "model=linear,wide", "seed=${hydra:job.num}",
        f"+callbacks.w._target_={__name__}.Witness", named,
    )  # fmt: skip
    assert [record(folder / job)["settings"]["seed"] for job in "01"] == [0, 1]
    assert (folder.parent / "linear0").exists() and (folder.parent / "wide1").exists()


def test_slurm_does_not_make_a_fit_load_a_stray_checkpoint(whole, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SLURM_NTASKS", "1")
    (tmp_path / "hpc_ckpt_1.ckpt").write_text("another job's")
    assert torch.equal(estimate(PROBLEM, NETWORK, starts=3).cells, whole.cells)


def test_a_launcher_that_ignores_sigterm_keeps_its_job_and_finds_it_saved(
    whole, tmp_path, monkeypatch
):
    saved, hook = [], EstimationModule.hold

    def preempt(module, *arguments):
        if module.trainer.global_step == 3:
            signal.raise_signal(signal.SIGTERM)
        hook(module, *arguments)

    monkeypatch.setattr(EstimationModule, "hold", preempt)
    earlier = signal.signal(signal.SIGTERM, lambda *_: saved.extend(tmp_path.rglob("last.ckpt")))
    try:
        result = estimate(PROBLEM, NETWORK, starts=3, run_dir=tmp_path)
    finally:
        signal.signal(signal.SIGTERM, earlier)
    assert saved and torch.equal(result.cells, whole.cells)


@pytest.mark.parametrize("progress", ["true", "false"])
def test_a_term_that_every_action_shares_is_named_at_once(run_case, monkeypatch, progress):
    steps = watch_steps(monkeypatch)
    found = record(run_case("common_term", f"progress={progress}", "transition_error=ignore"))
    values = [row["estimate"] for row in found["parameters"].values()]
    assert values[:3] == pytest.approx([0.2026, 3.0804, 0.3176], abs=1e-4) and len(steps) < 10
    assert any("'mood' is the same for every action" in text for text in found["warnings"])


@pytest.mark.parametrize("settings", ["progress=true", "progress=false estimator=mpec"])
def test_a_static_model_runs_with_nested_estimators(run_case, settings):
    table = pd.DataFrame(record(run_case("static_nfxp", *settings.split()))["parameters"])
    assert list(table.loc["estimate"]) == pytest.approx([1.0140, 2.0338, -0.6171], abs=1e-4)
    assert list(table.loc["std_error"]) == pytest.approx([0.0711, 0.1020, 0.0269], rel=5e-3)
