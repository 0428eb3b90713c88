"""A fit's offset, where a map is made."""

import xarray as xr

from xsrpde.labelled.targets import Target
from xsrpde.messages import warn
from xsrpde.studies.covariates import own_column
from xsrpde.studies.study import Study


def offset_at(study: Study, target: Target) -> xr.Variable | None:
    """The target's own offset, or the fit's where that is known. A generalized fit's default is none: a rate."""
    name = study.settings.get("offset") or ""
    if name in target.data.variables and not (target.own and study.shifted):
        return own_column(study, target, name).values
    if not study.shifted:
        return None
    stored = study.extras["offset"]
    if "offset" not in study.settings.get("unknown", ()) and (target.own or not set(stored.dims) & set(study.points)):
        return stored
    cure = "Add it to the result" + (f", or predict on a target that has {name!r}." if name else ".")
    warn(f"The fit's offset is not known at these places, so `prediction` leaves it out. {cure}")
    return None
