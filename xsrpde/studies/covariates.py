"""Covariates and offsets at sites: from the data's own variables, or read from rasters."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyproj
import xarray as xr

from xsrpde.aliases import RasterLike, Rasters
from xsrpde.arrays import Array, Sparse
from xsrpde.geometry.surface import wrap
from xsrpde.labelled.alignment import aligned_along, check_same_slice
from xsrpde.labelled.coordinates import Sites
from xsrpde.labelled.crs import surface_of, transform
from xsrpde.labelled.design import Column
from xsrpde.labelled.masks import with_gaps
from xsrpde.labelled.names import working_name
from xsrpde.labelled.rasters import Grid, Raster, aligned, check_raster_names, read_raster
from xsrpde.labelled.targets import Target
from xsrpde.labelled.values import check_values
from xsrpde.labelled.zones import index_in_utc
from xsrpde.limits import POINT_BLOCK
from xsrpde.messages import listing, warn
from xsrpde.parallel.slices import Output, Plan, Variables, map_slices
from xsrpde.studies.areas import POLYGON
from xsrpde.studies.constants import held_constant
from xsrpde.studies.study import Study

_FINE = working_name("fine_point")


def site_inputs(sites: Sites, chunks: Mapping[Any, Any] | None = None) -> Variables:
    """The coordinates as a task's inputs. With `chunks`, the results are lazy."""
    axes = {"x": sites.x, "y": sites.y}
    if chunks is None:
        return axes
    return {
        name: axis.chunk({dim: chunks.get(dim, -1) for dim in axis.dims})
        for name, axis in axes.items()
    }


def sample_raster(raster: Raster, sites: Sites, chunks: Mapping[Any, Any] | None = None) -> Column:
    """The raster at the sites: bilinear for numbers, and the nearest cell for categories."""
    grid = raster.grid
    n_cells = grid.x.size * grid.y.size if grid.y.ndim == 1 else grid.x.size
    moving_along = {dim: size for dim, size in sites.all_sizes.items() if dim not in sites.sizes}
    plan = Plan({**moving_along, **raster.slices}, sites.sizes, values=n_cells, block=POINT_BLOCK)
    results = map_slices(
        _sample,
        {"values": raster.column.values, **site_inputs(sites, chunks)},
        {"sampled": Output(per_point=True)},
        plan,
        grid=grid,
        crs=sites.crs,
        nearest=raster.column.levels is not None,
    )
    return Column(results["sampled"], raster.column.levels)


def at_observations(raster: Raster, name: str, study: Study) -> Column:
    """The raster at the study's points, and its mean over the study's polygons."""
    if study.areas is None:
        return sample_raster(raster, study.sites)
    if raster.column.levels is not None:
        raise ValueError(
            f"The raster {name!r} has categories, which have no mean over a polygon. "
            "Use a raster of 0 and 1 for each category but one, whose mean is its share."
        )
    xy, shares = study.areas.sampling(study.extras[POLYGON], study.site_xy)
    x, y = (xr.Variable(_FINE, axis) for axis in xy.T)
    values = sample_raster(raster, Sites(x, y, study.mesh.crs)).values
    plan = Plan(raster.slices, {_FINE: len(xy)})
    outputs = {"means": Output(study.points)}
    return Column(map_slices(_averaged, {"values": values}, outputs, plan, shares=shares)["means"])


def _averaged(values: Array, shares: Sparse) -> dict[str, Array]:
    return {"means": (shares @ values.T).T}


def _sample(
    values: Array, x: Array, y: Array, grid: Grid, crs: pyproj.CRS | None, nearest: bool
) -> dict[str, Array]:
    xy = np.stack(np.broadcast_arrays(x, y), axis=-1)
    if len(xy) == 1:  # every slice has the same sites
        return {"sampled": grid.sample(values, xy[0], crs, nearest)}
    values = np.broadcast_to(values, (len(xy), *values.shape[1:]))
    sampled = [
        grid.sample(own_values, own_xy, crs, nearest)
        for own_values, own_xy in zip(values, xy, strict=True)
    ]
    return {"sampled": np.array(sampled)}


@dataclass
class TargetCovariates:
    """The covariates where a map is made."""

    values: Variables = field(default_factory=dict)
    #: The labels of any dimensions, such as scenarios, that they add to the fit's.
    indexes: dict[Hashable, Any] = field(default_factory=dict)
    #: The names of those that were read from rasters.
    sampled: list[str] = field(default_factory=list)


