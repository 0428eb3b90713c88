"""The names that results use, and the user's coordinates beside them."""

import re
import warnings
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pyproj
import xarray as xr

from xsrpde.labelled.coordinates import Sites
from xsrpde.labelled.crs import grid_mappings, rescaled
from xsrpde.messages import listing, warn

NODE, FACE = "mesh_node", "mesh_face"
GRID_MAPPING = "spatial_ref"
SUFFIX = "_input"
RANDOM, UNIT_POSITION = "random_covariate", "unit_position"
MISFIT = "observation_misfit"  # each slice's sum of squared residuals, which shows if slices were since combined

_RESERVED = set(
    """
    field coef coef_se coef_covariance fitted residual observed smoothing edf residual_std gcv n_obs status
    covariate covariate_2 mesh boundary_wkb boundary_byte site_x site_y site_corner prediction se rmse
    term resample pvalue statistic pvalue_adjusted estimate ci_low ci_high null_distribution n_blocks
    selected selection_step lag deviance dispersion
    anisotropy_angle anisotropy_ratio correlation_range
    """.split()  # noqa: SIM905
)
_RESERVED_PATTERN = re.compile(
    r"mesh_(node|face|corner).*|(covariate_values|raster)_\d+.*|(observation|pde)_.*"
)


def is_reserved(name: Hashable, also: Iterable[Hashable] = ()) -> bool:
    return name in _RESERVED or name in also or bool(_RESERVED_PATTERN.fullmatch(str(name)))


def without_clashes(data: xr.Dataset, also: Iterable[str] = (), quiet: bool = False) -> xr.Dataset:
    """Dimensions and coordinates that are named like part of a result get a suffix.

    A renamed coordinate also stays as a variable under its own name, so that it can be a covariate.
    """
    clashes = [name for name in {**data.sizes, **data.coords} if is_reserved(name, also)]
    if not clashes:
        return data
    renames = {}
    for name in clashes:
        renames[name] = f"{name}{SUFFIX}"
        while renames[name] in data.variables or renames[name] in data.dims:
            renames[name] += SUFFIX
    if not quiet:
        warn(
            f"Results use the names {listing(clashes)}, so yours are kept as {listing(renames.values())}."
        )
    renamed = data.rename(renames)
    return renamed.assign(
        {
            old: renamed[new].variable.to_base_variable()
            for old, new in renames.items()
            if old in data.coords
        }
    )


def carried_coords(
    data: xr.Dataset, dims: Iterable[Hashable], sites: Sites | None = None
) -> xr.Dataset:
    """An empty Dataset with the coordinates of `data` that lie on `dims`, indexes and all."""
    names = () if sites is None else sites.names
    data = data.set_coords(
        [name for name in names if name in data.data_vars and not is_reserved(name)]
    )
    mappings, dims = grid_mappings(data), set(dims)
    unwanted = [
        name
        for name, coord in data.coords.items()
        if name in mappings or not set(coord.dims) <= dims
    ]
    kept = xr.Dataset(coords=data.drop_vars(unwanted).coords).copy(deep=True)
    for name, variable in list(kept.variables.items()):
        variable.attrs.pop("bounds", None)  # the variable that it names is not carried
        variable.encoding = {
            k: v for k, v in variable.encoding.items() if k in ("units", "calendar")
        }
        if not isinstance(variable.dtype, np.dtype) and str(variable.dtype) != "geometry":
            kept = kept.assign_coords({name: _storable(variable)})
    if sites is not None and sites.is_rectilinear:
        for name, axis in zip(names, "XY"):
            kept[name].attrs.setdefault(
                "axis", axis
            )  # so that rioxarray finds it, whatever its name
    return kept


def _storable(variable: xr.Variable) -> xr.Variable:
    """pandas' own types as NumPy's, which netCDF can hold."""
    return xr.Variable(variable.dims, np.asarray(variable.values), variable.attrs)


def labels(dim: str, names: Iterable[Any]) -> xr.Variable:
    """A coordinate of text. Objects, because Zarr has no settled type for strings of a fixed width."""
    return xr.Variable(dim, np.array([str(name) for name in names], object))


def with_grid_mapping(
    result: xr.Dataset,
    crs: pyproj.CRS | None,
    names: Iterable[Hashable],
    factor: float = 1.0,
    name: str = GRID_MAPPING,
) -> xr.Dataset:
    """Say that the variables `names` are in `crs`, as CF, rioxarray and xugrid read it."""
    if crs is None:
        return result
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*lost in conversion to CF")  # `crs_wkt` keeps it
        attrs = {
            key: value for key, value in rescaled(crs, factor).to_cf().items() if value is not None
        }
    result = result.assign_coords(
        {name: xr.Variable((), 0, {**attrs, "spatial_ref": attrs["crs_wkt"]})}
    )
    for key in names:
        result[key].attrs["grid_mapping"] = name
    return result


def is_result(data: Any) -> bool:
    return isinstance(data, xr.Dataset) and "xsrpde_format" in data.attrs
