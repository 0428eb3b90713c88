"""Grids that only an affine transform places, such as a rotated or sheared GeoTIFF's.

rioxarray gives such a grid the coordinates `xc` and `yc`, which do not say what they are, or none.
"""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr
from rasterio import Affine

from xsrpde.arrays import Array
from xsrpde.labelled.detection import kind_of
from xsrpde.labelled.names import GRID_MAPPING
from xsrpde.labelled.raster_files import is_slanted, source_file

_DIMS = ("y", "x")
_CENTRES = {"xc": "X", "yc": "Y"}
_UNEVEN = 0.01  # of a cell


@dataclass(frozen=True)
class Lattice:
    """Cell centres at `first + (row, column) @ steps`."""

    first: Array  # x and y
    steps: Array  # x and y, for a step to the next row, and for one to the next column

    @classmethod
    def of(cls, transform: Affine) -> "Lattice":
        steps = np.array([[transform.b, transform.e], [transform.a, transform.d]])
        corner = np.array([transform.c, transform.f])
        return cls(corner + steps.sum(axis=0) / 2, steps)

    @property
    def transform(self) -> Affine:
        (b, e), (a, d) = self.steps
        c, f = self.first - self.steps.sum(axis=0) / 2
        return Affine(a, b, c, d, e, f)

    def positions(self, xy: Array) -> Array:
        """The row and the column of each point, with their fractions."""
        return (xy - self.first) @ np.linalg.inv(self.steps)

    def cells(self, data: xr.Dataset, rows: Array, columns: Array) -> xr.Dataset:
        """Those rows and columns of the data, with the coordinates of their centres."""
        part = data.drop_vars([*_DIMS, *_CENTRES], errors="ignore").isel(y=rows, x=columns)
        return part.assign_coords(self.coordinates(rows, columns))

    def coordinates(self, rows: Array, columns: Array) -> dict[Hashable, xr.Variable]:
        down = rows[:, None] * self.steps[0]
        across = self.first + columns[:, None] * self.steps[1]
        if not is_slanted(self.transform):
            return {
                "x": xr.Variable("x", across[:, 0]),
                "y": xr.Variable("y", self.first[1] + down[:, 1]),
            }
        return {
            name: xr.Variable(_DIMS, down[:, None, index] + across[:, index], {"axis": axis})
            for index, (name, axis) in enumerate(_CENTRES.items())
        }


def lattice_of(data: xr.Dataset, what: str) -> Lattice | None:
    """None if the data has coordinates that place it, or no transform."""
    transform = _stated_transform(data)
    if transform is None or _has_coordinates(data):
        return None
    if _has_centres(data):
        # These follow a selection of cells, and the transform does not.
        return _through_centres(data)
    _check_whole(data, transform, what)
    return Lattice.of(transform)


def with_centres(data: xr.Dataset, what: str) -> xr.Dataset:
    """The data with coordinates that can be found, if it had only a transform."""
    transform = _stated_transform(data)
    if transform is None or _has_coordinates(data):
        return data
    if _has_centres(data):
        described = {name: data[name].assign_attrs(axis=axis) for name, axis in _CENTRES.items()}
        return data.assign_coords({name: axis.variable for name, axis in described.items()})
    _check_whole(data, transform, what)
    rows, columns = (np.arange(data.sizes[dim]) for dim in _DIMS)
    centres = Lattice.of(transform).coordinates(rows, columns)
    return data.drop_vars(_DIMS, errors="ignore").assign_coords(centres)


def with_transform(maps: xr.Dataset) -> xr.Dataset:
    """The maps with what their GeoTIFF needs, as rioxarray cannot work it out from the centres."""
    lattice = _through_centres(maps) if _has_centres(maps) else None
    if lattice is None or not is_slanted(lattice.transform) or GRID_MAPPING not in maps.coords:
        return maps
    numbers = " ".join(str(float(number)) for number in lattice.transform.to_gdal())
    mapping = maps[GRID_MAPPING].assign_attrs(GeoTransform=numbers)
    return maps.assign_coords({GRID_MAPPING: mapping.variable})


def _stated_transform(data: xr.Dataset) -> Affine | None:
    if not set(_DIMS) <= set(data.dims):
        return None
    for variable in data.variables.values():
        if "GeoTransform" in variable.attrs:
            numbers = np.array(str(variable.attrs["GeoTransform"]).split(), float)
            transform = Affine.from_gdal(*numbers)
            # The identity is GDAL's default for a file that has no transform.
            return None if transform.is_identity or transform.is_degenerate else transform
    return None


def _has_coordinates(data: xr.Dataset) -> bool:
    variables = dict(data.variables)
    for dim in _DIMS:
        # rioxarray gives a grid that is turned by a right angle axes that repeat one number.
        if dim in data.indexes and data.sizes[dim] > 1 and data.indexes[dim].nunique() == 1:
            del variables[dim]
    return any(kind_of(name, variable.attrs) for name, variable in variables.items())


def _has_centres(data: xr.Dataset) -> bool:
    return all(name in data.coords and set(data[name].dims) == set(_DIMS) for name in _CENTRES)


def _through_centres(data: xr.Dataset) -> Lattice | None:
    """None unless the cells are evenly spaced."""
    if min(data.sizes[dim] for dim in _DIMS) < 2:
        return None
    first_column = np.column_stack([data[name].isel(x=0) for name in _CENTRES])
    first_row = np.column_stack([data[name].isel(y=0) for name in _CENTRES])
    last = np.array([data[name].isel(y=-1, x=-1) for name in _CENTRES])
    steps = []
    for edge in (first_column, first_row):
        step = (edge[-1] - edge[0]) / (len(edge) - 1)
        if not np.abs(np.diff(edge, axis=0) - step).max() < _UNEVEN * np.abs(step).max():
            return None
        steps.append(step)
    bend = last - (first_column[-1] + first_row[-1] - first_row[0])
    if not np.abs(bend).max() < _UNEVEN * np.abs(steps).max():
        return None
    return Lattice(first_row[0], np.array(steps))


def _check_whole(data: xr.Dataset, transform: Affine, what: str) -> None:
    """With no coordinates, nothing says which cells a selection has kept."""
    shape = tuple(data.sizes[dim] for dim in _DIMS)
    for variable in data.variables.values():
        with source_file(variable) as file:
            is_stale = file is not None and file.shape != shape and file.transform == transform
        if is_stale:
            raise ValueError(
                f"The {what} has only its file's transform to place it, rotated or not, and was "
                "since cut, so that no longer holds. Pass it whole, or pass its path."
            )
