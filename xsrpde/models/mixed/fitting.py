"""Fitting each independent mixed model of a study, and reporting on the fit."""

from dataclasses import replace
from typing import Any

import numpy as np
import shapely
import xarray as xr

from xsrpde.arrays import spread_over
from xsrpde.fits.dispersion import dispersion_notes
from xsrpde.fits.pilots import MOST_SLICES, shared_shape
from xsrpde.fits.reopened import Fit
from xsrpde.fits.reporting import map_notes, mesh_notes, refuse_separation, status_notes, warn_once
from xsrpde.fits.results import with_derived
from xsrpde.fits.storage import column_labels, write_study
from xsrpde.fits.ugrid import geometry_bytes
from xsrpde.labelled.names import NODE, RANDOM, UNIT_POSITION
from xsrpde.messages import listing
from xsrpde.models.mixed.families import solve_with_family
from xsrpde.models.mixed.solving import Found, labelled, solve_model
from xsrpde.models.mixed.stacks import site_spreads, unit_stacks
from xsrpde.models.mixed.study import OWN_NAMES, MixedStudy
from xsrpde.options import Mixed
from xsrpde.parallel.compute import compute
from xsrpde.regression.shapes import Shape
from xsrpde.regression.status import Status
from xsrpde.studies.study import field_space

_DROPPED = (Status.EMPTY, Status.TOO_FEW_OBSERVATIONS, Status.INVALID_VALUES)


def fit_mixed(study: MixedStudy, model: Mixed, progress: bool | None) -> xr.Dataset:
    alone = not study.others
    found = [_fit_one(one, model, alone, progress) for one in study.each_slice()]
    results = labelled(study, found)
    refuse_separation(results["status"], study)
    if study.scale:
        results["variance"] = _variances(Fit(xr.Dataset(results), study), progress)
    own = {name: results.pop(name) for name in list(results) if name in OWN_NAMES}
    fit = write_study(study, {**with_derived(study, results), **own})
    fit = _with_units(fit, study)
    _report(fit, study)
    return fit


def _variances(fit: Fit, progress: bool | None) -> xr.Variable:
    """Of the linear predictor at each site, over the noise's variance."""
    spread = site_spreads(fit, progress)
    return (spread / fit["residual_std"].where(fit["residual_std"] > 0, 1.0)) ** 2


def refitted(study: MixedStudy, progress: bool | None) -> Fit:
    """With no reports, and by the direct solver, to whose answer the other one converges."""
    study = replace(study, settings=replace(study.settings, solver="direct"))
    found = [_fit_one(one, Mixed(study.unit), False, progress) for one in study.each_slice()]
    return Fit(xr.Dataset(labelled(study, found)), study)


def _fit_one(study: MixedStudy, model: Mixed, alone: bool, progress: bool | None) -> Found:
    """`alone` is whether this is the call's only slice, so that a failure is an error."""
    if study.settings.is_auto:
        study = replace(study, shape=_learnt_shape(study, progress))
    solve = solve_with_family if study.generalized else solve_model
    return {**solve(study, model, alone, progress), **study.shape}


def _learnt_shape(study: MixedStudy, progress: bool | None) -> Shape:
    """From some of the units, each with slopes and noise of its own."""
    stacks = study.stacks
    chosen = [stacks[index] for index in spread_over(len(stacks), MOST_SLICES)]
    shape = shared_shape([(stack, field_space(stack)) for stack in chosen])
    return compute([shape.node], progress)[0] if shape.lazy else shape.value


def _with_units(fit: xr.Dataset, study: MixedStudy) -> xr.Dataset:
    """The coordinates that tie slopes, rows and nodes to their units."""
    random = np.array(study.coding.columns, object)[study.order[: study.n_random]]
    coords: dict[str, Any] = {RANDOM: column_labels(RANDOM, random)}
    meshes = study.meshes
    if meshes is not None or "unit" in study.extras:
        coords[UNIT_POSITION] = (study.unit, np.arange(len(study.labels)))
    if meshes is not None:
        shores = shapely.GeometryCollection(list(meshes.boundaries))
        coords["node_unit"] = (NODE, study.labels[meshes.node_unit])
        coords["unit_boundaries"] = ("unit_boundary_byte", geometry_bytes(shores))
    return fit.assign_coords(coords)


def _report(fit: xr.Dataset, study: MixedStudy) -> None:
    notes = []
    status = fit["status"]
    dropped = status.isin(_DROPPED).any(list(study.others))
    if dropped.any():
        notes.append(
            f"The {study.unit} {listing(study.labels[dropped.values])} is empty, or has too few "
            "usable observations, and was dropped. See `status`."
        )
    notes += dispersion_notes(fit, study)
    if (status == Status.NOT_CONVERGED).any() and fit.get("converged", xr.DataArray(True)).all():
        notes += status_notes(np.array([Status.NOT_CONVERGED]))
    elif (status == Status.NOT_CONVERGED).any():
        sweeps = fit["n_iterations"].max().item()
        notes.append(
            f"The iterative solver did not converge in {sweeps:,} sweeps. "
            "Raise max_iterations, or use solver='direct', which is exact."
        )
    if not study.meshes:
        n_units = (fit["unit_n_obs"] > 0).sum([study.unit])
        edf = fit["edf"] / n_units
        per_unit = fit[["field"]].assign(edf=edf.variable, n_obs=fit["unit_n_obs"].variable)
        notes += mesh_notes(per_unit, study)
    notes += map_notes(unit_stacks(Fit(fit, study), study))
    warn_once(notes)
