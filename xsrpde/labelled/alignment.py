"""Matching one object's labels to another's, so that nothing is paired by position."""

from collections.abc import Hashable, Iterable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.labelled.zones import index_in_utc, labels_in_utc, values_in_utc
from xsrpde.messages import listing, warn

_ROUNDING = 1e-6  # of the largest label; single precision loses a tenth of that


def positions(own: pd.Index, labels: Array) -> Array:
    """Where each label is in `own`, or -1. Floats may differ by rounding, and times by zone."""
    own = index_in_utc(own)
    labels = labels_in_utc(labels)
    if len(own) == len(labels) and (own == labels).all():
        return np.arange(len(own))
    if not own.is_unique:
        return np.full(len(labels), -1)
    kinds = {own.dtype.kind, labels.dtype.kind}
    may_be_rounded = "f" in kinds and kinds <= set("iuf")
    if may_be_rounded and not own.hasnans:
        return _positions_within_rounding(own, labels)
    return own.get_indexer(pd.Index(labels))


def _positions_within_rounding(own: pd.Index, labels: Array) -> Array:
    order = np.argsort(own)
    ordered = own.to_numpy(float)[order]
    rounding = _ROUNDING * np.abs(ordered).max()
    smallest_step = np.diff(ordered).min(initial=np.inf)
    # However large the labels are, one must never be taken for its neighbour.
    tolerance = min(rounding, smallest_step / 4)
    wanted = pd.Index(labels, float)
    nearest = pd.Index(ordered).get_indexer(wanted, method="nearest", tolerance=tolerance)
    return np.where(nearest >= 0, order[nearest], -1)


def _in_order(found: Array, own: pd.Index) -> bool:
    """Whether selecting these positions would change nothing."""
    return np.array_equal(found, np.arange(len(own)))


def aligned_along(
    values: xr.Variable,
    dim: Hashable,
    own: pd.Index | None,
    data: xr.Dataset | xr.Coordinates,
    slices: Mapping[Hashable, int],
    what: str,
) -> xr.Variable:
    """`values`, whose labels along `dim` are `own`, at the labels that `data` has there."""
    if own is None or dim not in data.variables:
        # One side has no labels, so only the lengths can be compared.
        if dim in slices and values.sizes[dim] != slices[dim]:
            raise ValueError(
                f"The {what} has {values.sizes[dim]} steps of {dim!r}, "
                f"but the fit has {slices[dim]}."
            )
        return values

    wanted = data[dim]
    labels = np.atleast_1d(values_in_utc(wanted))
    found = positions(own, labels)
    if (found < 0).any():
        lacking = labels[found.argmin()]
        raise ValueError(f"The {what} must have each {dim!r} of the fit once, but lacks {lacking}.")
    if wanted.ndim == 0:  # one slice was selected from the fit, so the dimension goes
        return values.isel({dim: found[0]})
    if _in_order(found, own):
        return values
    return values.isel({dim: found})


def on_labels_of(data: xr.Dataset, array: xr.DataArray, role: str) -> xr.Variable:
    """The array at the data's labels. Where it lacks one it is NaN, with a warning."""
    values = array.variable
    shared_dims = [dim for dim in array.dims if dim in data.dims]
    for dim in shared_dims:
        if dim in array.indexes and dim in data.indexes:
            values = _reindexed(values, dim, array.indexes[dim], values_in_utc(data[dim]), role)
        elif array.sizes[dim] != data.sizes[dim]:
            raise ValueError(
                f"{role} does not line up with the data: it has {array.sizes[dim]:,} steps of "
                f"{dim!r}, and the data has {data.sizes[dim]:,}. Give both the same labels."
            )
    return values


def _reindexed(
    values: xr.Variable, dim: Hashable, own: pd.Index, labels: Array, role: str
) -> xr.Variable:
    found = positions(own, labels)
    if _in_order(found, own):
        return values
    # A label that is lacking takes the first value here, and is masked below.
    values = values.isel({dim: np.maximum(found, 0)})
    lacking = labels[found < 0]
    if len(lacking) == 0:
        return values

    fault = f"{role} must have each {dim!r} of the data once, but lacks {listing(lacking, 3)}."
    if len(lacking) == len(labels):
        raise ValueError(f"{fault} Give both the same labels.")
    warn(f"{fault} The observations there are left out.")
    return values.where(xr.Variable(dim, found >= 0))


def check_same_slice(
    source: object, dims: Iterable[Hashable], fitted: xr.Dataset, what: str
) -> None:
    """Along `dims`, values that were selected at one slice may not stand for another."""
    coords = getattr(source, "coords", {})  # a path has none
    for dim in dims:
        was_selected = dim in coords and coords[dim].ndim == 0
        if not was_selected or dim not in fitted.variables:
            continue
        selected = values_in_utc(coords[dim])
        labels = np.atleast_1d(values_in_utc(fitted[dim]))
        differs = positions(pd.Index(np.atleast_1d(selected)), labels) < 0
        if differs.any():
            raise ValueError(
                f"The {what} is that of {dim} {selected}, but the map is for {labels[differs][0]}. "
                f"Select the same {dim!r} from both; or, to use these values anyway, "
                f"call drop_vars({dim!r}) on them."
            )
