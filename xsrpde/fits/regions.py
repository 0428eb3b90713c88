"""`aggregate`: the mean or the integral of a map over polygons, with its standard error.

A Gaussian fit's mean over a region is linear in the field, so it is integrated exactly. Rasters,
and the maps of other families, are averaged over a fine set of points.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr

from xsrpde.aliases import Polygons, Rasters
from xsrpde.arrays import Array, Geometry, Sparse, row
from xsrpde.fits.draws import DRAW, Sampling, drawn_estimates
from xsrpde.fits.levels import Levels
from xsrpde.fits.maps import uncertainty
from xsrpde.fits.points import Points
from xsrpde.fits.reopened import Fit, Refitted
from xsrpde.fits.results import quantity_attrs
from xsrpde.geometry.locate import basis_matrix, locate
from xsrpde.geometry.overlay import Overlay
from xsrpde.labelled.boundary import read_boundary, read_frame_if_path
from xsrpde.labelled.coordinates import Sites
from xsrpde.labelled.crs import area_unit, check_adoption, extent
from xsrpde.labelled.design import COVARIATE
from xsrpde.labelled.mesh import Mesh, region_of, triangulation_of
from xsrpde.labelled.names import labels, working_name
from xsrpde.labelled.targets import Target
from xsrpde.messages import check_choice, listing, warn
from xsrpde.parallel.slices import Output, Plan, Variables, map_slices
from xsrpde.regression.families import GAUSSIAN, NEVER, Family
from xsrpde.regression.outcomes import Belief, Outcome, outcome_of
from xsrpde.regression.space import FieldSpace
from xsrpde.studies.covariates import offset_at, target_covariates
from xsrpde.studies.plausibility import Survey

REGION = working_name("region")
AREA = working_name("area")
_EXPECTED = working_name("expected")
_DRAWN = "drawn"
_POINT = working_name("point")

_POINTS_IN_DOMAIN = 100_000  # the least fineness of the points that stand for a region
_POINTS_TO_DRAW = 20_000  # the same, where every call takes draws
_POINTS_IN_REGION = 2_500  # in a small one, unless there are very many
_POINTS_IN_ALL_REGIONS = 2_000_000
_FEWEST_POINTS = 16
_SOLVES_PER_FACTORISATION = 30


@dataclass(frozen=True)
class AggregateOptions:
    """As the accessor's `aggregate` describes them."""

    regions: Polygons
    how: str | None = None
    rasters: Rasters | None = None
    progress: bool | None = None
    levels: Levels = Levels()
    #: For a total that is not linear in the field.
    sampling: Sampling = Sampling(0, 0)
    #: Whether regions may lie outside the boundary without a word.
    quiet: bool = False

    def __post_init__(self) -> None:
        if self.how:
            check_choice("how", self.how, ("mean", "sum"))

    def refuse_distributions(self, model: str) -> None:
        if self.levels:
            raise ValueError(f"quantiles= and thresholds= do not apply to {model}. Leave them out.")


