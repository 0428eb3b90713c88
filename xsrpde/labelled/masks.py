"""The gaps that only a raster's file knows of.

Besides a nodata value, a GeoTIFF may mark its gaps with a mask band or an alpha band. An array from
rioxarray says nothing of either, but it does name its file.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.windows import Window

from xsrpde.arrays import Array
from xsrpde.labelled.coordinates import Sites
from xsrpde.labelled.raster_files import reader, source_file
from xsrpde.messages import warn

_ON_CENTRE = 0.01  # of a cell
_ROUNDING = 1e-6  # of a value that was unpacked in single precision
_OVERVIEW = 256  # cells along each side


def with_gaps(array: xr.DataArray, sites: Sites, what: str) -> xr.Variable:
    """The values with no alpha band, and NaN where their file hides them. Lazy ones stay lazy."""
    values = array.variable
    with source_file(values) as file:
        if file is None or not _hides_cells(file) or not set(sites.sizes) <= set(values.dims):
            return values
        alpha = _alpha_band(file)
        band = array["band"].variable if "band" in array.coords else xr.Variable((), 1)
        numbers = set(np.ravel(band.values).tolist())
        if numbers == {alpha} or not numbers <= set(file.indexes):
            return values
        if alpha is not None and alpha in numbers:
            return _opaque_cells(array, alpha)
        cells = _cells_in_file(sites, file)
        if cells is None:
            _check_regridded(values, file, what)
            return values

    hidden = xr.apply_ufunc(
        _is_hidden,
        values,
        band.to_base_variable(),
        *cells,
        kwargs={"encoding": values.encoding},
        dask="parallelized",
        output_dtypes=[bool],
    )
    return _where(values, ~hidden)


def _alpha_band(file: Any) -> int | None:
    """GDAL makes a mask of one only in some layouts and types, so it is looked for here."""
    if ColorInterp.alpha not in file.colorinterp:
        return None
    return file.indexes[file.colorinterp.index(ColorInterp.alpha)]


def _hides_cells(file: Any) -> bool:
    has_mask = any(MaskFlags.per_dataset in flags for flags in file.mask_flag_enums)
    return has_mask or _alpha_band(file) is not None


def _opaque_cells(array: xr.DataArray, alpha: int) -> xr.Variable:
    values = array.drop_sel(band=alpha)
    if values.sizes["band"] == 1:
        values = values.squeeze("band")
    transparent = array.encoding.get("add_offset", 0)  # rioxarray unpacks this band like the rest
    opacity = array.sel(band=alpha).variable
    return _where(values.variable, opacity > opacity.dtype.type(transparent))


def _where(values: xr.Variable, keep: xr.Variable) -> xr.Variable:
    """With the attributes and the encoding, which say how the rest is decoded."""
    kept = values.where(keep).transpose(*values.dims)
    return xr.Variable(values.dims, kept.data, values.attrs, values.encoding)


def _cells_in_file(sites: Sites, file: Any) -> list[xr.Variable] | None:
    """The row and the column of each site, if all are centres of the file's cells."""
    inverse = ~file.transform
    cells = []
    for (per_x, per_y, start), size in zip((inverse[3:6], inverse[:3]), file.shape, strict=True):
        # With no term of zero, a north-up grid's rows and columns stay one-dimensional.
        terms = [slope * axis for slope, axis in ((per_x, sites.x), (per_y, sites.y)) if slope]
        position = sum(terms) + start - 0.5
        nearest = position.round()
        on_centre = abs(position - nearest) < _ON_CENTRE
        if not (on_centre & (nearest >= 0) & (nearest < size)).all():
            return None
        cells.append(nearest.astype(int))
    return cells


def _is_hidden(
    values: Array, band: Array, row: Array, column: Array, encoding: Mapping[str, Any]
) -> Array:
    window = Window.from_slices((row.min(), row.max() + 1), (column.min(), column.max() + 1))
    bands = np.unique(band)
    with reader(encoding["source"]) as file:
        in_gaps = _gap_values(file, bands.tolist(), encoding, window=window)
    expected = in_gaps[np.searchsorted(bands, band), row - row.min(), column - column.min()]
    # A gap that holds another value than the file's was filled on purpose.
    return np.isclose(values, expected, rtol=_ROUNDING, atol=0)


def _gap_values(file: Any, bands: list[int], encoding: Mapping[str, Any], **part: Any) -> Array:
    """By band, what an array from a `part` of the file holds in its gaps, and NaN elsewhere."""
    stored = file.read(bands, **part)
    hidden = np.zeros(stored.shape, bool)
    if "dtype" not in encoding:  # which rioxarray notes if it has applied GDAL's mask
        hidden |= file.read_masks(bands, **part) == 0
    if file.nodata is not None:  # GDAL's mask leaves this out if there is a mask band
        hidden |= stored == file.nodata
    alpha = _alpha_band(file)
    if alpha is not None:
        hidden |= file.read(alpha, **part) == 0
    unpacked = stored * float(encoding.get("scale_factor", 1)) + encoding.get("add_offset", 0)
    return np.where(hidden, unpacked, np.nan)


def _check_regridded(values: xr.Variable, file: Any, what: str) -> None:
    """The file's gaps can no longer be placed, but what they held may show in the values."""
    overview = tuple(min(size, _OVERVIEW) for size in file.shape)
    in_gaps = _gap_values(file, [1], values.encoding, out_shape=overview)
    fills = np.unique(in_gaps[~np.isnan(in_gaps)])
    declared = {**values.encoding, **values.attrs}.get("_FillValue", np.nan)
    fills = fills[fills != declared]
    if len(fills) and (values.chunks is not None or np.isin(values.values, fills).any()):
        warn(
            f"The {what} comes from a file that marks its gaps with a mask or alpha band, but was "
            "regridded without it, so the gaps count as values. "
            "Open it with masked=True, or pass its path."
        )
