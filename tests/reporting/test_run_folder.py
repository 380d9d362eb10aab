import errno
import os
import re
import signal
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from html import escape

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from matplotlib.text import Text

from ddc_lightning import (
    Architecture,
    EstimationModule,
    InputError,
    LinearUtility,
    NetworkUtility,
    Result,
    estimate,
)
from ddc_lightning.reporting.folder import RunFolder
from ddc_lightning.reporting.function_figures import ensemble_figure, function_figure
from ddc_lightning.reporting.outputs import file_stems, write_result
from ddc_lightning.training.progress import Progress
from tests.models import toy
from tests.runs import LABEL, events, hparams, record, watch_steps

pytestmark = pytest.mark.filterwarnings("ignore::ddc_lightning.EstimationWarning")
MODEL = toy()
PROBLEM = MODEL.sample()


@pytest.fixture
def drawn(monkeypatch):
    """Collect the text of each figure as it is saved."""
    texts, save = [], Figure.savefig

    def collect(figure, *arguments, **options):
        save(figure, *arguments, **options)
        texts.append([text.get_text() for text in figure.findobj(Text)])

    monkeypatch.setattr(Figure, "savefig", collect)
    return texts


def network_over(inputs, name="cost", names=None):
    cost = NetworkUtility(name, pd.DataFrame(inputs), [0, -1, 0], Architecture((2,)))
    return LinearUtility(MODEL.features, names) + cost


def test_folder_holds_the_estimate_in_every_form(tmp_path):
    utility = MODEL.network()
    result = estimate(PROBLEM, utility, starts=4, run_dir=tmp_path)
    files = {p.relative_to(tmp_path).as_posix() for p in tmp_path.rglob("*") if p.is_file()}
    assert files - {".lock", "results.json"} == set(record(tmp_path)["files"])
    assert {"cost.png", "cost_ensemble.png", "report.html", "run_config.yaml"} <= files
    last = max((tmp_path / name).stat().st_mtime_ns for name in files)
    assert (tmp_path / "results.json").stat().st_mtime_ns == last
    assert torch.equal(Result.load(tmp_path).cells, result.cells)
    table = pd.read_csv(tmp_path / "cost.csv")
    np.testing.assert_allclose(table["estimate"], result.functions["cost"]["estimate"])
    starts = pd.read_csv(tmp_path / "starts.csv")
    assert sorted(starts.query("in_ensemble")["start"]) == sorted(result.member_numbers)

    path = tmp_path / "checkpoint.ckpt"
    module = EstimationModule.load_from_checkpoint(path, utility=utility, weights_only=True)
    assert module.theta.dtype == torch.float64
    assert torch.equal(module.cells(), result.cells)

    logged = events(tmp_path)
    losses = [event.value for event in logged.Scalars("ufxp/loss")]
    assert losses[0] > losses[-1] == pytest.approx(result.stages["objective"][0])
    assert "functions/cost" in logged.Tags()["images"]
    assert hparams(tmp_path)["estimator.name"] == "iterated"


