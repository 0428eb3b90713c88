"""Opening raster files, and finding the file behind an array that rioxarray opened."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import rasterio
import xarray as xr
from rasterio.errors import NotGeoreferencedWarning, RasterioIOError

from xsrpde.aliases import FilePath, Labelled


def is_slanted(transform: rasterio.Affine) -> bool:
    """Whether the cells are rotated or sheared."""
    return bool(transform.b or transform.d)


@contextmanager
def opened(path: FilePath) -> Iterator[Labelled]:
    """The file's values, which are read only as far as they are indexed."""
    import rioxarray

    with reader(path) as file:
        # A slanted grid's coordinates are each as large as the whole file.
        has_axes = not is_slanted(file.transform)
    raster = rioxarray.open_rasterio(path, parse_coordinates=has_axes)
    if isinstance(raster, list):
        for part in raster:
            part.close()
        raise ValueError(
            f"{path} holds several grids. Open it with xarray, and pass the variable that you want."
        )
    with raster:
        yield raster


def reader(path: FilePath) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)  # rioxarray says so, if it matters
        return rasterio.open(path)


@contextmanager
def source_file(variable: xr.Variable) -> Iterator[Any]:
    """The file that rioxarray read the variable from. None if there is none, or it has gone."""
    file = None
    if {"source", "rasterio_dtype"} <= variable.encoding.keys():
        try:
            file = reader(variable.encoding["source"])
        except RasterioIOError:
            file = None
    if file is None:
        yield None
        return
    with file:
        yield file
