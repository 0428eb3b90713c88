"""A family under a model of many units, through the Gaussian studies that stand for it.

The response and a few arrays of its size are held in memory, since every step changes them.
"""

from dataclasses import dataclass, replace
from typing import Generic, Protocol, cast

import numpy as np
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.fits.reopened import Fit
from xsrpde.fits.reporting import refuse_separation
from xsrpde.parallel.slices import Variables
from xsrpde.regression.families import GAUSSIAN, NEVER
from xsrpde.regression.problem import CollinearError
from xsrpde.regression.rounds import Observed, Rounds, Settled
from xsrpde.regression.status import Status
from xsrpde.studies.areas import POLYGON
from xsrpde.studies.grouped import Grouped, GroupedStudy
from xsrpde.studies.prepare import check_response

_AT_AN_END = 1e-300  # a mean below this comes from `NEVER`


def working_study(study: Grouped, response: xr.Variable, weights: xr.Variable) -> Grouped:
    """`response` is without the offset."""
    extras = {role: values for role, values in study.extras.items() if role in ("unit", POLYGON)}
    return replace(
        study,
        response=response.transpose(*study.response.dims),
        extras={**extras, "weights": weights},
        settings=replace(study.settings, family=GAUSSIAN.name),
        is_working=True,
    )


def last_step(fit: Fit) -> GroupedStudy:
    """The study whose Gaussian fit this one is."""
    study = cast(GroupedStudy, fit.study)
    if not study.generalized:
        return study
    trials = study.exposure["trials"]
    trials = trials.where(trials != 0)
    mean = fit["fitted"] / trials
    response, weights = fit.family.working(study.response / trials, mean)
    at_an_end = (mean < _AT_AN_END) | ((mean >= 1) & study.family.has_trials)
    response = (response - study.exposure["offset"]).where(~at_an_end)
    return working_study(study, response, weights * trials * study.inputs["weights"])


class GaussianFit(Protocol[Grouped]):  # type: ignore[misc]
    """One model's, which keeps its smoothing from one step to the next."""

    def step(self, study: Grouped, dispersion: float, tune: bool) -> xr.Variable:
        """The fitted values, laid out as the response is."""

    def variances(self) -> xr.Variable:
        """Of the latest fitted values, over the dispersion."""


@dataclass
class _Stepper(Generic[Grouped]):
    """Between the arrays of the observations that are used, and the model's labelled ones."""

    study: Grouped
    model: GaussianFit[Grouped]
    used: Array
    fitted: xr.Variable | None = None

    def _labelled(self, values: Array) -> xr.Variable:
        full = np.full(self.used.shape, np.nan)
        full[self.used] = values
        return xr.Variable(self.study.response.dims, full)

    def step(self, response: Array, weights: Array, dispersion: float, tune: bool) -> Array:
        working = working_study(self.study, self._labelled(response), self._labelled(weights))
        try:
            self.fitted = self.model.step(working, dispersion, tune).compute()
        except CollinearError:
            if self.fitted is not None:  # so the weights of a whole category have since vanished
                refuse_separation(np.array(Status.SEPARATION), self.study)
            raise
        return _like_response(self.study, self.fitted)[self.used]

    def variances(self) -> Array:
        return _like_response(self.study, self.model.variances())[self.used]


def _like_response(study: GroupedStudy, values: xr.Variable) -> Array:
    return values.set_dims(study.response.sizes).values


@dataclass(frozen=True)
class Reweighted:
    """What a family adds to the model's last Gaussian fit, or changes in it."""

    variables: Variables
    status: Status
    #: For each group: -1 if its values are all 0, 1 if they are all successes, and otherwise 0.
    ends: Array


def reweighted(
    study: Grouped, model: GaussianFit[Grouped], group: xr.Variable, n_groups: int
) -> Reweighted:
    """Fit one model. Each `group` of sites has a level of its own, which may be infinite."""
    study = replace(
        study,
        response=study.response.compute(),
        extras={role: values.compute() for role, values in study.extras.items()},
        covariates={name: values.compute() for name, values in study.covariates.items()},
    )
    check_response(study)
    family = study.family
    given = (study.response, study.inputs["weights"], *study.exposure.values(), group)
    response, weights, offset, trials, groups = (_like_response(study, own) for own in given)
    design = study.inputs["design"]
    is_placed = study.site_x.notnull() & design.notnull().all(design.dims[-1:])
    used = _like_response(study, is_placed) & ~np.isnan(response + offset)
    used &= (weights > 0) & (trials > 0)
    share = response / np.where(used, trials, np.nan)

    ends = np.zeros(n_groups + 1)  # the last is for the sites that are in no group
    grouped = used & (groups >= 0)
    counts = np.bincount(groups[grouped], minlength=n_groups + 1)
    for end in family.ends:
        n_at_end = np.bincount(groups[grouped & (share == end)], minlength=n_groups + 1)
        ends[(counts > 0) & (n_at_end == counts)] = 1.0 if end else -1.0
    used &= ends[groups] == 0

    stepper = _Stepper(study, model, used)
    observed = Observed(share[used], trials[used], (weights * trials)[used], offset[used])
    if used.any():
        settled = Rounds(family, observed, stepper).run()
    else:  # the model says why it has no fit
        stepper.step(share[used], weights[used], 1.0, True)
        settled = None
    assert stepper.fitted is not None
    linear = _like_response(study, stepper.fitted) + offset
    if settled is None:
        ends[:] = 0.0
    linear = np.where(ends[groups] == 0, linear, NEVER * ends[groups])
    variables = _scalars(study, settled)
    variables["fitted"] = xr.Variable(study.response.dims, trials * family.mean(linear))
    return Reweighted(variables, Status.OK if settled is None else settled.status, ends[:-1])


def _scalars(study: GroupedStudy, settled: Settled | None) -> Variables:
    names = ["deviance", "edf", "dispersion"]
    values = [np.nan] * 4
    if settled is not None:
        family, assumed = settled.noise
        dispersion = assumed if family.has_dispersion else settled.dispersion
        values = [settled.deviance, settled.edf, dispersion, family.shape]
    if study.family.shape_name:
        names.append(study.family.shape_name)
    return {name: xr.Variable((), value) for name, value in zip(names, values, strict=False)}
