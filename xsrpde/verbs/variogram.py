"""`variogram`: whether a fit's residuals are still correlated in space."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial.distance import pdist

from xsrpde.aliases import Labelled
from xsrpde.arrays import Array, finite_rows, row
from xsrpde.fits.hats import Hat, SliceHats
from xsrpde.fits.hypotheses import Request
from xsrpde.fits.residuals import Residuals
from xsrpde.fits.storage import stamped
from xsrpde.geometry.surface import Surface
from xsrpde.inference.simulated_residuals import SimulatedResiduals
from xsrpde.inference.site_pairs import SitePairs, arcs
from xsrpde.inference.variogram import Variogram
from xsrpde.labelled.crs import length_unit, surface_of
from xsrpde.messages import check_count, check_positive
from xsrpde.parallel.compute import computed
from xsrpde.parallel.replicates import Replicates, map_resampled
from xsrpde.parallel.slices import Output, Plan, Variables
from xsrpde.verbs.dispatch import model_of

LAG = "lag"

_BY_LAG = ("semivariance", "envelope_low", "envelope_high", "n_pairs")
_FEWEST_SITES = 3
_SECONDS_PER_SLICE = 0.2
_REPLICATES_IN_BLOCK = 250
_SITES_FOR_SPAN = 1500  # enough to find the largest distance roughly


@dataclass(frozen=True)
class _Layout:
    """What the variograms of all the slices have in common."""

    surface: Surface
    edges: Array  # of the bins of distance
    level: float  # of the envelope


def variogram(
    result: Labelled, n_bins: int, max_distance: float | None, request: Request
) -> xr.Dataset:
    model, fit = model_of(result, "variogram")
    residuals = model.residuals(fit)
    check_count("n_bins", n_bins)
    request.check_method("variogram", resamples=True)
    surface = surface_of(residuals.crs)
    if max_distance is None:
        max_distance = _span(residuals, surface) / 2
    check_positive("max_distance", max_distance)
    edges = np.linspace(0, max_distance, n_bins + 1)
    replicates = request.replicates(_REPLICATES_IN_BLOCK)
    results = _resampled(residuals, _Layout(surface, edges, request.confidence_level), replicates)
    centres = (edges[1:] + edges[:-1]) / 2
    lags = xr.Variable(LAG, centres, {"long_name": "distance", "units": length_unit(residuals.crs)})
    labelled = residuals.coords.assign(results).assign_coords({LAG: lags})
    labelled = labelled.assign_attrs(confidence_level=request.confidence_level)
    labelled = stamped(labelled, {"kind": "variogram"})
    if residuals.values.chunks is not None:
        return labelled
    return computed(labelled, request.progress)


def _span(residuals: Residuals, surface: Surface) -> float:
    """The largest distance between two sites."""
    xy = np.column_stack([residuals.x.values.ravel(), residuals.y.values.ravel()])
    xy = xy[~np.isnan(xy).any(axis=1)]
    sample = xy[:: math.ceil(len(xy) / _SITES_FOR_SPAN)]
    longest_chord = pdist(surface.embed(sample)).max()
    return float(arcs(longest_chord, surface))


def _resampled(residuals: Residuals, layout: _Layout, replicates: Replicates) -> Variables:
    if residuals.by_unit is not None:
        dim, units = residuals.by_unit
        each = [_resampled(unit, layout, replicates) for unit in units]
        joined = {name: xr.Variable.concat([one[name] for one in each], dim) for name in each[0]}
        return {name: values.transpose(*residuals.slices, ...) for name, values in joined.items()}
    hats = residuals.hats
    by_lag = Output({LAG: len(layout.edges) - 1})
    return map_resampled(
        _prepare,
        {"residuals": residuals.values, "x": residuals.x, "y": residuals.y, **hats.inputs},
        {**dict.fromkeys(_BY_LAG, by_lag), "pvalue": Output()},
        Plan(residuals.slices, residuals.points, _SECONDS_PER_SLICE + hats.seconds),
        replicates,
        layout=layout,
        each_hat=hats.each,
        **hats.shared,
    )


def _prepare(
    layout: _Layout,
    each_hat: Callable[..., SliceHats],
    residuals: Array,
    x: Array,
    y: Array,
    **for_hats: Any,
) -> list[Variogram | None]:
    def prepared(index: int, hat: Hat | None) -> Variogram | None:
        xy = np.column_stack([row(x, index), row(y, index)])
        known = np.flatnonzero(finite_rows(residuals[index]) & finite_rows(xy))
        if len(known) < _FEWEST_SITES:
            return None
        pairs = SitePairs.of(xy[known], layout.surface, layout.edges)
        sites = known[pairs.sites]
        block = None if hat is None else hat(sites)
        return Variogram(pairs, SimulatedResiduals(residuals[index, sites], block), layout.level)

    tests = {index: prepared(index, hat) for index, hat in each_hat(**for_hats)}
    for index in range(len(residuals)):
        if index not in tests:
            tests[index] = prepared(index, None)
    return [tests[index] for index in range(len(residuals))]
