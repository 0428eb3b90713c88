"""The names that results use, and the user's coordinates beside them."""

import re
import warnings
from collections.abc import Hashable, Iterable

import numpy as np
import pyproj
import xarray as xr

from xsrpde.labelled.coordinates import Sites
from xsrpde.labelled.crs import FALSE_ORIGIN, grid_mappings, rescaled
from xsrpde.labelled.indexes import with_plain_indexes
from xsrpde.messages import listing, warn

NODE = "mesh_node"
FACE = "mesh_face"
GRID_MAPPING = "spatial_ref"
KNOWN_SITE = "lasting_site"
RANDOM = "random_covariate"
UNIT_POSITION = "unit_position"
#: Each slice's sum of squared residuals, which shows if slices were since combined.
MISFIT = "observation_misfit"
#: What is added to a name of the user's that a result needs for itself.
SUFFIX = "_input"

_WORKING = "observation_new_"  # it matches a reserved pattern

_RESERVED = set(
    """
    field coef coef_se coef_covariance fitted residual observed
    smoothing edf residual_std gcv n_obs status deviance dispersion confounding
    anisotropy_angle anisotropy_ratio correlation_range
    covariate covariate_2 mesh boundary_wkb boundary_byte site_x site_y site_corner
    prediction se rmse lag
    term resample pvalue statistic pvalue_adjusted estimate ci_low ci_high
    null_distribution n_blocks method_used selected selection_step
    """.split()  # noqa: SIM905
)
_RESERVED_PATTERN = re.compile(
    r"mesh_(node|face|corner).*"
    r"|(covariate_values|raster)_\d+.*"
    r"|(observation|pde)_.*"
)
_DESCRIPTIVE_ATTRS = ("standard_name", "long_name", "units", "axis")
_TIME_ENCODING = ("units", "calendar")


def is_reserved(name: Hashable, also: Iterable[Hashable] = ()) -> bool:
    """Whether results use this name. `also` are the names that one model adds."""
    if name in _RESERVED or name in also:
        return True
    return _RESERVED_PATTERN.fullmatch(str(name)) is not None


def without_clashes(data: xr.Dataset, also: Iterable[str] = (), quiet: bool = False) -> xr.Dataset:
    """Dimensions and coordinates that are named like part of a result get a suffix.

    A renamed coordinate also stays as a variable under its own name, so that it can be a covariate.
    Indexes that are not pandas' are dropped, as they may bind a name to others.
    """
    data = with_plain_indexes(data)
    names = dict.fromkeys([*data.sizes, *data.coords])
    clashes = [name for name in names if is_reserved(name, also)]
    if not clashes:
        return data
    new_names = {name: _with_suffix(name, data) for name in clashes}
    if not quiet:
        warn(
            f"Results use the names {listing(clashes)}, "
            f"so yours are kept as {listing(new_names.values())}."
        )
    renamed = data.rename(new_names)
    under_own_names = {
        old: renamed[new].variable.to_base_variable()
        for old, new in new_names.items()
        if old in data.coords
    }
    return renamed.assign(under_own_names)


def _with_suffix(name: Hashable, data: xr.Dataset) -> str:
    """A name that the data does not use yet."""
    new_name = f"{name}{SUFFIX}"
    while new_name in data.variables or new_name in data.dims:
        new_name += SUFFIX
    return new_name


def working_name(name: str) -> str:
    """For a name that few results use, and that a user's data may therefore have too."""
    return _WORKING + name


def with_final_names(result: xr.Dataset) -> xr.Dataset:
    """Each `working_name` becomes the plain one, and a user's that clashes gets a suffix."""
    taken = [str(name) for name in {**result.sizes, **result.variables}]
    final = {name: name.removeprefix(_WORKING) for name in taken if name.startswith(_WORKING)}
    clashes = [name for name in final.values() if name in taken]
    if clashes:
        warn(
            f"The result uses the names {listing(clashes)}, "
            f"so yours are kept with the suffix {SUFFIX!r}."
        )
        result = result.rename({name: _with_suffix(name, result) for name in clashes})
    return result.rename(final) if final else result


