"""Rasters of covariates and coefficients, in any CRS.

A raster is never reprojected. The points at which it is wanted go into its CRS instead.
"""

import os
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from xsrpde.aliases import FilePath, RasterLike, Rasters
from xsrpde.arrays import Array
from xsrpde.geometry.sampling import nearest_cell, sample, stencil
from xsrpde.labelled.alignment import aligned_along
from xsrpde.labelled.coordinates import Sites
from xsrpde.labelled.cropping import cropped
from xsrpde.labelled.crs import grid_mappings, surface_of, transform
from xsrpde.labelled.design import Column
from xsrpde.labelled.frames import as_dataset, as_dataset_of_sites, without_band
from xsrpde.labelled.masks import with_gaps
from xsrpde.labelled.mesh import Mesh
from xsrpde.labelled.raster_files import opened
from xsrpde.labelled.values import check_values
from xsrpde.messages import suggestion

RASTER_DIMS = ("raster_row", "raster_column")


@dataclass(frozen=True)
class Grid:
    """Where a raster's cells are: 1-D axes, or 2-D arrays of shape (row, column)."""

    x: Array
    y: Array
    crs: pyproj.CRS | None

    def sample(
        self, values: Array, xy: Array, crs: pyproj.CRS | None, nearest: bool = False
    ) -> Array:
        """`values` (..., row, column) at points that are in `crs`."""
        cells, weights = stencil(self.x, self.y, surface_of(self.crs), transform(xy, crs, self.crs))
        by_cell = values.reshape(*values.shape[:-2], -1)
        return sample(by_cell, cells, weights, nearest)

    def nearest(self, values: Array, xy: Array, crs: pyproj.CRS | None) -> Array:
        """One slice's `values`, with no smoothing."""
        on_grid = transform(xy, crs, self.crs)
        return nearest_cell(values, self.x, self.y, surface_of(self.crs), on_grid)


@dataclass(frozen=True)
class Raster:
    column: Column  # over RASTER_DIMS, after any dimensions of slices
    grid: Grid
    indexes: Mapping[Hashable, pd.Index]  # the labels of those other dimensions

    @property
    def slices(self) -> dict[Hashable, int]:
        sizes = self.column.values.sizes
        return {dim: size for dim, size in sizes.items() if dim not in RASTER_DIMS}


def raster_of(column: Column, sites: Sites, indexes: Mapping[Hashable, pd.Index]) -> Raster:
    """A variable on a grid, as a raster."""
    slices = {dim: size for dim, size in column.values.sizes.items() if dim not in sites.sizes}
    grid_last = column.values.set_dims({**slices, **sites.sizes})
    values = xr.Variable((*slices, *RASTER_DIMS), grid_last.data)

    x = sites.x
    y = sites.y
    if not sites.is_rectilinear:
        x = x.set_dims(sites.sizes)
        y = y.set_dims(sites.sizes)
    grid = Grid(x.values, y.values, sites.crs)

    slice_indexes = {dim: indexes[dim] for dim in slices if dim in indexes}
    return Raster(Column(values, column.levels), grid, slice_indexes)


def read_raster(
    source: RasterLike | float, name: str, mesh: Mesh, categorical: bool | None = None
) -> Raster:
    """The part of a raster that the mesh needs. No more of a file is read."""
    if isinstance(source, str | os.PathLike):
        with opened(source) as contents:
            return read_raster(contents, name, mesh, categorical)

    what = f"raster {name!r}"
    data, sites = cropped(_as_values(source, name), mesh, what)
    column = Column.read(with_gaps(data["values"], sites, what), name, categorical)
    if column.levels is None and column.values.chunks is None:
        cells = column.values.values
        # An infinite cell may lie outside the boundary. One that is used is reported then.
        check_values(cells[np.isfinite(cells)], name)
    return raster_of(column, sites, data.indexes)


def open_raster(path: FilePath) -> xr.Dataset:
    """A file as a target. Values are read only if they have a name that a covariate could have."""
    with opened(path) as contents:
        is_template = isinstance(contents, xr.DataArray) and contents.name is None
        data, _ = as_dataset_of_sites(contents if is_template else contents.load())
    return data


def is_single_value(source: object) -> bool:
    """A number, or an array with no dimensions, such as a variable's mean."""
    if isinstance(source, xr.DataArray | np.ndarray):
        return source.ndim == 0
    return isinstance(source, int | float | np.generic)


def _as_values(source: object, name: str) -> xr.Dataset:
    """A Dataset whose one variable is called "values"."""
    if isinstance(source, xr.Dataset):
        source = _variable_for(source, name)
    if is_single_value(source):
        raise TypeError(
            f"The raster for {name!r} is a single value. That holds a covariate constant in "
            "`predict` and `aggregate`; here, pass a DataArray with x and y axes, or a path."
        )
    if not isinstance(source, xr.DataArray):
        raise TypeError(
            f"The raster for {name!r} must be a DataArray or a path, not a {type(source).__name__}."
        )
    return without_band(as_dataset(source, "values"))


def _variable_for(data: xr.Dataset, name: str) -> xr.DataArray:
    """The variable of that name, or else the only one, with its CRS."""
    mappings = grid_mappings(data)
    names = [other for other in data.data_vars if other not in mappings]
    if name not in names and len(names) != 1:
        raise ValueError(
            f"The raster for {name!r} has no variable of that name. {suggestion(name, names)}"
        )
    chosen = name if name in names else names[0]
    return data.set_coords(mappings)[chosen]


def check_raster_names(rasters: Rasters | xr.Dataset | None, names: list[str]) -> Rasters:
    """The raster of each covariate that has one. Only a Dataset may hold other things too."""
    if rasters is None:
        return {}
    if not isinstance(rasters, Mapping):
        raise TypeError(
            "rasters must map each covariate's name to its raster, "
            "as in rasters={'elevation': dem}."
        )
    if isinstance(rasters, xr.Dataset):
        return {name: rasters for name in names if name in rasters}
    for name in rasters:
        if name not in names:
            raise ValueError(
                f"rasters has {name!r}, which is not a covariate. {suggestion(name, names)}"
            )
    return rasters


def aligned(
    raster: Raster, name: str, data: xr.Dataset | xr.Coordinates, slices: Mapping[Hashable, int]
) -> Raster:
    """The raster with its slices in the order of the data's."""
    what = f"raster {name!r}"
    values = raster.column.values
    for dim in raster.slices:
        values = aligned_along(values, dim, raster.indexes.get(dim), data, slices, what)
    # Along the data's slices, the data's own labels apply.
    indexes = {dim: index for dim, index in raster.indexes.items() if dim not in slices}
    return Raster(Column(values, raster.column.levels), raster.grid, indexes)
