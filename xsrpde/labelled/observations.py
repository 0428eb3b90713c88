"""Reading and checking what a user passes to `fit`. Every model's input comes through here."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsrpde.labelled.alignment import on_labels_of
from xsrpde.labelled.coordinates import Sites, kind_of
from xsrpde.labelled.crs import grid_mappings
from xsrpde.labelled.design import Term, parse_terms
from xsrpde.labelled.features import rectangular
from xsrpde.labelled.frames import as_dataset, without_band
from xsrpde.labelled.names import is_result, without_clashes
from xsrpde.labelled.values import as_numbers, check_not_negative, check_values, variable_named
from xsrpde.messages import listing, suggestion


@dataclass(frozen=True)
class Observations:
    data: xr.Dataset
    name: Any
    terms: tuple[Term, ...]

    @property
    def variable(self) -> xr.Variable:
        return self.data.variables[self.name]

    def response(self) -> xr.Variable:
        attrs = {
            key: str(self.variable.attrs[key])
            for key in ("units", "long_name")
            if key in self.variable.attrs
        }
        numbers = as_numbers(self.variable, self.name)
        return xr.Variable(numbers.dims, numbers.data, attrs)

    def check_dims(self, variable: xr.Variable, name: Hashable) -> None:
        if extra := [dim for dim in variable.dims if dim not in self.variable.dims]:
            raise ValueError(
                f"{name!r} varies along {listing(extra)}, and the response {self.name!r} does not. "
                "Select from it or average it first."
            )

    def extra(self, value: Any, role: str) -> xr.Variable:
        """Weights or the like, given as a variable's name, a DataArray or one number."""
        if isinstance(value, xr.DataArray):
            variable = on_labels_of(self.data, without_band(as_dataset(value, role))[role], role)
        elif isinstance(value, int | float):
            variable = xr.Variable((), value)
        elif isinstance(value, np.ndarray | list | pd.Series):
            raise TypeError(
                f"{role} must be the name of a variable, or a DataArray, whose dimensions say which value goes where."
            )
        else:
            variable = variable_named(self.data, value, role)
        self.check_dims(variable, role)
        return as_numbers(variable, role)


def read_observations(
    obj: Any, response: Any, covariates: Any, own_names: Any = ()
) -> Observations:
    """`own_names` are those that the model adds to its result."""
    if is_result(obj):
        raise ValueError("This Dataset is already a fit. Call `fit` on the observations.")
    if isinstance(obj, xr.DataArray):
        name = "values" if obj.name is None else obj.name
        if response is not None and not (isinstance(response, str) and response == name):
            if parse_terms(covariates):
                raise ValueError("A DataArray is itself the response. Leave `response` out.")
            covariates = response
        obj, response = as_dataset(obj, name), name
    data = without_clashes(without_band(rectangular(obj)), own_names)
    response = _only_variable(data) if response is None else response
    if isinstance(response, list):
        raise TypeError(
            f"response must be the name of one variable. To fit several at once, stack them: "
            f"ds[{response!r}].to_dataarray().srpde.fit(...)."
        )
    variable_named(data, response, "response")
    terms = parse_terms(covariates)
    if any(response in term for term in terms):
        raise ValueError(
            f"{response!r} is both the response and a covariate. Leave it out of the covariates."
        )
    if empty := [dim for dim, size in data[response].sizes.items() if not size]:
        raise ValueError(f"{response!r} has no values: its dimension {empty[0]!r} is empty.")
    return Observations(data, response, terms)


def _only_variable(data: xr.Dataset) -> Hashable:
    mappings = grid_mappings(data)
    names = [
        name
        for name, item in data.data_vars.items()
        if name not in mappings and not kind_of(name, item.attrs)
    ]
    if len(names) != 1:
        raise ValueError(
            f"Name the response, as in ds.srpde.fit('rainfall'). {suggestion('', names)}"
        )
    return names[0]


def missing_covariate(name: str, data: xr.Dataset, rasters: Mapping[str, Any]) -> ValueError:
    return ValueError(
        f"The covariate {name!r} is neither in the data nor in rasters=. "
        f"{suggestion(name, [*data.variables, *rasters])}"
    )


def without_repeated_seam(response: xr.Variable, sites: Sites) -> xr.Variable:
    """A grid that has a meridian twice, at 0° and at 360°, counts it once."""
    if not sites.is_rectilinear or sites.crs is None or not sites.crs.is_geographic:
        return response
    _, first, meridian = np.unique(
        np.round(sites.x.values, 4) % 360, return_index=True, return_inverse=True
    )
    if len(first) == sites.x.size:
        return response
    repeat = xr.Variable(sites.x.dims, first[meridian] != np.arange(sites.x.size))
    once = response.where(~repeat | response.isel({sites.x.dims[0]: first[meridian]}).isnull())
    return xr.Variable(response.dims, once.transpose(*response.dims).data, response.attrs)


def valid_cells(response: xr.Variable, sites: Sites) -> Any:
    """Which cells have a value in any slice."""
    others = [dim for dim in response.dims if dim not in sites.sizes]
    return response.notnull().any(others).transpose(*sites.sizes).values


def check_used_values(
    variables: Mapping[str, xr.Variable], used: xr.Variable, weights: Any
) -> None:
    """Check what is in memory. Lazy values are checked inside the tasks, which set `status`."""
    for name, variable in variables.items():
        if variable.chunks is not None:
            continue
        mask = used.any([dim for dim in used.dims if dim not in variable.dims])
        values = variable.values[mask.set_dims(variable.sizes).values]
        if np.isnan(values).all():
            raise ValueError(
                f"All values of {name!r} are missing (NaN) inside the domain, so nothing can be fitted."
            )
        check_values(values, name)
        if name == weights:
            check_not_negative(values, name, "weights")
