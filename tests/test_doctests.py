import doctest
import re

import pytest

import ddc_lightning
from tests.conftest import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::ddc_lightning.EstimationWarning")
EXPORTED = {name: getattr(ddc_lightning, name) for name in ddc_lightning.__all__}


@pytest.mark.parametrize("name", [x for x in EXPORTED if ">>>" in (EXPORTED[x].__doc__ or "")])
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for example in doctest.DocTestFinder().find(EXPORTED[name]):
        runner.run(example)
    assert runner.tries and not runner.failures


def test_the_reference_lists_every_exported_name():
    listed = re.findall(r"^::: (\S+)", (ROOT / "docs/api.md").read_text(encoding="utf-8"), re.M)
    assert {f"{x.__module__}.{name}" for name, x in EXPORTED.items()} <= set(listed)
