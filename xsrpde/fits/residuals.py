"""A fit's residuals: left out one at a time, and put on one scale for the variogram."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np
import pyproj
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.fits.hats import Hats
from xsrpde.fits.reopened import Fit, Refitted
from xsrpde.fits.results import quantity_attrs
from xsrpde.labelled.names import with_grid_mapping
from xsrpde.labelled.times import SPLINE
from xsrpde.messages import warn
from xsrpde.parallel.slices import Output, Sizes, map_slices
from xsrpde.regression.families import GAUSSIAN, Family
from xsrpde.regression.fitted_slice import Modes
from xsrpde.regression.space import FieldSpace
from xsrpde.regression.status import Status
from xsrpde.studies.scale import on_scale
from xsrpde.studies.study import Study

_ALONE = 1e-10  # with 1 - leverage below this, nothing else speaks for the observation
_LEVERAGE_COST = 4  # in factorisations


def left_out(fit: Fit, progress: bool | None) -> xr.Dataset:
    """Each observation less its prediction from the others, at the fit's own λ."""
    inputs = {**fit.inputs, "coef": fit["coef"], "coef_covariance": fit["coef_covariance"]}
    outputs = dict.fromkeys(("residual", "left"), Output(per_point=True))
    plan = fit.plan(_LEVERAGE_COST, 0, progress)
    found = map_slices(_leave_out, inputs, outputs, plan, space=fit.space, modes=fit.modes())
    residual = found["residual"]
    if fit.study.generalized:
        residual = _after_one_step(fit, inputs["response"], residual)
    if fit.study.scale:
        residual = _on_own_scale(fit, residual, found["left"])
    return xr.Dataset({"residual": residual})


def from_variances(fit: Fit, working: Study, variance: xr.Variable) -> xr.Variable:
    """The residuals of `left_out`, from the variance of the linear predictor at each site.

    `working` is the fit's study or, for a family, that of its last step.
    """
    leverage = variance * working.inputs["weights"] / fit["residual_std"] ** 2
    left = (1 - leverage).where(fit.used & (1 - leverage > _ALONE))
    if fit.study.generalized:
        return _after_one_step(fit, working.response, (working.response - fit.predictor) / left)
    residual = fit.modelled_residual / left
    return _on_own_scale(fit, residual, left) if fit.study.scale else residual


def _on_own_scale(fit: Fit, left_out: xr.Variable, left: xr.Variable) -> xr.Variable:
    """The residual from the mean on the response's scale. `left` is 1 less the leverage."""
    study = fit.study
    weights = study.inputs["weights"]
    noise = fit["residual_std"] ** 2
    of_predictor = noise * (1 / left - 1).clip(min=0) / weights.where(weights > 0)
    variance = noise + np.minimum(of_predictor, study.variance_ceiling)
    return study.response - on_scale("mean", study.scale, study.modelled - left_out, variance)


def _after_one_step(fit: Fit, working: xr.Variable, left_out: xr.Variable) -> xr.Variable:
    """A family's residual, from the working response and its own exact one.

    That is one reweighted step from the fit, towards the fit without the observation.
    """
    study = fit.study
    linear = working - left_out + study.exposure["offset"]
    residual = study.response - study.exposure["trials"] * study.family.mean(linear)
    # A piece whose counts are all at one end is not in the working fit, and stays at that end.
    return residual.where(working.notnull(), fit["residual"].where(fit.used))


