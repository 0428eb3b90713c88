"""Fitting each independent model of a study, and labelling and reporting what was found."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xsrpde.fits.dispersion import dispersion_notes
from xsrpde.fits.reopened import Fit
from xsrpde.fits.reporting import island_notes, map_notes, refuse_separation, warn_once
from xsrpde.fits.results import quantity_attrs, with_derived
from xsrpde.fits.storage import write_study
from xsrpde.labelled.crs import length_unit
from xsrpde.labelled.names import KNOWN_SITE, MISFIT, UNIT_POSITION
from xsrpde.messages import listing
from xsrpde.models.anomalies.families import solved_with_family
from xsrpde.models.anomalies.passes import Stack
from xsrpde.models.anomalies.solving import FEWEST_DEGREES, Tuning, solved_model
from xsrpde.models.anomalies.stacks import SliceStack, screened_stacks
from xsrpde.models.anomalies.study import OWN_NAMES, AnomalyStudy
from xsrpde.parallel.compute import computed
from xsrpde.parallel.slices import Variables
from xsrpde.parallel.tasks import Shared
from xsrpde.regression.status import Status
from xsrpde.studies.study import field_space

_LIKE_THE_FIELD = (
    *("lasting_field", "site_offset", "slice_level"),
    *("anomaly_std", "lasting_std", "site_std"),
)


def estimates(study: AnomalyStudy, progress: bool | None) -> Variables:
    """Of all the models, with `fitted` laid out as the study's stack is."""
    space = field_space(study)
    found = [_solved(one, space, progress) for one in study.each_slice()]
    results = {name: _joined([own[name] for own in found], study.others) for name in found[0]}
    if study.lazy:
        return results
    done = computed(xr.Dataset(results), progress)
    return {name: done[name].variable for name in results}


def _solved(study: AnomalyStudy, space: Shared, progress: bool | None) -> Variables:
    if study.generalized:
        return solved_with_family(study, space, progress)
    return solved_model(Stack(study, space, progress), Tuning())


def _joined(parts: list[xr.Variable], sizes: dict[Hashable, int]) -> xr.Variable:
    """With the dimensions of the models first."""
    for dim, size in reversed(sizes.items()):
        parts = [
            xr.Variable.concat(parts[at : at + size], dim) for at in range(0, len(parts), size)
        ]
    return parts[0].copy()


def fit_anomalies(study: AnomalyStudy, progress: bool | None) -> xr.Dataset:
    results = estimates(study, progress)
    _refuse_if_unfitted(results, study)
    refuse_separation(results["status"], study)
    if study.scale:
        results["variance"] = _variances(results, study, progress)
    results["fitted"] = study.as_given(results["fitted"])
    if (results["site_std"] > 0).any():
        number = study.numbers_at(study.places)
        results["site_offset"] = (
            results["lasting_offset"].isel({KNOWN_SITE: number}).where(number >= 0)
        )
    for axis, values in zip("xy", study.distinct_xy.T, strict=True):
        results[f"lasting_site_{axis}"] = xr.Variable(KNOWN_SITE, values)
    _add_units(results, study)

    own = {name: results.pop(name) for name in list(results) if name in OWN_NAMES}
    results = {**with_derived(study, results), **own}
    fit = write_study(study, results)
    if "unit" in study.extras:
        fit = fit.assign_coords({UNIT_POSITION: (study.unit, np.arange(len(study.labels)))})
    if not study.lazy:
        fit = computed(fit, progress, {*results, MISFIT})
    _report(fit, study)
    return fit


def _variances(results: Variables, study: AnomalyStudy, progress: bool | None) -> xr.Variable:
    """Of the linear predictor at each site, over the noise's variance."""
    stack = SliceStack.of(Fit(xr.Dataset(results), study))
    variance = stack.site_variances(progress) / results["residual_std"] ** 2
    # A constant slice has no noise either, so that is taken away.
    return study.as_given(variance.where(results["status"] != Status.CONSTANT, -1.0))


def _add_units(results: Variables, study: AnomalyStudy) -> None:
    of_field = quantity_attrs(study, "field").get("units")
    of_length = length_unit(study.mesh.crs)
    for names, unit in (
        (_LIKE_THE_FIELD, of_field),
        (["correlation_range", "lasting_range"], of_length),
    ):
        for name in results.keys() & names:
            results[name].attrs = {"units": unit} if unit else {}


def _refuse_if_unfitted(results: Variables, study: AnomalyStudy) -> None:
    if study.others or results["residual_std"].notnull():
        return
    raise ValueError(
        f"There are too few observations of {study.name!r} that vary. Anomalies needs two or more "
        f"values of {study.unit!r} at which they do, and {FEWEST_DEGREES} observations beyond one "
        "for each of those and each covariate. Leave model= out."
    )


def _report(fit: xr.Dataset, study: AnomalyStudy) -> None:
    """`status` is known even in a lazy fit."""
    status = fit["status"]
    notes = []
    if n_failed := int(fit["residual_std"].isnull().sum()):
        notes.append(
            f"{n_failed:,} of the models along {listing(study.others)} have too few observations, "
            "so their results are NaN."
        )
    for flag, what in (
        (Status.EMPTY, "are empty, and have the lasting pattern at the level of their neighbours"),
        (Status.CONSTANT, "are constant, and are mapped as such"),
        (Status.INVALID_VALUES, "have invalid values, so their results are NaN"),
    ):
        if count := int(((status == flag) & fit["residual_std"].notnull()).sum()):
            notes.append(f"Of {status.size:,} slices, {count:,} {what}. See `status`.")
    if (status == Status.NOT_CONVERGED).any():
        notes.append(
            "The fit did not converge. Look for values or weights that are far from the others."
        )
    notes += dispersion_notes(fit, study)
    notes += island_notes(fit["lasting_field"], study)
    if fit["field"].chunks is None:
        notes += map_notes(screened_stacks(Fit(fit, study)))
    warn_once(notes)
