"""The part of a raster that lies under a mesh."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pyproj
import shapely
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.geometry.polygons import size_of
from xsrpde.geometry.sampling import Axis
from xsrpde.geometry.surface import seam_opposite, wrap
from xsrpde.labelled.coordinates import Sites, find_sites
from xsrpde.labelled.crs import bounds_of, check_adoption, extent, surface_of, transform
from xsrpde.labelled.lattices import Lattice, lattice_of, with_centres
from xsrpde.labelled.mesh import Mesh, region_of

_MARGIN = 2  # cells kept round the domain
_SEGMENTS_ACROSS = 200  # the boundary, whose straight edges bend in the raster's CRS


def cropped(data: xr.Dataset, mesh: Mesh, what: str) -> tuple[xr.Dataset, Sites]:
    """`data`, whose raster is called "values", and its cells. A curvilinear one stays whole."""
    lattice = lattice_of(data, what)
    if lattice is not None:
        data = _under_mesh(data, lattice, mesh, what)
        return data, _cell_sites(data, mesh, what)

    data = with_centres(data, what)
    sites = _cell_sites(data, mesh, what)
    if not sites.is_rectilinear:
        return data, sites
    window = _window(sites, mesh, what)
    raw_x = sites.raw_x.isel(window, missing_dims="ignore")
    raw_y = sites.raw_y.isel(window, missing_dims="ignore")
    return data.isel(window), replace(sites, raw_x=raw_x, raw_y=raw_y)


def _cell_sites(data: xr.Dataset, mesh: Mesh, what: str) -> Sites:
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
    return sites.adopting(mesh.crs)


def _mesh_points(mesh: Mesh, crs: pyproj.CRS | None) -> Array:
    """The mesh's nodes, and points along its boundary."""
    polygon = region_of(mesh).polygon
    segmented = shapely.segmentize(polygon, size_of(polygon) / _SEGMENTS_ACROSS)
    shore = shapely.get_coordinates(segmented)
    return transform(np.vstack([mesh.nodes, shore]), mesh.crs, crs)


def _window(sites: Sites, mesh: Mesh, what: str) -> dict[Hashable, slice]:
    """The rows and columns of a rectilinear raster that lie under the mesh and its boundary."""
    x, y = _mesh_points(mesh, sites.crs).T
    columns = _needed_cells(sites.x.values, x, is_longitude=surface_of(sites.crs).curved)
    rows = _needed_cells(sites.y.values, y, is_longitude=False)
    if columns is None or rows is None:
        raise _no_overlap(sites, mesh, what)
    return {sites.raw_x.dims[0]: columns, sites.raw_y.dims[0]: rows}


def _under_mesh(data: xr.Dataset, lattice: Lattice, mesh: Mesh, what: str) -> xr.Dataset:
    """The same for a lattice. Only the cells that are kept get coordinates."""
    all_rows = np.arange(data.sizes["y"])
    all_columns = np.arange(data.sizes["x"])
    first_and_last = (np.unique(cells[[0, -1]]) for cells in (all_rows, all_columns))
    corners = _cell_sites(lattice.cells(data, *first_and_last), mesh, what)

    xy = _mesh_points(mesh, corners.crs)
    if surface_of(corners.crs).curved:
        west, _, east, _ = corners.bounds
        xy[:, 0] = wrap(xy[:, 0], seam_opposite(west, east))
    row, column = lattice.positions(xy).T
    rows = _needed_cells(all_rows, row, is_longitude=False)
    columns = _needed_cells(all_columns, column, is_longitude=False)
    if columns is None or rows is None:
        raise _no_overlap(corners, mesh, what)
    return lattice.cells(data, all_rows[rows], all_columns[columns])


def _no_overlap(sites: Sites, mesh: Mesh, what: str) -> ValueError:
    domain_bounds = bounds_of(*mesh.nodes.T)
    return ValueError(
        f"The {what} does not overlap the domain. It spans {extent(sites.bounds, sites.crs)}; "
        f"the domain spans {extent(domain_bounds, mesh.crs)}. "
        "Check the CRS and the units of each."
    )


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
