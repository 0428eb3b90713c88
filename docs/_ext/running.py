"""Runs each page's Python blocks, and puts what they print and draw below them.

The pages stay plain Markdown, so they read well in a clone too. Three comments steer this:

    <!-- not run: why -->      on the line before a block
    <!-- figure: what -->      takes the page's first figure, so that the page opens with it
    <!-- draw: call -->        a figure from `charts` or `drawings`, whose code is not shown
"""

import contextlib
import io
import re
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from sphinx.application import Sphinx

import charts
import drawings

_STEP = re.compile(
    r"(?P<skipped><!-- not run.*-->\n)?```python\n(?P<code>(?s:.*?))```"
    r"|<!-- draw: (?P<call>(?s:.*?)) -->"
)
_OPENING = re.compile(r"<!-- figure: (.*) -->")
_FOLDER = "_figures"


class _Page:
    def __init__(self, root: Path, name: str) -> None:
        self._root = root
        self._name = name
        self._variables: dict[str, object] = {}
        self._count = 0

    def rendered(self, text: str) -> str:
        self._opening = _OPENING.search(text)
        self._first = ""
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            text = _STEP.sub(self._run, text)
        if self._opening and not self._first:
            raise ValueError(f"The page {self._name} opens with a figure, but draws none.")
        return _OPENING.sub(lambda found: f"![{found[1]}]({self._first})", text)

    def _run(self, step: re.Match[str]) -> str:
        if step["call"]:
            caption = eval(step["call"], {"charts": charts, "drawings": drawings})
            return "\n\n".join(f"![{caption}]({path})" for path in self._saved_figures())
        if step["skipped"]:
            return step[0]

        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(step["code"], self._name, "exec"), self._variables)
        paths = self._saved_figures()
        if paths and self._opening and not self._first:
            self._first = paths.pop(0)
        output = [f"```text\n{printed.getvalue()}```"] if printed.getvalue() else []
        images = [f"![What the code above draws]({path})" for path in paths]
        return "\n\n".join([step[0], *output, *images])

    def _saved_figures(self) -> list[str]:
        (self._root / _FOLDER).mkdir(exist_ok=True)
        paths = []
        for number in plt.get_fignums():
            self._count += 1
            paths.append(f"{_FOLDER}/{self._name}_{self._count}.png")
            plt.figure(number).savefig(self._root / paths[-1], dpi=100, bbox_inches="tight")
        plt.close("all")
        return paths


def _on_read(app: Sphinx, name: str, source: list[str]) -> None:
    if (app.srcdir / f"{name}.md").exists():
        source[0] = _Page(app.srcdir, name).rendered(source[0])


def setup(app: Sphinx) -> None:
    plt.switch_backend("agg")
    app.connect("source-read", _on_read)
