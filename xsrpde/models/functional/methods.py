"""`test` on a functional fit."""

from typing import Any

import numpy as np
import xarray as xr

from xsrpde.arrays import Array, row
from xsrpde.fem.splines import Splines
from xsrpde.fits.hypotheses import TERM, Request, labelled_test, method_name
from xsrpde.fits.storage import part
from xsrpde.inference.hypothesis import Resampler
from xsrpde.models.functional.core.curves import CurveDesign, standardise, usable_curves
from xsrpde.models.functional.core.freedman_lane import EqualVariance, FreedmanLane
from xsrpde.models.functional.study import CurveStudy
from xsrpde.parallel.compute import computed
from xsrpde.parallel.replicates import map_resampled
from xsrpde.parallel.slices import Output, Plan
from xsrpde.regression.status import Status

_FREEDMAN_LANE, _EQUAL_VARIANCE = "freedman-lane", "equal-variance"


def check_functional_test(
    study: CurveStudy, method: Any, request: Request
) -> tuple[str, dict[str, tuple[int, ...]]]:
    name = method_name(method, (_FREEDMAN_LANE, _EQUAL_VARIANCE), "a functional fit")
    request.check_method(name, True)
    request.refuse_varying()
    if request.alternative != "two-sided" or np.any(request.null != 0):
        raise ValueError(
            f"{name!r} tests for any departure from no effect. Leave out null= and alternative=."
        )
    if name == _FREEDMAN_LANE:
        tested = request.tested(study.coding)
        if any(0 in columns for columns in tested.values()):
            raise ValueError(
                "Permuting curves cannot test the intercept. Look at its band, `coef_low` to `coef_high`."
            )
        return name, tested
    if len(study.settings["group_labels"] or ()) < 2 or request.terms is not None:
        raise ValueError(
            f"{name!r} compares two or more groups, and takes no terms=. Fit with Functional(dim, groups=...)."
        )
    return name, {study.settings["groups"]: ()}


def functional_test(
    fit: xr.Dataset, study: CurveStudy, method: Any, request: Request
) -> xr.Dataset:
    name, tested = check_functional_test(study, method, request)
    outputs, coords = request.outputs(study.slices, len(tested), 0, True), study.slice_coords()
    if name == _FREEDMAN_LANE:
        outputs["pointwise_pvalue"] = Output({TERM: len(tested), study.dim: len(study.times)})
    else:
        coords = coords.drop_dims([study.dim])
    inputs = {**study.inputs, "coef": part(fit, "curve_coef"), "status": part(fit, "status")}
    count = int(np.prod(list(study.points.values())))
    plan = Plan(
        study.slices,
        study.points,
        3e-8 * count * request.n_resamples,
        4 * request.n_resamples * len(tested),
    )
    shared = {
        "splines": study.splines,
        "times": study.times,
        "terms": [list(term) for term in tested.values()],
    }
    result = labelled_test(
        map_resampled(_prepare, inputs, outputs, plan, request.replicates(), **shared),
        coords,
        request,
        name,
        tested,
    )
    return result if inputs["coef"].chunks is not None else computed(result, request.progress)


def _prepare(
    splines: Splines,
    times: Array,
    terms: list[list[int]],
    coef: Array,
    design: Array,
    groups: Array,
    status: Array,
) -> list[Resampler | None]:
    root = np.linalg.cholesky(splines.gram())
    at_times = np.linalg.solve(root, splines.at(times).T)
    tests: list[Resampler | None] = [None] * len(status)
    for index in np.flatnonzero(status == Status.OK):
        rows, numbered = usable_curves(coef[index], row(design, index), row(groups, index))
        curves = (coef[index, rows] - coef[index, rows].mean(axis=0)) @ root
        order = np.lexsort(
            [curves[:, 0], numbered]
        )  # so that the stations' order does not change the draws
        own, curves = (
            CurveDesign(standardise(row(design, index)[rows[order]])[0], numbered[order]),
            curves[order],
        )
        tests[index] = (
            FreedmanLane(own, curves, terms, at_times) if terms[0] else EqualVariance(own, curves)
        )
    return tests
