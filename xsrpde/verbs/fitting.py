"""From the arguments of `fit` to a study, and the function that fits it. `test` and `select` step in between."""

from typing import Any

import xarray as xr

from xsrpde.messages import check_choice
from xsrpde.models.field.model import pending_field
from xsrpde.models.functional.model import pending_functional
from xsrpde.models.mixed.model import pending_mixed
from xsrpde.models.space_time.model import pending_space_time
from xsrpde.options import Functional, Mixed, SpaceTime
from xsrpde.studies.arguments import FitOptions
from xsrpde.studies.prepare import Pending


def fit(obj: Any, response: Any, covariates: Any, options: FitOptions) -> xr.Dataset:
    study, run = pending(obj, response, covariates, options)
    return run(study)


def pending(obj: Any, response: Any, covariates: Any, options: FitOptions) -> Pending:
    workflows = {
        type(None): pending_field,
        Mixed: pending_mixed,
        SpaceTime: pending_space_time,
        Functional: pending_functional,
    }
    if type(options.model) not in workflows:
        raise TypeError(f"model must be None, or an xsrpde.Mixed, SpaceTime or Functional, not {options.model!r}.")
    check_choice("family", options.family, ("gaussian", "poisson", "binomial", "gamma"))
    if options.family != "binomial":
        options.refuse(["trials"], f"family={options.family!r}")
    return workflows[type(options.model)](obj, response, covariates, options)