def _leave_out(
    space: FieldSpace, modes: Modes | None, coef: Array, coef_covariance: Array, **arrays: Array
) -> dict[str, Array]:
    """`r / (1 - h)`, with no refit. The leverage h is an observation's weight in its own fit."""
    slices = Refitted(space, arrays, modes)
    residual = slices.blank(arrays["response"].shape[1])
    residual[slices.constant[:, None] & slices.batch.present] = 0.0
    shares_left = np.ones_like(residual)
    for index, fitted in slices:
        left = 1 - fitted.leverage(slices.inverse_gram(index, fitted, coef_covariance))
        # The units of a mixed model share slopes, so β too must come from the stored fit.
        response_less_effects = np.r_[-coef[index] * fitted.scales, 1.0]
        ordinary = fitted.rough @ response_less_effects / fitted.problem.root
        if fitted.space.pde.has_intercept:  # an island's level then hangs on a vast prior variance
            left[fitted.problem.placement.is_alone(fitted.problem.rows)] = 0.0
        left = np.where(left > _ALONE, left, np.nan)
        residual[index, fitted.problem.rows] = ordinary / left
        shares_left[index, fitted.problem.rows] = left
    return {"residual": residual, "left": shares_left}


def labelled_left_out(
    fit: Fit, residual: xr.Variable, slices: list[Hashable], progress: bool | None
) -> xr.Dataset:
    """The result of `leave_one_out`, with an `rmse` for each of the `slices`."""
    study = fit.study
    within = [dim for dim in residual.dims if dim not in slices]
    residual = residual.transpose(*study.response.dims)
    count = residual.count(within)
    mean_square = (residual**2).sum(within) / count.where(count > 0)
    results = {
        "prediction": study.response - residual,
        "residual": residual,
        "rmse": mean_square**0.5,
    }
    for name, values in results.items():
        values.attrs = quantity_attrs(study, name)
    results["rmse"].attrs["long_name"] = "root mean square of the leave-one-out residuals"
    result = study.coords.assign(results)
    if study.generalized:
        result.attrs["method"] = "one-step approximation"
        for name in results:
            result[name].attrs["comment"] = "by a one-step approximation of leaving it out"
    on_sites = ("prediction", "residual")
    result = with_grid_mapping(result, study.sites.crs, on_sites, study.sites.factor)
    result = fit.settled(result, progress)
    if not fit.lazy:
        _report_alone(fit, result)
    return result


def _report_alone(fit: Fit, result: xr.Dataset) -> None:
    alone = fit.used & result.variables["residual"].isnull()
    if count := int(alone.sum()):
        warn(
            f"{count:,} of the observations cannot be predicted from the others, being alone in a "
            "category or on an island. Their residuals are NaN, and `rmse` leaves them out."
        )


@dataclass(frozen=True)
class Residuals:
    """Residuals of equal variance, and where they are.

    `values` has one dimension of its own: the coordinates of a curve, or a single number.
    """

    values: xr.Variable
    x: xr.Variable
    y: xr.Variable
    crs: pyproj.CRS | None
    slices: Sizes
    points: Sizes
    coords: xr.Dataset
    #: What the fit did to the noise. Where that is not known, it is taken to be nothing.
    hats: Hats = field(default_factory=Hats)
    #: If each unit has a mesh of its own: their dimension, and each one's residuals and `hats`.
    by_unit: "tuple[Hashable, list[Residuals]] | None" = None

    @classmethod
    def of_fit(cls, fit: Fit, residual: xr.Variable) -> "Residuals":
        """For a stack of ordinary fits."""
        residual = residual * (fit["status"] != Status.CONSTANT)  # rounding error is no pattern
        return replace(cls.of_field(fit.study, residual, fit.family), hats=Hats.of_field(fit))

    @classmethod
    def of_field(
        cls, study: Study, residual: xr.Variable, family: Family = GAUSSIAN
    ) -> "Residuals":
        weights = study.inputs["weights"]
        scaled = residual * weights.where(weights > 0) ** 0.5
        if family.reweights:  # Pearson's residuals
            trials = study.exposure["trials"]
            trials = trials.where(trials > 0)
            mean = family.inside((study.response - residual) / trials)
            scaled = scaled / (trials * family.variance(mean)) ** 0.5
        return cls(
            values=scaled.set_dims({**scaled.sizes, SPLINE: 1}),
            x=study.site_x,
            y=study.site_y,
            crs=study.mesh.crs,
            slices=study.slices,
            points=study.points,
            coords=study.slice_coords(),
        )
