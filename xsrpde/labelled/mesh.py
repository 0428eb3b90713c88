"""The public `Mesh`: a triangulation that knows its CRS and the boundary that it stands for."""

from functools import cached_property
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely
import xarray as xr
from numpy.typing import ArrayLike

from xsrpde.arrays import Array
from xsrpde.canvas import Canvas
from xsrpde.geometry.meshing import default_resolution, triangulate
from xsrpde.geometry.region import Region, faces, outline
from xsrpde.geometry.triangulation import Triangulation, check_triangulation
from xsrpde.labelled.boundary import read_boundary
from xsrpde.labelled.coordinates import find_sites
from xsrpde.labelled.crs import (
    bounds_of,
    check_degrees,
    crs_name,
    length_unit,
    parse_crs,
    surface_of,
    transform,
)
from xsrpde.labelled.frames import as_dataset_of_sites
from xsrpde.limits import MAX_NODES
from xsrpde.messages import check_positive, warn

_MAX_ANGLE = 33  # degrees; beyond it, refinement need not end


class Mesh:
    """Linear triangles on which a field is fitted. Pass one as `domain` to reuse it or to use your own.

    Parameters
    ----------
    nodes : array_like, shape (N, 2)
        x and y, or longitude and latitude in degrees.
    triangles : array_like, shape (T, 3)
        Indices of nodes, from 0, wound either way.
    crs : optional
        Anything that `pyproj.CRS` reads. Without one, the mesh takes the CRS of the data.

    Examples
    --------
    >>> import xsrpde
    >>> xsrpde.Mesh([[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1, 2], [0, 2, 3]])
    <xsrpde.Mesh: 4 nodes, 2 triangles, no CRS>
    """

    def __init__(self, nodes: ArrayLike, triangles: ArrayLike, crs: Any = None) -> None:
        self._crs, nodes = parse_crs(crs), np.array(nodes, float)
        if nodes.ndim and len(nodes) > MAX_NODES:
            raise ValueError(
                f"The mesh has {len(nodes):,} nodes, and the limit is {MAX_NODES:,}. Coarsen it."
            )
        if nodes.ndim == 2 and nodes.shape[1] == 2 and nodes.size and np.isfinite(nodes).all():
            check_degrees(bounds_of(*nodes.T), self._crs, "mesh")
        self._core = check_triangulation(nodes, np.array(triangles), surface_of(self._crs))

    @classmethod
    def from_boundary(
        cls,
        boundary: Any,
        resolution: float | None = None,
        *,
        min_angle: float = 25,
        points: Any = None,
        buffer: float = 0,
        crs: Any = None,
    ) -> "Mesh":
        """Triangulate the inside of a boundary, with its holes and pieces.

        Parameters
        ----------
        boundary : GeoDataFrame, GeoSeries, shapely geometry or path
            Rows are dissolved into one area.
        resolution : float, optional
            The target edge length: in the CRS's unit, or metres for longitude and latitude.
            The default gives about 1,500 nodes.
        min_angle : float
            The smallest angle of a triangle, in degrees, except in the boundary's own sharp corners.
        points : array of shape (n, 2), GeoDataFrame or Dataset, optional
            Events or stations. Where they are denser than their mean the edges shrink, down to an eighth of
            `resolution`. An array is in the mesh's CRS.
        buffer : float
            How far the mesh extends beyond a border that is no barrier. Maps stop at the boundary.
        crs : optional
            The CRS of a boundary that has none, or the one to convert it to.

        Examples
        --------
        >>> import shapely, xsrpde
        >>> mesh = xsrpde.Mesh.from_boundary(shapely.box(0, 0, 2, 1), resolution=0.1)
        >>> round(float(mesh.to_geodataframe().area.sum()), 6)
        2.0
        """
        check_mesh_options(resolution, buffer)
        check_positive("min_angle", min_angle, zero=True)
        if min_angle > _MAX_ANGLE:
            raise ValueError(
                f"min_angle={min_angle} cannot be reached. Use {_MAX_ANGLE} degrees or less."
            )
        read = read_boundary(boundary, "boundary")
        crs = parse_crs(crs) or read.crs
        check_degrees(read.bounds, read.crs or crs, "boundary")
        region = read.region(crs, resolution)
        xy = None if points is None else _points_inside(points, region, crs)
        return mesh_region(
            region, crs, resolution or default_resolution(region, 0), buffer, min_angle, xy
        )

    @property
    def nodes(self) -> Array:
        """The coordinates, of shape (N, 2)."""
        return _read_only(self._core.nodes)

    @property
    def triangles(self) -> Array:
        """The indices of each triangle's nodes, anticlockwise, of shape (T, 3)."""
        return _read_only(self._core.triangles)

    @property
    def crs(self) -> pyproj.CRS | None:
        """The coordinate reference system, if there is one."""
        return self._crs

    @cached_property
    def _region(self) -> Region:
        return outline(self._core)

    def to_geodataframe(self) -> gpd.GeoDataFrame:
        """One polygon for each triangle.

        Examples
        --------
        >>> import xsrpde
        >>> len(xsrpde.Mesh([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]]).to_geodataframe())
        1
        """
        return gpd.GeoDataFrame(geometry=faces(self._core), crs=self._crs)

    def plot(self, ax: Any = None, **style: Any) -> Any:
        """Draw the edges, on `ax` or on new axes. `style` goes to `triplot`, whose lines are returned.

        Examples
        --------
        >>> import shapely, xsrpde
        >>> lines = xsrpde.Mesh.from_boundary(shapely.box(0, 0, 2, 1), 0.2).plot()
        """
        canvas = Canvas(ax, self._crs, shapely.bounds(self._region.polygon))
        if not {"color", "c"} & style.keys():
            style["color"] = "0.35"
        if not {"linewidth", "lw"} & style.keys():
            style["linewidth"] = 0.4
        return canvas.ax.triplot(canvas.triangulation(self._core)[0], **style)

    def __repr__(self) -> str:
        crs = crs_name(self._crs)
        return f"<xsrpde.Mesh: {len(self.nodes):,} nodes, {len(self.triangles):,} triangles, {crs}>"


