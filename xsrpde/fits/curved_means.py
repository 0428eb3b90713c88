"""The mean over regions of a map with a link or a transform, averaged over a fine set of points."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import xarray as xr
from scipy import special

from xsrpde.arrays import GOLDEN, Array, Sparse, row
from xsrpde.fits.draws import DRAW, drawn_estimates
from xsrpde.fits.maps import uncertainty
from xsrpde.fits.points import Points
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
from xsrpde.geometry.locate import basis_matrix, locate
from xsrpde.geometry.overlay import averaging
from xsrpde.parallel.slices import Output, Plan, Variables, map_slices
from xsrpde.regression.errors import ErrorsOf, blank_errors
from xsrpde.regression.families import GAUSSIAN, NEVER, Family
from xsrpde.regression.outcomes import Belief, outcome_of
from xsrpde.studies.covariates import offset_at

#: Among the means: that of each draw.
DRAWN = "drawn"

_POINTS_TO_DRAW = 20_000  # in the whole domain, where every call takes draws


def generalized_means(fit: Fit, regions: Regions, options: AggregateOptions) -> Variables:
    """The link is not linear, so the map itself is averaged."""
    study = fit.study
    xy, areas = regions.overlay.fine_nodes_of(regions.polygons)
    design = design_at(fit, point_target(xy, study.mesh), options.rasters)
    estimates = {name: fit[name] for name in ("field", "coef")}
    located = locate(study.triangulation, xy, np.inf)
    basis = basis_matrix(study.triangulation, located)
    shared = {"family": study.family, "basis": basis, "shares": averaging(areas)}
    per_region = Output({REGION: len(regions.polygons)})
    means = map_slices(
        _mean_over_points,
        {**fit.error_inputs, "at_points": design, **estimates},
        dict.fromkeys(("prediction", "se"), per_region),
        fit.plan(4, len(xy), options.progress),
        errors=fit.errors,
        **shared,
    )
    if options.levels:
        means[DRAWN] = _drawn(fit, {"at_points": design}, options, shared)
    return means


def transformed_means(fit: Fit, regions: Regions, options: AggregateOptions) -> Variables:
    """The map's own mean. It is not linear in the field, so its spread comes from draws."""
    study = fit.study
    xy, areas = regions.overlay.fine_nodes_of(regions.polygons, _POINTS_TO_DRAW)
    target = point_target(xy, study.mesh)
    at_points = {"at_points": design_at(fit, target, options.rasters)}
    offset = offset_at(study, target)
    if offset is not None:
        at_points["offset"] = offset
    located = locate(study.triangulation, xy, np.inf)
    shares = averaging(areas)
    estimates = {name: fit[name] for name in ("field", "coef")}
    spread = uncertainty(fit, options.progress)
    estimates.update({name: spread[name] for name in ("inverse", "absorbed", "covariance")})
    means = map_slices(
        _mean_of_map,
        {**at_points, **estimates, **_scatter(fit), **fit.noise},
        {"prediction": Output({REGION: len(regions.polygons)})},
        Plan(study.slices, target.sites.sizes, values=5 * study.n_nodes),
        points=Points(study.triangulation, located, np.arange(len(xy)), len(xy)),
        shares=shares,
    )
    basis = basis_matrix(study.triangulation, located)
    drawn = _drawn(fit, at_points, options, {"family": GAUSSIAN, "basis": basis, "shares": shares})
    return {**means, "se": drawn.std(DRAW, ddof=1, skipna=False), DRAWN: drawn}


def _scatter(fit: Fit) -> Variables:
    """The standard deviation of the offsets that places keep, which a region averages over."""
    return {"site_std": xr.Variable((), 0.0) if fit.known_sites is None else fit["site_std"]}


def _mean_of_map(
    points: Points,
    shares: Sparse,
    at_points: Array,
    field: Array,
    coef: Array,
    inverse: Array,
    absorbed: Array,
    covariance: Array,
    site_std: Array,
    offset: Array | None = None,
    **noise: Array,
) -> dict[str, Array]:
    _, linear = points.predictor(field, at_points, coef, None)
    if offset is not None:
        linear = linear + offset[:, None]
    variance = np.maximum(points.variance(at_points, inverse, absorbed, covariance), 0)
    spread = np.sqrt(variance + site_std[:, None] ** 2)
    prediction = outcome_of(GAUSSIAN, **noise).prediction(Belief(linear, spread))
    return {"prediction": (shares @ prediction.T).T}


def _drawn(
    fit: Fit, at_points: Variables, options: AggregateOptions, shared: dict[str, Any]
) -> xr.Variable:
    """Each region's mean of each draw of the surface."""
    n_regions, n_points = shared["shares"].shape
    estimates = drawn_estimates(fit, options.sampling, fit.lazy, options.progress, skewed=True)
    slices = {**fit.study.slices, DRAW: options.sampling.count}
    plan = Plan(slices, {POINT: n_points}, values=fit.study.n_nodes, progress=options.progress)
    estimates.pop("site_offset", None)  # no region is one of the sites
    inputs = {**at_points, **estimates, **_scatter(fit), **fit.noise}
    outputs = {DRAWN: Output({REGION: n_regions})}
    return map_slices(_drawn_means, inputs, outputs, plan, **shared)[DRAWN]


def _drawn_means(
    family: Family,
    basis: Sparse,
    shares: Sparse,
    at_points: Array,
    field: Array,
    coef: Array,
    site_std: Array,
    offset: Array | None = None,
    **noise: Array,
) -> dict[str, Array]:
    linear = linear_predictor(basis, field, at_points, coef)
    if site_std.any():
        linear = linear + site_std[:, None] * _even_scores(linear.shape[1])
    if offset is not None:
        linear = linear + offset[:, None]
    surface = outcome_of(family, **noise).surface(linear)
    return {DRAWN: (shares @ surface.T).T}


def _even_scores(count: int) -> Array:
    """Normal scores, of which any run is spread evenly over the distribution."""
    return special.ndtri((0.5 + GOLDEN * np.arange(count)) % 1)


def _mean_over_points(
    errors: ErrorsOf,
    family: Family,
    basis: Sparse,
    shares: Sparse,
    at_points: Array,
    field: Array,
    coef: Array,
    **arrays: Array,
) -> dict[str, Array]:
    """The mean response over regions, and its standard error by the delta method."""
    means = family.mean(linear_predictor(basis, field, at_points, coef))
    variance = blank_errors(arrays["status"], shares.shape[0])
    for index, own in errors(arrays):
        # How each region's mean moves with the linear predictor at each point.
        gradient = shares @ sp.diags_array(np.nan_to_num(family.slope(means[index])))
        finite = (np.abs(field[index]) < NEVER).astype(float)
        by_field = (gradient @ basis @ sp.diags_array(finite)).tocsr()
        by_coefficients = gradient @ row(at_points, index)
        variance[index] = own.variances(by_field, by_coefficients)
    prediction = (shares @ means.T).T
    se = np.where(np.isnan(prediction), np.nan, np.sqrt(np.maximum(variance, 0)))
    return {"prediction": prediction, "se": family.tempered(prediction, se)}
