"""`predict`: a fit at new places, block by block.

A map is `mean(ψᵀf + wᵀβ + offset)`. ψ weighs the field f at the corners of the place's triangle,
w is the covariates there, and `mean` undoes the family's link.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pyproj
import xarray as xr

from xsrpde.aliases import Places, Rasters, Times
from xsrpde.arrays import Array
from xsrpde.fits.levels import Levels
from xsrpde.fits.points import on_mesh
from xsrpde.fits.reopened import Fit
from xsrpde.fits.results import quantity_attrs
from xsrpde.fits.scales import warn_of_wild_mean
from xsrpde.fits.site_offsets import SiteOffsets, offset_inputs
from xsrpde.geometry.locate import locate
from xsrpde.labelled.crs import transform
from xsrpde.labelled.design import COVARIATE
from xsrpde.labelled.lattices import with_transform
from xsrpde.labelled.mesh import Mesh, region_of, triangulation_of
from xsrpde.labelled.names import KNOWN_SITE, NODE, with_grid_mapping
from xsrpde.labelled.targets import Target, own_target, read_target
from xsrpde.limits import MAX_MAP_VALUES, POINT_BLOCK
from xsrpde.parallel.slices import Output, Plan, Sizes, Variables, map_slices
from xsrpde.regression.errors import ErrorsOf, blank_errors
from xsrpde.regression.families import Family
from xsrpde.regression.outcomes import Belief, outcome_of
from xsrpde.studies.covariates import offset_at, site_inputs, target_covariates
from xsrpde.studies.plausibility import Survey
from xsrpde.studies.study import Study

_INVERSION_COST = 3  # in factorisations
_SEARCHED_BLOCK = 30_000  # points in one task, if each quantile of a family must be searched for
_SEARCH_SECONDS = 1.5e-5


@dataclass(frozen=True)
class PredictOptions:
    """As the accessor's `predict` describes them."""

    target: Places | None = None
    resolution: float | None = None
    se: bool = False
    rasters: Rasters | None = None
    time: Times | None = None
    progress: bool | None = None
    levels: Levels = Levels()
    noise: bool = False
    seed: int = 0  # for a model whose standard errors need draws

    @property
    def uncertain(self) -> bool:
        """Whether more than the estimates is needed."""
        return self.se or bool(self.levels)

    def refuse_distributions(self, model: str) -> None:
        if self.levels or self.noise:
            raise ValueError(
                f"quantiles=, thresholds= and noise= do not apply to {model}. Leave them out."
            )


@dataclass(frozen=True)
class MapJob:
    """What the tasks that evaluate a map are given."""

    target: Target
    inputs: Variables
    #: The fit's, and any that the target adds, such as scenarios of a covariate.
    slices: dict[Hashable, int]
    lazy: bool


#: Maps, and the coordinates of any dimensions that they add.
Evaluated: TypeAlias = tuple[Variables, dict[Hashable, xr.Variable]]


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


def predict(
    fit: Fit, target: Target, options: PredictOptions, errors: Callable[[], Variables] | None = None
) -> xr.Dataset:
    """`errors` stands in for `uncertainty`, for a model whose slices share a field."""
    errors = errors or partial(uncertainty, fit, options.progress)
    evaluate = partial(_evaluated, fit, options, errors)
    return mapped(fit, target, options, evaluate, max(len(options.levels), 1))


def mapped(
    fit: Fit,
    target: Target,
    options: PredictOptions,
    evaluate: Callable[[MapJob], Evaluated],
    n_layers: int,
) -> xr.Dataset:
    """The maps that `evaluate` makes, which have so many layers for each slice."""
    study = fit.study
    points = target.sites.sizes
    rasters = (options.rasters or {}).values()
    lazy = fit.lazy or bool(target.chunks) or any(getattr(item, "chunks", None) for item in rasters)
    _check_dims(study, target)
    if not lazy:  # before the target's covariates are read, which may copy them
        check_map_size(study.slices, points, n_layers)

    covariates = target_covariates(study, target, options.rasters)
    if not lazy:  # before the design spells out every scenario at every point
        own_sizes = [values.sizes for values in covariates.values.values()]
        sizes = {dim: size for own in own_sizes for dim, size in own.items() if dim not in points}
        check_map_size({**study.slices, **sizes}, points, n_layers)
    inputs = place_target(target, study.mesh)
    chunks = None
    if lazy and any(set(item.dims) & set(study.slices) for item in covariates.values.values()):
        plan = Plan(study.slices, points, values=study.n_nodes, block=POINT_BLOCK)
        chunks = plan.chunks([fit["field"], inputs["triangle"]])
    design = study.coding.design(covariates.values, points, chunks)
    inputs.update(design=design, field=fit["field"], coef=fit["coef"])
    inputs.update(offset_inputs(fit, inputs, points))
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
        check_map_size(slices, points, n_layers)
    results, layers = evaluate(MapJob(target, inputs, slices, lazy))
    if study.generalized and "offset" in study.extras and offset is None:
        for name in results.keys() - {"field", "se"}:
            results[name].attrs["long_name"] += ", at an offset of 0"
    maps = on_target(results, target, study.slice_coords(), {**indexes, **layers})
    if lazy:
        return maps
    survey = Survey.of(study, covariates.values, covariates.sampled, inputs["triangle"] >= 0)
    # Computed with the maps, so that a raster is sampled once.
    maps = fit.settled(maps.assign(survey.variables), options.progress)
    survey.report(maps)
    if study.scale and "field" in maps:
        warn_of_wild_mean(maps["prediction"], study)
    return maps.drop_vars(survey.variables)


