"""Where a prediction goes: a template raster, a new grid, stations or points."""

import os
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pyproj
import xarray as xr

from xsrpde.aliases import Places
from xsrpde.arrays import Array
from xsrpde.geometry.surface import Surface
from xsrpde.labelled.coordinates import Sites, find_sites
from xsrpde.labelled.crs import length_unit
from xsrpde.labelled.detection import kind_of
from xsrpde.labelled.frames import as_dataset_of_sites, has_geometry, without_band
from xsrpde.labelled.lattices import with_centres
from xsrpde.labelled.mesh import Mesh, region_of, triangulation_of
from xsrpde.labelled.names import carried_coords, without_clashes
from xsrpde.labelled.rasters import open_raster
from xsrpde.labelled.reach import check_reach, warn_if_all_outside
from xsrpde.labelled.tables.stations import is_table, open_stations
from xsrpde.labelled.zones import coords_in_utc
from xsrpde.limits import MAX_GRID_CELLS
from xsrpde.messages import check_positive

_CELLS_PER_EDGE = 3  # of the default grid
_DEFAULT_CELLS = 1_000_000  # the most that the default grid has
_FEWEST_CELLS = 2  # along an axis, so that it has a spacing
_ROUNDING = 1e-9  # of a cell; a span that is over by less needs no further cell
_HIGHEST_SQUARE_LATITUDE = 80  # nearer a pole, square cells would span too much longitude


@dataclass(frozen=True)
class Target:
    data: xr.Dataset
    sites: Sites
    own: bool = False  # whether it is the grid that was fitted

    @property
    def coords(self) -> xr.Dataset:
        return carried_coords(self.data, self.sites.sizes, self.sites)

    @property
    def chunks(self) -> dict[Hashable, tuple[int, ...]] | None:
        """The target's chunks along its sites, or None if it is in memory."""
        found = {}
        for variable in self.data.variables.values():
            if variable.chunks is None:
                continue
            for dim, chunks in variable.chunksizes.items():
                if dim in self.sites.sizes:
                    found[dim] = chunks
        return found or None


def own_target(coords: xr.Dataset, sites: Sites) -> Target:
    """The grid that was fitted."""
    return Target(carried_coords(coords, sites.sizes), sites, own=True)


def read_target(
    target: Places | None, resolution: float | None, mesh: Mesh, names: Sequence[Hashable] = ()
) -> Target:
    """`names` are those of the fit's own x and y."""
    if target is None:
        return new_grid(mesh, resolution)
    if resolution is not None:
        raise ValueError("Pass a target or a resolution, not both: a target has its own spacing.")
    data, crs = as_dataset_of_sites(_opened(target))
    data = without_clashes(without_band(data))
    data = coords_in_utc(with_centres(data, "target"))

    has_names_of_fit = len(names) == 2 and all(name in data.variables for name in names)
    prefer: tuple[Hashable, ...] = ()
    if has_geometry(target):
        prefer = ("x", "y")
    elif has_names_of_fit and not any(kind_of(name, data[name].attrs) for name in names):
        # The user chose these for the fit. An x and a y beside them may only count the cells.
        prefer = tuple(names)
    try:
        sites = find_sites(data, crs=crs, what="target", prefer=prefer)
    except ValueError:
        # The fit may have been given x= and y= to choose among several.
        if not has_names_of_fit:
            raise
        sites = find_sites(data, crs=crs, what="target", prefer=tuple(names))

    if not sites.sizes:
        return read_target(_as_one_point(data, sites), None, mesh, names)
    if mesh.crs is None and sites.crs is not None and has_names_of_fit:
        # Nothing can be converted for a fit with no CRS, so use the coordinates that it used.
        sites = find_sites(data, what="target", prefer=tuple(names))
    check_reach(sites, mesh)
    sites = sites.adopting(mesh.crs)
    warn_if_all_outside(sites, mesh)
    return Target(data, sites)


