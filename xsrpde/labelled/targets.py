"""Where a prediction goes: a template raster, a new grid, stations or points."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xsrpde.labelled.coordinates import Sites, find_sites
from xsrpde.labelled.crs import bounds_of, check_adoption, extent, length_unit, transform
from xsrpde.labelled.frames import as_dataset_of_sites, has_geometry, without_band
from xsrpde.labelled.mesh import Mesh, region_of, triangulation_of
from xsrpde.labelled.names import carried_coords, without_clashes
from xsrpde.labelled.rasters import open_raster
from xsrpde.labelled.tables.stations import is_table, open_stations
from xsrpde.limits import MAX_GRID_CELLS
from xsrpde.messages import check_positive

_CELLS_PER_EDGE = 3  # of the default grid
_DEFAULT_CELLS = 1_000_000
_FAR = 3.0  # sizes of the domain; a target with no CRS that is further off is in another one


@dataclass(frozen=True)
class Target:
    data: xr.Dataset
    sites: Sites
    own: bool = False  # whether it is the grid that was fitted

    @property
    def coords(self) -> xr.Dataset:
        return carried_coords(self.data, self.sites.sizes, self.sites)

    @property
    def chunks(self) -> dict[Any, Any] | None:
        """The target's chunks along its sites, or None if it is in memory."""
        lazy = [item for item in self.data.variables.values() if item.chunks is not None]
        found = {
            dim: chunks
            for item in lazy
            for dim, chunks in item.chunksizes.items()
            if dim in self.sites.sizes
        }
        return found or None


def own_target(coords: xr.Dataset, sites: Sites) -> Target:
    """The grid that was fitted."""
    return Target(carried_coords(coords, sites.sizes), sites, own=True)


def read_target(target: Any, resolution: float | None, mesh: Mesh, names: Any = ()) -> Target:
    """`names` are those of the fit's own x and y."""
    if target is None:
        return new_grid(mesh, resolution)
    if resolution is not None:
        raise ValueError("Pass a target or a resolution, not both: a target has its own spacing.")
    data, crs = as_dataset_of_sites(_opened(target))
    data = without_clashes(without_band(data))
    try:
        sites = find_sites(
            data, crs=crs, what="target", prefer=("x", "y") if has_geometry(target) else ()
        )
    except ValueError:
        if len(names) != 2 or not all(name in data.variables for name in names):
            raise
        sites = find_sites(data, crs=crs, what="target", prefer=tuple(names))
    if not sites.sizes:  # one place, given as scalars
        return read_target(
            data.expand_dims("point").assign_coords(_as_point(data, sites)), None, mesh, names
        )
    if (
        mesh.crs is None
        and sites.crs is not None
        and set(names) <= set(data.variables)
        and len(names) == 2
    ):
        sites = find_sites(data, what="target", prefer=tuple(names))
    _check_reach(sites, mesh)
    return Target(data, sites.adopting(mesh.crs))


def _opened(target: Any) -> Any:
    """A path as its raster, or as its table of points."""
    if not isinstance(target, str | os.PathLike):
        return target
    return open_stations(target) if is_table(target) else open_raster(target)


def _as_point(data: xr.Dataset, sites: Sites) -> dict[Any, xr.Variable]:
    return {name: data.variables[name].set_dims("point") for name in sites.names}


def _check_reach(sites: Sites, mesh: Mesh) -> None:
    domain = region_of(mesh).polygon.bounds
    if sites.crs is None:
        check_adoption(sites.bounds, "target", domain, mesh.crs, "fit")
    elif mesh.crs is None:
        check_adoption(domain, "fit", sites.bounds, sites.crs, "target")
    if (sites.crs is None) == (mesh.crs is None) or triangulation_of(mesh).surface.curved:
        return
    corners = transform(np.reshape(sites.adopting(mesh.crs).bounds, (2, 2)), sites.crs, mesh.crs)
    own, low, high = bounds_of(*corners.T), np.array(domain[:2]), np.array(domain[2:])
    if np.maximum(own[:2] - high, low - own[2:]).max() > _FAR * (high - low).max():
        raise ValueError(
            f"The target is far from the domain, and only one of them has a CRS. The target spans "
            f"{extent(sites.bounds, sites.crs)}; the domain spans {extent(domain, mesh.crs)}. Give both a CRS."
        )


def new_grid(mesh: Mesh, resolution: float | None) -> Target:
    """Square cells over the boundary, north up."""
    west, south, east, north = region_of(mesh).polygon.bounds
    surface, scale = triangulation_of(mesh).surface, np.ones(2)
    if surface.curved:
        middle = 0.0 if south < 0 < north else min(abs(south + north) / 2, 80)
        scale = np.radians(surface.radius) * np.array([np.cos(np.radians(middle)), 1.0])
    spans = np.array([east - west, north - south])
    if resolution is None:
        resolution = max(
            triangulation_of(mesh).resolution / _CELLS_PER_EDGE,
            np.sqrt((spans * scale).prod() / _DEFAULT_CELLS),
        )
    check_positive("resolution", resolution)
    steps = resolution / scale
    counts = np.maximum(np.ceil(spans / steps - 1e-9), 2)
    if counts.prod() > MAX_GRID_CELLS:
        raise ValueError(
            f"resolution={resolution:g} would make {counts.prod():,.0f} cells, and the limit is "
            f"{MAX_GRID_CELLS:,}. It is a cell's width in {length_unit(mesh.crs) or 'the units of the data'}. "
            "Use a larger one, or predict onto a Dask-backed template."
        )
    if surface.curved:  # never past a pole, nor more than once round
        steps = np.where(
            counts * steps > [360, 2 * (90 - abs(south + north) / 2)], spans / counts, steps
        )
    x, y = ((np.arange(count) - (count - 1) / 2) * step for count, step in zip(counts, steps))
    names = (
        ("lon", "lat")
        if surface.curved and mesh.crs is not None and not mesh.crs.is_derived
        else ("x", "y")
    )
    attrs = {axis["axis"]: axis for axis in mesh.crs.cs_to_cf()} if mesh.crs else {}
    coords = {
        names[1]: (names[1], (south + north) / 2 - y, attrs.get("Y", {})),
        names[0]: (names[0], (west + east) / 2 + x, attrs.get("X", {})),
    }
    data = xr.Dataset(coords=coords)
    return Target(data, find_sites(data, x=names[0], y=names[1], crs=mesh.crs))
