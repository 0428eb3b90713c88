"""`predict`: a fit at new places, block by block.

A map is `mean(ψᵀf + wᵀβ + offset)`. ψ weighs the field f at the corners of the place's triangle,
w is the covariates there, and `mean` undoes the family's link.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyproj
import xarray as xr

from xsrpde.aliases import Places, Rasters, Times
from xsrpde.arrays import Array, transposed
from xsrpde.fits.reopened import Fit, Refitted
from xsrpde.fits.results import quantity_attrs
from xsrpde.geometry.locate import Located, interpolate, locate
from xsrpde.geometry.triangulation import Triangulation
from xsrpde.labelled.crs import transform
from xsrpde.labelled.design import COVARIATE
from xsrpde.labelled.lattices import with_transform
from xsrpde.labelled.mesh import Mesh, region_of, triangulation_of
from xsrpde.labelled.names import NODE, with_grid_mapping
from xsrpde.labelled.targets import Target, own_target, read_target
from xsrpde.limits import MAX_MAP_VALUES
from xsrpde.parallel.slices import Output, Plan, Sizes, Variables, map_slices
from xsrpde.regression.families import Family
from xsrpde.regression.space import FieldSpace
from xsrpde.solvers.selected import quadratic_form
from xsrpde.studies.covariates import POINT_BLOCK, offset_at, site_inputs, target_covariates
from xsrpde.studies.plausibility import Survey
from xsrpde.studies.study import Study

_INVERSION_COST = 3  # in factorisations


@dataclass(frozen=True)
class PredictOptions:
    """As the accessor's `predict` describes them."""

    target: Places | None = None
    resolution: float | None = None
    se: bool = False
    rasters: Rasters | None = None
    time: Times | None = None
    progress: bool | None = None


def resolve_target(fit: Fit, options: PredictOptions) -> Target:
    """Where to predict. The default is the grid that was fitted or, for stations, a new one."""
    study = fit.study
    sites = study.sites
    on_one_grid = sites.is_grid and sites.all_sizes == sites.sizes
    if options.target is None and options.resolution is None and on_one_grid:
        return own_target(study.coords, sites)
    return read_target(options.target, options.resolution, study.mesh, sites.names)


def place_target(target: Target, mesh: Mesh) -> Variables:
    """The triangle and weights of each point, found once for all slices."""
    inputs = site_inputs(target.sites, target.chunks)
    outputs = {
        "triangle": Output(per_point=True, dtype=np.int32),
        "barycentric": Output({"site_corner": 3}, per_point=True),
    }
    plan = Plan({}, target.sites.sizes, block=POINT_BLOCK)
    return map_slices(_locate, inputs, outputs, plan, mesh=mesh, crs=target.sites.crs)


def _locate(x: Array, y: Array, mesh: Mesh, crs: pyproj.CRS | None) -> dict[str, Array]:
    xy = transform(np.column_stack([x[0], y[0]]), crs, mesh.crs)
    # The boundary decides what is inside. The mesh's shore is simplified, so a point that is
    # inside takes the nearest triangle, however far.
    inside = region_of(mesh).covers(xy)
    located = locate(triangulation_of(mesh), np.where(inside[:, None], xy, np.nan), np.inf)
    return {"triangle": located.triangle[None], "barycentric": located.barycentric[None]}


def predict(fit: Fit, target: Target, options: PredictOptions) -> xr.Dataset:
    study = fit.study
    points = target.sites.sizes
    rasters = (options.rasters or {}).values()
    lazy = fit.lazy or bool(target.chunks) or any(getattr(item, "chunks", None) for item in rasters)
    _check_dims(study, target)

    covariates = target_covariates(study, target, options.rasters)
    if not lazy:  # before the design spells out every scenario at every point
        own_sizes = [values.sizes for values in covariates.values.values()]
        sizes = {dim: size for own in own_sizes for dim, size in own.items() if dim not in points}
        check_map_size({**study.slices, **sizes}, points)
    inputs = place_target(target, study.mesh)
    chunks = None
    if lazy and any(set(item.dims) & set(study.slices) for item in covariates.values.values()):
        plan = Plan(study.slices, points, values=study.n_nodes, block=POINT_BLOCK)
        chunks = plan.chunks([fit["field"], inputs["triangle"]])
    design = study.coding.design(covariates.values, points, chunks)
    inputs.update(design=design, field=fit["field"], coef=fit["coef"])
    offset = offset_at(study, target)
    if offset is not None:
        inputs["offset"] = offset.set_dims({**offset.sizes, **points})

    # The target may add dimensions to the fit's, such as scenarios of a covariate.
    given = {**inputs.get("offset", design).sizes, **design.sizes}
    added = {dim: size for dim, size in given.items() if dim not in (*points, COVARIATE)}
    indexes = dict(covariates.indexes)
    for dim in added.keys() - study.slices.keys():
        if dim in target.data.indexes:
            indexes.setdefault(dim, target.data.indexes[dim])

    slices = {**study.slices, **added}
    if not lazy:
        check_map_size(slices, points)
    results = _evaluated(fit, inputs, slices, target, options)
    if study.generalized and "offset" in study.extras and offset is None:
        results["prediction"].attrs["long_name"] += ", at an offset of 0"
    maps = on_target(results, target, study.slice_coords(), indexes)
    if lazy:
        return maps
    survey = Survey.of(study, covariates.values, covariates.sampled, inputs["triangle"] >= 0)
    # Computed with the maps, so that a raster is sampled once.
    maps = fit.settled(maps.assign(survey.variables), options.progress)
    survey.report(maps)
    return maps.drop_vars(survey.variables)


