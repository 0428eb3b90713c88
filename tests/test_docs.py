"""The manual and the examples run, and the manual keeps its own rules.

Those that build or run the manual need `pytest -m docs`.
"""

import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]
ABBREVIATIONS = {
    "PDE": "partial differential equation",
    "REML": "restricted maximum likelihood",
    "GCV": "generalized cross-validation",
    "RMSE": "root mean square error",
    "CRPS": "continuous ranked probability score",
    "CRS": "coordinate reference system",
    "CF": "climate and forecast",
    "EOF": "empirical orthogonal function",
    "FFT": "fast fourier transform",
    "MISE": "mean integrated squared error",
}


@pytest.mark.docs
def test_the_manual_builds_and_all_its_code_runs_with_no_warning(tmp_path):
    made = shutil.ignore_patterns("_build", "_figures", "gallery")
    for name in ("docs", "examples"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=made)
    shutil.copy(ROOT / "CHANGELOG.md", tmp_path)
    command = [sys.executable, "-m", "sphinx", "-W", "--quiet", "docs", "site"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-5000:]
    examples = {path.stem for path in ROOT.glob("examples/plot_*.py")}
    assert {path.stem for path in tmp_path.glob("site/**/*.ipynb")} == examples


@pytest.mark.docs
def test_the_readmes_code_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1], {})
    assert (tmp_path / "map.tif").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_spells_out_each_abbreviation_by_its_first_use(page):
    code = r"```.*?```|`[^`]*`|<!--.*?-->"
    prose = " ".join(re.sub(code, "", page.read_text(), flags=re.DOTALL).split())
    for short, words in ABBREVIATIONS.items():
        if first := re.search(rf"\b{short}s?\b", prose):
            assert words in prose[: first.end() + 120].lower(), short


def test_the_quickstart(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(ROOT / "examples" / "quickstart.py")
    assert float(re.search(r"left out: ([\d.]+) m", capsys.readouterr().out)[1]) < 60
    assert {path.name for path in tmp_path.iterdir()} == {"quickstart.png", "quickstart.tif"}


@pytest.mark.docs
def test_the_swiss_example(shared, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["", str(shared / "data" / "swiss_rainfall")])
    runpy.run_path(ROOT / "examples" / "swiss_rainfall.py")
    assert "angle 52°" in capsys.readouterr().out
