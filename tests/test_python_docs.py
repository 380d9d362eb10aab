import re
import subprocess
import sys
from pathlib import Path

import pytest

import ddc_lightning

ROOT = Path(__file__).resolve().parents[1]


def test_the_python_page_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.S):
        exec(block, scope)
    assert scope["result"].parameters.loc["repair", "estimate"] == pytest.approx(3, abs=0.2)
    assert scope["fitted"].converged
    assert scope["trained"].power.item() == pytest.approx(1, abs=0.3)


def test_the_lightning_page_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / "docs/lightning.md").read_text(), re.S):
        exec(block, scope)
    assert scope["module"].result.converged
    assert scope["module"].result.parameters.equals(scope["result"].parameters)


def test_every_exported_name_exists_and_importing_the_package_is_light():
    assert all(getattr(ddc_lightning, name) for name in ddc_lightning.__all__)
    check = "import sys, ddc_lightning; sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", check], check=True, cwd=ROOT)


@pytest.mark.parametrize("page", ["README.md", *(f"docs/{p.name}" for p in ROOT.glob("docs/*.md"))])
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", (ROOT / page).read_text()):
        path = (ROOT / page).parent / target if target else ROOT / page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
