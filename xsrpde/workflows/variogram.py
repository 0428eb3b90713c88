"""`variogram`: whether a fit's residuals are still correlated in space."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial.distance import pdist

from xsrpde.arrays import Array, row
from xsrpde.geometry.surface import Surface
from xsrpde.inference.variogram import Variogram, arcs
from xsrpde.labelled.crs import length_unit, surface_of
from xsrpde.labelled.curves import read_curves
from xsrpde.labelled.design import COVARIATE
from xsrpde.labelled.storage import part, stamped
from xsrpde.labelled.study import Study
from xsrpde.labelled.times import SPLINE
from xsrpde.messages import check_count, check_positive
from xsrpde.parallel.compute import computed
from xsrpde.parallel.replicates import map_resampled
from xsrpde.parallel.slices import Output, Plan
from xsrpde.workflows.hypotheses import Request

LAG = "lag"


@dataclass(frozen=True)
class Residuals:
    """`values` has one dimension of its own: the coordinates of a curve, or a single number."""

    values: xr.Variable
    x: xr.Variable
    y: xr.Variable
    crs: Any
    plan: Plan
    coords: xr.Dataset


def of_field(study: Study, residual: xr.Variable) -> Residuals:
    weighted = residual * study.inputs["weights"].where(study.inputs["weights"] > 0) ** 0.5
    if study.generalized:  # Pearson's residuals
        trials = study.exposure["trials"].where(study.exposure["trials"] > 0)
        mean = study.family.inside((study.response - residual) / trials)
        weighted = weighted / (mean if study.family.name == "gamma" else (trials * study.family.slope(mean)) ** 0.5)
    values = weighted.set_dims({**weighted.sizes, SPLINE: 1})
    return Residuals(
        values, study.site_x, study.site_y, study.mesh.crs, Plan(study.slices, study.points, 0.2), study.slice_coords()
    )


def of_curves(fit: xr.Dataset) -> Residuals:
    study = read_curves(fit, "variogram")
    if study.sites is None:
        raise ValueError("A variogram needs the stations' coordinates, and this fit has none. Fit with x= and y=.")
    residual = part(fit, "curve_coef") - (study.inputs["design"] * part(fit, "spline_coef")).sum(
        COVARIATE, skipna=False
    )
    variance = part(fit, "group_variance")
    residual = residual * (variance.mean(list(study.points)) / variance) ** 0.5  # every group at the mean variance
    root = xr.Variable((SPLINE, f"{SPLINE}_2"), np.linalg.cholesky(study.splines.gram()))
    values = xr.dot(xr.DataArray(residual), xr.DataArray(root), dim=SPLINE).variable
    coords = study.slice_coords().drop_dims([study.dim])
    return Residuals(
        values, study.sites.x, study.sites.y, study.sites.crs, Plan(study.slices, study.points, 0.2), coords
    )


def variogram(residuals: Residuals, n_bins: int, max_distance: float | None, request: Request) -> xr.Dataset:
    check_count("n_bins", n_bins)
    request.check_method("variogram", True)
    surface, xy = surface_of(residuals.crs), np.column_stack([residuals.x.values.ravel(), residuals.y.values.ravel()])
    if max_distance is None:
        xy = xy[~np.isnan(xy).any(axis=1)]
        max_distance = float(arcs(pdist(surface.embed(xy[:: -(-len(xy) // 1500)])).max(), surface)) / 2
    check_positive("max_distance", max_distance)
    edges = np.linspace(0, max_distance, n_bins + 1)
    outputs = {
        **dict.fromkeys(("semivariance", "envelope_low", "envelope_high", "n_pairs"), Output({LAG: n_bins})),
        "pvalue": Output(),
    }
    inputs = {"residuals": residuals.values, "x": residuals.x, "y": residuals.y}
    options = {"surface": surface, "edges": edges, "level": request.confidence_level}
    results = map_resampled(_prepare, inputs, outputs, residuals.plan, request.replicates(250), **options)
    lags = xr.Variable(
        LAG, (edges[1:] + edges[:-1]) / 2, {"long_name": "distance", "units": length_unit(residuals.crs)}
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
        tests.append(Variogram(xy[known], surface, own[known], edges, level) if known.sum() > 2 else None)
    return tests
