"""The surface that coordinates lie on: a plane, or an ellipsoid for longitude and latitude.

Degrees are not distances. On the globe, lengths and areas are measured between 3-D positions, and
work that needs a plane is done in a `Chart`.
"""

from dataclasses import dataclass

import numpy as np

from xsrpde.arrays import Array

_NORTH_POLE = (0.0, 0.0, 1.0)
_EAST_AT_POLE = (0.0, 1.0, 0.0)  # any level direction would serve
_ON_POLE = 1e-12  # radians
_TINY = 1e-30


def directions(lonlat: Array) -> Array:
    """Unit vectors for longitudes and latitudes in degrees."""
    lon = np.radians(lonlat[..., 0])
    lat = np.radians(lonlat[..., 1])
    x = np.cos(lat) * np.cos(lon)
    y = np.cos(lat) * np.sin(lon)
    z = np.sin(lat)
    return np.stack([x, y, z], axis=-1)


def to_lonlat(vectors: Array) -> Array:
    """The inverse of `directions`, for vectors of any length."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    lon = np.arctan2(y, x)
    lat = np.arctan2(z, np.hypot(x, y))
    return np.stack([np.degrees(lon), np.degrees(lat)], axis=-1)


def unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def wrap(longitude: Array, west: float | Array = -180.0) -> Array:
    """Longitudes moved by whole turns into [west, west + 360). Those in it do not change."""
    return longitude - 360.0 * np.floor((longitude - west) / 360.0)


def seam_opposite(west: float, east: float) -> float:
    """Where to start a whole turn of longitudes so that this span lies in its middle."""
    return (west + east) / 2 - 180


@dataclass(frozen=True)
class Surface:
    """`radii` are the equatorial and the polar radius, or None for a plane."""

    radii: tuple[float, float] | None = None

    @property
    def curved(self) -> bool:
        return self.radii is not None

    @property
    def radius(self) -> float:
        """The mean of the three semi-axes, for where a sphere is close enough."""
        assert self.radii is not None
        equatorial, polar = self.radii
        return (2 * equatorial + polar) / 3

    @property
    def _semi_axes(self) -> Array:
        assert self.radii is not None
        equatorial, polar = self.radii
        return np.array([equatorial, equatorial, polar])

    def embed(self, xy: Array) -> Array:
        """Positions between which short distances are true: 2-D on a plane, 3-D on the globe.

        Latitude and longitude give the direction n of the surface's normal. With D the diagonal
        matrix of semi-axes, the point that has this normal is `D²n / |Dn|`.
        """
        if not self.curved:
            return xy
        stretched = directions(xy) * self._semi_axes
        return unit(stretched) * self._semi_axes

    def coordinates(self, positions: Array) -> Array:
        """The inverse of `embed`, for positions on the surface or near it."""
        if not self.curved:
            return positions
        normals = positions / self._semi_axes**2
        return to_lonlat(normals)

    def area_of_square_degree(self, latitude: Array) -> Array:
        """`(Rπ/180)² cos φ`, where `R = a²b / (a²cos²φ + b²sin²φ)` for the radii a and b."""
        assert self.radii is not None
        equatorial, polar = self.radii
        cosine = np.cos(np.radians(latitude))
        sine = np.sin(np.radians(latitude))
        local_radius = equatorial**2 * polar / ((equatorial * cosine) ** 2 + (polar * sine) ** 2)
        return np.radians(local_radius) ** 2 * cosine

    def flatten(self, corners: Array) -> Array:
        """Each triangle's true shape, in its own east-north frame about its centroid."""
        centre = (corners[:, :1] + corners[:, 1:2] + corners[:, 2:]) / 3  # `mean` is slower
        offsets = corners - centre
        if not self.curved:
            return offsets

        up = unit(np.cross(offsets[:, 1] - offsets[:, 0], offsets[:, 2] - offsets[:, 0]))
        # The normal of a clockwise triangle points into the globe.
        inward = np.einsum("ti,ti->t", up, centre[:, 0]) < 0
        up *= np.where(inward, -1.0, 1.0)[:, None]

        east = np.cross(_NORTH_POLE, up)
        on_pole = np.linalg.norm(east, axis=1) < _ON_POLE
        east[on_pole] = _EAST_AT_POLE
        east = unit(east)
        frame = np.stack([east, np.cross(up, east)], axis=-1)
        return offsets @ frame


@dataclass(frozen=True)
class Chart:
    """The stereographic plane that touches the globe at `centre`.

    It keeps angles, so a well-shaped triangle in it is well shaped on the globe. It has no seam:
    only the point opposite the centre is missing from it.
    """

    centre: tuple[float, float]
    radius: float

    @property
    def frame(self) -> Array:
        """Rows: east, north and up at the centre."""
        longitude, _ = self.centre
        up = directions(np.array(self.centre))
        east = directions(np.array([longitude + 90.0, 0.0]))
        north = np.cross(up, east)
        return np.stack([east, north, up])

    def forward(self, lonlat: Array) -> Array:
        """`2R (east, north) / (1 + up)`, from the parts of each direction in `frame`."""
        local = directions(lonlat) @ self.frame.T
        east_north = local[:, :2]
        up = local[:, 2:]
        return 2 * self.radius * east_north / np.maximum(1 + up, _TINY)

    def inverse(self, xy: Array) -> Array:
        """With `h = xy / 2R`, a point lies in the direction `(2h, 1 - |h|²)` of `frame`."""
        half = xy / (2 * self.radius)
        local = np.column_stack([2 * half, 1 - (half**2).sum(axis=1)])
        return to_lonlat(local @ self.frame)

    def magnification(self, xy: Array) -> Array:
        """How much longer a distance is in the plane than on the globe: `1 + |xy / 2R|²`."""
        half = xy / (2 * self.radius)
        return 1 + (half**2).sum(axis=1)
