"""Regular chunks, for tasks and for results.

Zarr needs all chunks along a dimension to be equally long, but for a shorter last one. Inputs often
are not: years have 365 or 366 days, and a selection starts in the middle of a chunk.
"""

import math
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, TypeAlias

import xarray as xr

from xsrpde.parallel.tasks import is_lazy

Chunks: TypeAlias = dict[Hashable, tuple[int, ...]]

_STORED_LAYOUT = ("chunks", "preferred_chunks", "shards", "chunksizes")  # keys of an encoding


def task_chunks(inputs: Iterable[xr.Variable], sizes: Mapping[Any, int], most: int) -> Chunks:
    """Regular chunks like the inputs' own, cut where a block would hold more than `most` elements.

    The last dimension is served first, and each earlier one gets the room that is left.
    """
    lazy = [variable for variable in inputs if is_lazy(variable)]
    chunks = {}
    for dim in reversed(list(sizes)):
        found = _chunks_along(lazy, dim)
        own = found[0] if found else (sizes[dim],)
        length = _part_length(own, most)
        chunks[dim] = _regular(length, sizes[dim])
        most = max(1, most // length)
    return chunks


def _chunks_along(lazy: Iterable[xr.Variable], dim: Hashable) -> list[tuple[int, ...]]:
    return [variable.chunksizes[dim] for variable in lazy if dim in variable.dims]


def _part_length(own: tuple[int, ...], most: int) -> int:
    """The length, of at most `most`, that cuts the longest chunk into few and even parts."""
    longest = max(*own, 1)
    fewest = math.ceil(longest / most)
    if len(own) > 1:
        # A few more parts are worth it if then no task needs two of the input's chunks.
        for count in range(fewest, 2 * fewest):
            if longest % count == 0:
                return longest // count
    return math.ceil(longest / fewest)


def _regular(length: int, size: int) -> tuple[int, ...]:
    from dask.array.core import normalize_chunks

    return normalize_chunks(max(length, 1), (size,))[0]


def storable(result: xr.Dataset) -> xr.Dataset:
    """The result with one regular chunking, and no encoding that is at odds with it.

    A variable that is kept from the input, or derived from it, has the input's chunks until then.
    """
    # Data variables come first, and the tasks' own outputs first among them.
    names = [name for name in (*result.data_vars, *result.coords) if result[name].chunks]
    if not names:
        return result
    result = result.copy()
    lazy = [result.variables[name] for name in names]
    chunks: Chunks = {}
    for variable in lazy:
        chunks.update(_result_chunks(variable, lazy, chunks))
        variable.data = variable.data.rechunk(tuple(chunks[dim] for dim in variable.dims))
        variable.encoding = _lazy_encoding(variable.encoding)
    return result


def _result_chunks(variable: xr.Variable, lazy: list[xr.Variable], settled: Chunks) -> Chunks:
    """The variable's chunks: those that are `settled`, and regular ones along its other axes."""
    import dask
    from dask.array.core import normalize_chunks
    from dask.utils import parse_bytes

    chunks = {}
    for dim, size in variable.sizes.items():
        chunks[dim] = settled.get(dim) or _first_regular(_chunks_along(lazy, dim), size)

    # A raster that came a day at a time now has the tasks' many days, and may need smaller tiles.
    block_bytes = variable.dtype.itemsize * math.prod(own[0] for own in chunks.values())
    if block_bytes <= parse_bytes(dask.config.get("array.chunk-size")):
        return chunks
    wanted = tuple(settled.get(dim, "auto") for dim in variable.dims)
    smaller = normalize_chunks(wanted, variable.shape, dtype=float)
    return dict(zip(variable.dims, smaller, strict=True))


def _first_regular(candidates: list[tuple[int, ...]], size: int) -> tuple[int, ...]:
    """If none is regular, the first one's longest chunk sets the length."""
    for own in candidates:
        if own == _regular(own[0], size):
            return own
    return _regular(max(candidates[0]), size)


def _lazy_encoding(encoding: Mapping[Any, Any]) -> dict[Any, Any]:
    kept = {key: value for key, value in encoding.items() if key not in _STORED_LAYOUT}
    if "dtype" not in kept:  # xarray refuses to write lazy times whose units come with no type
        kept.pop("units", None)
    return kept
