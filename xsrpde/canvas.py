"""Matplotlib axes for maps, and meshes as matplotlib draws them."""

from typing import Any

import numpy as np
import pyproj

from xsrpde.arrays import Array
from xsrpde.geometry.surface import wrap
from xsrpde.geometry.triangulation import Triangulation


def axes_or_new(ax: Any) -> Any:
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1] if ax is None else ax


class Canvas:
    """Axes that take coordinates in `crs`. On cartopy axes they are projected first."""

    def __init__(self, ax: Any, crs: pyproj.CRS | None, bounds: tuple[float, ...]) -> None:
        self.ax, self._crs, self._west = axes_or_new(ax), crs, (bounds[0] + bounds[2]) / 2 - 180
        self._projection = getattr(self.ax, "projection", None)
        self._curved, self._bounds = crs is not None and crs.is_geographic, bounds
        if self._projection is not None and crs is None:
            raise ValueError(
                "This result has no CRS, so it cannot go on cartopy axes. Fit with crs=."
            )
        if self._projection is None:
            self._label(bounds)

    @property
    def projected(self) -> bool:
        return self._projection is not None

    def frame(self) -> None:
        """Show the whole boundary, and not the buffer round it."""
        if not self.projected:
            west, south, east, north = self._bounds
            margin = 0.01 * max(east - west, north - south)
            self.ax.set(xlim=(west - margin, east + margin), ylim=(south - margin, north + margin))

    def _label(self, bounds: tuple[float, ...]) -> None:
        self.ax.locator_params(nbins=5)
        if self._curved:
            middle = np.radians(np.clip((bounds[1] + bounds[3]) / 2, -75, 75))
            turned = "rotated " if self._crs is not None and self._crs.is_derived else ""
            self.ax.set(
                xlabel=f"{turned}longitude [°]",
                ylabel=f"{turned}latitude [°]",
                aspect=1 / np.cos(middle),
            )
        else:
            unit = "" if self._crs is None else f" [{self._crs.axis_info[0].unit_name}]"
            self.ax.set(xlabel=f"x{unit}", ylabel=f"y{unit}", aspect="equal")

    def project(self, xy: Array, *, turn: bool = True) -> Array:
        if self._projection is not None:
            transformer = pyproj.Transformer.from_crs(self._crs, self._projection, always_xy=True)
            projected = np.column_stack(transformer.transform(*xy.T))
            return np.where(np.isfinite(projected), projected, np.nan)
        return (
            np.column_stack([wrap(xy[:, 0], self._west), xy[:, 1]]) if self._curved and turn else xy
        )

    def _widest(self) -> float:
        """A drawn edge that is wider than this has jumped the seam of the map."""
        if self._projection is not None:
            return float(np.ptp(self._projection.x_limits)) / 4
        return 180.0 if self._curved else np.inf

    def triangulation(self, mesh: Triangulation, shown: Array | None = None) -> tuple[Any, Array]:
        """The triangles to draw, and the mesh's node behind each drawn one. Those on the seam are drawn twice."""
        from matplotlib.tri import Triangulation as Drawn

        xy, source, triangles = self.project(mesh.nodes), np.arange(len(mesh.nodes)), mesh.triangles
        triangles = triangles if shown is None else triangles[shown]
        torn = ~(np.ptp(xy[triangles, 0], axis=1) < self._widest())
        if self._curved and not self.projected and torn.any():
            corners, ids = xy[triangles[torn]], triangles[torn].ravel()
            copies = [
                np.stack([wrap(corners[..., 0], self._west + turn), corners[..., 1]], axis=-1)
                for turn in (-180, 180)
            ]
            whole = np.ptp(copies[0][..., 0], axis=1) < 180
            added = len(xy) + np.arange(2 * len(ids)).reshape(-1, 3)
            xy, source = (
                np.vstack([xy, *(copy.reshape(-1, 2) for copy in copies)]),
                np.r_[source, ids, ids],
            )
            triangles, torn = np.vstack([triangles, added]), np.r_[torn, ~whole, ~whole]
        if not len(triangles):
            triangles, torn = mesh.triangles[:1], np.ones(1, bool)
        return Drawn(np.nan_to_num(xy[:, 0]), np.nan_to_num(xy[:, 1]), triangles, mask=torn), source

    def raster(self, x: Array, y: Array, values: Array, **style: Any) -> Any:
        if self.projected:
            import cartopy.crs

            plain = self._curved and self._crs is not None and not self._crs.is_derived
            style["transform"] = (
                cartopy.crs.PlateCarree() if plain else cartopy.crs.Projection(self._crs)
            )
        return self.ax.pcolormesh(x, y, values, **{"rasterized": True, **style})

    def lines(self, paths: list[Array], **style: Any) -> Any:
        xy = self.project(
            np.vstack([np.vstack([path, [np.nan] * 2]) for path in paths]), turn=False
        )
        if self._projection is not None:
            xy = np.insert(
                xy, np.flatnonzero(np.abs(np.diff(xy[:, 0])) > self._widest()) + 1, np.nan, axis=0
            )
        return self.ax.plot(*xy.T, **style)