@dataclass(frozen=True)
class Regions:
    """A user's polygons, clipped to the boundary."""

    overlay: Overlay
    polygons: list[Geometry]
    index: xr.Variable

    @classmethod
    def read(cls, source: Polygons, mesh: Mesh, quiet: bool = False) -> "Regions":
        frame = read_frame_if_path(source, "regions")
        boundary = read_boundary(frame, "regions", keep_empty=True)
        domain = region_of(mesh).polygon.bounds
        if boundary.crs is None:
            check_adoption(boundary.bounds, "regions", domain, mesh.crs, "fit")
        elif mesh.crs is None:
            check_adoption(domain, "fit", boundary.bounds, boundary.crs, "regions")
        overlay = Overlay(triangulation_of(mesh), region_of(mesh))
        polygons = [
            overlay.clip(boundary.row(number, mesh.crs, mesh.nodes))
            for number in range(len(boundary.rows))
        ]
        index = frame.index if isinstance(frame, pd.DataFrame | pd.Series) else pd.RangeIndex(1)
        outside = np.array([polygon.is_empty for polygon in polygons])
        if outside.all() and not quiet:
            raise ValueError(
                "The regions do not overlap the domain. "
                f"They span {extent(boundary.bounds, boundary.crs)}; "
                f"the domain spans {extent(domain, mesh.crs)}. Check their CRS."
            )
        if outside.any() and not quiet:
            warn(
                f"The regions {listing(index[outside])} are outside the boundary, "
                "so their results are NaN."
            )
        if index.dtype.kind in "iufM":  # numbers and dates
            return cls(overlay, polygons, xr.Variable(REGION, index.to_numpy()))
        return cls(overlay, polygons, labels(REGION, index))

    def basis_integrals(self) -> Sparse:
        """For each region, the integral of each node's basis function. A row sums to the area."""
        overlay = self.overlay
        rows = [overlay.basis_integral(*overlay.nodes(polygon)) for polygon in self.polygons]
        return sp.vstack(rows).tocsr()

    def fine_nodes(
        self, domain: Geometry, fineness: int = _POINTS_IN_DOMAIN
    ) -> tuple[Array, Sparse]:
        """Points, and for each region the area that each point stands for."""
        n_regions = len(self.polygons)
        affordable = _POINTS_IN_ALL_REGIONS // n_regions
        per_region = max(min(_POINTS_IN_REGION, affordable), _FEWEST_POINTS)
        parts = []
        for polygon in self.polygons:
            cell_area = min(polygon.area / per_region, domain.area / fineness)
            parts.append(self.overlay.fine_nodes(polygon, np.sqrt(cell_area)))
        xy = np.vstack([own_xy for own_xy, _ in parts])
        areas = np.concatenate([own_areas for _, own_areas in parts])
        owner = np.repeat(np.arange(n_regions), [len(own_xy) for own_xy, _ in parts])
        return xy, sp.csr_array((areas, (owner, np.arange(len(xy)))), shape=(n_regions, len(xy)))


def _averaging(weights: Sparse) -> Sparse:
    """Rows that sum to 1. An empty row stays empty."""
    totals = weights.sum(axis=1)
    return (sp.diags_array(1 / np.where(totals > 0, totals, 1)) @ weights).tocsr()


def _point_target(xy: Array, mesh: Mesh) -> Target:
    x, y = (xr.Variable(_POINT, axis) for axis in xy.T)
    return Target(xr.Dataset(), Sites(x, y, mesh.crs))


def aggregate(fit: Fit, options: AggregateOptions) -> xr.Dataset:
    regions = Regions.read(options.regions, fit.study.mesh, options.quiet)
    integrals = regions.basis_integrals()
    if fit.study.generalized:
        means = _generalized_means(fit, regions, options)
    elif fit.study.scale:
        means = _transformed_means(fit, regions, options)
    else:
        means = _linear_means(fit, regions, _averaging(integrals), options)
    return _labelled(fit, regions, means, integrals.sum(axis=1), options)


