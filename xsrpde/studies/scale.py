"""The variables that say on which scale each slice is fitted, and labelled arrays on that scale."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.regression.transforms import Scale, Transform

KIND = "transform"
SHIFT = "transform_shift"
FLOOR = "transform_floor"
#: In the order that `Scale` takes them.
SCALE_NAMES = (KIND, SHIFT, FLOOR)
#: `Ψf + Wβ` and the offset at each site, which `fitted` no longer is.
LINEAR = "observation_linear"

SCALE_ATTRS = {
    KIND: {
        "long_name": "transform of the response",
        "flag_values": np.array(list(Transform), np.int8),
        "flag_meanings": " ".join(transform.name.lower() for transform in Transform),
    },
    SHIFT: {"long_name": "what is added to the response before its transform"},
    FLOOR: {"long_name": "least value of a map"},
}


def on_scale(method: str, scale: Mapping[str, xr.Variable], *values: xr.Variable) -> xr.Variable:
    """One of `Scale`'s methods, for labelled arrays that may be lazy."""

    def apply(*arrays: Array) -> Array:
        own, parameters = arrays[: len(values)], arrays[len(values) :]
        return getattr(Scale(*parameters), method)(*own)

    parameters = (scale[name] for name in SCALE_NAMES)
    return xr.apply_ufunc(apply, *values, *parameters, dask="parallelized", output_dtypes=[float])
