"""One panel, or one for each slice."""

import xarray as xr


def one_slice(slices: xr.DataArray) -> None:
    if slices.ndim:
        raise ValueError(f"Select one slice to draw, as in result.isel({slices.dims[0]}=0).srpde.plot().")
