"""`model=SpaceTime(...)`: one field that is smooth in space and in time.

The field is a sum of maps, each times a spline in time. At any one time it is an ordinary field.
"""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, TypeAlias, cast

import numpy as np
import xarray as xr

from xsrpde.aliases import Labelled, Terms
from xsrpde.arrays import Array
from xsrpde.fits import aggregation, maps, simulation
from xsrpde.fits.draws import Sampling
from xsrpde.fits.maps import PredictOptions
from xsrpde.fits.model import Model, Work
from xsrpde.fits.regions import AggregateOptions
from xsrpde.fits.reopened import Fit
from xsrpde.fits.residuals import Residuals
from xsrpde.fits.restoring import with_coefficients_in_order
from xsrpde.fits.simulation import SimulateOptions
from xsrpde.fits.storage import read_study
from xsrpde.labelled.observations import read_observations
from xsrpde.labelled.targets import Target
from xsrpde.labelled.times import SPLINE, TIME_NAMES, check_in_range, like
from xsrpde.labelled.zones import values_in_utc
from xsrpde.messages import warn
from xsrpde.models.space_time.core.estimation import Penalties
from xsrpde.models.space_time.fitting import fit_over_time
from xsrpde.models.space_time.methods import SpaceTimeFlips, SpaceTimeWald
from xsrpde.models.space_time.study import (
    OWN_NAMES,
    SpaceTimeSettings,
    SpaceTimeStudy,
    prepare_space_time,
)
from xsrpde.models.space_time.uncertainty import MAP_DRAWS, Uncertainty, is_whole
from xsrpde.options import SpaceTime
from xsrpde.parallel.replicates import seed_from
from xsrpde.studies.arguments import FitOptions, parse_smoothing
from xsrpde.studies.prepare import with_options

_MAX_TRACK_VALUES = 50_000_000  # distinct times, times points
_MAX_TRACK_LAYERS = 250_000_000  # and that, times the draws or the levels

#: A verb's maps, on a target and at some times.
_Mapped: TypeAlias = Callable[[Target, Array], xr.Dataset]


class SpaceTimeModel(Model):
    kind = SpaceTimeSettings.kind
    noun = "a space-time fit"
    title = "Space-time SR-PDE fit"
    option = SpaceTime
    verbs = frozenset({"predict", "aggregate", "simulate", "test", "variogram", "mesh"})
    methods = (SpaceTimeFlips(), SpaceTimeWald())

    def prepare(
        self, data: Labelled, response: Any, covariates: Terms, options: FitOptions
    ) -> SpaceTimeStudy:
        options.refuse_extensions("a space-time model")
        smoothing = parse_smoothing(options.smoothing, ("holdout", "gcv"))
        if not isinstance(smoothing, str) and len(smoothing) > 1:
            raise ValueError(
                "A list for smoothing does not apply to a space-time model. "
                "Pass one number, or 'auto'."
            )
        # Drawn once, so that every step of a selection holds out the same points. A fit is
        # repeatable unless it is asked not to be.
        seed = seed_from(0 if options.rng is None else options.rng)
        observations = read_observations(data, response, covariates, OWN_NAMES)
        study = prepare_space_time(observations, options.inputs, options.model)
        return with_options(replace(study, seed=seed), options, smoothing)

    def fit(self, study: SpaceTimeStudy, options: FitOptions) -> xr.Dataset:
        smoothing = study.settings.smoothing
        if isinstance(smoothing, str):
            penalties = Penalties(None, options.model.time_smoothing, smoothing)
        else:
            penalties = Penalties(smoothing[0], options.model.time_smoothing)
        return fit_over_time(study, penalties, study.seed, options.progress)

    def restore(self, result: xr.Dataset, verb: str) -> xr.Dataset:
        return with_coefficients_in_order(result, verb, matrices=["wald_covariance"])

    def read_study(self, restored: xr.Dataset, verb: str) -> SpaceTimeStudy:
        return SpaceTimeStudy.extending(read_study(restored, verb, SpaceTimeSettings))

    def each_field(self, fit: Fit, work: Work) -> xr.Dataset:
        return work(_at_times(fit, _own_times(fit)))

    def aggregate(self, result: xr.Dataset, options: AggregateOptions) -> xr.Dataset:
        fit = self.read(result, "aggregate")
        own = _own_times(fit)
        if not options.levels and not is_whole(fit):
            warn(
                "This fit was cut, joined or changed after fitting, so the result has no `se`. "
                "Aggregate the whole fit, and select from the result."
            )
            return aggregation.aggregate(_at_times(fit, own), options)
        errors = Uncertainty(fit, _days(fit, own), options.sampling, options.progress)
        return aggregation.aggregate(_at_times(fit, own), options, errors.of_regions)

    def predict(self, result: xr.Dataset, options: PredictOptions) -> xr.Dataset:
        fit = self.read(result, "predict", uncertain=options.uncertain)

        def mapped(target: Target, times: Array) -> xr.Dataset:
            if not options.uncertain:
                return maps.predict(_at_times(fit, times), target, options)
            sampling = Sampling(MAP_DRAWS, options.seed)
            errors = Uncertainty(fit, _days(fit, times), sampling, options.progress)
            return maps.predict(_with_noise(fit, times), target, options, errors.of_map)

        return _at_wanted_times(fit, options, mapped, len(options.levels))

    def simulate(self, result: xr.Dataset, options: SimulateOptions) -> xr.Dataset:
        fit = self.read(result, "simulate")

        def mapped(target: Target, times: Array) -> xr.Dataset:
            errors = Uncertainty(fit, _days(fit, times), options.sampling, options.where.progress)
            return simulation.simulate(_with_noise(fit, times), target, options, errors.draws)

        return _at_wanted_times(fit, options.where, mapped, options.sampling.count)

    def residuals(self, result: xr.Dataset) -> Residuals:
        """With no hat matrix: each of its columns would cost a solve over all the times."""
        fit = self.read(result, "variogram")
        return Residuals.of_field(fit.study, fit["residual"])


