"""The manual, the notebooks and the examples run.

These are slow, so they run with `pytest -m docs`.
"""

import json
import re
import runpy
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("examples/*.ipynb"))
# A block that needs a cluster or data from outside has a comment on the line before it.
BLOCK = re.compile(r"(<!-- not run.*-->\n)?```python\n((?s:.*?))```")


def blocks(page):
    return [code for skipped, code in BLOCK.findall(page.read_text()) if not skipped]


@pytest.mark.docs
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in blocks(page):
        exec(compile(code, page.name, "exec"), names)
    assert "xsrpde" in names


@pytest.mark.docs
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebooks_run_and_print_no_warning(path, tmp_path):
    import nbformat
    from nbclient import NotebookClient

    done = NotebookClient(
        nbformat.read(path, 4), resources={"metadata": {"path": tmp_path}}, timeout=600
    ).execute()
    outputs = [output for cell in done.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [output.text for output in outputs if "Warning" in output.get("text", "")]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebooks_hold_no_outputs(path):
    assert not any(cell.get("outputs") for cell in json.loads(path.read_text())["cells"])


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
