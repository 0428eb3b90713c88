"""`aggregate`: the mean or the integral of a map over polygons, with its distribution."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.fits.curved_means import DRAWN, generalized_means, transformed_means
from xsrpde.fits.draws import DRAW
from xsrpde.fits.levels import Levels
from xsrpde.fits.linear_means import Spread, linear_means
from xsrpde.fits.regions import (
    AREA,
    REGION,
    AggregateOptions,
    Regions,
    labelled_areas,
)
from xsrpde.fits.reopened import Fit
from xsrpde.fits.results import quantity_attrs
from xsrpde.geometry.overlay import averaging
from xsrpde.labelled.crs import area_unit
from xsrpde.labelled.names import NODE, working_name
from xsrpde.messages import listing, warn
from xsrpde.parallel.slices import Output, Plan, Variables, map_slices
from xsrpde.regression.families import GAUSSIAN
from xsrpde.regression.outcomes import Belief, Outcome

_EXPECTED = working_name("expected")


def aggregate(fit: Fit, options: AggregateOptions, spread: Spread | None = None) -> xr.Dataset:
    regions = Regions.read(options.regions, fit.study.mesh, options.quiet)
    integrals = regions.overlay.basis_integrals(regions.polygons)
    if fit.study.generalized:
        means = generalized_means(fit, regions, options)
    elif fit.study.scale:
        means = transformed_means(fit, regions, options)
    else:
        means = linear_means(fit, regions, averaging(integrals), options, spread)
    return _labelled(fit, regions, means, integrals.sum(axis=1), options)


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
    drawn = results.pop(DRAWN, None)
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
    result = fit.settled(result, options.progress)
    if not options.quiet and result["prediction"].chunks is None:
        _warn_of_blanks(fit, result)
    return result


def _warn_of_blanks(fit: Fit, result: xr.Dataset) -> None:
    """One islet with no map takes the value of a whole region, which a user would not expect."""
    has_map = fit["field"].notnull().any(NODE)
    is_blank = result["prediction"].variable.isnull() & (result[AREA].variable > 0) & has_map
    regions = is_blank.any([dim for dim in is_blank.dims if dim != REGION]).values
    if regions.any():
        warn(
            f"The region {listing(result[REGION].values[regions])} has no value, because the map "
            "is NaN on a part of it: an island with no observation, or a gap in a covariate. "
            "Cut that part out of the region, or out of the domain."
        )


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
