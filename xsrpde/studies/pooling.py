"""The warning that one map pools the dates or the depths of a long table."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.labelled.observations import Observations
from xsrpde.labelled.row_labels import codes_of, depth_name, joined, words_of
from xsrpde.labelled.separating import rounding, separating_code
from xsrpde.messages import warn
from xsrpde.studies.study import Study

_PART_OF_A_DATE = re.compile(
    r"((sin|cos) ?\d* )?(year|season|month|week|day|day of year|doy|yday|hour)( (sin|cos) ?\d*)?"
)
_ONE_MOMENT = np.timedelta64(1, "h")  # reports for one hour, or the pixels of one image
_SLICES_LOOKED_AT = 20
_ROWS_LOOKED_AT = 100_000


def check_pooling(
    observations: Observations, study: Study, date: Hashable | None, units: xr.Variable | None
) -> None:
    """`date` names the dates of the rows, and `units` are a mixed model's codes for them."""
    depth = depth_name(observations.data, observations.variable, study.sites, date)
    has_calendar = any(_PART_OF_A_DATE.fullmatch(words_of(name)) for name in study.covariates)
    candidates = {"dates": None if has_calendar else date, "depths or heights": depth}
    pooled = {
        noun: name
        for noun, name in candidates.items()
        if name is not None and _is_pooled(observations.data.variables[name], name, study, units)
    }
    if not pooled:
        return

    what = " and ".join(f"the {noun} in {name!r}" for noun, name in pooled.items())
    code = "; ".join(separating_code(observations, name) for name in pooled.values())
    message = (
        f"The observations of {study.name!r} differ in {what}, which are pooled into one map. "
        f"For a map of each, run this before the fit: `{code}`."
    )
    if list(pooled) == ["dates"] and not rounding(observations.data[date]):
        message += f" For a table, `open_stations(table, time={date!r})` separates them too."
    warn(f"{message} To pool them on purpose, drop the variable, or add a covariate for it.")


def _is_pooled(
    variable: xr.Variable, name: Hashable, study: Study, units: xr.Variable | None
) -> bool:
    if name in study.covariates:
        return False
    values = np.asarray(variable.values)
    labels = codes_of(values)
    present = _present(study) & (labels >= 0)
    if not any(_differ(values[rows], labels[rows]) for rows in present):
        return False

    used = np.flatnonzero(present.any(axis=0))
    used = used[:: max(len(used) // _ROWS_LOOKED_AT, 1)]
    x = study.site_x.values[used]
    y = study.site_y.values[used]
    places = joined(codes_of(x), codes_of(y))
    for term, is_categorical in _terms(study, units):
        if term.dims != variable.dims or term.chunks is not None:
            continue
        if _accounts_for(term.values[used], is_categorical, values[used], places):
            return False
    return True


def _present(study: Study) -> Array:
    """(slice, row): which rows have a value, in some of the slices."""
    on_the_mesh = study.site_x.notnull().values
    if study.response.chunks is not None:
        return on_the_mesh[None]
    return ~np.isnan(some_slices(study)) & on_the_mesh


def some_slices(study: Study) -> Array:
    """(slice, row): the response in a few slices, from the first to the last."""
    values = study.response.transpose(*study.slices, *study.points).values
    if not study.slices:
        return values[None]
    chosen = np.unique(np.linspace(0, study.n_slices - 1, _SLICES_LOOKED_AT).astype(int))
    return values[np.unravel_index(chosen, values.shape[:-1])]


def _differ(values: Array, labels: Array) -> bool:
    if not len(labels):
        return False
    if values.dtype.kind == "M":
        return bool(np.ptp(values) > _ONE_MOMENT)
    return bool(np.ptp(labels) > 0)


def _terms(study: Study, units: xr.Variable | None) -> list[tuple[xr.Variable, bool]]:
    """All that the model has beside its field, and whether each is categorical."""
    terms = [
        (values, study.coding.levels_of(name) is not None)
        for name, values in study.covariates.items()
    ]
    if "offset" in study.extras:
        terms.append((study.extras["offset"], False))
    if units is not None:
        terms.append((units, True))
    return terms


def _accounts_for(term: Array, is_categorical: bool, values: Array, places: Array) -> bool:
    """Whether a term of the model was made from the labels, as a season or a log of the depth."""
    known = ~np.isnan(term)
    term = term[known]
    values = values[known]
    levels = codes_of(term)
    if not len(levels) or levels.max() == 0:
        return False
    labels = codes_of(values)
    n_labels = labels.max() + 1
    n_pairs = joined(labels, levels).max() + 1
    if is_categorical and n_pairs == levels.max() + 1:  # each level has one label
        return True
    if n_pairs > n_labels:
        return False

    # Each label has one value of the term. If labels are not shared, that holds for any term.
    n_visits = joined(labels, places[known]).max() + 1
    if n_visits >= 2 * n_labels:
        return True
    if values.dtype.kind not in "iufMm":
        values = values.astype(str)
    in_order = pd.Index(term[np.argsort(values)])
    return in_order.is_monotonic_increasing or in_order.is_monotonic_decreasing
