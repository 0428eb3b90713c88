"""Numbers that stand where a coordinate is not known, such as (0, 0) or -999."""

import numpy as np

from xsrpde.arrays import Array, finite_rows
from xsrpde.geometry.surface import Surface, directions

# 99, 99.9 and so on, up to 9999999.9999.
_NINES = [10.0**digits - 10.0**-decimals for digits in range(2, 8) for decimals in range(5)]
_FLOAT32 = 1e-6  # its relative rounding, with room to spare
_JUMP = 10  # long steps of a grid; no cell is further from all of its neighbours
_SAMPLED_LINES = 200  # of a grid, to find how long its steps are
_FEWEST_STATIONS = 5  # that show where a network is
_FAR_IN_PLANE = 3.0  # widths of the network
_FAR_ON_GLOBE = 0.5  # widths of the network; the globe leaves a wide one little room
_NEAR_ON_GLOBE = np.radians(10)  # a network this close may well have a buoy at (0, 0)


def _are_nines(values: Array) -> Array:
    magnitudes = np.abs(values)[..., None]
    return np.asarray(np.isclose(magnitudes, _NINES, rtol=_FLOAT32).any(axis=-1))


def impossible_degrees(longitude: Array, latitude: Array) -> Array:
    """Which places have a code such as -999, if those are all that lie off the globe."""
    bad_longitude = np.abs(longitude) > 720
    bad_latitude = np.abs(latitude) > 91
    bad = bad_longitude | bad_latitude
    if not bad.any() or bad.all():
        return np.zeros_like(bad)
    codes = np.unique(np.r_[longitude[bad_longitude], latitude[bad_latitude]])
    are_codes = len(codes) <= len(_NINES) and _are_nines(codes).all()
    return bad & are_codes


def placeholder_cells(x: Array, y: Array) -> Array:
    """Which cells of a curvilinear grid have one code as both x and y, and no true place.

    A true cell may have x = y too, but it is near its neighbours, and never on top of one.
    """
    found = np.zeros(x.shape, bool)
    rows, columns = np.nonzero(x == y)
    if len(rows) == 0:
        return found

    nearest = np.full(len(rows), np.nan)
    for down, right in ((-1, 0), (1, 0), (0, -1), (0, 1)):
        row = np.clip(rows + down, 0, x.shape[0] - 1)
        column = np.clip(columns + right, 0, x.shape[1] - 1)
        on_grid = (row != rows) | (column != columns)
        distance = np.hypot(x[row, column] - x[rows, columns], y[row, column] - y[rows, columns])
        nearest = np.fmin(nearest, np.where(on_grid, distance, np.nan))
    long_step = max(_long_step(x, y), _long_step(x.T, y.T))
    found[rows, columns] = (nearest == 0) | (nearest > _JUMP * long_step)
    return found


def _long_step(x: Array, y: Array) -> float:
    """Between neighbours in a row, neither of which may be a placeholder."""
    lines = slice(None, None, max(1, len(x) // _SAMPLED_LINES))
    places = np.where(x[lines] == y[lines], np.nan, x[lines] + 1j * y[lines])
    steps = np.abs(np.diff(places, axis=1))
    steps = steps[np.isfinite(steps)]
    # Not the longest, which may be the jump of longitudes at the seam.
    return float(np.quantile(steps, 0.9)) if len(steps) else np.inf


def placeholder_stations(xy: Array, surface: Surface) -> Array:
    """Which stations are at (0, 0), (-1, -1) or the like, far from all the others."""
    x, y = xy.T
    suspect = x == y
    codes = x[suspect]
    suspect[suspect] = np.isin(codes, (0, -1)) | _are_nines(codes)
    if not suspect.any():
        return suspect
    others = xy[finite_rows(xy) & ~suspect]
    if len(others) < _FEWEST_STATIONS:
        return np.zeros_like(suspect)

    position = directions if surface.curved else np.asarray
    network = position(others)
    width = np.linalg.norm(np.ptp(network, axis=0))
    far = max(_FAR_ON_GLOBE * width, _NEAR_ON_GLOBE) if surface.curved else _FAR_IN_PLANE * width
    for code in np.unique(x[suspect]):
        gap = np.linalg.norm(network - position(np.array([code, code])), axis=1).min()
        if gap <= far:
            suspect &= x != code
    return suspect
