"""`variogram`: whether a fit's residuals are still correlated in space."""

import math

import numpy as np
import xarray as xr
from scipy.spatial.distance import pdist

from xsrpde.aliases import Labelled
from xsrpde.arrays import Array, row
from xsrpde.fits.hypotheses import Request
from xsrpde.fits.residuals import Residuals
from xsrpde.fits.storage import stamped
from xsrpde.geometry.surface import Surface
from xsrpde.inference.variogram import Variogram, arcs
from xsrpde.labelled.crs import length_unit, surface_of
from xsrpde.messages import check_count, check_positive
from xsrpde.parallel.compute import computed
from xsrpde.parallel.replicates import map_resampled
from xsrpde.parallel.slices import Output, Plan
from xsrpde.verbs.dispatch import model_of

LAG = "lag"

_SECONDS_PER_SLICE = 0.2
_REPLICATES_IN_BLOCK = 250
_SITES_FOR_SPAN = 1500  # enough to find the largest distance roughly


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
    by_lag = ("semivariance", "envelope_low", "envelope_high", "n_pairs")
    results = map_resampled(
        _prepare,
        {"residuals": residuals.values, "x": residuals.x, "y": residuals.y},
        {**dict.fromkeys(by_lag, Output({LAG: n_bins})), "pvalue": Output()},
        Plan(residuals.slices, residuals.points, _SECONDS_PER_SLICE),
        request.replicates(_REPLICATES_IN_BLOCK),
        surface=surface,
        edges=edges,
        level=request.confidence_level,
    )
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


def _prepare(
    surface: Surface, edges: Array, level: float, residuals: Array, x: Array, y: Array
) -> list[Variogram | None]:
    tests: list[Variogram | None] = [None] * len(residuals)
    for index, own in enumerate(residuals):
        xy = np.column_stack([row(x, index), row(y, index)])
        known = np.isfinite(own.sum(axis=1) + xy.sum(axis=1))
        if known.sum() > 2:
            tests[index] = Variogram(xy[known], surface, own[known], edges, level)
    return tests
