"""`aggregate`: the mean or the integral of a map over polygons, with its standard error."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr

from xsrpde.arrays import Array, Geometry, Sparse, row
from xsrpde.fits.reopened import Fit, Refitted
from xsrpde.fits.results import quantity_attrs
from xsrpde.geometry.locate import basis_matrix, locate
from xsrpde.geometry.overlay import Overlay
from xsrpde.labelled.boundary import read_boundary, read_frame_if_path
from xsrpde.labelled.coordinates import Sites
from xsrpde.labelled.crs import area_unit, check_adoption, extent
from xsrpde.labelled.design import COVARIATE
from xsrpde.labelled.mesh import Mesh, region_of, triangulation_of
from xsrpde.labelled.names import SUFFIX, labels
from xsrpde.labelled.targets import Target
from xsrpde.messages import listing, warn
from xsrpde.parallel.slices import Output, Plan, Variables, map_slices
from xsrpde.regression.families import NEVER, Family
from xsrpde.regression.space import FieldSpace
from xsrpde.studies.covariates import offset_at, target_covariates
from xsrpde.studies.plausibility import Survey

REGION = "mesh_face_region"  # until `named`, so that a dimension of the user's may be called "region" too
AREA = "mesh_face_area"
_POINT = "mesh_face_point"
_FINE_CELLS = (2_500, 100_000)  # for a raster's mean over one region, and over the whole domain


@dataclass(frozen=True)
class Regions:
    """A user's polygons, clipped to the boundary."""

    overlay: Overlay
    polygons: list[Geometry]
    index: xr.Variable

    @classmethod
    def read(cls, source: Any, mesh: Mesh, quiet: bool = False) -> "Regions":
        source = read_frame_if_path(source, "regions")
        boundary, domain = (
            read_boundary(source, "regions", keep_empty=True),
            region_of(mesh).polygon.bounds,
        )
        if boundary.crs is None:
            check_adoption(boundary.bounds, "regions", domain, mesh.crs, "fit")
        elif mesh.crs is None:
            check_adoption(domain, "fit", boundary.bounds, boundary.crs, "regions")
        overlay = Overlay(triangulation_of(mesh), region_of(mesh))
        polygons = [
            overlay.clip(boundary.row(row, mesh.crs, mesh.nodes))
            for row in range(len(boundary.rows))
        ]
        index = source.index if isinstance(source, pd.DataFrame | pd.Series) else pd.RangeIndex(1)
        empty = np.array([polygon.is_empty for polygon in polygons])
        if empty.all() and not quiet:
            raise ValueError(
                f"The regions do not overlap the domain. They span {extent(boundary.bounds, boundary.crs)}; "
                f"the domain spans {extent(domain, mesh.crs)}. Check their CRS."
            )
        if empty.any() and not quiet:
            warn(
                f"The regions {listing(index[empty])} are outside the boundary, so their results are NaN."
            )
        numeric = index.dtype.kind in "iufM"
        return cls(
            overlay,
            polygons,
            xr.Variable(REGION, index.to_numpy()) if numeric else labels(REGION, index),
        )

    def fine_nodes(self, domain: Geometry) -> tuple[Array, Sparse]:
        """Points, and for each region the area that each stands for."""
        few, many = _FINE_CELLS
        few = max(min(few, 20 * many // len(self.polygons)), 16)
        parts = [
            self.overlay.fine_nodes(polygon, np.sqrt(min(polygon.area / few, domain.area / many)))
            for polygon in self.polygons
        ]
        xy, areas = (
            np.vstack([xy for xy, _ in parts]),
            np.concatenate([areas for _, areas in parts]),
        )
        owner = np.repeat(np.arange(len(parts)), [len(areas) for _, areas in parts])
        return xy, sp.csr_array((areas, (owner, np.arange(len(xy)))), shape=(len(parts), len(xy)))


def averaging(weights: Sparse) -> Sparse:
    """Rows that sum to 1. An empty row stays empty."""
    totals = weights.sum(axis=1)
    return (sp.diags_array(1 / np.where(totals > 0, totals, 1)) @ weights).tocsr()


def point_target(xy: Array, mesh: Mesh) -> Target:
    return Target(
        xr.Dataset(), Sites(xr.Variable(_POINT, xy[:, 0]), xr.Variable(_POINT, xy[:, 1]), mesh.crs)
    )


def aggregate(
    fit: Fit, source: Any, how: str, rasters: Mapping[str, Any] | None, progress: bool | None
) -> xr.Dataset:
    study = fit.study
    regions = Regions.read(
        source,
        study.mesh,
        quiet=study.settings["kind"] == "mixed" and study.settings["unit"] not in study.slices,
    )
    overlay = regions.overlay
    integrals = sp.vstack(
        [overlay.basis_integral(*overlay.nodes(polygon)) for polygon in regions.polygons]
    ).tocsr()
    areas = integrals.sum(axis=1)
    if study.generalized:
        return labelled_aggregate(
            fit, regions, _generalized(fit, regions, rasters, progress), areas, how, progress
        )
    inputs = {
        "field": fit["field"],
        "coef": fit["coef"],
        "means": _mean_design(fit, regions, rasters),
    }
    outputs, functionals = {REGION: len(areas)}, averaging(integrals)
    functionals.eliminate_zeros()
    results = map_slices(
        _mean,
        inputs,
        {"prediction": Output(outputs)},
        fit.plan(0, study.n_nodes),
        functionals=functionals,
    )
    if "coef_covariance" in fit.data:  # a space-time fit has no standard errors for its field
        inputs = {**fit.inputs, "means": inputs["means"], "coef_covariance": fit["coef_covariance"]}
        plan = fit.plan(2 + len(areas) / 30, study.n_nodes, progress)
        found = map_slices(
            _spread, inputs, {"se": Output(outputs)}, plan, space=fit.space, functionals=functionals
        )
        results["se"] = found["se"].where(results["prediction"].notnull())
    if (offset := offset_at(study, point_target(np.empty((0, 2)), study.mesh))) is not None:
        results["prediction"] = results["prediction"] + offset
    return labelled_aggregate(fit, regions, results, areas, how, progress)


def labelled_aggregate(
    fit: Fit,
    regions: Regions,
    means: Mapping[str, xr.Variable],
    areas: Array,
    how: str,
    progress: bool | None,
) -> xr.Dataset:
    scale = xr.Variable(REGION, np.where(areas > 0, areas if how == "sum" else 1.0, np.nan))
    results = {name: values * scale for name, values in means.items()}
    unit = area_unit(fit.study.mesh.crs)
    for name, values in results.items():
        values.attrs = quantity_attrs(fit.study, name)
        if how == "sum" and (units := values.attrs.pop("units", None)) and unit:
            values.attrs["units"] = f"{units} {unit}"
    results[AREA] = xr.Variable(
        REGION,
        areas,
        {"long_name": "area inside the boundary", **({"units": unit} if unit else {})},
    )
    coords = fit.study.slice_coords()
    return fit.settled(coords.assign(results).assign_coords({REGION: regions.index}), progress)


def _design_at(fit: Fit, target: Target, rasters: Mapping[str, Any] | None) -> xr.Variable:
    covariates = target_covariates(fit.study, target, rasters)[0]
    if all(values.chunks is None for values in covariates.values()):
        survey = Survey.of(fit.study, covariates, [], xr.Variable((), True))
        survey.report(survey.variables)
    return fit.study.coding.design(covariates, target.sites.sizes)


def _mean_design(fit: Fit, regions: Regions, rasters: Mapping[str, Any] | None) -> xr.Variable:
    """The mean of each column of the design over each region."""
    study, count, q = fit.study, len(regions.polygons), len(fit.study.coding.columns)
    if not study.coding.names or all(polygon.is_empty for polygon in regions.polygons):
        return xr.Variable((REGION, COVARIATE), np.ones((count, q)))
    xy, weights = regions.fine_nodes(study.region.polygon)
    target = point_target(xy, study.mesh)
    design = _design_at(fit, target, rasters)
    slices = {
        dim: n for dim, n in design.sizes.items() if dim not in (*target.sites.sizes, COVARIATE)
    }
    if extra := slices.keys() - study.slices.keys():
        raise ValueError(
            f"A raster varies along {listing(extra)}, and the fit does not. Select from it first."
        )
    outputs = {"means": Output({REGION: count, COVARIATE: q})}
    means = map_slices(
        _average,
        {"design": design},
        outputs,
        Plan(slices, target.sites.sizes),
        weights=averaging(weights),
    )["means"]
    if (
        means.chunks is None
        and (means.isnull() & xr.Variable(REGION, weights.sum(axis=1) > 0)).any()
    ):
        warn(
            "A covariate's raster has no value in part of some regions, so their results are NaN. Extend or fill it."
        )
    return means


def _generalized(
    fit: Fit, regions: Regions, rasters: Mapping[str, Any] | None, progress: bool | None
) -> Variables:
    """The link is not linear, so the mean is taken over a fine set of points."""
    study, (xy, weights) = fit.study, regions.fine_nodes(fit.study.region.polygon)
    target, core = point_target(xy, study.mesh), study.triangulation
    design = _design_at(fit, target, rasters)
    inputs = {
        **fit.inputs,
        "at_points": design,
        **{name: fit[name] for name in ("field", "coef", "coef_covariance")},
    }
    options = {
        "family": study.family,
        "basis": basis_matrix(core, locate(core, xy, np.inf)),
        "weights_of_points": averaging(weights),
    }
    outputs = dict.fromkeys(("prediction", "se"), Output({REGION: len(regions.polygons)}))
    return map_slices(
        mean_over_regions,
        inputs,
        outputs,
        fit.plan(4, len(xy), progress),
        space=fit.space,
        **options,
    )


def _average(design: Array, weights: Sparse) -> dict[str, Array]:
    return {"means": np.array([weights @ columns for columns in design])}


def _mean(functionals: Sparse, means: Array, field: Array, coef: Array) -> dict[str, Array]:
    return {"prediction": (functionals @ field.T).T + (means @ coef[..., None])[..., 0]}


def _spread(
    space: FieldSpace, functionals: Sparse, means: Array, coef_covariance: Array, **arrays: Array
) -> dict[str, Array]:
    slices = Refitted(space, arrays)
    variance, means = (
        slices.blank(functionals.shape[0]),
        np.broadcast_to(means, (len(slices), *means.shape[1:])),
    )
    variance[slices.constant] = 0.0
    for index, fitted in slices:
        variance[index] = slices.functional_variance(
            index, fitted, functionals, means[index], coef_covariance[index]
        )
    return {"se": np.sqrt(np.maximum(variance, 0))}


def named(result: xr.Dataset) -> xr.Dataset:
    """With the result's own names, and a suffix on those of the user's that clash with them."""
    clashes = [
        name for name in ("region", "area") if name in result.dims or name in result.variables
    ]
    if clashes:
        warn(
            f"The result uses the names {listing(clashes)}, so yours are kept with the suffix {SUFFIX!r}."
        )
    return result.rename({name: name + SUFFIX for name in clashes}).rename(
        {REGION: "region", AREA: "area"}
    )


def mean_over_regions(
    space: FieldSpace,
    family: Family,
    basis: Sparse,
    weights_of_points: Sparse,
    at_points: Array,
    field: Array,
    coef: Array,
    coef_covariance: Array,
    **arrays: Any,
) -> dict[str, Array]:
    """The mean response over regions, and its standard error by the delta method."""
    slices = Refitted(space, arrays)
    means = family.mean((basis @ field.T).T + (at_points @ coef[..., None])[..., 0])
    variance = slices.blank(weights_of_points.shape[0])
    variance[slices.constant] = 0.0
    for index, fitted in slices:
        gradient = weights_of_points @ sp.diags_array(np.nan_to_num(family.slope(means[index])))
        functionals = (
            gradient @ basis @ sp.diags_array((np.abs(field[index]) < NEVER).astype(float))
        ).tocsr()
        variance[index] = slices.functional_variance(
            index, fitted, functionals, gradient @ row(at_points, index), coef_covariance[index]
        )
    prediction = (weights_of_points @ means.T).T
    return {
        "prediction": prediction,
        "se": np.where(np.isnan(prediction), np.nan, np.sqrt(np.maximum(variance, 0))),
    }
