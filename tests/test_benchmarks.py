"""The benchmarks are not run here, but they must keep up with the private modules that they use."""

import importlib
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "benchmarks"
SCRIPTS = sorted(path.stem for path in FOLDER.glob("*.py"))


@pytest.fixture(autouse=True)
def _on_the_path(monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_script_imports_and_is_listed(name):
    script = importlib.import_module(name)
    assert Path(script.__file__).parent == FOLDER
    assert f"`{name}.py`" in (FOLDER / "README.md").read_text()


def test_an_unknown_section_fails(monkeypatch):
    def nodes():
        raise AssertionError("a section ran")

    monkeypatch.setattr("sys.argv", ["speed.py", "nodes", "nods"])
    with pytest.raises(SystemExit, match="no section 'nods'. Choose from nodes"):
        importlib.import_module("common").run([nodes])
