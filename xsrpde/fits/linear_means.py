"""The mean over regions of a map that is linear in the field, and so is integrated exactly."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import xarray as xr

from xsrpde.aliases import Rasters
from xsrpde.arrays import Array, Sparse, row
from xsrpde.fits.regions import (
    POINT,
    REGION,
    AggregateOptions,
    Regions,
    design_at,
    linear_predictor,
    point_target,
)
from xsrpde.fits.reopened import Fit
from xsrpde.geometry.overlay import averaging
from xsrpde.labelled.design import COVARIATE
from xsrpde.messages import warn
from xsrpde.parallel.slices import Output, Plan, Variables, map_slices
from xsrpde.regression.errors import ErrorsOf, blank_errors
from xsrpde.solvers.costs import SOLVES_PER_FACTORISATION
from xsrpde.studies.covariates import offset_at

#: For a model whose slices share a field: standard errors, from the regions' ψ and w.
Spread: TypeAlias = Callable[[Sparse, xr.Variable], xr.Variable]


def linear_means(
    fit: Fit,
    regions: Regions,
    functionals: Sparse,
    options: AggregateOptions,
    spread: Spread | None = None,
) -> Variables:
    """`ψᵀf + wᵀβ`, with the basis ψ and the covariates w averaged over each region."""
    study = fit.study
    n_regions = len(regions.polygons)
    per_region = Output({REGION: n_regions})
    functionals.eliminate_zeros()  # or an island with no data would make every region NaN
    design = _mean_design(fit, regions, options.rasters)
    inputs = {"field": fit["field"], "coef": fit["coef"], "means": design}
    plan = fit.plan(0, study.n_nodes)
    results = map_slices(_mean, inputs, {"prediction": per_region}, plan, functionals=functionals)
    if spread is not None:
        results["se"] = spread(functionals, design).where(results["prediction"].notnull())
    elif "coef_covariance" in fit.data:  # a model with no errors for its field leaves it out
        inputs = {**fit.error_inputs, "means": design}
        cost = 2 + n_regions / SOLVES_PER_FACTORISATION
        plan = fit.plan(cost, study.n_nodes, options.progress)
        found = map_slices(
            _spread, inputs, {"se": per_region}, plan, errors=fit.errors, functionals=functionals
        )
        results["se"] = found["se"].where(results["prediction"].notnull())
    # With no points to look at, this is an offset that is the same everywhere, or a warning.
    offset = offset_at(study, point_target(np.empty((0, 2)), study.mesh))
    if offset is not None:
        results["prediction"] = results["prediction"] + offset
    return results


def _mean(functionals: Sparse, means: Array, field: Array, coef: Array) -> dict[str, Array]:
    return {"prediction": linear_predictor(functionals, field, means, coef)}


def _spread(
    errors: ErrorsOf, functionals: Sparse, means: Array, **arrays: Array
) -> dict[str, Array]:
    variance = blank_errors(arrays["status"], functionals.shape[0])
    for index, own in errors(arrays):
        variance[index] = own.variances(functionals, row(means, index))
    return {"se": np.sqrt(np.maximum(variance, 0))}


def _mean_design(fit: Fit, regions: Regions, rasters: Rasters | None) -> xr.Variable:
    """The mean of each column of the design over each region."""
    study = fit.study
    sizes = {REGION: len(regions.polygons), COVARIATE: len(study.coding.columns)}
    if not study.coding.names or all(polygon.is_empty for polygon in regions.polygons):
        return xr.Variable(tuple(sizes), np.ones(tuple(sizes.values())))  # an intercept at most
    xy, areas = regions.overlay.fine_nodes_of(regions.polygons)
    target = point_target(xy, study.mesh)
    design = design_at(fit, target, rasters)
    slices = {dim: size for dim, size in design.sizes.items() if dim not in (POINT, COVARIATE)}
    plan = Plan(slices, target.sites.sizes)
    outputs = {"means": Output(sizes)}
    means = map_slices(_average, {"design": design}, outputs, plan, weights=averaging(areas))
    inside = xr.Variable(REGION, areas.sum(axis=1) > 0)
    if means["means"].chunks is None and (means["means"].isnull() & inside).any():
        warn(
            "A covariate's raster has no value in part of some regions, so their results are NaN. "
            "Extend or fill it."
        )
    return means["means"]


def _average(design: Array, weights: Sparse) -> dict[str, Array]:
    return {"means": np.array([weights @ columns for columns in design])}