def _check_dims(study: Study, target: Target) -> None:
    for dim in target.sites.sizes:
        if dim in study.slices:
            raise ValueError(
                f"The target's sites lie along {dim!r}, which indexes the fit's slices. Rename it."
            )


def check_map_size(slices: Sizes, points: Sizes) -> None:
    """For maps that are to be held in memory."""
    count = math.prod(slices.values()) * math.prod(points.values())
    if count > MAX_MAP_VALUES:
        raise ValueError(
            f"The maps would have {count:,} values, and the limit in memory is "
            f"{MAX_MAP_VALUES:,}. Make them lazily, as in fit.chunk().srpde.predict(...), "
            "and write them with to_zarr."
        )


def on_target(
    results: Variables,
    target: Target,
    slice_coords: xr.Dataset,
    indexes: dict[Hashable, Any] | None = None,
) -> xr.Dataset:
    """Maps with the coordinates of the target and of the slices, and with the target's CRS."""
    for values in results.values():
        values.encoding = {"_FillValue": np.nan}  # a GeoTIFF's nodata
    coords = target.coords.drop_vars(list(slice_coords.coords), errors="ignore")
    maps = coords.merge(slice_coords).assign_coords(indexes or {}).assign(results)
    maps = with_grid_mapping(maps, target.sites.crs, list(results), target.sites.factor)
    return with_transform(maps)


def _evaluated(
    fit: Fit,
    inputs: Variables,
    slices: dict[Hashable, int],
    target: Target,
    options: PredictOptions,
) -> Variables:
    study = fit.study
    names = ["prediction", "field"]
    values_held = study.n_nodes
    if options.se:
        names.append("se")
        inputs = {**inputs, **_uncertainty(fit, options.progress)}
        values_held *= 5  # the field, and the inverse on each node and on about three edges
    outputs = dict.fromkeys(names, Output(per_point=True))
    plan = Plan(slices, target.sites.sizes, values=values_held, block=POINT_BLOCK)
    results = map_slices(_evaluate, inputs, outputs, plan, mesh=study.mesh, family=study.family)
    for name in names:
        results[name].attrs = quantity_attrs(study, name)
    return results


def _uncertainty(fit: Fit, progress: bool | None) -> Variables:
    """What a standard error needs, found once for each slice however many blocks the map has."""
    study = fit.study
    n_entries = study.n_nodes + len(study.triangulation.edges)
    outputs = {
        "inverse": Output({"mesh_node_or_edge": n_entries}),
        "absorbed": Output({COVARIATE: len(study.coding.columns), NODE: study.n_nodes}),
    }
    plan = fit.plan(_INVERSION_COST, n_entries, progress)
    found = map_slices(_invert, fit.inputs, outputs, plan, space=fit.space)
    return {**found, "covariance": fit["coef_covariance"]}


def _invert(space: FieldSpace, **arrays: Array) -> dict[str, Array]:
    """`σ²(A + λP)⁻¹` on nodes and edges, and H: what the field absorbs of each covariate."""
    slices = Refitted(space, arrays)
    n_nodes = len(space.mesh.nodes)
    inverse = slices.blank(n_nodes + len(space.mesh.edges))
    absorbed = slices.blank(arrays["design"].shape[2], n_nodes)
    inverse[slices.constant] = 0.0
    absorbed[slices.constant] = 0.0
    for index, fitted in slices:
        inverse[index] = slices.variance(index) * fitted.inverse
        absorbed[index] = fitted.covariate_fields()
    return {"inverse": inverse, "absorbed": absorbed}


def _evaluate(
    triangle: Array,
    barycentric: Array,
    design: Array,
    field: Array,
    coef: Array,
    mesh: Mesh,
    family: Family,
    offset: Array | None = None,
    **uncertainty: Array,
) -> dict[str, Array]:
    triangulation = triangulation_of(mesh)
    inside = np.flatnonzero(triangle[0] >= 0)
    located = Located(triangle[0, inside], barycentric[0, inside])
    design = design[:, inside]
    found = {"field": interpolate(triangulation, located, field)}
    linear = found["field"] + (design @ coef[..., None])[..., 0]
    if offset is not None:
        linear = linear + offset[:, inside]
    found["prediction"] = family.mean(linear)
    if uncertainty:
        variance = _variance(triangulation, located, design, **uncertainty)
        # The delta method carries the error from the link's scale to the response's.
        se = family.slope(found["prediction"]) * np.sqrt(np.maximum(variance, 0.0))
        found["se"] = family.tempered(found["prediction"], se)
    maps = {}
    for name, values in found.items():
        maps[name] = np.full((len(values), triangle.shape[1]), np.nan)
        maps[name][:, inside] = values
    return maps


def _variance(
    mesh: Triangulation,
    located: Located,
    design: Array,
    inverse: Array,
    absorbed: Array,
    covariance: Array,
) -> Array:
    """`σ² ψᵀ(A + λP)⁻¹ψ + (w - Hψ)ᵀ cov(β) (w - Hψ)` at each point."""
    unabsorbed = design - transposed(interpolate(mesh, located, absorbed))
    from_coefficients = (unabsorbed @ covariance * unabsorbed).sum(axis=2)
    return quadratic_form(mesh, located, inverse) + from_coefficients
