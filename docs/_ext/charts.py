"""Figures of the tables in evidence.md, so that each measured number is written once."""

import re
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

_EVIDENCE = Path(__file__).parents[1] / "evidence.md"
_MARKERS = "os^Dv<>"
_ROW_HEIGHT = 0.32  # inches


def _table(heading: str, position: int) -> pd.DataFrame:
    """The table at that position, counting from the heading."""
    section = _EVIDENCE.read_text().split(f"# {heading}\n")[1]
    tables = [part for part in section.split("\n\n") if part.startswith("|")]
    lines = takewhile(lambda line: line.startswith("|"), tables[position].splitlines())
    header, _, *rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in lines)
    return pd.DataFrame(rows, columns=header)


def _first_number(cell: str) -> float:
    found = re.search(r"\d[\d.]*", cell)
    return float(found[0]) if found else np.nan


def dots(
    heading: str,
    label: str,
    columns: Sequence[str],
    *,
    aim: float | None = None,
    position: int = 0,
    named_by: int = 1,
    rows: slice = slice(None),
) -> str:
    """A line for each row, named by its first cells, with a dot for each of the columns."""
    table = _table(heading, position)[rows]
    names = table.iloc[:, :named_by].agg(", ".join, axis=1).str.replace("`", "")
    places = np.arange(len(table))
    _, ax = plt.subplots(figsize=(8, 1.1 + _ROW_HEIGHT * len(table)), layout="constrained")
    for column, marker in zip(columns, _MARKERS, strict=False):
        values = table[column].map(_first_number)
        # A heading's brackets name the bracketed numbers, which are not drawn.
        name = column.replace("`", "").split(" (")[0]
        ax.plot(values, places, marker, alpha=0.8, label=name)
    if aim is not None:
        ax.axvline(aim, color="0.3", linestyle="--", linewidth=0.8)
    ax.set_yticks(places, names)
    ax.set(xlabel=label, ylim=(len(table) - 0.5, -0.5))
    ax.grid(axis="y", color="0.92")
    if len(columns) > 1:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return f"{heading}: {label}"
