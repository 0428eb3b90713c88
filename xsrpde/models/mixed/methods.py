"""`test` on a mixed fit."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from xsrpde.arrays import Array
from xsrpde.fits.hypotheses import EIGEN, Request, check_eigen_size, labelled_test, method_name
from xsrpde.fits.reopened import Fit
from xsrpde.inference.hypothesis import Hypothesis, Resampler
from xsrpde.inference.wald import normal_test
from xsrpde.labelled.design import parse_terms
from xsrpde.messages import suggestion
from xsrpde.models.mixed.core import scores as mixed
from xsrpde.models.mixed.core.problem import Solution
from xsrpde.models.mixed.study import UnitStudy
from xsrpde.parallel.replicates import resample_each
from xsrpde.parallel.slices import Plan, stacked_outputs
from xsrpde.studies.study import Study


def check_mixed_test(study: Study, method: Any, request: Request) -> tuple[str, Request]:
    """The method's name, and the request with what `varying` names as its terms."""
    name = method_name(method, (EIGEN, "wald"), "a mixed model")
    request.check_method(name, name == EIGEN)
    if request.varying is not None:
        if (
            request.terms is not None
            or request.alternative != "two-sided"
            or np.any(request.null != 0)
        ):
            raise ValueError(
                "varying= tests for any difference between units. Leave out terms, null and alternative."
            )
        for term in map(":".join, parse_terms(request.varying, "varying")):
            if term not in study.settings["random"]:
                raise ValueError(
                    f"varying has {term!r}, which is not among random. {suggestion(term, study.settings['random'])}"
                )
        request = replace(request, terms=request.varying)
    request.hypothesis(study.coding)
    return name, request


def mixed_test(fit: Fit, method: Any, request: Request) -> xr.Dataset:
    units, coding = UnitStudy.read(fit), fit.study.coding
    name, request = check_mixed_test(fit.study, method, request)
    if name == EIGEN:
        for study in (
            map(units.one_unit, range(len(units.labels))) if units.meshes else [units.stack]
        ):
            check_eigen_size(study, "'wald'")
    asked, position = request.hypothesis(coding), np.argsort(units.order)
    hypothesis = replace(
        asked,
        terms=tuple(tuple(position[list(term)]) for term in asked.terms),
        null=asked.null[units.order],
    )
    columns = (
        [] if request.varying is not None else [coding.columns[column] for column in asked.columns]
    )
    outputs = request.outputs(units.others, len(asked.terms), len(columns), name == EIGEN)
    levels = zip(
        *(fit[key].transpose(*units.others).values.ravel() for key in ("smoothing", "residual_std"))
    )
    found: list[Any] = []
    for one, (smoothing, deviation) in zip(units.each_slice(), levels):
        if not deviation > 0:
            found.append(None)
            continue
        problem = one.problem(request.progress)
        arguments = (
            Solution(problem, problem.forms(smoothing, True)),
            hypothesis,
            deviation**2,
            not columns,
        )
        found.append(_flips(*arguments, smoothing) if name == EIGEN else _wald(*arguments))
    if name == EIGEN:
        results = resample_each(found, outputs, Plan(units.others), request.replicates())
    else:
        results = stacked_outputs([one or {} for one in found], outputs, units.others)
    coords = fit.study.slice_coords().drop_dims([units.unit], errors="ignore")
    return fit.settled(
        labelled_test(results, coords, request, name, request.tested(coding), columns),
        request.progress,
    )


def _wald(
    solution: Solution, hypothesis: Hypothesis, variance: float, varying: bool
) -> dict[str, Array]:
    if not varying:
        return normal_test(*mixed.mean_wald(solution, variance), hypothesis)
    statistic = np.array(
        [mixed.varying_wald(solution, list(term), variance) for term in hypothesis.terms]
    )
    df = (len(solution.slopes) - 1) * np.array([len(term) for term in hypothesis.terms])
    return {"statistic": statistic, "pvalue": special.chdtrc(df, statistic)}


def _flips(
    solution: Solution, hypothesis: Hypothesis, variance: float, varying: bool, smoothing: float
) -> Resampler:
    if not varying:
        return mixed.mean_flips(solution, smoothing, hypothesis)
    return mixed.VaryingFlips(
        [
            mixed.Heterogeneity(solution, smoothing, list(term), variance)
            for term in hypothesis.terms
        ]
    )
