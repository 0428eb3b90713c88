"""Moving a map rigidly over a region: translations on a plane, rotations on the globe, or a wrap on a torus."""

import numpy as np
import shapely
from scipy import ndimage
from scipy.spatial.transform import Rotation

from xsrpde.arrays import Array
from xsrpde.geometry.region import Region
from xsrpde.geometry.surface import Chart, directions, to_lonlat, wrap

_MASK_SIDE = 256
_MASK_FROM = 500_000  # points to test, above which a mask repays its making


class Shifter:
    """`lengths` turns steps in the coordinates into true lengths at the region's centre."""

    def __init__(
        self, region: Region, torus: bool, radius: float | None, workload: int = 0
    ) -> None:
        self.region, self.torus = region, torus
        self.low, self.high = np.reshape(region.polygon.bounds, (2, 2))
        self.centre, self.lengths = (self.low + self.high) / 2, np.ones(2)
        if region.surface.curved:
            self.lengths = np.radians(region.surface.radius) * np.array(
                [np.cos(np.radians(self.centre[1])), 1.0]
            )
        self.sides = (self.high - self.low) * self.lengths
        self.radius = float(self.sides.min() / 2) if radius is None else radius
        self._mask = self._coarse_mask() if workload > _MASK_FROM and not torus else None

    @property
    def is_rectangle(self) -> bool:
        return bool(self.region.polygon.area > (1 - 1e-6) * (self.high - self.low).prod())

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """Shifts in true lengths: uniform in a disc, or on the rectangle of a torus."""
        uniform = rng.uniform(size=(size, 2))
        if self.torus:
            return uniform * self.sides
        length, angle = self.radius * np.sqrt(uniform[:, 0]), 2 * np.pi * uniform[:, 1]
        return length[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])

    def sources(self, xy: Array, shifts: Array) -> tuple[Array, Array]:
        """`s - v` for each shift and site, flattened, and whether it is in the region."""
        if self.region.surface.curved and not self.torus:
            east, north, _ = Chart(tuple(self.centre), 1.0).frame
            turns = Rotation.from_rotvec(
                (shifts[:, 1:] * east - shifts[:, :1] * north) / self.region.surface.radius
            )
            moved = to_lonlat(directions(xy) @ turns.as_matrix().transpose(0, 2, 1)).reshape(-1, 2)
        else:
            moved = (xy[None] - shifts[:, None] / self.lengths).reshape(-1, 2)
        if self.region.surface.curved:
            moved[:, 0] = wrap(moved[:, 0], self.centre[0] - 180)
        if self.torus:
            return self.low + (moved - self.low) % (self.high - self.low), np.ones(len(moved), bool)
        return moved, self._covers(moved)

    def _cells(self, xy: Array) -> tuple[Array, ...]:
        steps = _MASK_SIDE / (self.high - self.low)
        return tuple(
            np.clip((xy[:, k] - self.low[k]) * steps[k] + 2, 0, _MASK_SIDE + 3).astype(np.intp)
            for k in (0, 1)
        )

    def _coarse_mask(self) -> Array:
        """For each cell of a grid with a margin: 0 outside, 1 inside, and 2 near the shore."""
        cell = (self.high - self.low) / _MASK_SIDE
        index = np.stack(np.meshgrid(*[np.arange(_MASK_SIDE + 4)] * 2, indexing="ij"), axis=-1)
        mask = (
            self.region.covers((self.low + (index - 1.5) * cell).reshape(-1, 2))
            .reshape(index.shape[:2])
            .astype(np.int8)
        )
        shore = shapely.transform(self.region.polygon.boundary, lambda xy: (xy - self.low) / cell)
        near = np.zeros(mask.shape, bool)
        near[
            self._cells(self.low + shapely.get_coordinates(shapely.segmentize(shore, 0.5)) * cell)
        ] = True
        mask[ndimage.binary_dilation(near, np.ones((3, 3), bool))] = 2
        mask[[0, -1]] = mask[:, [0, -1]] = 0
        return mask

    def _covers(self, xy: Array) -> Array:
        if self._mask is None:
            return self.region.covers(xy)
        state = self._mask[self._cells(xy)]
        unsure = np.flatnonzero(state == 2)
        state[unsure] = self.region.covers(xy[unsure])
        return state.astype(bool)