def carried_coords(
    data: xr.Dataset, dims: Iterable[Hashable], sites: Sites | None = None
) -> xr.Dataset:
    """An empty Dataset with the coordinates of `data` that lie on `dims`, indexes and all."""
    site_names = () if sites is None else sites.names
    not_yet_coords = [
        name for name in site_names if name in data.data_vars and not is_reserved(name)
    ]
    data = data.set_coords(not_yet_coords)
    if sites is not None and len(site_names) == 2:
        data = _with_axes_as_read(data, sites)

    mappings = grid_mappings(data)
    wanted_dims = set(dims)
    unwanted = [
        name
        for name, coord in data.coords.items()
        if name in mappings or not set(coord.dims) <= wanted_dims
    ]
    kept = _storable_copy(xr.Dataset(coords=data.drop_vars(unwanted).coords))

    if sites is not None and sites.is_rectilinear:
        # So that rioxarray finds the axes, whatever their names. Reopened sites may have none.
        for name, axis in zip(site_names, "XY", strict=False):
            kept[name].attrs.setdefault("axis", axis)
    return kept


def _with_axes_as_read(data: xr.Dataset, sites: Sites) -> xr.Dataset:
    """x and y with no repeats and with their true units, so that a result is read as it was."""
    for name, read in zip(sites.names, (sites.raw_x, sites.raw_y), strict=True):
        if name not in data.coords:
            continue
        given = data.variables[name]
        units = read.attrs.get("units")
        if not set(given.dims) <= set(read.dims):
            attrs = {key: given.attrs[key] for key in _DESCRIPTIVE_ATTRS if key in given.attrs}
            data = data.assign_coords({name: (read.dims, read.data, attrs)})
        if units and units != str(given.attrs.get("units")):
            data = data.copy()
            data.variables[name].attrs["units"] = units
    return data


def _storable_copy(coords: xr.Dataset) -> xr.Dataset:
    """The coordinates with nothing that is tied to the user's file, or that netCDF cannot hold."""
    coords = coords.copy(deep=True)
    for name, variable in list(coords.variables.items()):
        variable.attrs.pop("bounds", None)  # the variable that it names is not carried
        variable.encoding = {
            key: value for key, value in variable.encoding.items() if key in _TIME_ENCODING
        }
        has_pandas_type = not isinstance(variable.dtype, np.dtype)
        if has_pandas_type and str(variable.dtype) != "geometry":
            plain = xr.Variable(variable.dims, np.asarray(variable.values), variable.attrs)
            coords = coords.assign_coords({name: plain})
    return coords


def labels(dim: str, names: Iterable[object]) -> xr.Variable:
    """A coordinate of text. Objects, as Zarr has no settled type for strings of a fixed width."""
    return xr.Variable(dim, np.array([str(name) for name in names], object))


def with_grid_mapping(
    result: xr.Dataset,
    crs: pyproj.CRS | None,
    names: Iterable[Hashable],
    factor: float = 1.0,
    name: str = GRID_MAPPING,
) -> xr.Dataset:
    """Say that the variables `names` are in `crs`, as CF, rioxarray and xugrid read it.

    `factor` takes their coordinates to the unit of `crs`.
    """
    if crs is None:
        return result
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*lost in conversion to CF")  # `crs_wkt` keeps it
        described = rescaled(crs, factor).to_cf()
    attrs = {key: value for key, value in described.items() if value is not None}
    for key in attrs.keys() & FALSE_ORIGIN:
        attrs[key] /= factor  # CF has them in the unit of the coordinates
    attrs["spatial_ref"] = attrs["crs_wkt"]  # GDAL's name for it
    result = result.assign_coords({name: xr.Variable((), 0, attrs)})
    for mapped in names:
        result[mapped].attrs["grid_mapping"] = name
    return result


def is_result(data: object) -> bool:
    return isinstance(data, xr.Dataset) and "xsrpde_format" in data.attrs
