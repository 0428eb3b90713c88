"""The public `Mesh`: a triangulation that knows its CRS and the boundary that it stands for."""

from typing import TYPE_CHECKING

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely
import xarray as xr
from numpy.typing import ArrayLike

from xsrpde.aliases import Axes, CRSLike, Labelled, Polygons
from xsrpde.arrays import Array
from xsrpde.caching import cached_property
from xsrpde.canvas import Canvas
from xsrpde.geometry.meshing import default_resolution, triangulate
from xsrpde.geometry.region import Region, faces, outline
from xsrpde.geometry.triangulation import Triangulation, check_triangulation, interned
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

if TYPE_CHECKING:  # matplotlib is slow to import
    from matplotlib.lines import Line2D

_DEFAULT_ANGLE = 25  # degrees
_MAX_ANGLE = 33  # degrees; beyond it, refinement need not end
_EDGE_COLOUR = "0.35"
_EDGE_WIDTH = 0.4


class Mesh:
    """Linear triangles on which a field is fitted.

    Pass one as `domain` to reuse it or to use your own.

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

    def __init__(self, nodes: ArrayLike, triangles: ArrayLike, crs: CRSLike | None = None) -> None:
        self._crs = parse_crs(crs)
        nodes = np.array(nodes, float)
        _check_nodes(nodes, self._crs)
        self._core = check_triangulation(nodes, np.array(triangles), surface_of(self._crs))

    @classmethod
    def from_boundary(
        cls,
        boundary: Polygons,
        resolution: float | None = None,
        *,
        min_angle: float = _DEFAULT_ANGLE,
        points: ArrayLike | pd.DataFrame | gpd.GeoSeries | Labelled | None = None,
        buffer: float = 0,
        crs: CRSLike | None = None,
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
            The smallest angle of a triangle, in degrees, except in the boundary's own sharp
            corners.
        points : array of shape (n, 2), GeoDataFrame or Dataset, optional
            Events or stations. Where they are denser than their mean the edges shrink, down to an
            eighth of `resolution`. An array is in the mesh's CRS.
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

        drawn = read_boundary(boundary, "boundary")
        mesh_crs = parse_crs(crs)
        if mesh_crs is None:
            mesh_crs = drawn.crs
        drawn_crs = mesh_crs if drawn.crs is None else drawn.crs
        check_degrees(drawn.bounds, drawn_crs, "boundary")

        region = drawn.region(mesh_crs, resolution)
        xy = None if points is None else _points_inside(points, region, mesh_crs)
        if resolution is None:
            resolution = default_resolution(region, 0)  # as few nodes as a default mesh may have
        return mesh_region(region, mesh_crs, resolution, buffer, min_angle, xy)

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
        """The mesh's own outline, unless `assemble_mesh` has set a boundary."""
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

    def plot(self, ax: "Axes | None" = None, **style: object) -> "list[Line2D]":
        """Draw the edges, on `ax` or on new axes.

        `style` goes to `triplot`, whose lines are returned.

        Examples
        --------
        >>> import shapely, xsrpde
        >>> lines = xsrpde.Mesh.from_boundary(shapely.box(0, 0, 2, 1), 0.2).plot()
        """
        canvas = Canvas(ax, self._crs, shapely.bounds(self._region.polygon))
        # Matplotlib refuses a property that is given under both of its names.
        if "c" not in style:
            style.setdefault("color", _EDGE_COLOUR)
        if "lw" not in style:
            style.setdefault("linewidth", _EDGE_WIDTH)
        triangulation = canvas.triangulation(self._core)[0]
        return canvas.ax.triplot(triangulation, **style)

    def __repr__(self) -> str:
        crs = crs_name(self._crs)
        return f"<xsrpde.Mesh: {len(self.nodes):,} nodes, {len(self.triangles):,} triangles, {crs}>"


def triangulation_of(mesh: Mesh) -> Triangulation:
    """The mesh as the numerical code sees it. A function, so that users do not see it on `Mesh`."""
    return mesh._core


def region_of(mesh: Mesh) -> Region:
    """The boundary that the mesh stands for. Maps stop there, even if the mesh goes on."""
    return mesh._region


def _check_nodes(nodes: Array, crs: pyproj.CRS | None) -> None:
    """Their number and their CRS. Malformed nodes are left for `check_triangulation` to refuse."""
    if nodes.ndim > 0 and len(nodes) > MAX_NODES:
        raise ValueError(
            f"The mesh has {len(nodes):,} nodes, and the limit is {MAX_NODES:,}. Coarsen it."
        )
    are_points = nodes.ndim == 2 and nodes.shape[1] == 2 and nodes.size > 0
    if are_points and np.isfinite(nodes).all():
        x, y = nodes.T
        check_degrees(bounds_of(x, y), crs, "mesh")


def _points_inside(points: object, region: Region, crs: pyproj.CRS | None) -> Array:
    """The coordinates, in `crs`, of those of a user's points that are in the region."""
    if isinstance(points, pd.DataFrame | gpd.GeoSeries | xr.Dataset | xr.DataArray):
        data, frame_crs = as_dataset_of_sites(points)
        # A frame's CRS is that of its geometry, and not of any columns of longitude and latitude.
        prefer = ("x", "y") if frame_crs else ()
        sites = find_sites(data, crs=frame_crs, what="points", prefer=prefer)
        xy = transform(sites.xy(), sites.crs, crs)
    else:
        xy = np.asarray(points, float)
        if xy.ndim != 2 or xy.shape[1] != 2:
            raise ValueError(f"points must have the shape (n, 2), not {xy.shape}.")

    inside = region.covers(xy)
    if not inside.any():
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
    mesh._core = interned(core)
    mesh._crs = crs
    mesh._region = region
    return mesh


def mesh_region(
    region: Region,
    crs: pyproj.CRS | None,
    resolution: float,
    buffer: float,
    min_angle: float = _DEFAULT_ANGLE,
    points: Array | None = None,
) -> Mesh:
    """Triangulate a region that is already in `crs`."""
    buffer_is_negligible = 0 < buffer < resolution / 100
    if region.surface.curved and buffer_is_negligible:
        warn(
            f"buffer={buffer:g} is in metres, not degrees, "
            f"and does nothing beside edges of {resolution:,.0f} m."
        )
    core = triangulate(
        region, resolution, buffer=buffer, min_angle=min_angle, unit=length_unit(crs), points=points
    )
    return assemble_mesh(core, crs, region)


def with_crs(mesh: Mesh, crs: pyproj.CRS | None) -> Mesh:
    """The mesh, in `crs` if it had none."""
    if mesh.crs is not None or crs is None:
        return mesh
    # Built and checked again, because longitude and latitude put it on another surface.
    core = triangulation_of(Mesh(mesh.nodes, mesh.triangles, crs))
    region = Region.of(region_of(mesh).polygon, core.surface)
    return assemble_mesh(core, crs, region)
