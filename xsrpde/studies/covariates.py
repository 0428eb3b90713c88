"""Covariates at sites: from the data's own variables, or read from rasters."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyproj
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.geometry.surface import wrap
from xsrpde.labelled.alignment import aligned_along, check_same_slice
from xsrpde.labelled.coordinates import Sites
from xsrpde.labelled.crs import surface_of, transform
from xsrpde.labelled.design import Column
from xsrpde.labelled.rasters import Grid, Raster, aligned, check_raster_names, read_raster
from xsrpde.labelled.targets import Target
from xsrpde.labelled.values import check_values
from xsrpde.messages import listing, warn
from xsrpde.parallel.slices import Output, Plan, map_slices
from xsrpde.studies.study import Study

POINT_BLOCK = 300_000


def site_inputs(sites: Sites, chunks: Mapping[Any, Any] | None = None) -> dict[str, xr.Variable]:
    axes = {"x": sites.x, "y": sites.y}
    if chunks is None:
        return axes
    return {
        name: axis.chunk({dim: chunks.get(dim, -1) for dim in axis.dims})
        for name, axis in axes.items()
    }


def sample_raster(raster: Raster, sites: Sites, chunks: Mapping[Any, Any] | None = None) -> Column:
    """Bilinear for numbers, and the nearest cell for categories."""
    points = sites.sizes
    slices = {
        **{dim: n for dim, n in sites.all_sizes.items() if dim not in points},
        **raster.slices,
    }
    inputs = {"values": raster.column.values, **site_inputs(sites, chunks)}
    plan = Plan(
        slices,
        points,
        values=raster.grid.x.size * raster.grid.y.size ** (raster.grid.y.ndim == 1),
        block=POINT_BLOCK,
    )
    options = {"grid": raster.grid, "crs": sites.crs, "nearest": raster.column.levels is not None}
    sampled = map_slices(_sample, inputs, {"sampled": Output(per_point=True)}, plan, **options)
    return Column(sampled["sampled"], raster.column.levels)


def _sample(
    values: Array, x: Array, y: Array, grid: Grid, crs: pyproj.CRS | None, nearest: bool
) -> dict[str, Array]:
    xy = np.stack(np.broadcast_arrays(x, y), axis=-1)
    if len(xy) == 1:
        return {"sampled": grid.sample(values, xy[0], crs, nearest)}
    values = np.broadcast_to(values, (len(xy), *values.shape[1:]))
    return {"sampled": np.array([grid.sample(*pair, crs, nearest) for pair in zip(values, xy)])}


def target_covariates(
    study: Study, target: Target, rasters: Mapping[str, Any] | None
) -> tuple[dict[str, xr.Variable], dict[Any, Any], list[str]]:
    """Each covariate at the target, the labels of any new dimensions, and the names read from rasters.

    The target's own variable comes first, then `rasters`, then the copy that the fit stored.
    """
    given = check_raster_names(rasters, study.coding.names)
    values, indexes, sampled = {}, {}, []
    labels: Mapping[Any, Any]
    for name in study.coding.names:
        levels = study.coding.levels_of(name)
        if name in study.sites.names and len(study.sites.names) == 2:
            column, labels = (
                Column(_coordinate(study.sites, target, study.sites.names.index(name))),
                {},
            )
        elif name in target.data.variables and not (
            target.own and (name in given or name in study.rasters)
        ):
            column, labels = own_column(study, target, name), target.data.indexes
        elif name in given or name in study.rasters:
            raster = (
                study.rasters[name]
                if name not in given
                else _given_raster(study, given[name], name)
            )
            column, labels = sample_raster(raster, target.sites, target.chunks), raster.indexes
            sampled.append(name)
        elif not set(study.covariates[name].dims) & set(study.points):
            column, labels = Column(study.covariates[name], levels), {}
        else:
            raise ValueError(
                f"The covariate {name!r} is needed where the map is made, but there is no variable or raster "
                f"of that name. Pass rasters={{{name!r}: raster}}, or a target that has it."
            )
        values[name] = (column if levels is None else column.recoded(levels)).values
        known = {*study.slices, *target.sites.sizes}
        indexes.update(
            {dim: labels[dim] for dim in values[name].dims if dim in labels and dim not in known}
        )
    return values, indexes, sampled


def _coordinate(own: Sites, target: Target, axis: int) -> xr.Variable:
    """A covariate that is the data's own x or y, which the target may have in another CRS or range."""
    plan, outputs = (
        Plan({}, target.sites.sizes, block=POINT_BLOCK),
        {"value": Output(per_point=True)},
    )
    options = {
        "crs": target.sites.crs,
        "own": own.crs,
        "axis": axis,
        "west": sum(own.bounds[::2]) / 2 - 180,
    }
    return (
        map_slices(_converted, site_inputs(target.sites, target.chunks), outputs, plan, **options)[
            "value"
        ]
        / own.factor
    )


def _converted(
    x: Array, y: Array, crs: pyproj.CRS | None, own: pyproj.CRS | None, axis: int, west: float
) -> dict[str, Array]:
    values = transform(np.column_stack([x[0], y[0]]), crs, own)[None, :, axis]
    return {"value": wrap(values, west) if axis == 0 and surface_of(own).curved else values}


def _given_raster(study: Study, source: Any, name: str) -> Raster:
    check_same_slice(source, study.varies_along(name), study.coords, f"raster {name!r}")
    raster = read_raster(source, name, study.mesh, study.coding.levels_of(name) is not None)
    return aligned(raster, name, study.coords, study.slices)


def own_column(study: Study, target: Target, name: str) -> Column:
    levels = study.coding.levels_of(name)
    check_same_slice(target.data, study.varies_along(name), study.coords, f"target's {name!r}")
    column = Column.read(target.data.variables[name], name, levels is not None)
    check_categories(column, levels, name)
    values = column.values
    if values.chunks is None and np.isinf(values.values).any():
        check_values(values.values, name)
    for dim in set(values.dims) - set(target.sites.sizes):
        values = aligned_along(
            values,
            dim,
            target.data.indexes.get(dim),
            study.coords,
            study.slices,
            f"target's {name!r}",
        )
    return Column(values, column.levels)


def check_categories(column: Column, levels: tuple[str, ...] | None, name: str) -> None:
    if levels is not None and (unknown := sorted(set(column.found_levels()) - set(levels))):
        raise ValueError(
            f"The target's {name!r} has the categories {listing(unknown)}, which the fit has not seen. "
            f"It knows {listing(levels)}. Mask the others."
        )


def offset_at(study: Study, target: Target) -> xr.Variable | None:
    """The target's own offset, or the fit's where that is known. A generalized fit's default is none: a rate."""
    name = study.settings.get("offset") or ""
    if name in target.data.variables and not (target.own and study.shifted):
        return own_column(study, target, name).values
    if not study.shifted:
        return None
    stored = study.extras["offset"]
    if "offset" not in study.settings.get("unknown", ()) and (
        target.own or not set(stored.dims) & set(study.points)
    ):
        return stored
    cure = "Add it to the result" + (
        f", or predict on a target that has {name!r}." if name else "."
    )
    warn(f"The fit's offset is not known at these places, so `prediction` leaves it out. {cure}")
    return None
