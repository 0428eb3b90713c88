"""The surface that coordinates lie on: a plane, or an ellipsoid for longitude and latitude."""

from dataclasses import dataclass

import numpy as np

from xsrpde.arrays import Array


def directions(lonlat: Array) -> Array:
    """Unit vectors for longitudes and latitudes in degrees."""
    lon, lat = np.radians(lonlat[..., 0]), np.radians(lonlat[..., 1])
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def to_lonlat(vectors: Array) -> Array:
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], axis=-1))


def unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def wrap(longitude: Array, west: float | Array = -180.0) -> Array:
    """Longitudes moved by whole turns into [west, west + 360). Those already there do not change."""
    return longitude - 360.0 * np.floor((longitude - west) / 360.0)


@dataclass(frozen=True)
class Surface:
    """`radii` are the equatorial and the polar radius, or None for a plane."""

    radii: tuple[float, float] | None = None

    @property
    def curved(self) -> bool:
        return self.radii is not None

    @property
    def radius(self) -> float:
        assert self.radii is not None
        return (2 * self.radii[0] + self.radii[1]) / 3

    def embed(self, xy: Array) -> Array:
        """Positions between which short distances are true: 2-D on a plane, 3-D on the globe."""
        if self.radii is None:
            return xy
        axes = np.array([self.radii[0], self.radii[0], self.radii[1]])
        stretched = directions(xy) * axes
        return unit(stretched) * axes

    def coordinates(self, positions: Array) -> Array:
        """The inverse of `embed`, for positions on the surface or near it."""
        if self.radii is None:
            return positions
        return to_lonlat(positions / np.array([self.radii[0], self.radii[0], self.radii[1]]) ** 2)

    def area_of_square_degree(self, latitude: Array) -> Array:
        assert self.radii is not None
        equatorial, polar = self.radii
        cosine, sine = np.cos(np.radians(latitude)), np.sin(np.radians(latitude))
        curvature = equatorial**2 * polar / ((equatorial * cosine) ** 2 + (polar * sine) ** 2)
        return np.radians(curvature) ** 2 * cosine

    def flatten(self, corners: Array) -> Array:
        """Each triangle's true shape, in its own east-north frame about its centroid."""
        centre = corners.mean(axis=1, keepdims=True)
        offsets = corners - centre
        if self.radii is None:
            return offsets
        up = unit(np.cross(offsets[:, 1] - offsets[:, 0], offsets[:, 2] - offsets[:, 0]))
        up *= np.where(np.einsum("ti,ti->t", up, centre[:, 0]) < 0, -1.0, 1.0)[:, None]
        east = np.cross([0.0, 0.0, 1.0], up)
        east[np.linalg.norm(east, axis=1) < 1e-12] = [
            0.0,
            1.0,
            0.0,
        ]  # on a pole any direction serves
        east = unit(east)
        return offsets @ np.stack([east, np.cross(up, east)], axis=-1)


@dataclass(frozen=True)
class Chart:
    """The stereographic plane that touches the globe at `centre`. It keeps angles and has no seam."""

    centre: tuple[float, float]
    radius: float

    @property
    def frame(self) -> Array:
        """Rows: east, north and up at the centre."""
        up = directions(np.array(self.centre))
        east = directions(np.array([self.centre[0] + 90.0, 0.0]))
        return np.stack([east, np.cross(up, east), up])

    def forward(self, lonlat: Array) -> Array:
        local = directions(lonlat) @ self.frame.T
        return 2 * self.radius * local[:, :2] / np.maximum(1 + local[:, 2:], 1e-30)

    def inverse(self, xy: Array) -> Array:
        half = xy / (2 * self.radius)
        local = np.column_stack([2 * half, 1 - (half**2).sum(axis=1)])
        return to_lonlat(local @ self.frame)

    def magnification(self, xy: Array) -> Array:
        """How much longer a distance is in the plane than on the globe."""
        return 1 + ((xy / (2 * self.radius)) ** 2).sum(axis=1)
