"""Every example runs at a small size, and so does every Python block of the docs."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if BLOCK.search(page.read_text())]


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
@pytest.mark.filterwarnings("default::torchsparse_bayes.ConvergenceWarning")
def test_example(script, tmp_path, capsys):
    runpy.run_path(str(script))["main"](tmp_path, small=True)
    assert list(tmp_path.glob("*.png"))
    assert not re.search(r"\bnan\b", capsys.readouterr().out)


def test_the_training_script(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "training/own_problem.py"))["main"](2)
    assert list(tmp_path.rglob("net.safetensors"))


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "page"}
    for block in BLOCK.findall(page.read_text()):
        exec(compile(block, str(page), "exec", dont_inherit=True), names)
    assert "tsb" in names
    assert (tmp_path / f"{page.stem}.png").exists() == (f"(pictures/{page.stem}.png)" in page.read_text())
