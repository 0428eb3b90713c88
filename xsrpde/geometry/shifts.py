"""Moving a map rigidly over a region, for the random-shift tests.

After a shift v, the site s sees what the map had at `s - v`. On a plane that is a translation, and
on the globe a rotation. On a torus, what leaves one side of the rectangle enters at the other.
"""

import numpy as np
import shapely
from scipy import ndimage
from scipy.spatial.transform import Rotation

from xsrpde.arrays import Array
from xsrpde.geometry.region import Region
from xsrpde.geometry.surface import Chart, directions, to_lonlat, wrap

_RECTANGLE = 1 - 1e-6  # the share of its bounding box that a rectangle fills

# A coarse mask answers for most points whether they are in the region, far sooner than the polygon.
_MASK_FROM = 500_000  # points to test, above which a mask repays its making
_MASK_SIDE = 256  # cells across the bounding box
_MASK_MARGIN = 2  # cells beyond each side of it
_MASK_SIZE = _MASK_SIDE + 2 * _MASK_MARGIN
_OUTSIDE = 0
_INSIDE = 1
_NEAR_SHORE = 2


class Shifter:
    """Draws shifts, and applies them. `workload` is about how many points it will move."""

    def __init__(
        self, region: Region, torus: bool, radius: float | None, workload: int = 0
    ) -> None:
        self.region = region
        self.torus = torus
        #: The south-west and north-east corners of the bounding box.
        self.low, self.high = np.reshape(region.polygon.bounds, (2, 2))
        self.centre = (self.low + self.high) / 2
        #: The true length of a unit step in each coordinate, at the centre.
        self.lengths = np.ones(2)
        if region.surface.curved:
            degree = np.radians(region.surface.radius)
            self.lengths = degree * np.array([np.cos(np.radians(self.centre[1])), 1.0])
        #: The true width and height of the bounding box.
        self.sides = (self.high - self.low) * self.lengths
        #: The longest shift.
        self.radius = float(self.sides.min() / 2) if radius is None else radius

        wants_mask = workload > _MASK_FROM and not torus
        self._mask = self._coarse_mask() if wants_mask else None

    @property
    def is_rectangle(self) -> bool:
        box_area = (self.high - self.low).prod()
        return bool(self.region.polygon.area > _RECTANGLE * box_area)

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """Shifts in true lengths: uniform in a disc, or on the rectangle of a torus."""
        uniform = rng.uniform(size=(size, 2))
        if self.torus:
            return uniform * self.sides
        length = self.radius * np.sqrt(uniform[:, 0])  # the root spreads them evenly by area
        angle = 2 * np.pi * uniform[:, 1]
        return length[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])

    def sources(self, xy: Array, shifts: Array) -> tuple[Array, Array]:
        """`s - v` for each shift and site, flattened, and whether it is in the region."""
        curved = self.region.surface.curved
        if curved and not self.torus:
            moved = self._rotated(xy, shifts)
        else:
            moved = xy[None] - shifts[:, None] / self.lengths
        moved = moved.reshape(-1, 2)
        if curved:
            moved[:, 0] = wrap(moved[:, 0], self.centre[0] - 180)

        if self.torus:
            wrapped = self.low + (moved - self.low) % (self.high - self.low)
            return wrapped, np.ones(len(moved), bool)
        return moved, self._covers(moved)

    def _rotated(self, xy: Array, shifts: Array) -> Array:
        """(shift, site, 2), under the rotation that moves the region's centre by `-v`."""
        east, north, _ = Chart(tuple(self.centre), 1.0).frame
        eastward = shifts[:, :1]
        northward = shifts[:, 1:]
        # Turning about the east axis moves the centre south, and about the north axis, east.
        rotation_vectors = (northward * east - eastward * north) / self.region.surface.radius
        matrices = Rotation.from_rotvec(rotation_vectors).as_matrix()
        return to_lonlat(directions(xy) @ matrices.transpose(0, 2, 1))

    def _covers(self, xy: Array) -> Array:
        if self._mask is None:
            return self.region.covers(xy)
        state = self._mask[self._mask_cells(xy)]
        unsure = np.flatnonzero(state == _NEAR_SHORE)
        state[unsure] = self.region.covers(xy[unsure])
        return state == _INSIDE

    def _mask_cells(self, xy: Array) -> tuple[Array, Array]:
        """The mask's two indices for each point. Points beyond the mask get its outermost cells."""
        cells_per_unit = _MASK_SIDE / (self.high - self.low)

        def index(axis: int) -> Array:
            position = (xy[:, axis] - self.low[axis]) * cells_per_unit[axis] + _MASK_MARGIN
            return np.clip(position, 0, _MASK_SIZE - 1).astype(np.intp)

        return index(0), index(1)

    def _coarse_mask(self) -> Array:
        """For each (x, y) cell: outside, inside, or so near the shore that it may be either."""
        cell = (self.high - self.low) / _MASK_SIDE
        offsets = np.arange(_MASK_SIZE) - _MASK_MARGIN + 0.5
        centres = self.low + np.stack(np.meshgrid(offsets, offsets, indexing="ij"), axis=-1) * cell
        covered = self.region.covers(centres.reshape(-1, 2)).reshape(_MASK_SIZE, _MASK_SIZE)
        mask = np.where(covered, _INSIDE, _OUTSIDE).astype(np.int8)

        # With a point every half cell, the shore can only cross the cells of those points and the
        # cells next to them.
        shore = shapely.transform(self.region.polygon.boundary, lambda xy: (xy - self.low) / cell)
        shore_points = self.low + shapely.get_coordinates(shapely.segmentize(shore, 0.5)) * cell
        on_shore = np.zeros(mask.shape, bool)
        on_shore[self._mask_cells(shore_points)] = True
        mask[ndimage.binary_dilation(on_shore, np.ones((3, 3), bool))] = _NEAR_SHORE

        # The outermost cells stand for everything beyond them.
        mask[[0, -1], :] = _OUTSIDE
        mask[:, [0, -1]] = _OUTSIDE
        return mask
