"""Reading the categories of a lazy variable, one chunk at a time.

Only its distinct values come into memory. They are read as any variable is, and the codes that they
get are looked up lazily.
"""

import numpy as np
import pandas as pd
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.labelled.values import as_codes

_FEW_VALUES = 1_000_000  # one chunk with no more than this is simply loaded
_NUMBERS_OR_BOOLEANS = "iufb"  # NumPy's `dtype.kind`


def is_read_in_chunks(variable: xr.Variable) -> bool:
    if variable.chunks is None:
        return False
    return variable.size > _FEW_VALUES or any(len(lengths) > 1 for lengths in variable.chunks)


def distinct_values(variable: xr.Variable) -> xr.Variable:
    """Each value of a lazy variable once, in memory, with the attributes that say what it means."""
    one_each = tuple((1,) * len(lengths) for lengths in variable.data.chunks)
    meta = np.empty((0,) * variable.ndim, object)
    of_chunks = variable.data.map_blocks(_boxed_distinct, chunks=one_each, meta=meta).compute()
    distinct = pd.unique(np.concatenate(list(np.ravel(of_chunks))))
    return xr.Variable("value", distinct, variable.attrs, variable.encoding)


def _boxed_distinct(chunk: Array) -> Array:
    """The chunk's distinct values as one element, because Dask must know each result's shape."""
    box = np.empty(1, object)
    box[0] = pd.unique(_hashable(chunk))
    return box.reshape((1,) * np.ndim(chunk))


def _hashable(chunk: Array) -> Array:
    """Flat, and of a type that pandas' hash tables take."""
    values = np.ravel(chunk)
    if values.dtype.kind in _NUMBERS_OR_BOOLEANS + "mM":
        return values.astype(values.dtype.newbyteorder("="), copy=False)
    return values.astype(object, copy=False)


def lazy_codes(variable: xr.Variable, distinct: xr.Variable) -> tuple[xr.Variable, tuple[str, ...]]:
    """What `as_codes` gives, but lazy. `distinct` are the variable's `distinct_values`."""
    codes, levels = as_codes(distinct)
    present = ~pd.isna(distinct.values)
    tables = {"keys": distinct.values[present], "codes": codes.values[present]}
    meta = np.empty((0,) * variable.ndim)
    coded = variable.data.map_blocks(_coded, meta=meta, **tables)
    return xr.Variable(variable.dims, coded), levels


def _coded(chunk: Array, keys: Array, codes: Array) -> Array:
    positions = pd.Index(keys, dtype=keys.dtype).get_indexer(_hashable(chunk))
    lookup = np.append(codes, np.nan)  # the last is for a missing value, whose position is -1
    return lookup[positions].reshape(np.shape(chunk))
