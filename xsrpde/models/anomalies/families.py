"""One model with anomalies, with a family."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xsrpde.fits.reopened import Fit
from xsrpde.fits.working import reweighted
from xsrpde.models.anomalies.passes import Stack
from xsrpde.models.anomalies.solving import Tuning, solved_model
from xsrpde.models.anomalies.stacks import SliceStack
from xsrpde.models.anomalies.study import AnomalyStudy
from xsrpde.parallel.compute import computed
from xsrpde.parallel.slices import Variables
from xsrpde.parallel.tasks import Shared
from xsrpde.regression.families import NEVER
from xsrpde.regression.status import Status


@dataclass
class _Steps:
    """The `GaussianFit` of a model with anomalies."""

    space: Shared
    progress: bool | None
    tuning: Tuning

    def step(self, study: AnomalyStudy, dispersion: float, tune: bool) -> xr.Variable:
        stack = Stack(study, self.space, self.progress)
        results = solved_model(stack, self.tuning, dispersion, tune)
        self.fit = Fit(computed(xr.Dataset(results), self.progress), study, self.space)
        return study.as_given(self.fit["fitted"])

    def variances(self) -> xr.Variable:
        study = self.fit.study
        assert isinstance(study, AnomalyStudy)
        variances = SliceStack.of(self.fit).site_variances(self.progress)
        return study.as_given(variances.compute()) / self.fit["residual_std"] ** 2


def solved_with_family(study: AnomalyStudy, space: Shared, progress: bool | None) -> Variables:
    n_slices = len(study.labels)
    position = xr.Variable((study.unit,), np.arange(n_slices))
    steps = _Steps(space, progress, Tuning(smooth=bool(study.family.shape_name)))
    result = reweighted(study, steps, study.extras.get("unit", position), n_slices)

    found = {str(name): steps.fit[str(name)] for name in steps.fit.data}
    found.update(result.variables)
    found["fitted"] = study.as_stacked(found["fitted"]).transpose(study.unit, ...)
    ends = position.copy(data=result.ends)
    varies = ends == 0
    at_end = (NEVER * ends).where(found["lasting_field"].notnull())
    found["field"] = found["field"].where(varies, at_end)
    found["slice_level"] = found["slice_level"].where(varies, NEVER * ends)
    found["slice_level_std"] = found["slice_level_std"].where(varies, 0.0)
    status = found["status"].where(varies, Status.CONSTANT)
    found["status"] = status.where(status != Status.OK, result.status).astype(np.int8)
    return found
