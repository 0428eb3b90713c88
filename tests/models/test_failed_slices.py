"""Under every model, a slice that cannot be fitted gets its status.

Its neighbour comes out as it does when fitted alone.
"""

import numpy as np
import pytest
import xarray as xr

from xsrpde import PDE, Functional, Mixed, SpaceTime
from xsrpde.regression.status import Status

from examples_of_results import observations
from helpers import assert_close, square_mesh

AREA = {"domain": square_mesh(0.25), "smoothing": 0.01}
MODELS = {
    "functional": {"model": Functional("time")},
    "space-time": {"model": SpaceTime("time", 1.0), **AREA},
    "mixed": {"model": Mixed("time", "a"), **AREA},
    "estimate": {"operator": PDE("estimate"), **AREA},
}
FAULTS = {
    Status.EMPTY: lambda z: z * np.nan,
    Status.TOO_FEW_OBSERVATIONS: lambda z: z.where(z.station == 0),
    Status.INVALID_VALUES: lambda z: z.where(z.station != 0, np.inf),
    Status.CONSTANT: lambda z: z * 0 + 2,
}


@pytest.mark.filterwarnings("ignore:.*See `status`", "ignore:.*see `status`")
@pytest.mark.parametrize("name", MODELS)
def test_a_failed_slice_is_flagged_alone(name):
    ds = observations().isel(time=0) if name == "estimate" else observations()
    members = xr.concat([ds.z, *(spoil(ds.z) for spoil in FAULTS.values())], "member").chunk(
        member=2
    )
    fit = ds.assign(z=members).srpde.fit("z", ["a"], **MODELS[name]).compute()
    statuses = [set(np.ravel(own)) for own in fit.status.transpose("member", ...).values]
    assert statuses == [{Status.OK}, *({status} for status in FAULTS)]
    assert_close(fit.coef.isel(member=0), ds.srpde.fit("z", ["a"], **MODELS[name]).coef, 1e-5)
    assert fit.coef.isel(member=[1, 2, 3]).isnull().all()
