"""`variogram`: whether a fit's residuals are still correlated in space."""

import numpy as np
import xarray as xr
from scipy.spatial.distance import pdist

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
from xsrpde.parallel.slices import Output

LAG = "lag"


def variogram(
    residuals: Residuals, n_bins: int, max_distance: float | None, request: Request
) -> xr.Dataset:
    check_count("n_bins", n_bins)
    request.check_method("variogram", True)
    surface, xy = (
        surface_of(residuals.crs),
        np.column_stack([residuals.x.values.ravel(), residuals.y.values.ravel()]),
    )
    if max_distance is None:
        xy = xy[~np.isnan(xy).any(axis=1)]
        max_distance = (
            float(arcs(pdist(surface.embed(xy[:: -(-len(xy) // 1500)])).max(), surface)) / 2
        )
    check_positive("max_distance", max_distance)
    edges = np.linspace(0, max_distance, n_bins + 1)
    outputs = {
        **dict.fromkeys(
            ("semivariance", "envelope_low", "envelope_high", "n_pairs"), Output({LAG: n_bins})
        ),
        "pvalue": Output(),
    }
    inputs = {"residuals": residuals.values, "x": residuals.x, "y": residuals.y}
    options = {"surface": surface, "edges": edges, "level": request.confidence_level}
    results = map_resampled(
        _prepare, inputs, outputs, residuals.plan, request.replicates(250), **options
    )
    lags = xr.Variable(
        LAG,
        (edges[1:] + edges[:-1]) / 2,
        {"long_name": "distance", "units": length_unit(residuals.crs)},
    )
    result = (
        residuals.coords.assign(results)
        .assign_coords({LAG: lags})
        .assign_attrs(confidence_level=request.confidence_level)
    )
    result = stamped(result, {"kind": "variogram"})
    return result if residuals.values.chunks is not None else computed(result, request.progress)


def _prepare(
    surface: Surface, edges: Array, level: float, residuals: Array, x: Array, y: Array
) -> list[Variogram | None]:
    tests: list[Variogram | None] = []
    for index, own in enumerate(residuals):
        xy = np.column_stack([row(x, index), row(y, index)])
        known = np.isfinite(own.sum(axis=1) + xy.sum(axis=1))
        tests.append(
            Variogram(xy[known], surface, own[known], edges, level) if known.sum() > 2 else None
        )
    return tests
