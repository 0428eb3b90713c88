"""Predicting the observations that a fit did not see, and scoring those predictions."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xsrpde.arrays import Array, row
from xsrpde.fits.levels import QUANTILE
from xsrpde.fits.reopened import Fit, Refitted
from xsrpde.labelled.names import working_name
from xsrpde.parallel.slices import Output, Plan, Variables, map_slices
from xsrpde.regression.families import Family
from xsrpde.regression.mixtures import LEVELS
from xsrpde.regression.outcomes import Belief, Outcome, outcome_of
from xsrpde.regression.space import FieldSpace
from xsrpde.studies.study import Study

CALIBRATION = working_name("calibration")

_NO_WIDTH = 1e-12
_COST = 4  # in factorisations
_SECONDS_PER_COUNT = 2e-4  # to score one observation of a family
_SCORED_TOGETHER = 5_000  # observations of a family, in one task


def unseen(fit: Fit, progress: bool | None, seen_too: bool = False) -> xr.Dataset:
    """The linear predictor without the offset, and its spread, where the response is missing.

    The fit's `noise` comes with them, at each site.
    """
    inputs = {**fit.inputs, **{name: fit[name] for name in ("field", "coef", "coef_covariance")}}
    inputs["wanted"] = fit.study.response.isnull() | seen_too
    outputs = dict.fromkeys(Belief._fields, Output(per_point=True))
    plan = fit.plan(_COST, fit.study.n_nodes, progress)
    found = map_slices(_at_unseen, inputs, outputs, plan, space=fit.space)
    found["spread"] = within_ceiling(found["spread"], fit.study)
    sizes = found["centre"].sizes
    return xr.Dataset({**found, **{name: own.set_dims(sizes) for name, own in fit.noise.items()}})


def within_ceiling(spread: xr.Variable, study: Study) -> xr.Variable:
    return spread.clip(max=study.variance_ceiling**0.5) if study.scale else spread


def _at_unseen(
    space: FieldSpace,
    wanted: Array,
    field: Array,
    coef: Array,
    coef_covariance: Array,
    **arrays: Array,
) -> dict[str, Array]:
    slices = Refitted(space, arrays)
    batch = slices.batch
    wanted = wanted & (batch.triangle >= 0)
    centre = slices.blank(wanted.shape[1])
    placement = batch.placement(space, 0)
    for index, rows in enumerate(wanted):
        placement = batch.placement(space, index) if batch.sites_move else placement
        at_sites = placement.predictor(field[[index]], row(batch.design, index), coef[index])
        centre[index, rows] = at_sites[0, rows]

    variance = np.zeros_like(centre)
    for index, fitted in slices:
        rows = np.flatnonzero(wanted[index])
        design = row(batch.design, index)[rows]
        noise = slices.variance(index)
        variance[index, rows] = fitted.site_variances(rows, design, noise, coef_covariance[index])
    return {"centre": centre, "spread": np.sqrt(np.maximum(variance, 0))}


def scored(study: Study, held_out: Variables, slices: list[Hashable]) -> Variables:
    """Each observation's prediction and residual, and the scores of each of the `slices`.

    `held_out` is what `unseen` gives, from the fit that did not see the observation.
    """
    weights = study.inputs["weights"]
    inputs = {**held_out, "observed": study.response.where(weights > 0), "weights": weights}
    inputs["trials"] = study.exposure.get("trials", study.over_sites(xr.Variable((), 1.0)))
    if "offset" in study.extras:
        inputs["centre"] = inputs["centre"] + study.extras["offset"]
    names = ("prediction", "crps", "covered", "below", "up_to")
    block = _SCORED_TOGETHER if study.generalized else None
    seconds = _SECONDS_PER_COUNT * min(study.n_sites, block or 0)
    plan = Plan(study.slices, study.points, seconds, block=block)
    outputs = dict.fromkeys(names, Output(per_point=True))
    each = map_slices(_score, inputs, outputs, plan, family=study.family)
    each = {name: values.transpose(*study.response.dims) for name, values in each.items()}

    residual = study.response - each["prediction"]
    within = [dim for dim in residual.dims if dim not in slices]
    count = residual.count(within)

    def mean(values: xr.Variable) -> xr.Variable:
        return values.sum(within) / count.where(count > 0)

    # A count takes up a range of levels, over which it is spread evenly.
    width = (each["up_to"] - each["below"]).clip(min=_NO_WIDTH)
    reached = [mean(((level - each["below"]) / width).clip(0, 1)) for level in LEVELS]
    return {
        "prediction": each["prediction"],
        "residual": residual,
        "rmse": mean(residual**2) ** 0.5,
        working_name("mae"): mean(abs(residual)),
        working_name("crps"): mean(each["crps"]),
        working_name("coverage"): mean(each["covered"]),
        CALIBRATION: xr.Variable.concat(reached, QUANTILE).transpose(..., QUANTILE),
    }


def _score(
    family: Family,
    observed: Array,
    centre: Array,
    spread: Array,
    weights: Array,
    trials: Array,
    **noise: Array,
) -> dict[str, Array]:
    used = ~np.isnan(observed + centre + spread) & (trials > 0)

    def at_used(values: Array) -> Array:
        return np.broadcast_to(values, used.shape)[used]

    # Each observation is a slice of its own, with one place.
    own_noise = {name: at_used(values) for name, values in noise.items()}
    columns = (at_used(values)[:, None] for values in (observed, centre, spread, weights, trials))
    observed, centre, spread, weights, trials = columns
    outcome = outcome_of(family, weights=weights, trials=trials, **own_noise)

    results = {}
    for name, values in _scores(outcome, Belief(centre, spread), observed).items():
        results[name] = np.full(used.shape, np.nan)
        results[name][used] = values[:, 0]
    return results


def _scores(outcome: Outcome, belief: Belief, observed: Array) -> dict[str, Array]:
    below = 1 - outcome.at_least(observed, belief)
    up_to = 1 - outcome.exceedance(observed, belief, True)
    return {
        "prediction": outcome.prediction(belief),
        "crps": outcome.crps(observed, belief),
        "covered": (up_to >= LEVELS[0]) & (below < LEVELS[-1]),
        "below": below,
        "up_to": up_to,
    }
