"""`cross_validate`: fit again without each fold, and score the predictions of what was held out."""

import math
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xsrpde.aliases import Labelled, Seed
from xsrpde.arrays import Array, blocks
from xsrpde.fits.held_out import CALIBRATION, scored
from xsrpde.fits.levels import QUANTILE
from xsrpde.fits.reopened import Fit
from xsrpde.fits.results import quantity_attrs
from xsrpde.fits.storage import stamped
from xsrpde.labelled.names import with_final_names, with_grid_mapping, working_name
from xsrpde.messages import listing, warn
from xsrpde.parallel.slices import Variables
from xsrpde.regression.mixtures import LEVELS
from xsrpde.studies.folds import NO_FOLD, Folds, read_folds
from xsrpde.studies.study import Study
from xsrpde.verbs.dispatch import model_of

KIND = "cross_validate"

_FOLD = working_name("fold")
_LEFT_OUT = working_name("left_out")  # the dimension along which the refits are stacked
_STACKED_VALUES = 20_000_000  # of the refits that are made as one stack
_ON_SITES = ("prediction", "residual", _FOLD)
_LONG_NAMES = {
    "rmse": "root mean square of the held-out residuals",
    working_name("mae"): "mean absolute held-out residual",
    working_name("crps"): "mean continuous ranked probability score",
}


def cross_validate(
    result: Labelled, folds: Any, block_size: float | None, rng: Seed | None, progress: bool | None
) -> xr.Dataset:
    model, dataset = model_of(result, "cross_validate")
    fit = model.read(dataset, "cross_validate")
    study = fit.study
    parted = read_folds(study, folds, block_size, rng)
    slices = model.independent(study)
    _check_folds(parted, slices if model.fills_slices else list(study.slices))

    model.warn_if_too_wide(fit, progress)
    held_out: Variables = {}
    for numbers in _groups(study, parted.count):
        is_held = parted.number == xr.Variable(_LEFT_OUT, numbers)
        found = model.unseen(_without(study, is_held), fit, progress)
        for name, values in found.items():
            own = values.where(is_held, 0.0).sum(_LEFT_OUT, skipna=False)
            held_out[name] = held_out.get(name, 0.0) + own
    # What the fit itself refused is not scored, though a fold might not show the fault.
    held_out["centre"] = held_out["centre"].where((parted.number != NO_FOLD) & fit.used)

    labelled = _labelled(study, scored(study, held_out, slices), parted)
    labelled = fit.settled(labelled, progress)
    if not fit.lazy:
        _report(fit, labelled, parted)
    return stamped(with_final_names(labelled), _description(study, parted))


def _check_folds(folds: Folds, slices: list[Hashable]) -> None:
    if set(folds.number.dims) <= set(slices):
        raise ValueError(
            f"folds differs only along {listing(folds.number.dims)}, so a whole slice would be "
            "held out, and no other slice tells about it. Give a label for each site."
        )


def _groups(study: Study, n_folds: int) -> list[Array]:
    """The folds that are fitted as one stack.

    A stack's folds stay apart, so that each shares its own decomposition, or its own pooled λ.
    """
    per_fold = math.prod(study.points.values()) + study.n_nodes
    size = 1 if study.slices else _STACKED_VALUES / per_fold
    return [np.arange(group.start, group.stop) for group in blocks(n_folds, size)]


def _without(study: Study, is_held: xr.Variable) -> Study:
    """The study with a further dimension of slices, each of which lacks one fold."""
    response = study.response.where(~is_held).transpose(_LEFT_OUT, *study.response.dims)
    slices = {_LEFT_OUT: is_held.sizes[_LEFT_OUT], **study.slices}
    return replace(study, response=response, slices=slices)


def _labelled(study: Study, results: Variables, folds: Folds) -> xr.Dataset:
    for name in ("prediction", "residual"):
        results[name].attrs = quantity_attrs(study, name)
    for name, long_name in _LONG_NAMES.items():
        results[name].attrs = {**study.response.attrs, "long_name": long_name}
    results[working_name("coverage")].attrs = {"long_name": "share inside the 95 % intervals"}
    results[CALIBRATION].attrs = {"long_name": "share of the observations below the quantile"}

    label = folds.label.chunk() if study.lazy and folds.label.dtype != object else folds.label
    fold = label.set_dims(study.response.sizes).copy()
    fold.attrs = {"long_name": "fold in which the observation was held out"}
    on_sites = {"prediction": results["prediction"], "residual": results["residual"], _FOLD: fold}
    coords = study.coords
    if "fold" in coords.coords and coords["fold"].variable.equals(folds.label):
        coords = coords.drop_vars("fold")  # the result's own says the same
    levels = xr.Variable(QUANTILE, LEVELS, {"long_name": "probability of being below the quantile"})
    result = coords.assign({**on_sites, **results}).assign_coords({QUANTILE: levels})
    return with_grid_mapping(result, study.sites.crs, _ON_SITES, study.sites.factor)


def _description(study: Study, folds: Folds) -> dict[str, Any]:
    return {"kind": KIND, "response": study.name, "folds": folds.description}


def _report(fit: Fit, result: xr.Dataset, folds: Folds) -> None:
    lost = fit.used & (folds.number != NO_FOLD) & result.variables["residual"].isnull()
    if count := int(lost.sum()):
        warn(
            f"{count:,} of {int(fit.used.sum()):,} observations could not be predicted: their "
            "fold held all of a category, an island or a unit, or left too few to fit. They are "
            "NaN, and the scores leave them out. Use more folds, or smaller blocks."
        )