def target_covariates(study: Study, target: Target, rasters: Rasters | None) -> TargetCovariates:
    """A constant comes first, then the target's variable, `rasters`, and the fit's own copy."""
    given = check_raster_names(rasters, study.coding.names)
    known_dims = {*study.slices, *target.sites.sizes}
    found = TargetCovariates()
    for name in study.coding.names:
        levels = study.coding.levels_of(name)
        has_raster = name in given or name in study.rasters
        indexes: Mapping[Any, Any] = {}
        constant = held_constant(given.get(name), name, levels)
        if constant is not None:
            column = constant
        elif name in study.sites.names and len(study.sites.names) == 2:
            column = Column(_coordinate(study.sites, target, study.sites.names.index(name)))
        elif name in target.data.variables and not (target.own and has_raster):
            column = own_column(study, target, name)
            indexes = target.data.indexes
        elif has_raster:
            raster = study.rasters.get(name)
            if name in given or raster is None:
                raster = _given_raster(study, given[name], name)
            column = sample_raster(raster, target.sites, target.chunks)
            indexes = raster.indexes
            found.sampled.append(name)
        elif not set(study.covariates[name].dims) & set(study.points):  # the same everywhere
            column = Column(study.covariates[name], levels)
        else:
            raise ValueError(
                f"The covariate {name!r} is needed where the map is made, but there is no "
                f"variable or raster of that name. Pass rasters={{{name!r}: raster}} to `predict` "
                "or `aggregate`, or a value there to hold it constant. `predict` also takes it "
                "from a target that has it."
            )
        if levels is not None:
            column = column.recoded(levels)
        found.values[name] = column.values
        if study.lacking is not None:
            found.values[name] = study.lacking.known(name, column.values, target.sites.sizes)
        for dim in column.values.dims:
            if dim in indexes and dim not in known_dims:
                found.indexes[dim] = index_in_utc(indexes[dim])
    return found


def _coordinate(own: Sites, target: Target, axis: int) -> xr.Variable:
    """A covariate that is the data's own x or y. The target may have it in another CRS or range."""
    west, _, east, _ = own.bounds
    results = map_slices(
        _converted,
        site_inputs(target.sites, target.chunks),
        {"value": Output(per_point=True)},
        Plan({}, target.sites.sizes, block=POINT_BLOCK),
        crs=target.sites.crs,
        own=own.crs,
        axis=axis,
        seam=(west + east) / 2 - 180,  # opposite the data, so that longitudes match its own
    )
    return results["value"] / own.factors[axis]


def _converted(
    x: Array, y: Array, crs: pyproj.CRS | None, own: pyproj.CRS | None, axis: int, seam: float
) -> dict[str, Array]:
    values = transform(np.column_stack([x[0], y[0]]), crs, own)[None, :, axis]
    if axis == 0 and surface_of(own).curved:
        values = wrap(values, seam)
    return {"value": values}


def _given_raster(study: Study, source: RasterLike | float, name: str) -> Raster:
    check_same_slice(source, study.varies_along(name), study.coords, f"raster {name!r}")
    categorical = study.coding.levels_of(name) is not None
    raster = read_raster(source, name, study.mesh, categorical)
    return aligned(raster, name, study.coords, study.slices)


def own_column(study: Study, target: Target, name: str) -> Column:
    """The target's variable, with its slices in the fit's order."""
    levels = study.coding.levels_of(name)
    what = f"target's {name!r}"
    check_same_slice(target.data, study.varies_along(name), study.coords, what)
    column = Column.read(with_gaps(target.data[name], target.sites, what), name, levels is not None)
    check_categories(column, levels, name)
    values = column.values
    if values.chunks is None and np.isinf(values.values).any():
        check_values(values.values, name)
    for dim in set(values.dims) - set(target.sites.sizes):
        index = target.data.indexes.get(dim)
        values = aligned_along(values, dim, index, study.coords, study.slices, what)
    return Column(values, column.levels)


def check_categories(column: Column, levels: tuple[str, ...] | None, name: str) -> None:
    if levels is None:
        return
    if unknown := sorted(set(column.found_levels()) - set(levels)):
        raise ValueError(
            f"The target's {name!r} has the categories {listing(unknown)}, which the fit has not "
            f"seen. It knows {listing(levels)}. Mask the others."
        )


def offset_at(study: Study, target: Target) -> xr.Variable | None:
    """The target's own offset, or the fit's where that is known.

    A generalized fit's default is none, so that its map is a rate.
    """
    name = study.settings.offset or ""
    if name in target.data.variables and not (target.own and study.shifted):
        return own_column(study, target, name).values
    if not study.shifted:
        return None
    stored = study.extras["offset"]
    varies_in_space = bool(set(stored.dims) & set(study.points))
    if study.offset_is_known and (target.own or not varies_in_space):
        return stored
    cure = "Add it to the result"
    if name:
        cure += f", or predict on a target that has {name!r}"
    if study.scale:
        cure = (
            "It is on the transformed scale, so it cannot be added afterwards. "
            "Give offset= as a variable's name, and predict on a target that has that variable"
        )
    warn(f"The fit's offset is not known at these places, so `prediction` leaves it out. {cure}.")
    return None
