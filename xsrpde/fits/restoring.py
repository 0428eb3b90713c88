"""What a user may have done to a fit with xarray: undoing the harmless, and refusing the rest."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.fits.parts import part
from xsrpde.fits.storage import COVARIATE_TWIN, column_labels, description_of, read_coding
from xsrpde.labelled.design import COVARIATE
from xsrpde.labelled.names import MISFIT, RANDOM, labels

_EMPTY_DIMS = {
    **dict.fromkeys(("coef", "coef_se", "confounding"), (COVARIATE,)),
    **dict.fromkeys(("unit_coef", "unit_coef_se"), (RANDOM,)),
    **dict.fromkeys(
        ("coef_covariance", "wald_covariance", "unit_covariance"), (COVARIATE, COVARIATE_TWIN)
    ),
}
_MISFIT_TOLERANCE = 0.01  # wide enough for a fit that was saved in single precision


def with_coefficients_in_order(
    fit: xr.Dataset, verb: str, vectors: Iterable[str] = (), matrices: Iterable[str] = ()
) -> xr.Dataset:
    """Undo a sort or a squeeze of the covariates.

    `vectors` and `matrices` name the model's own variables along one such dimension, and along two.
    """
    columns = read_coding(description_of(fit, verb)).columns
    matrices = ("coef_covariance", *matrices)
    fit = laid_out(fit, COVARIATE, columns, ("coef", "coef_se", "confounding", *vectors, *matrices))
    return laid_out(fit, COVARIATE_TWIN, columns, matrices)


def laid_out(fit: xr.Dataset, dim: str, wanted: list[str], names: Iterable[str]) -> xr.Dataset:
    """The fit with the labels `wanted` along `dim`, which the variables `names` must have."""
    if dim in fit.dims:
        own = list(fit[dim].values)
        shuffled = own != wanted and sorted(map(str, own)) == sorted(wanted)
        return fit.sel({dim: wanted}) if shuffled else fit
    if not wanted:  # classic netCDF has no room for empty dimensions, so a user drops them
        return _with_empty(fit, dim, names)
    if len(wanted) != 1:
        return fit
    # `squeeze` takes a lone coefficient's dimension along with those of the slices.
    restored = {
        name: fit.variables[name].set_dims({**fit[name].sizes, dim: 1})
        for name in names
        if name in fit
    }
    fit = fit.drop_vars(dim, errors="ignore").assign(restored)
    return fit.assign_coords({dim: labels(dim, wanted)})


def _with_empty(fit: xr.Dataset, dim: str, names: Iterable[str]) -> xr.Dataset:
    fit = fit.assign_coords({dim: column_labels(dim, [])})
    for name in _EMPTY_DIMS.keys() & set(names) - set(fit.variables):
        slices = part(fit, "status" if name.startswith("unit_") else "n_obs").sizes
        sizes = dict(slices)
        sizes.update(dict.fromkeys(_EMPTY_DIMS[name], 0))
        fit[name] = xr.Variable(tuple(sizes), np.empty(tuple(sizes.values())))
    return fit


def guarded(fit: xr.Dataset) -> xr.Dataset:
    """The fit, refused if its slices were averaged. A lazy one is refused when it is computed.

    A mean of sums of squares is not the sum of squares of the mean residuals, which gives it away.
    """
    if not {MISFIT, "residual", "status"} <= fit.variables.keys():
        return fit
    stored = fit.variables[MISFIT]
    residual = fit.variables["residual"]
    status = fit.variables["status"]
    found = (residual**2).sum([dim for dim in residual.dims if dim not in stored.dims])
    changed = abs(found - stored) > _MISFIT_TOLERANCE * stored
    changed = changed.any([dim for dim in changed.dims if dim not in status.dims])
    # Every verb reads `status`, so the check rides on it.
    checked = xr.apply_ufunc(
        _unless_changed, status, changed, dask="parallelized", output_dtypes=[status.dtype]
    )
    return fit.assign(status=checked)


def _unless_changed(status: Array, changed: Array) -> Array:
    if changed.any():
        raise ValueError(
            "This fit was changed after fitting, as by a mean over its slices, so its standard "
            "errors and tests no longer hold. Change the data and fit again, or average the "
            "results."
        )
    return status
