"""One slice of a stack, as the passes over the stack see it."""

from dataclasses import dataclass, replace

import numpy as np

from xsrpde.arrays import Array, row
from xsrpde.models.anomalies.core.priors import Field
from xsrpde.models.anomalies.core.smoothers import Levelled, smoother_for
from xsrpde.regression.problem import Batch
from xsrpde.regression.status import Status

_FEWEST_ALIKE = 5  # values, that make a slice constant. Fewer may agree by chance


@dataclass(frozen=True)
class Slice:
    """Its arrays have a row for each observation that it has."""

    status: Status
    rows: Array  # among the task's points
    site: Array
    design: Array
    response: Array
    weights: Array

    @property
    def is_usable(self) -> bool:
        return self.status == Status.OK

    def centred_columns(self) -> Array:
        """`[W, z]`. The level takes up their means in any case, so this only saves digits."""
        columns = np.column_stack([self.design, self.response])
        columns = columns - columns[0]  # so that a constant column is exactly 0
        return columns - self.weights @ columns / self.weights.sum()

    def anomaly(self, field: Field) -> Levelled:
        return Levelled(smoother_for(field, self.site, self.weights), len(self.site))

    def where(self, kept: Array) -> "Slice":
        names = ("rows", "site", "design", "response", "weights")
        return replace(self, **{name: getattr(self, name)[kept] for name in names})


def slices_of(arrays: dict[str, Array]) -> list[Slice]:
    """From a task's arrays: those of a `Batch`, and the number of each point's `site`."""
    batch = Batch.among(arrays)
    slices = []
    for index in range(len(batch)):
        rows = np.flatnonzero(row(batch.present, index))
        own = (row(arrays[name], index)[rows] for name in ("site", "design", "response", "weights"))
        site, design, response, weights = own
        status = _status(response, arrays["is_working"].item())
        status = Status.INVALID_VALUES if row(batch.invalid, index) else status
        slices.append(Slice(status, rows, site, design, response.astype(float), weights))
    return slices


def _status(response: Array, is_working: bool) -> Status:
    if not len(response):
        return Status.EMPTY
    is_dry = len(response) >= _FEWEST_ALIKE and np.ptp(response) == 0
    return Status.CONSTANT if is_dry and not is_working else Status.OK


def add_rows(total: Array, site: Array, values: Array) -> None:
    """Add each observation's row to its site's."""
    if _are_distinct(site):
        total[site] += values
    else:
        np.add.at(total, site, values)


def add_pairs(total: Array, site: Array, values: Array) -> None:
    """Add the entry for each pair of observations to that of their sites."""
    places = site[:, None] * len(total) + site
    np.add.at(total.reshape(-1), places.ravel(), values.ravel())


def _are_distinct(site: Array) -> bool:
    return bool(np.bincount(site).max() == 1)