def _dim(fit: Fit) -> Hashable:
    return cast(SpaceTimeStudy, fit.study).dim


def _own_times(fit: Fit) -> Array:
    return values_in_utc(fit.data[_dim(fit)])


def _days(fit: Fit, wanted: Array) -> Array:
    breaks = cast(SpaceTimeStudy, fit.study).splines.breaks
    return check_in_range(np.ravel(wanted), breaks, _own_times(fit))


def _at_times(fit: Fit, wanted: Array) -> Fit:
    """The fit as a stack of ordinary ones. They have no covariance, so nothing refits them."""
    study = cast(SpaceTimeStudy, fit.study)
    basis = xr.DataArray(study.splines.at(_days(fit, wanted)), dims=(study.dim, SPLINE))
    field = xr.dot(basis, xr.DataArray(fit["spline_coef"]), dim=SPLINE).variable
    stack = xr.Dataset({"field": field, "coef": fit["coef"], "status": fit["status"]})
    return Fit(stack, study.at_times(np.ravel(wanted), np.ravel(_own_times(fit))))


def _with_noise(fit: Fit, wanted: Array) -> Fit:
    """The same, with what a new observation needs."""
    stack = _at_times(fit, wanted)
    return replace(stack, data=stack.data.assign(residual_std=fit["residual_std"]))


def _at_wanted_times(
    fit: Fit, options: PredictOptions, mapped: _Mapped, n_layers: int
) -> xr.Dataset:
    """The maps at the times that were passed, or else at the target's, or else at the fit's."""
    target = maps.resolve_target(fit, options)
    dim = _dim(fit)
    own = _own_times(fit)
    given = target.data.variables.get(dim)
    time: Any = options.time
    if time is None and given is None:
        _check_other_times(target, dim)
        time = own
    elif time is None and given is not None:
        if set(given.dims) & set(target.sites.sizes):
            return _along_a_track(fit, target, given, mapped, n_layers)
        time = values_in_utc(given)
        if not given.ndim:  # it may be text, and is the time of the map in any case
            target = _without_time(target, dim)
    found = mapped(target, like(time, own, "time"))
    return found if np.ndim(time) else found.isel({dim: 0})


def _without_time(target: Target, dim: Hashable) -> Target:
    return replace(target, data=target.data.drop_vars([dim]))


def _along_a_track(
    fit: Fit, target: Target, times: xr.Variable, mapped: _Mapped, n_layers: int
) -> xr.Dataset:
    """Each point at a time of its own: every point at every such time, and then its own."""
    dim = _dim(fit)
    comparable = like(values_in_utc(times), _own_times(fit), "The target's time")
    wanted, position = np.unique(comparable, return_inverse=True)
    n_values = len(wanted) * times.size
    if n_values > _MAX_TRACK_VALUES or n_values * n_layers > _MAX_TRACK_LAYERS:
        raise ValueError(
            "The target has too many points with times of their own. Predict it in parts."
        )
    found = mapped(_without_time(target, dim), wanted)
    own = found.isel({dim: xr.Variable(times.dims, position.reshape(times.shape))})
    return own.transpose(..., *target.sites.sizes)  # the draws and the levels go first, as in a map


def _check_other_times(target: Target, dim: Hashable) -> None:
    dated = [name for name in target.data.variables if str(name).lower() in TIME_NAMES]
    if dated and not target.own:
        warn(
            f"The fit's times are called {dim!r}, so the target's {dated[0]!r} is not used and the "
            f"maps are for every time of the fit. Rename it to {dim!r}, or pass time=."
        )
