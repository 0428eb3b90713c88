"""Which observations of a study are at one site, and which were made on one occasion."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.inference.choice import SITE
from xsrpde.inference.repeats import site_numbers, sites_repeat
from xsrpde.labelled.row_labels import date_name
from xsrpde.messages import warn
from xsrpde.studies.study import Study


def occasions(study: Study) -> Array | None:
    """The rank of each row's date, if the observations are a long table that has dates."""
    name = date_name(study.coords.assign(observed=study.response), study.response, study.sites)
    if name is None:
        return None
    dates = np.asarray(study.coords[name].values)
    try:
        return pd.factorize(dates, sort=True)[0]
    except TypeError:  # labels that have no order
        return pd.factorize(dates)[0]


def stations_repeat(study: Study, along: tuple[Hashable, ...] = ()) -> bool:
    """Whether one model has many observations at sites that it has already seen.

    `along` are the dimensions of the slices that a model takes together, such as its times.
    """
    if not along and study.sites.is_grid:
        return False
    seen = study.site_x.notnull() if study.response.chunks else study.present
    independent = [dim for dim in seen.dims if dim in study.slices and dim not in along]
    if not along and len(study.slices) and not study.response.chunks:
        # The rows of a table may each belong to one slice, so look at the fullest.
        counts = seen.sum(list(study.points))
        fullest = np.unravel_index(counts.values.argmax(), counts.shape)
        seen = seen.isel(dict(zip(counts.dims, fullest, strict=True)))
    else:
        seen = seen.any(independent)
    sizes = {**{dim: study.slices[dim] for dim in along}, **study.points}
    x, y = (_flat(axis, sizes) for axis in (study.site_x, study.site_y))
    used = _flat(seen, sizes)
    return sites_repeat(site_numbers(x[used], y[used]))


def _flat(variable: xr.Variable, sizes: dict[Hashable, int]) -> Array:
    return variable.set_dims(sizes).values.ravel()


def warn_if_sites_repeat(study: Study, method: str, along: tuple[Hashable, ...] = ()) -> None:
    if stations_repeat(study, along):
        warn(
            f"The same sites are observed again and again, and method={method!r} takes each visit "
            "for new evidence. If sites keep offsets of their own, its p-values are far too small. "
            f"Leave method= out, which gives {SITE!r}."
        )
