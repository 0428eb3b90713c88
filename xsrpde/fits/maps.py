"""`predict`: a fit at new places, block by block."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pyproj
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.fits.reopened import Fit, Refitted
from xsrpde.fits.results import quantity_attrs
from xsrpde.geometry.locate import Located, interpolate, locate
from xsrpde.labelled.crs import transform
from xsrpde.labelled.design import COVARIATE
from xsrpde.labelled.mesh import Mesh, region_of, triangulation_of
from xsrpde.labelled.names import NODE, with_grid_mapping
from xsrpde.labelled.targets import Target, own_target, read_target
from xsrpde.limits import MAX_MAP_VALUES
from xsrpde.parallel.slices import Output, Plan, Variables, map_slices
from xsrpde.regression.families import Family
from xsrpde.regression.space import FieldSpace
from xsrpde.solvers.selected import quadratic_form
from xsrpde.studies.covariates import POINT_BLOCK, offset_at, site_inputs, target_covariates
from xsrpde.studies.plausibility import Survey
from xsrpde.studies.study import Study


def resolve_target(fit: Fit, target: Any, resolution: float | None) -> Target:
    study = fit.study
    if (
        target is None
        and resolution is None
        and study.sites.is_grid
        and study.sites.all_sizes == study.sites.sizes
    ):
        return own_target(study.coords, study.sites)
    return read_target(target, resolution, study.mesh, study.sites.names)


def place_target(target: Target, mesh: Mesh) -> Variables:
    """The triangle and weights of each point, found once for all slices."""
    outputs = {
        "triangle": Output(per_point=True, dtype=np.int32),
        "barycentric": Output({"site_corner": 3}, True),
    }
    plan = Plan({}, target.sites.sizes, block=POINT_BLOCK)
    return map_slices(
        _locate,
        site_inputs(target.sites, target.chunks),
        outputs,
        plan,
        mesh=mesh,
        crs=target.sites.crs,
    )


def _locate(x: Array, y: Array, mesh: Mesh, crs: pyproj.CRS | None) -> dict[str, Array]:
    xy = transform(np.column_stack([x[0], y[0]]), crs, mesh.crs)
    located = locate(
        triangulation_of(mesh), np.where(region_of(mesh).covers(xy)[:, None], xy, np.nan), np.inf
    )
    return {"triangle": located.triangle[None], "barycentric": located.barycentric[None]}


def predict(
    fit: Fit, target: Target, se: bool, rasters: Mapping[str, Any] | None, progress: bool | None
) -> xr.Dataset:
    study, points = fit.study, target.sites.sizes
    if shared := [dim for dim in points if dim in study.slices]:
        raise ValueError(
            f"The target's sites lie along {shared[0]!r}, which indexes the fit's slices. Rename it."
        )
    lazy = (
        fit.lazy
        or target.chunks
        or any(getattr(item, "chunks", None) for item in (rasters or {}).values())
    )
    if not lazy and (count := study.n_slices * math.prod(points.values())) > MAX_MAP_VALUES:
        raise ValueError(
            f"The maps would have {count:,} values, and the limit in memory is {MAX_MAP_VALUES:,}. "
            "Make them lazily, as in fit.chunk().srpde.predict(...), and write them with to_zarr."
        )
    covariates, indexes, sampled = target_covariates(study, target, rasters)
    design = study.coding.design(covariates, points)
    inputs = {
        **place_target(target, study.mesh),
        "design": design,
        "field": fit["field"],
        "coef": fit["coef"],
    }
    if (offset := offset_at(study, target)) is not None:
        inputs["offset"] = offset.set_dims({**offset.sizes, **points})
    given = {**inputs.get("offset", design).sizes, **design.sizes}
    slices = {
        **study.slices,
        **{dim: n for dim, n in given.items() if dim not in (*points, COVARIATE)},
    }
    indexes.update(
        {dim: target.data.indexes[dim] for dim in _new_dims(slices, study, target) - indexes.keys()}
    )
    inputs.update(_uncertainty(fit, progress) if se else {})
    names = ["prediction", "field", *["se"] * se]
    plan = Plan(slices, points, values=study.n_nodes * (5 if se else 1), block=POINT_BLOCK)
    results = map_slices(
        _evaluate,
        inputs,
        dict.fromkeys(names, Output(per_point=True)),
        plan,
        mesh=study.mesh,
        family=study.family,
    )
    for name in names:
        results[name].attrs, results[name].encoding = (
            quantity_attrs(study, name),
            {"_FillValue": np.nan},
        )
    if study.generalized and "offset" in study.extras and offset is None:
        results["prediction"].attrs["long_name"] += ", at an offset of 0"
    coords = fit.study.slice_coords()
    maps = (
        target.coords.drop_vars(list(coords.coords), errors="ignore")
        .merge(coords)
        .assign_coords(indexes)
    )
    maps = with_grid_mapping(maps.assign(results), target.sites.crs, names, target.sites.factor)
    if lazy:
        return maps
    checks = Survey.of(study, covariates, sampled, inputs["triangle"] >= 0)
    # Computed with the maps, so that a raster is sampled once.
    maps = fit.settled(maps.assign(checks.variables), progress)
    checks.report(maps)
    return maps.drop_vars(checks.variables)


def _new_dims(slices: Mapping[Hashable, int], study: Study, target: Target) -> set[Hashable]:
    """Labelled dimensions, such as scenarios, that the target adds."""
    return (slices.keys() - study.slices.keys()) & target.data.indexes.keys()


def _uncertainty(fit: Fit, progress: bool | None) -> Variables:
    mesh, q = fit.study.triangulation, len(fit.study.coding.columns)
    entries = len(mesh.nodes) + len(mesh.edges)
    outputs = {
        "inverse": Output({"mesh_node_or_edge": entries}),
        "absorbed": Output({COVARIATE: q, NODE: len(mesh.nodes)}),
    }
    found = map_slices(
        _invert, fit.inputs, outputs, fit.plan(5, entries, progress), space=fit.space
    )
    return {**found, "covariance": fit["coef_covariance"]}


def _invert(space: FieldSpace, **arrays: Array) -> dict[str, Array]:
    """`σ²(A + λP)⁻¹` on nodes and edges, and H, the part of each covariate that the field absorbs."""
    slices, mesh = Refitted(space, arrays), space.mesh
    inverse = slices.blank(len(mesh.nodes) + len(mesh.edges))
    absorbed = slices.blank(arrays["design"].shape[2], len(mesh.nodes))
    inverse[slices.constant] = absorbed[slices.constant] = 0.0
    for index, fitted in slices:
        inverse[index], absorbed[index] = (
            slices.variance(index) * fitted.inverse,
            fitted.covariate_fields(),
        )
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
    **spread: Array,
) -> dict[str, Array]:
    inside = np.flatnonzero(triangle[0] >= 0)
    located, design = Located(triangle[0, inside], barycentric[0, inside]), design[:, inside]
    found = {"field": interpolate(triangulation_of(mesh), located, field)}
    found["prediction"] = family.mean(
        found["field"]
        + (design @ coef[..., None])[..., 0]
        + (0 if offset is None else offset[:, inside])
    )
    if spread:
        left = design - np.swapaxes(
            interpolate(triangulation_of(mesh), located, spread["absorbed"]), 1, 2
        )
        variance = quadratic_form(triangulation_of(mesh), located, spread["inverse"]) + (
            left @ spread["covariance"] * left
        ).sum(axis=2)
        found["se"] = family.slope(found["prediction"]) * np.sqrt(np.maximum(variance, 0.0))
    maps = {
        name: np.full((len(values), triangle.shape[1]), np.nan) for name, values in found.items()
    }
    for name, values in found.items():
        maps[name][:, inside] = values
    return maps
