"""The mean over regions of a map with a link or a transform, averaged over a fine set of points."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import xarray as xr

from xsrpde.arrays import Array, Sparse, row
from xsrpde.fits.draws import DRAW, drawn_estimates
from xsrpde.fits.maps import uncertainty
from xsrpde.fits.points import Points
from xsrpde.fits.regions import (
    POINT,
    REGION,
    AggregateOptions,
    Regions,
    averaging,
    design_at,
    linear_predictor,
    point_target,
)
from xsrpde.fits.reopened import Fit, Refitted
from xsrpde.geometry.locate import basis_matrix, locate
from xsrpde.parallel.slices import Output, Plan, Variables, map_slices
from xsrpde.regression.families import GAUSSIAN, NEVER, Family
from xsrpde.regression.outcomes import Belief, outcome_of
from xsrpde.regression.space import FieldSpace
from xsrpde.studies.covariates import offset_at

#: Among the means: that of each draw.
DRAWN = "drawn"

_POINTS_TO_DRAW = 20_000  # in the whole domain, where every call takes draws


def generalized_means(fit: Fit, regions: Regions, options: AggregateOptions) -> Variables:
    """The link is not linear, so the map itself is averaged."""
    study = fit.study
    xy, areas = regions.fine_nodes(study.region.polygon)
    design = design_at(fit, point_target(xy, study.mesh), options.rasters)
    estimates = {name: fit[name] for name in ("field", "coef", "coef_covariance")}
    located = locate(study.triangulation, xy, np.inf)
    basis = basis_matrix(study.triangulation, located)
    shared = {"family": study.family, "basis": basis, "shares": averaging(areas)}
    per_region = Output({REGION: len(regions.polygons)})
    means = map_slices(
        _mean_over_points,
        {**fit.inputs, "at_points": design, **estimates},
        dict.fromkeys(("prediction", "se"), per_region),
        fit.plan(4, len(xy), options.progress),
        space=fit.space,
        **shared,
    )
    if options.levels:
        means[DRAWN] = _drawn(fit, {"at_points": design}, options, shared)
    return means


def transformed_means(fit: Fit, regions: Regions, options: AggregateOptions) -> Variables:
    """The map's own mean. It is not linear in the field, so its spread comes from draws."""
    study = fit.study
    xy, areas = regions.fine_nodes(study.region.polygon, _POINTS_TO_DRAW)
    target = point_target(xy, study.mesh)
    at_points = {"at_points": design_at(fit, target, options.rasters)}
    offset = offset_at(study, target)
    if offset is not None:
        at_points["offset"] = offset
    located = locate(study.triangulation, xy, np.inf)
    shares = averaging(areas)
    estimates = {name: fit[name] for name in ("field", "coef")}
    means = map_slices(
        _mean_of_map,
        {**at_points, **estimates, **uncertainty(fit, options.progress), **fit.noise},
        {"prediction": Output({REGION: len(regions.polygons)})},
        Plan(study.slices, target.sites.sizes, values=5 * study.n_nodes),
        points=Points(study.triangulation, located, np.arange(len(xy)), len(xy)),
        shares=shares,
    )
    basis = basis_matrix(study.triangulation, located)
    drawn = _drawn(fit, at_points, options, {"family": GAUSSIAN, "basis": basis, "shares": shares})
    return {**means, "se": drawn.std(DRAW, ddof=1, skipna=False), DRAWN: drawn}


def _mean_of_map(
    points: Points,
    shares: Sparse,
    at_points: Array,
    field: Array,
    coef: Array,
    inverse: Array,
    absorbed: Array,
    covariance: Array,
    offset: Array | None = None,
    **noise: Array,
) -> dict[str, Array]:
    _, linear = points.predictor(field, at_points, coef, None)
    if offset is not None:
        linear = linear + offset[:, None]
    spread = np.sqrt(np.maximum(points.variance(at_points, inverse, absorbed, covariance), 0))
    prediction = outcome_of(GAUSSIAN, **noise).prediction(Belief(linear, spread))
    return {"prediction": (shares @ prediction.T).T}


def _drawn(
    fit: Fit, at_points: Variables, options: AggregateOptions, shared: dict[str, Any]
) -> xr.Variable:
    """Each region's mean of each draw of the surface."""
    n_regions, n_points = shared["shares"].shape
    estimates = drawn_estimates(fit, options.sampling, fit.lazy, options.progress)
    slices = {**fit.study.slices, DRAW: options.sampling.count}
    plan = Plan(slices, {POINT: n_points}, values=fit.study.n_nodes, progress=options.progress)
    inputs = {**at_points, **estimates, **fit.noise}
    outputs = {DRAWN: Output({REGION: n_regions})}
    return map_slices(_drawn_means, inputs, outputs, plan, **shared)[DRAWN]


def _drawn_means(
    family: Family,
    basis: Sparse,
    shares: Sparse,
    at_points: Array,
    field: Array,
    coef: Array,
    offset: Array | None = None,
    **noise: Array,
) -> dict[str, Array]:
    linear = linear_predictor(basis, field, at_points, coef)
    if offset is not None:
        linear = linear + offset[:, None]
    surface = outcome_of(family, **noise).surface(linear)
    return {DRAWN: (shares @ surface.T).T}


def _mean_over_points(
    space: FieldSpace,
    family: Family,
    basis: Sparse,
    shares: Sparse,
    at_points: Array,
    field: Array,
    coef: Array,
    coef_covariance: Array,
    **arrays: Array,
) -> dict[str, Array]:
    """The mean response over regions, and its standard error by the delta method."""
    slices = Refitted(space, arrays)
    means = family.mean(linear_predictor(basis, field, at_points, coef))
    variance = slices.blank(shares.shape[0])
    variance[slices.constant] = 0.0
    for index, fitted in slices:
        # How each region's mean moves with the linear predictor at each point.
        gradient = shares @ sp.diags_array(np.nan_to_num(family.slope(means[index])))
        finite = (np.abs(field[index]) < NEVER).astype(float)
        by_field = (gradient @ basis @ sp.diags_array(finite)).tocsr()
        by_coefficients = gradient @ row(at_points, index)
        variance[index] = slices.functional_variance(
            index, fitted, by_field, by_coefficients, coef_covariance[index]
        )
    prediction = (shares @ means.T).T
    se = np.where(np.isnan(prediction), np.nan, np.sqrt(np.maximum(variance, 0)))
    return {"prediction": prediction, "se": family.tempered(prediction, se)}
