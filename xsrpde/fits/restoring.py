"""What a user may have done to a fit with xarray: undoing what is harmless, and refusing the rest."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.fits.storage import description_of, read_coding
from xsrpde.labelled.design import COVARIATE
from xsrpde.labelled.names import MISFIT, RANDOM, UNIT_POSITION, labels

_TWIN = f"{COVARIATE}_2"
_VECTORS = ("coef", "coef_se", "coef_low", "coef_high")
_MATRICES = ("coef_covariance", "wald_covariance", "unit_covariance")


def as_fitted(fit: Any, verb: str) -> xr.Dataset:
    """The result with its coefficients, and its units, laid out as the workflows read them."""
    description = description_of(fit, verb)
    if "coding" not in description:
        return fit
    coding = read_coding(description)
    curves = ("spline_coef",) if description["kind"] == "functional" else ()
    fit = _laid_out(fit, COVARIATE, coding.columns, (*_VECTORS, *_MATRICES, *curves))
    fit = _laid_out(fit, _TWIN, coding.columns, _MATRICES)
    if description["kind"] == "mixed":
        random = [
            coding.columns[k] for term in description["random"] for k in coding.term_columns[term]
        ]
        fit = _units_in_order(
            _laid_out(fit, RANDOM, random, ("unit_coef", "unit_coef_se")), description
        )
    return fit


def _laid_out(fit: xr.Dataset, dim: str, wanted: list[str], names: tuple[str, ...]) -> xr.Dataset:
    if dim in fit.dims:
        own = list(fit[dim].values)
        return (
            fit.sel({dim: wanted})
            if own != wanted and sorted(map(str, own)) == sorted(wanted)
            else fit
        )
    if len(wanted) != 1:
        return fit
    # `squeeze` takes a lone coefficient's dimension along with those of the slices.
    restored = {
        name: fit.variables[name].set_dims({**fit[name].sizes, dim: 1})
        for name in names
        if name in fit
    }
    return (
        fit.drop_vars(dim, errors="ignore")
        .assign(restored)
        .assign_coords({dim: labels(dim, wanted)})
    )


def _units_in_order(fit: xr.Dataset, description: Mapping[str, Any]) -> xr.Dataset:
    """A long table's rows, and the runs of a joined mesh, know their unit by its position."""
    if UNIT_POSITION not in fit.variables or description["unit"] not in fit.dims:
        return fit
    return fit.sortby(UNIT_POSITION) if (np.diff(fit[UNIT_POSITION].values) < 0).any() else fit


def guarded(fit: xr.Dataset) -> xr.Dataset:
    """The fit, refused if its slices were averaged. A lazy one is refused when its `status` is computed."""
    if not {MISFIT, "residual", "status"} <= fit.variables.keys():
        return fit
    stored, residual, status = (fit.variables[name] for name in (MISFIT, "residual", "status"))
    found = (residual**2).sum([dim for dim in residual.dims if dim not in stored.dims])
    changed = abs(found - stored) > 0.01 * stored
    changed = changed.any([dim for dim in changed.dims if dim not in status.dims])
    checked = xr.apply_ufunc(
        _unless, status, changed, dask="parallelized", output_dtypes=[status.dtype]
    )
    return fit.assign(status=checked)


def _unless(status: Array, changed: Array) -> Array:
    if changed.any():
        raise ValueError(
            "This fit was changed after fitting, as by a mean over its slices, so its standard errors and tests "
            "no longer hold. Change the data and fit again, or average the results."
        )
    return status
