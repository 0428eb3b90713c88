"""Reading and checking what a user passes to `fit`. Every model's input comes through here."""

import numbers
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from xsrpde.aliases import Labelled, PerObservation, Rasters, Terms
from xsrpde.arrays import Array
from xsrpde.caching import cached_property
from xsrpde.labelled.alignment import on_labels_of
from xsrpde.labelled.coordinates import Sites
from xsrpde.labelled.crs import grid_mappings
from xsrpde.labelled.design import Term, parse_terms
from xsrpde.labelled.detection import kind_of
from xsrpde.labelled.features import rectangular
from xsrpde.labelled.frames import as_dataset, without_band
from xsrpde.labelled.lattices import with_centres
from xsrpde.labelled.names import is_result, without_clashes
from xsrpde.labelled.values import as_numbers, check_not_negative, check_values, variable_named
from xsrpde.labelled.zones import coords_in_utc
from xsrpde.messages import listing, suggestion

_KEPT_ATTRS = ("units", "long_name")
_MERIDIAN_DECIMALS = 4  # longitudes that agree to some 10 m are the same meridian


@dataclass(frozen=True)
class Observations:
    data: xr.Dataset
    name: Hashable  # of the response
    terms: tuple[Term, ...]
    given: xr.Dataset  # as the user has it, which may be ragged

    @property
    def variable(self) -> xr.Variable:
        """The response as the user gave it."""
        return self.data.variables[self.name]

    def response(self) -> xr.Variable:
        """The response as floats, with the attributes that results take over."""
        given = self.variable
        attrs = {key: str(given.attrs[key]) for key in _KEPT_ATTRS if key in given.attrs}
        return xr.Variable(self._numbers.dims, self._numbers.data, attrs)

    @cached_property
    def _numbers(self) -> xr.Variable:
        return as_numbers(self.variable, self.name)

    def check_dims(self, variable: xr.Variable, name: Hashable) -> None:
        other_dims = [dim for dim in variable.dims if dim not in self.variable.dims]
        if other_dims:
            raise ValueError(
                f"{name!r} varies along {listing(other_dims)}, and the response {self.name!r} "
                "does not. Select from it or average it first."
            )

    def extra(self, value: PerObservation, role: str) -> xr.Variable:
        """Weights or the like, given as a variable's name, a DataArray or one number."""
        if isinstance(value, xr.DataArray):
            array = without_band(as_dataset(value, role))[role]
            variable = on_labels_of(self.data, array, role)
        elif _is_one_number(value):
            variable = xr.Variable((), np.asarray(value, float))
        elif isinstance(value, np.ndarray | list | pd.Series):
            raise TypeError(
                f"{role} must be the name of a variable, or a DataArray, "
                "whose dimensions say which value goes where."
            )
        else:
            variable = variable_named(self.data, value, role)
        self.check_dims(variable, role)
        return as_numbers(variable, role)


def _is_one_number(value: object) -> bool:
    if isinstance(value, np.ndarray | np.generic):
        return value.ndim == 0 and value.dtype.kind in "iufb"
    return isinstance(value, numbers.Real)


def read_observations(
    obj: Labelled,
    response: Hashable | Terms | None,
    covariates: Terms | None,
    own_names: Iterable[str] = (),
) -> Observations:
    """`own_names` are those that the model adds to its result."""
    if is_result(obj):
        raise ValueError("This Dataset is already a fit. Call `fit` on the observations.")
    if isinstance(obj, xr.DataArray):
        name = "values" if obj.name is None else obj.name
        covariates = _covariates_of_array(name, response, covariates)
        response = name
        obj = as_dataset(obj, name)

    data = without_band(rectangular(obj))
    data = without_clashes(data, own_names)
    data = coords_in_utc(with_centres(data, "data"))
    name = _response_name(data, response)
    terms = parse_terms(covariates)
    if any(name in term for term in terms):
        raise ValueError(
            f"{name!r} is both the response and a covariate. Leave it out of the covariates."
        )
    for dim, size in data[name].sizes.items():
        if size == 0:
            raise ValueError(f"{name!r} has no values: its dimension {dim!r} is empty.")
    return Observations(data, name, terms, obj)