def triangulation_of(mesh: Mesh) -> Triangulation:
    """The mesh as the numerical code sees it. A function, so that `Mesh` need not show it to users."""
    return mesh._core


def region_of(mesh: Mesh) -> Region:
    """The boundary that the mesh stands for. Maps stop there, even if the mesh goes on."""
    return mesh._region


def _points_inside(points: Any, region: Region, crs: pyproj.CRS | None) -> Array:
    if isinstance(points, pd.DataFrame | gpd.GeoSeries | xr.Dataset | xr.DataArray):
        data, own = as_dataset_of_sites(points)
        sites = find_sites(data, crs=own, what="points", prefer=("x", "y") if own else ())
        xy = transform(sites.xy(), sites.crs, crs)
    elif (xy := np.asarray(points, float)).ndim != 2 or xy.shape[1] != 2:
        raise ValueError(f"points must have the shape (n, 2), not {xy.shape}.")
    if not (inside := region.covers(xy)).any():
        raise ValueError(
            "None of the points is inside the boundary. Check the CRS and the units of each."
        )
    return xy[inside]


def _read_only(values: Array) -> Array:
    view = values.view()
    view.flags.writeable = False
    return view


def check_mesh_options(resolution: float | None, buffer: float) -> None:
    if resolution is not None:
        check_positive("resolution", resolution)
    check_positive("buffer", buffer, zero=True)


def assemble_mesh(core: Triangulation, crs: pyproj.CRS | None, region: Region) -> Mesh:
    """A Mesh from parts that are already checked."""
    mesh = Mesh.__new__(Mesh)
    mesh._core, mesh._crs, mesh._region = core, crs, region
    return mesh


def mesh_region(
    region: Region,
    crs: pyproj.CRS | None,
    resolution: float,
    buffer: float,
    min_angle: float = 25,
    points: Array | None = None,
) -> Mesh:
    if region.surface.curved and 0 < buffer < resolution / 100:
        warn(
            f"buffer={buffer:g} is in metres, not degrees, and does nothing beside edges of {resolution:,.0f} m."
        )
    core = triangulate(
        region, resolution, buffer=buffer, min_angle=min_angle, unit=length_unit(crs), points=points
    )
    return assemble_mesh(core, crs, region)


def with_crs(mesh: Mesh, crs: pyproj.CRS | None) -> Mesh:
    """The mesh, in `crs` if it had none."""
    if mesh.crs is not None or crs is None:
        return mesh
    core = Mesh(mesh.nodes, mesh.triangles, crs)._core
    return assemble_mesh(core, crs, Region.of(mesh._region.polygon, core.surface))
