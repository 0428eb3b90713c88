"""Small data sets for examples and tests. None needs a download."""

from typing import cast

import geopandas as gpd
import numpy as np
import shapely
import xarray as xr
from numpy.lib.npyio import NpzFile
from numpy.typing import ArrayLike

from xsrpde.aliases import Seed
from xsrpde.arrays import Array, Geometry
from xsrpde.geometry.polygons import covers, polygon_parts
from xsrpde.messages import check_count

__all__ = ["horseshoe", "horseshoe_field", "sea_floor"]

# The horseshoe's centre line is a half circle west of x = 0, and two straight arms east of it.
_RADIUS = 0.5
_ARM = 3.0
_HALF_WIDTH = 0.4

# Heights are whole metres, so a contour just below 0 passes through no cell's centre.
_SEA_LEVEL = -0.5
_INLET = 0.02  # of the largest water's area; smaller waters are left out


def horseshoe_field(x: ArrayLike, y: ArrayLike) -> float | Array | xr.DataArray:
    """The true field of the horseshoe problem, which rises from one arm's tip to the other's.

    Examples
    --------
    >>> import xsrpde
    >>> round(float(xsrpde.datasets.horseshoe_field(3.0, 0.5)), 3)
    3.785
    """
    x, y = _as_array(x), _as_array(y)
    on_arm = x >= 0
    # Distances along the centre line from the middle of the bend, and across it.
    along_arm = np.sign(y) * (np.pi * _RADIUS / 2 + x)
    along_bend = _RADIUS * np.arctan2(y, np.abs(x))
    along = xr.where(on_arm, along_arm, along_bend)
    across = xr.where(on_arm, np.abs(y), np.hypot(x, y)) - _RADIUS
    return along + across**2


def _as_array(values: ArrayLike) -> Array | xr.DataArray:
    """A DataArray keeps its labels, so that x and y broadcast by name."""
    if isinstance(values, xr.DataArray):
        return values
    return np.asarray(values, float)


def horseshoe(
    n: int = 200, *, noise: float = 0.5, effect: float = 1.0, rng: Seed | None = None
) -> tuple[xr.Dataset, gpd.GeoDataFrame]:
    """Simulated stations in a horseshoe, whose two arms are close but have very different values.

    The problem is from Ramsay, "Spline smoothing over difficult regions", in the form of Wood,
    Bravington and Hedley, "Soap film smoothing".

    Parameters
    ----------
    n : int
        The number of stations, placed uniformly.
    noise : float
        The standard deviation of the noise.
    effect : float
        The coefficient of the covariate `w`.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    stations : xarray.Dataset
        `truth`, a standard normal covariate `w`, and `z = truth + effect * w + noise`.
    boundary : geopandas.GeoDataFrame

    Examples
    --------
    >>> import xsrpde
    >>> ds, shore = xsrpde.datasets.horseshoe(100, rng=0)
    >>> ds.z.shape
    (100,)
    """
    check_count("n", n)
    generator = np.random.default_rng(rng)
    shape = _horseshoe_shape()
    x, y = _uniform_points(shape, n, generator).T

    truth = horseshoe_field(x, y)
    covariate = generator.normal(size=n)
    response = truth + effect * covariate + noise * generator.normal(size=n)
    stations = xr.Dataset(
        {"z": ("station", response), "w": ("station", covariate), "truth": ("station", truth)},
        coords={"x": ("station", x), "y": ("station", y)},
    )
    return stations, gpd.GeoDataFrame(geometry=[shape])


def _horseshoe_shape() -> Geometry:
    angle = np.linspace(np.pi / 2, 3 * np.pi / 2, 65)
    bend = _RADIUS * np.column_stack([np.cos(angle), np.sin(angle)])
    centre_line = shapely.LineString([(_ARM, _RADIUS), *bend, (_ARM, -_RADIUS)])
    return centre_line.buffer(_HALF_WIDTH, quad_segs=24)


def _uniform_points(shape: Geometry, n: int, generator: np.random.Generator) -> Array:
    """Draw in the bounding box until enough points have fallen in the shape."""
    west, south, east, north = shape.bounds
    xy: Array = np.empty((0, 2))
    while len(xy) < n:
        trial = generator.uniform((west, south), (east, north), size=(2 * n, 2))
        inside = trial[covers(shape, trial)]
        xy = np.vstack([xy, inside])
    return xy[:n]


def sea_floor() -> tuple[xr.Dataset, gpd.GeoDataFrame]:
    """The real sea floor round Vancouver Island, from matplotlib's sample `topobathy.npz`.

    Returns
    -------
    grid : xarray.Dataset
        `depth` in metres, on longitude and latitude, and NaN outside the coast.
    coast : geopandas.GeoDataFrame
        The zero contour of the same grid, without the inlets that it cuts off from the sea.

    Examples
    --------
    >>> import xsrpde
    >>> grid, coast = xsrpde.datasets.sea_floor()
    >>> grid.depth.dims
    ('lat', 'lon')
    """
    from matplotlib.cbook import get_sample_data

    with cast(NpzFile, get_sample_data("topobathy.npz")) as sample:
        lon = sample["longitude"].astype(float) - 360
        lat = sample["latitude"].astype(float)
        height = sample["topo"].astype(float)

    sea = _open_sea(lon, lat, height)
    cell_lon, cell_lat = np.meshgrid(lon, lat)
    centres = np.column_stack([cell_lon.ravel(), cell_lat.ravel()])
    in_sea = covers(sea, centres).reshape(height.shape)
    depth = np.where(in_sea & (height < 0), -height, np.nan)

    grid = xr.Dataset(
        {"depth": (("lat", "lon"), depth, {"units": "m", "long_name": "depth"})},
        coords={
            "lon": ("lon", lon, {"units": "degrees_east"}),
            "lat": ("lat", lat, {"units": "degrees_north"}),
        },
    )
    return grid, gpd.GeoDataFrame(geometry=[sea], crs="EPSG:4326")


def _open_sea(lon: Array, lat: Array, height: Array) -> Geometry:
    from contourpy import contour_generator

    contours = contour_generator(lon, lat, height, fill_type="OuterOffset")
    # For each polygon: the points of all its rings, and where each ring starts among them.
    filled = cast(tuple[list[Array], list[Array]], contours.filled(-np.inf, _SEA_LEVEL))
    polygons = []
    for points, offsets in zip(*filled, strict=True):
        shell, *holes = np.split(points, offsets[1:-1])
        polygons.append(shapely.Polygon(shell, holes))

    waters = polygon_parts(shapely.make_valid(polygons))
    areas = shapely.area(waters)
    return shapely.MultiPolygon(list(waters[areas > _INLET * areas.max()]))
