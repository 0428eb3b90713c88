"""Knowing a fit again after other libraries have handled it.

A fit describes its model in the attributes of its Dataset, which are fragile. `xr.concat` keeps
those of the first fit alone, and xvec and xugrid drop them, or the CRS. So one variable holds a
copy in its own attributes and, for each slice, a code of the model that made it.
"""

import json
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xsrpde.aliases import Labelled
from xsrpde.labelled.crs import crs_from_attrs, parse_crs
from xsrpde.labelled.names import GRID_MAPPING, is_result, with_grid_mapping
from xsrpde.regression.families import FAMILIES

MODEL_CODE = "observation_model"
SITE_MAPPING = "observation_crs"

_STAMP = ("xsrpde_format", "xsrpde_model")
#: What decides how the stored numbers are read. Fits that differ in anything else, such as their
#: response or their criterion, may be joined.
_MEANING = (
    *("kind", "family", "coding", "raster_levels"),
    *("unit", "random", "dim", "breaks", "periodic", "method"),
)
# Every code leaves this remainder. Arithmetic on a fit makes other numbers, which say nothing.
_DIVISOR = 1009
_REMAINDER = 7
_N_CODES = 2_000_000


def _code(description: Mapping[str, Any]) -> int:
    meaning = [description.get(key) for key in _MEANING]
    meaning.append("offset" in description.get("extras", ()))
    if description.get("transform"):  # each slice says which, so only having one counts
        meaning.append("transform")
    checksum = zlib.crc32(json.dumps(meaning).encode())
    return checksum % _N_CODES * _DIVISOR + _REMAINDER


def _crs_copies(result: xr.Dataset) -> dict[str, str]:
    copies = {}
    for name in (GRID_MAPPING, SITE_MAPPING):
        crs = crs_from_attrs(result[name].attrs) if name in result.variables else None
        if crs is not None:
            copies[f"copy_of_{name}"] = crs.to_wkt()
    return copies


def with_identity(fit: xr.Dataset) -> xr.Dataset:
    """A stamped fit, with the variable that identifies it."""
    code = _code(json.loads(fit.attrs["xsrpde_model"]))
    attrs = {
        "long_name": "code of the model",
        **{key: fit.attrs[key] for key in _STAMP},
        **_crs_copies(fit),
    }
    # Along the slices, so that joining fits always joins it, however the other variables fare.
    slices = fit["n_obs"].sizes
    codes = np.full(tuple(slices.values()), code, np.int32)
    return fit.assign({MODEL_CODE: (tuple(slices), codes, attrs)})


def recognised(data: Labelled) -> Labelled:
    """A fit with its description and its CRS put back, if it lost them. Anything else as it is."""
    if not isinstance(data, xr.Dataset) or MODEL_CODE not in data.variables:
        return data
    copies = data.variables[MODEL_CODE].attrs
    if not is_result(data):
        data = data.assign_attrs({key: copies[key] for key in _STAMP if key in copies})
    for name in (GRID_MAPPING, SITE_MAPPING):
        if name not in data.variables and f"copy_of_{name}" in copies:
            data = with_grid_mapping(data, parse_crs(copies[f"copy_of_{name}"]), [], name=name)
    return data


def check_one_model(fit: xr.Dataset, description: Mapping[str, Any]) -> None:
    """Refuse a fit that has a slice of another model than the one it describes."""
    differs = False
    if MODEL_CODE in fit.variables:
        codes = fit.variables[MODEL_CODE].values
        codes = codes[codes % _DIVISOR == _REMAINDER]
        differs = bool((codes != _code(description)).any())
    if differs or _has_two_families(fit, description):
        raise ValueError(
            "This result was joined from fits that differ in their family, covariates, offset "
            "or model, and it describes only the first of them. Call the verb on each fit, "
            "and join what it returns."
        )


def _has_two_families(fit: xr.Dataset, description: Mapping[str, Any]) -> bool:
    """For files with no code. Only the families that reweight have a deviance."""
    if "deviance" not in fit.variables or "family" not in description or "edf" not in fit.variables:
        return False
    deviance = fit.variables["deviance"]
    if deviance.chunks is not None:
        return False
    reweighted = deviance.notnull()
    fitted = fit.variables["edf"].notnull()
    expected = FAMILIES[description["family"]].reweights
    return bool((fitted & (reweighted != expected)).any())