def _opened(target: Places) -> Places:
    """A path as its raster, or as its table of points."""
    if not isinstance(target, str | os.PathLike):
        return target
    return open_stations(target) if is_table(target) else open_raster(target)


def _as_one_point(data: xr.Dataset, sites: Sites) -> xr.Dataset:
    """One place that is given as scalars, along a dimension of length 1."""
    coords = {name: data.variables[name].set_dims("point") for name in sites.names}
    return data.expand_dims("point").assign_coords(coords)


def new_grid(mesh: Mesh, resolution: float | None) -> Target:
    """Square cells over the boundary, north up."""
    triangulation = triangulation_of(mesh)
    surface = triangulation.surface
    west, south, east, north = region_of(mesh).polygon.bounds
    middle_x = (west + east) / 2
    middle_y = (south + north) / 2
    # These, and the steps and counts below, are pairs: along x, and along y.
    spans = np.array([east - west, north - south])
    unit_lengths = _unit_lengths(surface, south, north)

    if resolution is None:
        area = (spans * unit_lengths).prod()
        finest = np.sqrt(area / _DEFAULT_CELLS)
        resolution = max(triangulation.resolution / _CELLS_PER_EDGE, finest)
    check_positive("resolution", resolution)
    steps = resolution / unit_lengths
    counts = np.maximum(np.ceil(spans / steps - _ROUNDING), _FEWEST_CELLS)
    _check_cell_count(counts.prod(), resolution, mesh.crs)

    if surface.curved:  # never more than once round, nor past a pole
        widest_spans = [360, 2 * (90 - abs(middle_y))]
        steps = np.where(counts * steps > widest_spans, spans / counts, steps)
    x = middle_x + _centred_offsets(counts[0], steps[0])
    y = middle_y - _centred_offsets(counts[1], steps[1])
    return _grid_target(x, y, mesh)


def _unit_lengths(surface: Surface, south: float, north: float) -> Array:
    """The length of one unit of x and of y. On the globe, the metres in a degree."""
    if not surface.curved:
        return np.ones(2)
    # Cells can be square at one latitude only: the equator if it is inside, or else the middle.
    middle = abs(south + north) / 2
    latitude = 0.0 if south < 0 < north else min(middle, _HIGHEST_SQUARE_LATITUDE)
    degree_of_latitude = np.radians(surface.radius)
    return degree_of_latitude * np.array([np.cos(np.radians(latitude)), 1.0])


def _check_cell_count(count: float, resolution: float, crs: pyproj.CRS | None) -> None:
    if count > MAX_GRID_CELLS:
        unit = length_unit(crs) or "the units of the data"
        raise ValueError(
            f"resolution={resolution:g} would make {count:,.0f} cells, and the limit is "
            f"{MAX_GRID_CELLS:,}. It is a cell's width in {unit}. "
            "Use a larger one, or predict onto a Dask-backed template."
        )


def _centred_offsets(count: float, step: float) -> Array:
    return (np.arange(count) - (count - 1) / 2) * step


def _grid_target(x: Array, y: Array, mesh: Mesh) -> Target:
    """The axes, with the names and the CF attributes that suit the mesh's CRS."""
    crs = mesh.crs
    # The degrees of a rotated pole, whose CRS is derived, are not true ones.
    true_degrees = triangulation_of(mesh).surface.curved and crs is not None and not crs.is_derived
    x_name, y_name = ("lon", "lat") if true_degrees else ("x", "y")
    described_axes = [] if crs is None else crs.cs_to_cf()
    attrs = {described["axis"]: described for described in described_axes}
    coords = {
        y_name: (y_name, y, attrs.get("Y", {})),
        x_name: (x_name, x, attrs.get("X", {})),
    }
    data = xr.Dataset(coords=coords)
    return Target(data, find_sites(data, x=x_name, y=y_name, crs=crs, what="target"))
