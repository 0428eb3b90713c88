"""Writing out the lines of Python that give each date or depth of a long table its own slice."""

import math
import re
from collections.abc import Hashable, Iterator

import numpy as np
import xarray as xr

from xsrpde.labelled.features import source_along_samples
from xsrpde.labelled.observations import Observations
from xsrpde.labelled.row_labels import EACH, codes_of

_SAMPLE = 5000  # rows, from which the number of slices is judged
_MOST_SLICES = 500
_ROWS_PER_SLICE = 10
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_ISO_LENGTHS = (10, 7, 4)  # of a day, a month and a year


def separating_code(observations: Observations, name: Hashable) -> str:
    """Statements on the user's Dataset `ds`, which spread the response over a new dimension."""
    labels = observations.data[name]
    source = source_along_samples(observations.given, name)
    known = "label.to_series().dropna()" if labels.isnull().any() else "label"
    response = f"ds[{observations.name!r}]"
    dim = f"{EACH}{name}"
    return (
        f"label = {source}{rounding(labels)}; each = np.unique({known}); "
        f"{response} = {response}.where(label == xr.DataArray(each, {{{dim!r}: each}}))"
    )


def rounding(labels: xr.DataArray) -> str:
    """What to write after the labels, so that each slice has enough rows for a map. May be ""."""
    known = labels[labels.notnull().values]
    sample = known[:: max(known.size // _SAMPLE, 1)].compute()
    most_slices = min(max(known.size / _ROWS_PER_SLICE, 2), _MOST_SLICES)
    chosen = ""
    for code, rounded in _roundings(sample):
        n_slices = codes_of(rounded.values).max() + 1
        if n_slices < 2:
            break
        chosen = code
        if n_slices <= most_slices:
            break
    return chosen


def _roundings(labels: xr.DataArray) -> Iterator[tuple[str, xr.DataArray]]:
    """From the finest to the coarsest, each as code and as its result."""
    yield "", labels
    first = labels.values[0]
    if labels.dtype.kind == "M" or hasattr(first, "calendar"):
        for step in ("h", "6h", "D"):
            yield f".dt.floor({step!r})", labels.dt.floor(step)
        yield ".dt.strftime('%Y-%m')", labels.dt.strftime("%Y-%m")
        yield ".dt.year", labels.dt.year
    elif labels.dtype.kind in "iuf":
        span = float(labels.max()) - float(labels.min())
        if 0 < span < math.inf:
            widest = math.floor(math.log10(span))
            for power in range(widest - 2, widest + 1):
                yield f".round({-power})", labels.copy(data=np.round(labels.values, -power))
    elif isinstance(first, str) and _ISO_DATE.match(first):
        for length in _ISO_LENGTHS:
            yield f".astype(str).str[:{length}]", labels.astype(str).str[:length]
