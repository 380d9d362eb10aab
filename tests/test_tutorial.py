"""The tutorial, run as a reader would, with its output checked."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest

from ddc_lightning.cli import main
from tests.conftest import ROOT

NUMBER = re.compile(r"-?\d[\d,]*\.?\d*")


def blocks():
    text = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
    return re.findall(r"^```(\w+)\n(.*?)^```$", text, re.DOTALL | re.MULTILINE)


def carry_out(language, text, monkeypatch):
    if language == "yaml":
        Path(text.split()[1]).write_text(text)
    elif language == "python":
        exec(text, {})
    for command in text.replace("\\\n", "").splitlines() if language == "sh" else ():
        program, *arguments = shlex.split(command)
        monkeypatch.setattr(sys, "argv", arguments)
        try:
            main() if program == "./run" else runpy.run_path(
                str(ROOT / arguments[0]), {}, "__main__"
            )
        except SystemExit as end:
            assert not end.code, command


def agree(quoted, printed):
    """The words are the same, and the numbers to within one in the last digit quoted."""
    if NUMBER.sub("#", quoted).split() != NUMBER.sub("#", printed).split():
        return False
    pairs = zip(*(NUMBER.findall(line.replace(",", "")) for line in (quoted, printed)), strict=True)
    return all(
        abs(float(a) - float(b)) <= 1.01 * ("." in a) * 10.0 ** -len(a.partition(".")[2])
        for a, b in pairs
    )


@pytest.mark.filterwarnings("ignore::ddc_lightning.EstimationWarning")
def test_the_tutorial_prints_what_it_says(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    printed = []
    for language, text in blocks():
        if language == "text":
            for line in filter(None, text.splitlines()):
                assert any(agree(line, each) for each in printed), (line, printed)
        else:
            carry_out(language, text, monkeypatch)
            printed = capsys.readouterr().out.splitlines()
    assert Path("table.tex").exists()
