"""The tests on a mixed fit: of a mean slope, or of whether a slope differs between the units."""

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np
import xarray as xr
from scipy import special

from xsrpde.arrays import Array
from xsrpde.fits.dispersion import warn_of_dispersion
from xsrpde.fits.hypotheses import (
    USED_NAME,
    WALD,
    Fitted,
    Request,
    check_eigen_size,
    column_names,
    labelled_test,
)
from xsrpde.fits.reopened import Fit
from xsrpde.fits.visits import warn_if_sites_repeat
from xsrpde.fits.working import last_step
from xsrpde.inference.choice import EIGEN, MULTISCALE, SITE
from xsrpde.inference.hypothesis import Hypothesis
from xsrpde.inference.wald import normal_test
from xsrpde.labelled.design import parse_terms
from xsrpde.messages import suggestion
from xsrpde.models.mixed.core import scores
from xsrpde.models.mixed.core.problem import Solution
from xsrpde.models.mixed.flips import Solved, mean_flips, varying_flips
from xsrpde.models.mixed.study import MixedStudy
from xsrpde.parallel.replicates import resample_each
from xsrpde.parallel.slices import Output, Plan, Sizes, Variables, stacked_outputs
from xsrpde.studies.study import shape_names


class _MixedTest:
    """Checks the request and labels the result. A subclass says how the slices are tested."""

    name: str
    resamples: bool

    def check(self, study: MixedStudy, request: Request) -> None:
        request.check_method(self.name, self.resamples)
        if request.varying is not None:
            _check_varying(study, request)
        _with_terms(request).hypothesis(study.coding)

    def run(self, study: MixedStudy, fitted: Fitted, request: Request) -> xr.Dataset:
        fit = Fit(fitted(), study)
        request = _with_terms(request)
        hypothesis = request.hypothesis(study.coding)
        columns = column_names(hypothesis, study.coding) if request.varying is None else []
        outputs = request.outputs(study.others, len(hypothesis.terms), len(columns), self.resamples)
        solved = _each_solved(fit, study, request.progress)
        in_core_order = _reordered(hypothesis, study.order)
        results = self._test_slices(solved, in_core_order, outputs, study.others, request)
        coords = study.slice_coords().drop_dims([study.unit], errors="ignore")
        terms = request.tested(study.coding)
        result = labelled_test(results, coords, request, self.name, terms, columns)
        return fit.settled(result, request.progress)

    def _test_slices(
        self,
        solved: Iterator[Solved | None],
        hypothesis: Hypothesis,
        outputs: dict[str, Output],
        slices: Sizes,
        request: Request,
    ) -> Variables:
        raise NotImplementedError


class MixedFlips(_MixedTest):
    """For `method=None` it chooses, and `name` stands until the choice is known."""

    resamples = True

    def __init__(self, name: str) -> None:
        self.name = name

    def check(self, study: MixedStudy, request: Request) -> None:
        super().check(study, request)
        if request.method == SITE and request.varying is not None:
            raise ValueError(f"varying= does not apply to method={SITE!r}. Leave method= out.")
        if request.method != EIGEN:
            return
        others = f"{MULTISCALE!r} or {WALD!r}"
        if study.meshes is None:
            check_eigen_size(study.stack, others)
            return
        for index in range(len(study.labels)):
            check_eigen_size(study.one_unit(index), others)

    def _test_slices(
        self,
        solved: Iterator[Solved | None],
        hypothesis: Hypothesis,
        outputs: dict[str, Output],
        slices: Sizes,
        request: Request,
    ) -> Variables:
        flips = mean_flips if request.varying is None else varying_flips
        method = None if request.method is None else self.name
        if method is None:
            outputs = {**outputs, USED_NAME: outputs["pvalue"]}
        tests = [None if one is None else flips(one, hypothesis, method) for one in solved]
        return resample_each(tests, outputs, Plan(slices), request.replicates())


class MixedWald(_MixedTest):
    name = WALD
    resamples = False

    def run(self, study: MixedStudy, fitted: Fitted, request: Request) -> xr.Dataset:
        result = super().run(study, fitted, request)
        warn_of_dispersion(fitted(), study, self.name)
        if request.varying is None:
            warn_if_sites_repeat(study.stack, self.name, (study.unit,))
        return result

    def _test_slices(
        self,
        solved: Iterator[Solved | None],
        hypothesis: Hypothesis,
        outputs: dict[str, Output],
        slices: Sizes,
        request: Request,
    ) -> Variables:
        test = _mean_wald if request.varying is None else _varying_wald
        found = [{} if one is None else test(one, hypothesis) for one in solved]
        return stacked_outputs(found, outputs, slices)


def _check_varying(study: MixedStudy, request: Request) -> None:
    if request.terms is not None or not request.is_of_no_effect:
        raise ValueError(
            "varying= tests for any difference between units. "
            "Leave out terms, null and alternative."
        )
    random = study.settings.random
    for term in map(":".join, parse_terms(request.varying, "varying")):
        if term not in random:
            raise ValueError(
                f"varying has {term!r}, which is not among random. {suggestion(term, random)}"
            )


def _with_terms(request: Request) -> Request:
    """With what `varying` names as its terms."""
    return request if request.varying is None else replace(request, terms=request.varying)


def _reordered(hypothesis: Hypothesis, order: Array) -> Hypothesis:
    position = np.argsort(order)
    terms = tuple(tuple(position[list(term)]) for term in hypothesis.terms)
    return replace(hypothesis, terms=terms, null=hypothesis.null[order])


def _each_solved(fit: Fit, study: MixedStudy, progress: bool | None) -> Iterator[Solved | None]:
    """None for a slice that failed, or has no noise."""
    stored = {name: fit[name] for name in ("smoothing", "residual_std", *shape_names(study))}
    stored["residual"] = fit.modelled_residual
    if study.generalized:
        study = cast(MixedStudy, last_step(fit))
        stored["residual"] = study.response - fit.predictor
    for at, one in zip(study.positions(), study.each_slice(), strict=True):
        own = {name: values.isel(at) for name, values in stored.items()}
        deviation = float(own["residual_std"])
        if not deviation > 0:
            yield None
            continue
        smoothing = float(own["smoothing"])
        one = replace(one, shape={name: float(own[name]) for name in shape_names(study)})
        problem = one.problem(progress)
        solution = Solution(problem, problem.forms(smoothing, True))
        is_heavy_tailed = fit.study.family.is_heavy_tailed
        yield Solved(one, solution, smoothing, deviation**2, own["residual"], is_heavy_tailed)


def _mean_wald(solved: Solved, hypothesis: Hypothesis) -> dict[str, Array]:
    estimate, covariance = scores.mean_wald(solved.solution, solved.variance)
    return normal_test(estimate, covariance, hypothesis)


def _varying_wald(solved: Solved, hypothesis: Hypothesis) -> dict[str, Array]:
    """χ², with a degree of freedom for each deviation but one, since they sum to zero."""
    terms = [list(term) for term in hypothesis.terms]
    statistic = np.array(
        [scores.varying_wald(solved.solution, term, solved.variance) for term in terms]
    )
    n_units = len(solved.solution.slopes)
    freedom = (n_units - 1) * np.array([len(term) for term in terms])
    return {"statistic": statistic, "pvalue": special.chdtrc(freedom, statistic)}