def _check_dims(study: Study, target: Target) -> None:
    for dim in target.sites.sizes:
        if dim in study.slices:
            raise ValueError(
                f"The target's sites lie along {dim!r}, which indexes the fit's slices. Rename it."
            )


def check_map_size(slices: Sizes, points: Sizes, n_layers: int = 1) -> None:
    """For maps that are to be held in memory."""
    count = n_layers * math.prod(slices.values()) * math.prod(points.values())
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
    fit: Fit, options: PredictOptions, errors: Callable[[], Variables], job: MapJob
) -> Evaluated:
    study = fit.study
    levels = options.levels
    points = job.target.sites.sizes
    roles = {"prediction": "prediction", "field": "field"}
    if options.se:
        roles["se"] = "new_se" if options.noise else "se"
    inputs = {**job.inputs, **fit.noise}
    values_held = study.n_nodes + len(levels) * min(math.prod(points.values()), POINT_BLOCK)
    if options.uncertain or study.scale:
        inputs.update(errors())
        values_held += 4 * study.n_nodes  # the inverse on each node and on about three edges

    outputs = {**dict.fromkeys(roles, Output(per_point=True)), **levels.outputs(per_point=True)}
    plan = Plan(job.slices, points, values=values_held, block=POINT_BLOCK)
    if study.generalized and options.noise and levels:
        n_searches = len(levels) * min(math.prod(points.values()), _SEARCHED_BLOCK)
        plan = replace(plan, seconds=_SEARCH_SECONDS * n_searches, block=_SEARCHED_BLOCK)
    # A task is sent these alone, and not the target or the rasters.
    asked = PredictOptions(se=options.se, levels=levels, noise=options.noise)
    shared = {"mesh": study.mesh, "family": study.family, "options": asked}
    results = map_slices(_evaluate, inputs, outputs, plan, **shared)
    for name, role in roles.items():
        results[name].attrs = quantity_attrs(study, role)
    quantity = quantity_attrs(study, "new" if options.noise else "prediction")
    return results, levels.labelled(results, quantity, points)


def uncertainty(fit: Fit, progress: bool | None) -> Variables:
    """What a standard error needs, found once for each slice however many blocks the map has."""
    study = fit.study
    n_entries = study.n_nodes + len(study.triangulation.edges)
    outputs = {
        "inverse": Output({"mesh_node_or_edge": n_entries}),
        "absorbed": Output({COVARIATE: len(study.coding.columns), NODE: study.n_nodes}),
    }
    if fit.known_sites is not None:
        sites = {KNOWN_SITE: len(fit.known_sites)}
        outputs["site_variance"] = Output(sites)
        outputs["site_absorbed"] = Output({COVARIATE: len(study.coding.columns), **sites})
    plan = fit.plan(_INVERSION_COST, n_entries, progress)
    found = map_slices(_invert, fit.error_inputs, outputs, plan, errors=fit.errors, outputs=outputs)
    return {**found, "covariance": fit["coef_covariance"]}


def _invert(errors: ErrorsOf, outputs: dict[str, Output], **arrays: Array) -> dict[str, Array]:
    status = arrays["status"]
    found = {name: blank_errors(status, *own.sizes.values()) for name, own in outputs.items()}
    for index, own in errors(arrays):
        parts = own.on_mesh()
        for name, values in found.items():
            values[index] = parts[name]
    return found


def _evaluate(
    triangle: Array,
    barycentric: Array,
    design: Array,
    field: Array,
    coef: Array,
    mesh: Mesh,
    family: Family,
    options: PredictOptions,
    offset: Array | None = None,
    inverse: Array | None = None,
    absorbed: Array | None = None,
    covariance: Array | None = None,
    **others: Array,
) -> dict[str, Array]:
    points = on_mesh(mesh, triangle, barycentric)
    sites, noise = SiteOffsets.among(others, points.inside)
    from_field, linear = points.predictor(field, design, coef, offset)
    if sites is not None:
        linear = linear + sites.values()
    spread = np.zeros(1)
    if inverse is not None and absorbed is not None and covariance is not None:
        variance = points.variance(design, inverse, absorbed, covariance)
        if sites is not None:
            variance = sites.variance(variance, design[:, points.inside], covariance)
        spread = np.where(np.isnan(linear), np.nan, np.sqrt(np.maximum(variance, 0.0)))
    belief = Belief(linear, spread)
    outcome = outcome_of(family, **noise)

    found = {"field": from_field, "prediction": outcome.prediction(belief)}
    if options.se:
        found["se"] = outcome.se(belief, options.noise)
    found.update(options.levels.of_belief(outcome, belief, options.noise))
    return {name: points.spread_out(values) for name, values in found.items()}
