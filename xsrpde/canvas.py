"""Matplotlib axes for maps, and meshes as matplotlib draws them.

Matplotlib is slow to import, so it is imported only when something is drawn.
"""

import contextlib
from typing import TYPE_CHECKING, Any

import numpy as np
import pyproj

from xsrpde.arrays import Array
from xsrpde.geometry.surface import seam_opposite, wrap
from xsrpde.geometry.triangulation import Triangulation

if TYPE_CHECKING:
    import matplotlib.tri
    from matplotlib.axes import Axes
    from matplotlib.collections import QuadMesh
    from matplotlib.lines import Line2D

_MARGIN = 0.01  # of the boundary's size
_TICKS = 4
_LONG_MAP = 2_000  # metres
_HIGHEST_LATITUDE = 75  # degrees; a map nearer to a pole is stretched no more than one here


def axes_or_new(ax: "Axes | None") -> "Axes":
    import matplotlib.pyplot as plt

    if ax is not None:
        return ax
    _, new = plt.subplots(layout="constrained")
    return new


def _in_kilometres(metres: float, _position: int) -> str:
    return f"{metres / 1000:.10g}".replace("-", "−")


class Canvas:
    """Axes that take coordinates in `crs`. On cartopy axes they are projected first."""

    def __init__(
        self, ax: "Axes | None", crs: pyproj.CRS | None, bounds: tuple[float, ...]
    ) -> None:
        self.ax: Any = axes_or_new(ax)  # matplotlib's, or cartopy's, which have no types
        self._crs = crs
        self._bounds = bounds
        self._curved = crs is not None and crs.is_geographic
        self._rotated = crs is not None and crs.is_geographic and crs.is_derived
        west, _, east, _ = bounds
        self._seam = seam_opposite(west, east)
        # Only cartopy's axes have one.
        self._projection = getattr(self.ax, "projection", None)

        if self._projection is None:
            self._label()
        elif crs is None:
            raise ValueError(
                "This result has no CRS, so it cannot go on cartopy axes. Fit with crs=."
            )

    @property
    def projected(self) -> bool:
        return self._projection is not None

    def frame(self) -> None:
        """Show the whole boundary, and not the buffer round it."""
        if self.projected:
            return
        west, south, east, north = self._bounds
        margin = _MARGIN * max(east - west, north - south)
        self.ax.set(xlim=(west - margin, east + margin), ylim=(south - margin, north + margin))

    def _label(self) -> None:
        self.ax.locator_params(nbins=_TICKS)
        if not self._curved:
            unit = "" if self._crs is None else f" [{self._crs.axis_info[0].unit_name}]"
            west, south, east, north = self._bounds
            if unit == " [metre]" and max(east - west, north - south) >= _LONG_MAP:
                unit = (
                    " [km]"  # on the ticks alone, so that what is drawn on top is still in metres
                )
                for axis in (self.ax.xaxis, self.ax.yaxis):
                    axis.set_major_formatter(_in_kilometres)
            else:
                with contextlib.suppress(AttributeError):  # the user's axes have their own ticks
                    self.ax.ticklabel_format(style="plain", useOffset=False)
            self.ax.set(xlabel=f"x{unit}", ylabel=f"y{unit}", aspect="equal")
            return

        # Shapes are true at the middle latitude.
        _, south, _, north = self._bounds
        middle = np.clip((south + north) / 2, -_HIGHEST_LATITUDE, _HIGHEST_LATITUDE)
        aspect = 1 / np.cos(np.radians(middle))
        prefix = "rotated " if self._rotated else ""
        self.ax.set(xlabel=f"{prefix}longitude [°]", ylabel=f"{prefix}latitude [°]", aspect=aspect)

    def project(self, xy: Array, *, turn: bool = True) -> Array:
        """Points as the axes take them, with NaN where the projection cannot show them.

        On plain axes, `turn` moves longitudes by whole turns to lie round the boundary's.
        """
        if self._projection is not None:
            transformer = pyproj.Transformer.from_crs(self._crs, self._projection, always_xy=True)
            projected = np.column_stack(transformer.transform(xy[:, 0], xy[:, 1]))
            return np.where(np.isfinite(projected), projected, np.nan)
        if self._curved and turn:
            return np.column_stack([wrap(xy[:, 0], self._seam), xy[:, 1]])
        return xy

    def _widest_edge(self) -> float:
        """A drawn edge that is wider than this has jumped the seam of the map."""
        if self._projection is not None:
            return float(np.ptp(self._projection.x_limits)) / 4
        return 180.0 if self._curved else np.inf

    def triangulation(
        self, mesh: Triangulation, shown: Array | None = None
    ) -> tuple["matplotlib.tri.Triangulation", Array]:
        """The triangles to draw, and the mesh's node behind each drawn one.

        A triangle that the seam tears is masked. On plain axes it is drawn at both sides instead.
        """
        import matplotlib.tri

        xy = self.project(mesh.nodes)
        source = np.arange(len(mesh.nodes))
        triangles = mesh.triangles if shown is None else mesh.triangles[shown]
        widths = np.ptp(xy[triangles, 0], axis=1)
        masked = np.isnan(widths) | (widths >= self._widest_edge())

        if self._curved and not self.projected and masked.any():
            torn = triangles[masked]
            at_west, at_east, still_torn = self._at_both_sides(xy[torn])
            copies = len(xy) + np.arange(2 * torn.size).reshape(-1, 3)
            xy = np.vstack([xy, at_west.reshape(-1, 2), at_east.reshape(-1, 2)])
            source = np.r_[source, torn.ravel(), torn.ravel()]
            triangles = np.vstack([triangles, copies])
            masked = np.r_[masked, still_torn, still_torn]

        # Matplotlib needs at least one triangle, and finite nodes even under its mask.
        if not len(triangles):
            triangles = mesh.triangles[:1]
            masked = np.ones(1, bool)
        x, y = np.nan_to_num(xy).T
        return matplotlib.tri.Triangulation(x, y, triangles, mask=masked), source

    def _at_both_sides(self, corners: Array) -> tuple[Array, Array, Array]:
        """Triangles redrawn across the map's west edge and its east edge, and which stay torn."""
        longitude = corners[..., 0]
        latitude = corners[..., 1]
        at_west = np.stack([wrap(longitude, self._seam - 180), latitude], axis=-1)
        at_east = np.stack([wrap(longitude, self._seam + 180), latitude], axis=-1)
        # A triangle round a pole is torn wherever the seam is.
        whole = np.ptp(at_west[..., 0], axis=1) < 180
        return at_west, at_east, ~whole

    def raster(self, x: Array, y: Array, values: Array, **style: Any) -> "QuadMesh":
        if self.projected:
            import cartopy.crs

            if self._curved and not self._rotated:
                style["transform"] = cartopy.crs.PlateCarree()
            else:
                style["transform"] = cartopy.crs.Projection(self._crs)
        style.setdefault("rasterized", True)
        return self.ax.pcolormesh(x, y, values, **style)

    def lines(self, paths: list[Array], **style: Any) -> list["Line2D"]:
        """The paths as one artist, whose line is broken by NaN between them and at the seam."""
        gap = [np.nan, np.nan]
        joined = np.vstack([np.vstack([path, gap]) for path in paths])
        xy = self.project(joined, turn=False)
        if self.projected:
            jumps = np.flatnonzero(np.abs(np.diff(xy[:, 0])) > self._widest_edge())
            xy = np.insert(xy, jumps + 1, np.nan, axis=0)
        return self.ax.plot(xy[:, 0], xy[:, 1], **style)
