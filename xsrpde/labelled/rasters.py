"""Rasters of covariates and coefficients, in any CRS."""

import os
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyproj
import shapely
import xarray as xr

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
        return sample(values.reshape(*values.shape[:-2], -1), cells, weights, nearest)

    def nearest(self, values: Array, xy: Array, crs: pyproj.CRS | None) -> Array:
        """One slice's `values`, with no smoothing."""
        return nearest_cell(
            values, self.x, self.y, surface_of(self.crs), transform(xy, crs, self.crs)
        )


@dataclass(frozen=True)
class Raster:
    column: Column  # over RASTER_DIMS, after any dimensions of slices
    grid: Grid
    indexes: Mapping[Hashable, Any]  # the labels of those other dimensions

    @property
    def slices(self) -> dict[Hashable, int]:
        return {dim: n for dim, n in self.column.values.sizes.items() if dim not in RASTER_DIMS}


def raster_of(column: Column, sites: Sites, indexes: Mapping[Hashable, Any]) -> Raster:
    """A variable on a grid, as a raster."""
    others = {dim: n for dim, n in column.values.sizes.items() if dim not in sites.sizes}
    values = xr.Variable(
        (*others, *RASTER_DIMS), column.values.set_dims({**others, **sites.sizes}).data
    )
    x, y = (
        axis if sites.is_rectilinear else axis.set_dims(sites.sizes) for axis in (sites.x, sites.y)
    )
    labels = {dim: indexes[dim] for dim in others if dim in indexes}
    return Raster(Column(values, column.levels), Grid(x.values, y.values, sites.crs), labels)


def read_raster(source: Any, name: str, mesh: Mesh, categorical: bool | None = None) -> Raster:
    """The part of a raster that the mesh needs."""
    what, data = f"raster {name!r}", _open(source, name)
    sites = find_sites(data, data.variables["values"], what=what)
    if not sites.is_grid or min(sites.sizes.values()) < 2:
        raise ValueError(
            f"The {what} is not a grid of at least 2 x 2 cells. Pass a DataArray with x and y axes."
        )
    bounds = region_of(mesh).polygon.bounds
    if sites.crs is None:
        check_adoption(sites.bounds, what, bounds, mesh.crs, "domain")
    elif mesh.crs is None:
        check_adoption(bounds, "domain", sites.bounds, sites.crs, what)
    sites = sites.adopting(mesh.crs)
    if sites.is_rectilinear:
        window = _window(sites, mesh, what)
        data = data.isel(window)
        x, y = (axis.isel(window, missing_dims="ignore") for axis in (sites.raw_x, sites.raw_y))
        sites = replace(sites, raw_x=x, raw_y=y)
    return raster_of(Column.read(data.variables["values"], name, categorical), sites, data.indexes)


def open_raster(path: Any) -> Any:
    import rioxarray

    with rioxarray.open_rasterio(path) as opened:  # type: ignore[union-attr]
        return opened.load()


def _open(source: Any, name: str) -> xr.Dataset:
    if isinstance(source, str | os.PathLike):
        source = open_raster(source)
    if isinstance(source, xr.Dataset):
        mappings = grid_mappings(source)
        names = [key for key in source.data_vars if key not in mappings]
        if name not in names and len(names) != 1:
            raise ValueError(
                f"The raster for {name!r} has no variable of that name. {suggestion(name, names)}"
            )
        source = source.set_coords(mappings)[name if name in names else names[0]]
    if not isinstance(source, xr.DataArray):
        raise TypeError(
            f"The raster for {name!r} must be a DataArray or a path, not a {type(source).__name__}."
        )
    return without_band(as_dataset(source, "values"))


def _window(sites: Sites, mesh: Mesh, what: str) -> dict[Hashable, slice]:
    polygon = region_of(mesh).polygon
    shore = shapely.get_coordinates(shapely.segmentize(polygon, size_of(polygon) / 200))
    xy = transform(np.vstack([mesh.nodes, shore]), mesh.crs, sites.crs)
    window = {}
    for axis, at, longitude in (
        (sites.x, xy[:, 0], surface_of(sites.crs).curved),
        (sites.y, xy[:, 1], False),
    ):
        cells, weights = Axis(axis.values, longitude).neighbours(at)
        covered = ~np.isnan(weights[:, 0])
        if not covered.any() and not _within(axis.values, at):
            raise ValueError(
                f"The {what} does not overlap the domain. It spans {extent(sites.bounds, sites.crs)}; the domain "
                f"spans {extent(bounds_of(*mesh.nodes.T), mesh.crs)}. Check the CRS and the units of each."
            )
        # Where the raster ends inside the domain, it is needed up to that end.
        first, last = (cells.min(), cells.max()) if covered.any() else (0, len(axis))
        window[axis.dims[0]] = slice(max(first - _MARGIN, 0), last + _MARGIN + 1)
    return window


def _within(centres: Array, at: Array) -> bool:
    return bool((at < centres.min()).any() and (at > centres.max()).any())


def check_raster_names(rasters: Any, names: list[str]) -> Mapping[str, Any]:
    if rasters is None:
        return {}
    if not isinstance(rasters, Mapping):
        raise TypeError(
            "rasters must map each covariate's name to its raster, as in rasters={'elevation': dem}."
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
    values = raster.column.values
    for dim in raster.slices:
        values = aligned_along(
            values, dim, raster.indexes.get(dim), data, slices, f"raster {name!r}"
        )
    indexes = {dim: index for dim, index in raster.indexes.items() if dim not in slices}
    return Raster(Column(values, raster.column.levels), raster.grid, indexes)
