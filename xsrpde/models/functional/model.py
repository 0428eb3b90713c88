"""`model=Functional(...)`: each station's series is one curve, and each coefficient is a curve."""

from typing import Any

import numpy as np
import xarray as xr

from xsrpde.aliases import Labelled, Terms
from xsrpde.fits.hats import Hats
from xsrpde.fits.maps import PredictOptions
from xsrpde.fits.model import Model
from xsrpde.fits.parts import part
from xsrpde.fits.residuals import Residuals
from xsrpde.fits.restoring import guarded, with_coefficients_in_order
from xsrpde.labelled.alignment import aligned_along, check_same_slice
from xsrpde.labelled.design import COVARIATE, Column
from xsrpde.labelled.frames import as_dataset_of_sites
from xsrpde.labelled.names import carried_coords
from xsrpde.labelled.observations import read_observations
from xsrpde.labelled.times import SPLINE, as_days, check_in_range, like
from xsrpde.labelled.zones import values_in_utc
from xsrpde.models.functional.fitting import fit_functional
from xsrpde.models.functional.methods import EqualVarianceTest, FreedmanLaneTest
from xsrpde.models.functional.study import (
    OWN_NAMES,
    SPLINE_TWIN,
    CurveSettings,
    CurveStudy,
    prepare_curves,
    read_curves,
)
from xsrpde.options import Functional
from xsrpde.studies.arguments import FitOptions, parse_smoothing
from xsrpde.studies.covariates import check_categories

_FOR_A_MESH = (
    *("domain", "resolution", "buffer", "outside", "operator", "rasters"),
    *("pool_smoothing", "family", "transform", "weights", "offset"),
)


class FunctionalModel(Model):
    kind = CurveSettings.kind
    noun = "a functional fit"
    title = "Functional regression"
    option = Functional
    verbs = frozenset({"predict", "test", "variogram"})
    methods = (FreedmanLaneTest(), EqualVarianceTest())

    def prepare(
        self, data: Labelled, response: Any, covariates: Terms, options: FitOptions
    ) -> CurveStudy:
        options.refuse(_FOR_A_MESH, "a functional model, which has no mesh")
        smoothing = parse_smoothing(options.smoothing, ("gcv",))
        observations = read_observations(data, response, covariates, OWN_NAMES)
        location = {"x": options.x, "y": options.y, "crs": options.crs}
        return prepare_curves(observations, options.model, smoothing, location)

    def fit(self, study: CurveStudy, options: FitOptions) -> xr.Dataset:
        return fit_functional(study, options.progress)

    def restore(self, result: xr.Dataset, verb: str) -> xr.Dataset:
        return with_coefficients_in_order(result, verb, ["coef_low", "coef_high", "spline_coef"])

    def read_study(self, restored: xr.Dataset, verb: str) -> CurveStudy:
        return read_curves(restored, verb)

    def predict(self, result: xr.Dataset, options: PredictOptions) -> xr.Dataset:
        options.refuse_distributions(self.noun)
        if options.resolution is not None or options.rasters is not None:
            raise ValueError(
                "resolution= and rasters= do not apply to a functional fit. "
                "Pass a table of covariates."
            )
        fit = self.restore(result, "predict")
        study = read_curves(fit, "predict")
        dim = study.dim
        data, design = _design_at(study, options.target)
        own = values_in_utc(fit[dim])
        wanted: Any = options.time
        if wanted is None:
            wanted = data[dim] if dim in data.variables else own
        wanted = like(wanted, own, "time")
        times = np.ravel(wanted)
        splines = study.splines
        days = as_days(times) if splines.periodic else check_in_range(times, splines.breaks, own)
        basis = xr.Variable((dim, SPLINE), splines.at(days))

        coefficient_curves = _dot(part(fit, "spline_coef"), basis, SPLINE)
        results = {"prediction": _dot(design, coefficient_curves, COVARIATE)}
        if options.se:
            results["se"] = _standard_error(fit, design, basis)
        for name, values in results.items():
            described = xr.Variable(values.dims, values.data, study.response.attrs)
            results[name] = described.transpose(*study.slices, ..., dim)

        curve_dims = set(design.dims) - set(study.slices)
        coords = carried_coords(data.drop_vars([dim], errors="ignore"), curve_dims)
        coords = study.slice_coords().drop_dims([dim]).merge(coords, compat="override")
        curves = coords.assign(results).assign_coords({dim: times})
        return curves if np.ndim(wanted) else curves.isel({dim: 0})

    def residuals(self, result: xr.Dataset) -> Residuals:
        fit = self.restore(result, "variogram")
        study = read_curves(fit, "variogram")
        if study.sites is None:
            raise ValueError(
                "A variogram needs the stations' coordinates, and this fit has none. "
                "Fit with x= and y=, or with x= alone for a transect."
            )
        effects = study.inputs["design"] * part(fit, "spline_coef")
        residual = part(fit, "curve_coef") - effects.sum(COVARIATE, skipna=False)
        variance = part(fit, "group_variance")
        mean_variance = variance.mean(list(study.points))
        scale = (mean_variance / variance) ** 0.5
        residual = residual * scale
        design = (study.inputs["design"] * scale).where(residual.notnull().all(SPLINE))
        # In these coordinates, an integral over time is a sum of squares.
        root = xr.Variable((SPLINE, SPLINE_TWIN), np.linalg.cholesky(study.splines.gram()))
        return Residuals(
            values=_dot(residual, root, SPLINE),
            x=study.sites.x,
            y=study.sites.y,
            crs=study.sites.crs,
            slices=study.slices,
            points=study.points,
            coords=study.slice_coords().drop_dims([study.dim]),
            hats=Hats.of_regression(design),
        )


