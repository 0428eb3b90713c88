"""Rasters of covariates and coefficients, in any CRS.

A raster is never reprojected. The points at which it is wanted go into its CRS instead.
"""

import os
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyproj
import shapely
import xarray as xr

from xsrpde.aliases import FilePath, Labelled, RasterLike, Rasters
from xsrpde.arrays import Array
from xsrpde.geometry.polygons import size_of
from xsrpde.geometry.sampling import Axis, nearest_cell, sample, stencil
from xsrpde.labelled.alignment import aligned_along
from xsrpde.labelled.coordinates import Sites, find_sites
from xsrpde.labelled.crs import (
    bounds_of,
    check_adoption,
    extent,
    grid_mappings,
    surface_of,
    transform,
)
from xsrpde.labelled.design import Column
from xsrpde.labelled.frames import as_dataset, without_band
from xsrpde.labelled.mesh import Mesh, region_of
from xsrpde.messages import suggestion

RASTER_DIMS = ("raster_row", "raster_column")
_MARGIN = 2  # cells kept round the domain
_SEGMENTS_ACROSS = 200  # the boundary, whose straight edges bend in the raster's CRS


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

    x, y = sites.x, sites.y
    if not sites.is_rectilinear:
        x = x.set_dims(sites.sizes)
        y = y.set_dims(sites.sizes)
    grid = Grid(x.values, y.values, sites.crs)

    slice_indexes = {dim: indexes[dim] for dim in slices if dim in indexes}
    return Raster(Column(values, column.levels), grid, slice_indexes)


def read_raster(
    source: RasterLike, name: str, mesh: Mesh, categorical: bool | None = None
) -> Raster:
    """The part of a raster that the mesh needs."""
    what = f"raster {name!r}"
    data = _open(source, name)
    sites = find_sites(data, data.variables["values"], what=what)
    if not sites.is_grid or min(sites.sizes.values()) < 2:
        raise ValueError(
            f"The {what} is not a grid of at least 2 x 2 cells. Pass a DataArray with x and y axes."
        )

    domain_bounds = region_of(mesh).polygon.bounds
    if sites.crs is None:
        check_adoption(sites.bounds, what, domain_bounds, mesh.crs, "domain")
    elif mesh.crs is None:
        check_adoption(domain_bounds, "domain", sites.bounds, sites.crs, what)
    sites = sites.adopting(mesh.crs)

    if sites.is_rectilinear:
        window = _window(sites, mesh, what)
        data = data.isel(window)
        raw_x = sites.raw_x.isel(window, missing_dims="ignore")
        raw_y = sites.raw_y.isel(window, missing_dims="ignore")
        sites = replace(sites, raw_x=raw_x, raw_y=raw_y)
    column = Column.read(data.variables["values"], name, categorical)
    return raster_of(column, sites, data.indexes)


def open_raster(path: FilePath) -> Labelled:
    """The whole of a file, in memory, so that the file can be closed."""
    import rioxarray

    with rioxarray.open_rasterio(path) as opened:  # type: ignore[union-attr]
        return opened.load()


def _open(source: RasterLike, name: str) -> xr.Dataset:
    """A Dataset whose one variable is called "values"."""
    if isinstance(source, str | os.PathLike):
        source = open_raster(source)
    if isinstance(source, xr.Dataset):
        source = _variable_for(source, name)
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


def _window(sites: Sites, mesh: Mesh, what: str) -> dict[Hashable, slice]:
    """The rows and columns of a rectilinear raster that lie under the mesh and its boundary."""
    polygon = region_of(mesh).polygon
    segmented = shapely.segmentize(polygon, size_of(polygon) / _SEGMENTS_ACROSS)
    shore = shapely.get_coordinates(segmented)
    x, y = transform(np.vstack([mesh.nodes, shore]), mesh.crs, sites.crs).T

    columns = _needed_cells(sites.x.values, x, is_longitude=surface_of(sites.crs).curved)
    rows = _needed_cells(sites.y.values, y, is_longitude=False)
    if columns is None or rows is None:
        domain_bounds = bounds_of(*mesh.nodes.T)
        raise ValueError(
            f"The {what} does not overlap the domain. It spans {extent(sites.bounds, sites.crs)}; "
            f"the domain spans {extent(domain_bounds, mesh.crs)}. "
            "Check the CRS and the units of each."
        )
    return {sites.raw_x.dims[0]: columns, sites.raw_y.dims[0]: rows}


def _needed_cells(centres: Array, wanted: Array, is_longitude: bool) -> slice | None:
    """The cells of one axis that the `wanted` positions need, or None if they all miss it."""
    cells, weights = Axis(centres, is_longitude).neighbours(wanted)
    covered = ~np.isnan(weights[:, 0])
    if covered.any():
        # Positions beyond the raster count too: where it ends inside the domain, it is needed up
        # to that end.
        first = cells.min()
        last = cells.max()
    elif (wanted < centres.min()).any() and (wanted > centres.max()).any():
        # The whole raster lies between two positions.
        first = 0
        last = len(centres)
    else:
        return None
    return slice(max(first - _MARGIN, 0), last + _MARGIN + 1)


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
