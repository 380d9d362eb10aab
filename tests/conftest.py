import itertools
import sys
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

ROOT = Path(__file__).resolve().parents[1]


@pytest.fixture(scope="session")
def shared_data():
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real panels are not in ../shared/data; see docs/data.md for their sources")
    return folder


@pytest.fixture
def run_cli(tmp_path, monkeypatch):
    """Run the command line in this process, from a scratch folder, and return the run folder."""
    from ddc_lightning.cli import main

    monkeypatch.chdir(tmp_path)
    numbers = itertools.count()

    def run(*arguments):
        folder = tmp_path / f"run{next(numbers)}"
        command = [str(argument) for argument in arguments]
        if command[:1] not in (["counterfactual"], ["simulate"]):
            command += [f"hydra.run.dir={folder}", f"hydra.sweep.dir={folder}"]
        monkeypatch.setattr(sys, "argv", ["ddc-train", *command])
        main()
        return folder

    return run


@pytest.fixture
def run_case(run_cli):
    """Run a study of tests/cases, such as "caret" or "orchard/no_anchor", and return its folder."""

    def run(name, *arguments):
        study = ROOT / "tests" / "cases" / (f"{name}.yaml" if "/" in name else f"{name}/study.yaml")
        return run_cli(f"study={study}", *arguments)

    return run