def _design_at(study: CurveStudy, target: Any) -> tuple[xr.Dataset, xr.Variable]:
    """The target as a Dataset, and its design. The default is the curves that were fitted."""
    if target is None:
        return study.coords, study.coding.design(study.covariates, study.points)
    data, _ = as_dataset_of_sites(target)
    covariates = {name: _covariate(study, data, name) for name in study.coding.names}
    return data, study.coding.design(covariates, {})


def _covariate(study: CurveStudy, data: xr.Dataset, name: str) -> xr.Variable:
    if name not in data.variables or study.dim in data[name].dims:
        raise ValueError(f"The target needs the covariate {name!r}, with one value for each curve.")
    levels = study.coding.levels_of(name)
    column = Column.read(data.variables[name], name, levels is not None)
    check_categories(column, levels, name)
    if levels is not None:
        column = column.recoded(levels)
    fitted = study.slice_coords()
    what = f"target's {name!r}"
    check_same_slice(data, study.slices.keys() & study.covariates[name].dims, fitted, what)
    values = column.values
    for dim in values.dims:
        values = aligned_along(values, dim, data.indexes.get(dim), fitted, study.slices, what)
    return values


def _standard_error(fit: xr.Dataset, design: xr.Variable, basis: xr.Variable) -> xr.Variable:
    """The variance is a product: one factor for the covariates, and one for the time."""
    over_covariates = _quadratic(design, part(fit, "coef_covariance"), COVARIATE)
    over_time = _quadratic(basis, part(fit, "spline_covariance"), SPLINE)
    se = (over_covariates * over_time) ** 0.5
    return se.where(part(guarded(fit), "status").notnull())  # so that a lazy fit is checked too


def _dot(first: xr.Variable, second: xr.Variable, dim: str) -> xr.Variable:
    return xr.dot(xr.DataArray(first), xr.DataArray(second), dim=dim).variable


def _quadratic(vectors: xr.Variable, matrix: xr.Variable, dim: str) -> xr.Variable:
    """`vᵀMv`, for a matrix along `dim` and its twin."""
    twin = f"{dim}_2"
    along_twin = xr.Variable([twin if own == dim else own for own in vectors.dims], vectors.data)
    return _dot(_dot(vectors, matrix, dim), along_twin, twin).clip(min=0)