def test_one_step_fit_has_curves_and_replaces_earlier_files(tmp_path):
    estimate(PROBLEM, MODEL.network(), "ufxp", starts=1, run_dir=tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    result = estimate(PROBLEM, MODEL.utility, "ufxp", run_dir=tmp_path)
    logged, name = events(tmp_path), result.parameters.index[0]
    assert len(logged.Scalars("ufxp/gradient_norm")) == 1
    (point,) = logged.Scalars(f"parameters/{name}")
    assert point.value == pytest.approx(result.parameters["estimate"].iloc[0])
    assert (tmp_path / "notes.txt").exists() and not (tmp_path / "cost.csv").exists()


def test_labels_stay_text_and_simulated_data_say_so(tmp_path, drawn):
    states, formula = np.arange(12), r"$\bad{$"
    inputs = {"kind": np.where(states % 2, LABEL, "=1+1"), formula: states // 2}
    utility = network_over(inputs, "../<i>x", [LABEL, "=cmd", "c"])
    result = estimate(PROBLEM.replace(actions=["_a", LABEL, formula]), utility, "ufxp", starts=3)
    write_result(replace(result, simulated=True), tmp_path, {"note": LABEL})
    report = (tmp_path / "report.html").read_text()
    assert escape(LABEL) in report and "<b>" not in report and "<i>" not in report
    assert "SIMULATED" in report and report.count("src=") == report.count('src="data:')
    assert {f"kind = {LABEL}", formula} <= set(drawn[0])
    charts = re.findall("<svg.*?</svg>", report)
    assert all("SIMULATED" in chart for chart in charts)
    assert all(f">{escape(label[:16])}" in charts[0] for label in ("_a", LABEL, formula))
    assert all(any("SIMULATED" in text for text in figure) for figure in drawn)
    table = pd.read_csv(tmp_path / "i_x.csv")
    assert set(table["kind"]) == {LABEL, "'=1+1"} and table["simulated"].all()
    assert list(pd.read_csv(tmp_path / "parameters.csv")["name"]) == [LABEL, "'=cmd", "c"]


@given(
    st.lists(st.text() | st.sampled_from(["a", "A", "a_ensemble", "starts", "a_2"]), unique=True)
)
def test_file_names_are_safe_and_distinct(names):
    stems = [stem.casefold() for stem in file_stems(names).values()]
    files = ["parameters", "starts", *stems, *(f"{stem}_ensemble" for stem in stems)]
    assert len(set(files)) == len(files) == 2 + 2 * len(names)
    assert not any(set(stem) & set("./\\:\0") for stem in stems)


@pytest.mark.parametrize(
    ("inputs", "shown"),
    [
        ({"age": range(12)}, "age"),
        ({"brand": list("xyz") * 4}, "y"),
        ({"a": range(12), "b": list("abcdefghijkl")}, "cost, at 9 of the 12 values of b"),
        ({"a": [0, 1] * 6, "b": [0, 0, 1, 1] * 3, "c": list("pq") * 6, "d": range(12)}, "b = 1"),
    ],
)
def test_figures_suit_any_inputs(inputs, shown, drawn):
    result = estimate(
        PROBLEM, network_over(inputs), "ufxp", {"name": "lm", "tolerance": 1}, starts=3
    )
    for figure in (function_figure, ensemble_figure):
        assert figure(result, result.layout.functions[0]).startswith(b"\x89PNG")
    assert shown in drawn[0]


@pytest.mark.parametrize("name", ["identity", "report.html", "checkpoint.ckpt", "results.json"])
def test_full_disk_leaves_earlier_results_whole(tmp_path, monkeypatch, name):
    def contents():
        return {file: (tmp_path / file).read_bytes() for file in record(tmp_path)["files"]}

    def move(source, target, move=os.replace):
        if str(target).endswith(name):
            raise OSError(errno.ENOSPC, "No space left on device")
        move(source, target)

    estimate(PROBLEM, MODEL.utility, "ufxp", run_dir=tmp_path)
    before = contents(), record(tmp_path)
    monkeypatch.setattr(os, "replace", move)
    with pytest.raises(OSError, match="No space"):
        estimate(MODEL.sample(seed=1), MODEL.utility, "ufxp", run_dir=tmp_path)
    assert (contents(), record(tmp_path)) == before


def interrupt(folder, monkeypatch, step, *arguments, **options):
    steps = watch_steps(monkeypatch, {step: lambda: signal.raise_signal(signal.SIGINT)})
    with pytest.raises(KeyboardInterrupt):
        estimate(PROBLEM, *arguments, run_dir=folder, **options)
    return steps


@pytest.mark.parametrize(
    ("estimator", "optimizer"),
    [("iterated", "lm"), ("oufxp", "lbfgs"), ("ufxp", "adam"), ("ufxp", "trust"), ("nfxp", "lm")],
)
def test_ctrl_c_loses_no_step(tmp_path, monkeypatch, estimator, optimizer):
    arguments = MODEL.network(hidden=(2,)), estimator, {"name": optimizer, "max_iterations": 25}
    with monkeypatch.context() as patch:
        whole = watch_steps(patch)
        expected = estimate(PROBLEM, *arguments, starts=2, progress=True)
    handler = signal.getsignal(signal.SIGINT)
    steps = interrupt(tmp_path, monkeypatch, len(whole) - 3, *arguments, starts=2)
    assert signal.getsignal(signal.SIGINT) is handler
    result = estimate(PROBLEM, *arguments, starts=2, run_dir=tmp_path)
    assert steps == whole and result.iterations == expected.iterations
    if estimator == "nfxp":  # its inner solves begin cold again
        torch.testing.assert_close(result.cells, expected.cells)
        assert result.fixed_points["workload"] >= expected.fixed_points["workload"]
    else:
        assert torch.equal(result.cells, expected.cells)
        assert result.fixed_points == expected.fixed_points


@pytest.mark.parametrize("change", ["data", "utility", "damage"])
def test_saved_work_is_not_used_unless_it_fits(tmp_path, monkeypatch, change):
    interrupt(tmp_path, monkeypatch, 5, MODEL.network(), "ufxp", starts=1)
    problem = MODEL.sample(seed=1) if change == "data" else PROBLEM
    utility = MODEL.network("tanh" if change == "utility" else "softplus")
    if change == "damage":
        next(tmp_path.rglob("*.ckpt")).write_bytes(b"cut short")
    result = estimate(problem, utility, "ufxp", starts=1, run_dir=tmp_path)
    assert torch.equal(result.cells, estimate(problem, utility, "ufxp", starts=1).cells)


def test_a_folder_serves_one_run_at_a_time(tmp_path):

    with RunFolder(tmp_path).locked(), ThreadPoolExecutor() as pool:
        second = pool.submit(estimate, PROBLEM, MODEL.utility, run_dir=tmp_path)
        assert isinstance(second.exception(), InputError)


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_is_a_bar_in_a_terminal_and_few_lines_in_a_log(capsys, monkeypatch, terminal):
    monkeypatch.setattr("sys.stderr.isatty", lambda: terminal)
    progress = Progress()
    for number in range(50):
        progress.announce(f"Solving round {number}")
        progress.advance(f"round {number}", 1, 4, 1, 2.5)
    progress.close()
    out, err = capsys.readouterr()
    assert not out and "1/4 starts finished" in err and "loss 2.5" in err
    assert ("\r" in err, err.count("\n")) == ((True, 0) if terminal else (False, 2))


@pytest.mark.parametrize("name", ["parameters.csv", "results.json", "starts.csv"])
def test_a_users_own_file_is_never_written_over(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match=f"{name} was not written by a run"):
        estimate(PROBLEM, MODEL.utility, "ufxp", run_dir=tmp_path)
    assert (tmp_path / name).read_text() == "mine"
    (tmp_path / name).unlink()
    assert estimate(PROBLEM, MODEL.utility, "ufxp", run_dir=tmp_path).converged
