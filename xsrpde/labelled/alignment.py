"""Matching one object's labels to another's, so that nothing is paired by position."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.messages import listing, warn

_ROUNDING = 1e-6  # of the largest label; single precision loses a tenth of that


def positions(own: pd.Index, labels: Array) -> Array:
    """Where each label is in `own`, or -1. Floats may differ by rounding."""
    if len(own) == len(labels) and (own == labels).all():
        return np.arange(len(own))
    if not own.is_unique:
        return np.full(len(labels), -1)
    if {own.dtype.kind, labels.dtype.kind} - set("iu") != {"f"} or own.hasnans:
        return own.get_indexer(pd.Index(labels))
    order = np.argsort(own)
    ordered = own.to_numpy(float)[order]
    slack = min(_ROUNDING * np.abs(ordered).max(), np.diff(ordered).min(initial=np.inf) / 4)
    at = pd.Index(ordered).get_indexer(pd.Index(labels, float), method="nearest", tolerance=slack)
    return np.where(at >= 0, order[at], -1)


def aligned_along(
    values: xr.Variable,
    dim: Hashable,
    own: Any,
    data: Any,
    slices: Mapping[Hashable, int],
    what: str,
) -> xr.Variable:
    """`values`, whose labels along `dim` are `own`, at the labels that `data` has there."""
    wanted = data[dim] if dim in data.variables else None
    if wanted is None or own is None:
        if dim in slices and values.sizes[dim] != slices[dim]:
            raise ValueError(
                f"The {what} has {values.sizes[dim]} steps of {dim!r}, but the fit has {slices[dim]}."
            )
        return values
    labels = np.atleast_1d(wanted.values)
    if ((at := positions(own, labels)) < 0).any():
        raise ValueError(
            f"The {what} must have each {dim!r} of the fit once, but lacks {labels[at.argmin()]}."
        )
    return (
        values
        if wanted.ndim and _in_order(at, own)
        else values.isel({dim: at if wanted.ndim else at[0]})
    )


def _in_order(at: Array, own: pd.Index) -> bool:
    return np.array_equal(at, np.arange(len(own)))


def on_labels_of(data: xr.Dataset, array: xr.DataArray, role: str) -> xr.Variable:
    """The array at the data's labels. Where it lacks one it is NaN, with a warning."""
    values = array.variable
    for dim in (dim for dim in array.dims if dim in data.dims):
        if dim not in array.indexes or dim not in data.indexes:
            if array.sizes[dim] != data.sizes[dim]:
                raise ValueError(
                    f"{role} does not line up with the data: it has {array.sizes[dim]:,} steps of {dim!r}, and the "
                    f"data has {data.sizes[dim]:,}. Give both the same labels."
                )
        elif not _in_order(
            at := positions(array.indexes[dim], data[dim].values), array.indexes[dim]
        ):
            values = values.isel({dim: np.maximum(at, 0)})
            if len(lacking := data[dim].values[at < 0]):
                lack = f"{role} must have each {dim!r} of the data once, but lacks {listing(lacking, 3)}."
                if len(lacking) == len(at):
                    raise ValueError(f"{lack} Give both the same labels.")
                warn(f"{lack} The observations there are left out.")
                values = values.where(xr.Variable(dim, at >= 0))
    return values


def check_same_slice(source: Any, dims: Iterable[Hashable], fitted: xr.Dataset, what: str) -> None:
    """Values that were selected at one slice may not stand for another, along the `dims` where they vary."""
    coords = getattr(source, "coords", {})
    for dim in (
        dim for dim in dims if dim in coords and not coords[dim].ndim and dim in fitted.variables
    ):
        labels = np.atleast_1d(fitted[dim].values)
        if (other := positions(pd.Index(np.atleast_1d(coords[dim].values)), labels) < 0).any():
            raise ValueError(
                f"The {what} is that of {dim} {coords[dim].values}, but the map is for {labels[other][0]}. Select the "
                f"same {dim!r} from both; or, to use these values anyway, call drop_vars({dim!r}) on them."
            )