def _linear_means(
    fit: Fit, regions: Regions, functionals: Sparse, options: AggregateOptions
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
    if "coef_covariance" in fit.data:  # a model with no standard errors for its field leaves it out
        inputs = {**fit.inputs, "means": design, "coef_covariance": fit["coef_covariance"]}
        cost = 2 + n_regions / _SOLVES_PER_FACTORISATION
        plan = fit.plan(cost, study.n_nodes, options.progress)
        found = map_slices(
            _spread, inputs, {"se": per_region}, plan, space=fit.space, functionals=functionals
        )
        results["se"] = found["se"].where(results["prediction"].notnull())
    # With no points to look at, this is an offset that is the same everywhere, or a warning.
    offset = offset_at(study, _point_target(np.empty((0, 2)), study.mesh))
    if offset is not None:
        results["prediction"] = results["prediction"] + offset
    return results


def _mean(functionals: Sparse, means: Array, field: Array, coef: Array) -> dict[str, Array]:
    return {"prediction": _linear_predictor(functionals, field, means, coef)}


def _linear_predictor(basis: Sparse, field: Array, design: Array, coef: Array) -> Array:
    return (basis @ field.T).T + (design @ coef[..., None])[..., 0]


def _spread(
    space: FieldSpace, functionals: Sparse, means: Array, coef_covariance: Array, **arrays: Array
) -> dict[str, Array]:
    slices = Refitted(space, arrays)
    variance = slices.blank(functionals.shape[0])
    variance[slices.constant] = 0.0
    for index, fitted in slices:
        variance[index] = slices.functional_variance(
            index, fitted, functionals, row(means, index), coef_covariance[index]
        )
    return {"se": np.sqrt(np.maximum(variance, 0))}


def _design_at(fit: Fit, target: Target, rasters: Rasters | None) -> xr.Variable:
    covariates = target_covariates(fit.study, target, rasters).values
    if all(values.chunks is None for values in covariates.values()):
        survey = Survey.of(fit.study, covariates, [], xr.Variable((), True))
        survey.report(survey.variables)
    return fit.study.coding.design(covariates, target.sites.sizes)


def _mean_design(fit: Fit, regions: Regions, rasters: Rasters | None) -> xr.Variable:
    """The mean of each column of the design over each region."""
    study = fit.study
    sizes = {REGION: len(regions.polygons), COVARIATE: len(study.coding.columns)}
    if not study.coding.names or all(polygon.is_empty for polygon in regions.polygons):
        return xr.Variable(tuple(sizes), np.ones(tuple(sizes.values())))  # an intercept at most
    xy, areas = regions.fine_nodes(study.region.polygon)
    target = _point_target(xy, study.mesh)
    design = _design_at(fit, target, rasters)
    slices = {dim: size for dim, size in design.sizes.items() if dim not in (_POINT, COVARIATE)}
    if extra := slices.keys() - study.slices.keys():
        raise ValueError(
            f"A raster varies along {listing(extra)}, and the fit does not. Select from it first."
        )
    plan = Plan(slices, target.sites.sizes)
    outputs = {"means": Output(sizes)}
    means = map_slices(_average, {"design": design}, outputs, plan, weights=_averaging(areas))
    inside = xr.Variable(REGION, areas.sum(axis=1) > 0)
    if means["means"].chunks is None and (means["means"].isnull() & inside).any():
        warn(
            "A covariate's raster has no value in part of some regions, so their results are NaN. "
            "Extend or fill it."
        )
    return means["means"]


def _average(design: Array, weights: Sparse) -> dict[str, Array]:
    return {"means": np.array([weights @ columns for columns in design])}


def _generalized_means(fit: Fit, regions: Regions, options: AggregateOptions) -> Variables:
    """The link is not linear, so the map itself is averaged."""
    study = fit.study
    xy, areas = regions.fine_nodes(study.region.polygon)
    design = _design_at(fit, _point_target(xy, study.mesh), options.rasters)
    estimates = {name: fit[name] for name in ("field", "coef", "coef_covariance")}
    located = locate(study.triangulation, xy, np.inf)
    basis = basis_matrix(study.triangulation, located)
    shared = {"family": study.family, "basis": basis, "shares": _averaging(areas)}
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
        means[_DRAWN] = _drawn(fit, {"at_points": design}, options, shared)
    return means


def _transformed_means(fit: Fit, regions: Regions, options: AggregateOptions) -> Variables:
    """The map's own mean. It is not linear in the field, so its spread comes from draws."""
    study = fit.study
    xy, areas = regions.fine_nodes(study.region.polygon, _POINTS_TO_DRAW)
    target = _point_target(xy, study.mesh)
    at_points = {"at_points": _design_at(fit, target, options.rasters)}
    offset = offset_at(study, target)
    if offset is not None:
        at_points["offset"] = offset
    located = locate(study.triangulation, xy, np.inf)
    shares = _averaging(areas)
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
    return {**means, "se": drawn.std(DRAW, ddof=1, skipna=False), _DRAWN: drawn}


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
    plan = Plan(slices, {_POINT: n_points}, values=fit.study.n_nodes, progress=options.progress)
    inputs = {**at_points, **estimates, **fit.noise}
    outputs = {_DRAWN: Output({REGION: n_regions})}
    return map_slices(_drawn_means, inputs, outputs, plan, **shared)[_DRAWN]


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
    linear = _linear_predictor(basis, field, at_points, coef)
    if offset is not None:
        linear = linear + offset[:, None]
    surface = outcome_of(family, **noise).surface(linear)
    return {_DRAWN: (shares @ surface.T).T}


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
    means = family.mean(_linear_predictor(basis, field, at_points, coef))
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


def _labelled(
    fit: Fit,
    regions: Regions,
    means: Mapping[str, xr.Variable],
    areas: Array,
    options: AggregateOptions,
) -> xr.Dataset:
    is_sum = options.how == "sum"
    factor = areas if is_sum else 1.0
    scale = xr.Variable(REGION, np.where(areas > 0, factor, np.nan))
    unit_of_area = area_unit(fit.study.mesh.crs)

    def attrs_of(role: str) -> dict[str, str]:
        attrs = quantity_attrs(fit.study, role)
        if is_sum:
            own_unit = attrs.pop("units", None)
            if own_unit and unit_of_area:
                attrs["units"] = f"{own_unit} {unit_of_area}"
        return attrs

    results = {name: values * scale for name, values in means.items()}
    drawn = results.pop(_DRAWN, None)
    for name, values in results.items():
        values.attrs = attrs_of(name)
    if options.levels:
        results.update(_distribution(fit, results, drawn, options.levels))
    if _EXPECTED in results:
        results[_EXPECTED].attrs = attrs_of("expected")
    coords = options.levels.labelled(results, attrs_of("prediction"), [REGION])
    results[AREA] = labelled_areas(areas, unit_of_area)
    coords[REGION] = regions.index
    result = fit.study.slice_coords().assign(results).assign_coords(coords)
    return fit.settled(result, options.progress)


def _distribution(
    fit: Fit, results: Variables, drawn: xr.Variable | None, levels: Levels
) -> Variables:
    """Of each region's mean or total: from draws if there are any, and otherwise normal."""
    plan = Plan(fit.study.slices, {REGION: results["prediction"].sizes[REGION]})
    outputs = levels.outputs(per_point=True)
    if levels.quantiles:
        outputs[_EXPECTED] = Output(per_point=True)
    if drawn is None:
        inputs = {"centre": results["prediction"], "spread": results["se"]}
        return map_slices(_normal_levels, inputs, outputs, plan, levels=levels)
    plan = replace(plan, values=drawn.sizes[DRAW] * drawn.sizes[REGION])
    found = map_slices(_drawn_levels, {"drawn": drawn}, outputs, plan, levels=levels)
    if fit.study.scale and levels.quantiles:  # then the prediction is that mean, exactly
        found[_EXPECTED] = results["prediction"].copy()
    return found


def _normal_levels(centre: Array, spread: Array, levels: Levels) -> dict[str, Array]:
    found = levels.of_belief(Outcome(GAUSSIAN, np.zeros(1)), Belief(centre, spread), noise=False)
    return {**found, _EXPECTED: centre}


def _drawn_levels(drawn: Array, levels: Levels) -> dict[str, Array]:
    return {**levels.of_draws(drawn), _EXPECTED: drawn.mean(axis=-1)}


def labelled_areas(areas: Array, unit: str | None) -> xr.Variable:
    attrs = {"long_name": "area inside the boundary"}
    if unit:
        attrs["units"] = unit
    return xr.Variable(REGION, areas, attrs)