def _covariates_of_array(name: Hashable, first: Any, covariates: Terms | None) -> Terms | None:
    """A DataArray is its own response, so the `first` argument of `fit` may be the covariates."""
    names_the_array = isinstance(first, str) and first == name
    if first is None or names_the_array:
        return covariates
    if parse_terms(covariates):
        raise ValueError("A DataArray is itself the response. Leave `response` out.")
    return first


def _response_name(data: xr.Dataset, response: Hashable | Terms | None) -> Hashable:
    if response is None:
        return _only_variable(data)
    if isinstance(response, list):
        raise TypeError(
            "response must be the name of one variable. To fit several at once, stack them: "
            f"ds[{response!r}].to_dataarray().srpde.fit(...)."
        )
    variable_named(data, response, "response")  # refuses a name that is not there
    return cast(Hashable, response)


def _only_variable(data: xr.Dataset) -> Hashable:
    """The one variable that is neither a coordinate nor a CRS."""
    mappings = grid_mappings(data)
    names = [
        name
        for name, variable in data.data_vars.items()
        if name not in mappings and not kind_of(name, variable.attrs)
    ]
    if len(names) != 1:
        raise ValueError(
            f"Name the response, as in ds.srpde.fit('rainfall'). {suggestion('', names)}"
        )
    return names[0]


def missing_covariate(name: str, data: xr.Dataset, rasters: Rasters) -> ValueError:
    return ValueError(
        f"The covariate {name!r} is neither in the data nor in rasters=. "
        f"{suggestion(name, [*data.variables, *rasters])}"
    )


def without_repeated_seam(response: xr.Variable, sites: Sites) -> xr.Variable:
    """A grid that has a meridian twice, at 0° and at 360°, counts it once."""
    if not sites.is_rectilinear or sites.crs is None or not sites.crs.is_geographic:
        return response
    longitude = sites.x
    meridians = np.round(longitude.values, _MERIDIAN_DECIMALS) % 360
    _, first_of_meridian, meridian = np.unique(meridians, return_index=True, return_inverse=True)
    if len(first_of_meridian) == longitude.size:
        return response

    # For each column of the grid, the first column that is on the same meridian.
    first_column = first_of_meridian[meridian]
    is_first = xr.Variable(longitude.dims, first_column == np.arange(longitude.size))
    # A repeat is kept where it fills a gap in the first.
    first_is_missing = response.isel({longitude.dims[0]: first_column}).isnull()
    once = response.where(is_first | first_is_missing)
    return xr.Variable(response.dims, once.transpose(*response.dims).data, response.attrs)


def valid_cells(response: xr.Variable, sites: Sites) -> Array:
    """Which cells have a value in any slice."""
    slice_dims = [dim for dim in response.dims if dim not in sites.sizes]
    return response.notnull().any(slice_dims).transpose(*sites.sizes).values


def check_used_values(
    variables: Mapping[str, xr.Variable], used: xr.Variable, weights: Hashable | None
) -> None:
    """Check what is in memory. Lazy values are checked inside the tasks, which set `status`.

    `weights` is the name of the one that may not be negative, if there is one.
    """
    for name, variable in variables.items():
        if variable.chunks is not None:
            continue
        constant_along = [dim for dim in used.dims if dim not in variable.dims]
        ever_used = used.any(constant_along).set_dims(variable.sizes)
        values = variable.values[ever_used.values]
        if np.isnan(values).all():
            raise ValueError(
                f"All values of {name!r} are missing (NaN) inside the domain, "
                "so nothing can be fitted."
            )
        check_values(values, name)
        if name == weights:
            check_not_negative(values, name, "weights")
