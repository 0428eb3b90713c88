"""The tests on the coefficients of an ordinary fit. inference/ has their mathematics."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import xarray as xr

from xsrpde.arrays import Array
from xsrpde.fits.hypotheses import (
    BLOCK,
    EIGEN,
    WALD,
    Fitted,
    Method,
    Request,
    check_eigen_size,
    column_names,
    labelled_test,
)
from xsrpde.fits.reopened import Fit, Refitted
from xsrpde.inference import wald
from xsrpde.inference.block_sign_flip import BlockSignFlips
from xsrpde.inference.hypothesis import Hypothesis
from xsrpde.inference.sign_flip import Scores, SignFlips, eigen_scores, plain_scores
from xsrpde.messages import warn
from xsrpde.options import MIN_BLOCKS, BlockSignFlip
from xsrpde.parallel.replicates import map_resampled
from xsrpde.parallel.slices import Output, Plan, Variables, map_slices
from xsrpde.regression import reweighting
from xsrpde.regression.families import Family
from xsrpde.regression.fitted_slice import FittedSlice, Modes
from xsrpde.regression.space import FieldSpace
from xsrpde.solvers.costs import decomposition_seconds
from xsrpde.studies.study import Study

#: From a slice and its noise's variance, the estimates and their covariance.
Estimator = Callable[[FittedSlice, float], tuple[Array, Array]]
Scorer = Callable[[FittedSlice], Scores]
Outputs = dict[str, Output]

_VALUES_PER_REPLICATE = 3  # for each coefficient: its statistic, and what its interval needs


@dataclass(frozen=True)
class _CoefficientTest:
    """Checks the request and labels the result. A subclass says how the slices are tested."""

    name: str
    resamples = False

    def check(self, study: Study, request: Request) -> None:
        request.check_method(self.name, self.resamples)
        request.refuse_varying()
        request.hypothesis(study.coding)

    def run(self, study: Study, fitted: Fitted, request: Request) -> xr.Dataset:
        fit = Fit(fitted(), study)
        hypothesis = request.hypothesis(study.coding)
        columns = column_names(hypothesis, study.coding)
        outputs = request.outputs(study.slices, len(hypothesis.terms), len(columns), self.resamples)
        results = self._test_slices(fit, hypothesis, outputs, request)
        terms = request.tested(study.coding)
        result = labelled_test(results, study.slice_coords(), request, self.name, terms, columns)
        return fit.settled(result, request.progress)

    def _test_slices(
        self, fit: Fit, hypothesis: Hypothesis, outputs: Outputs, request: Request
    ) -> Variables:
        raise NotImplementedError


@dataclass(frozen=True)
class NormalTest(_CoefficientTest):
    """Compares an estimate with its standard error."""

    estimator: Estimator

    def _test_slices(
        self, fit: Fit, hypothesis: Hypothesis, outputs: Outputs, request: Request
    ) -> Variables:
        return map_slices(
            _normal,
            fit.inputs,
            outputs,
            fit.plan(1, 0, request.progress),
            space=fit.space,
            modes=fit.modes(),
            hypothesis=hypothesis,
            estimator=self.estimator,
        )


def _normal(
    space: FieldSpace,
    modes: Modes | None,
    hypothesis: Hypothesis,
    estimator: Estimator,
    **arrays: Array,
) -> dict[str, Array]:
    slices = Refitted(space, arrays, modes)
    results = {name: slices.blank(len(hypothesis.terms)) for name in ("pvalue", "statistic")}
    for name in ("estimate", "ci_low", "ci_high"):
        results[name] = slices.blank(len(hypothesis.columns))
    for index, fitted in slices:
        scaled = estimator(fitted, slices.variance(index))
        estimate, covariance = wald.in_user_units(fitted, *scaled)
        for name, values in wald.normal_test(estimate, covariance, hypothesis).items():
            results[name][index] = values
    return results


@dataclass(frozen=True)
class FlipTest(_CoefficientTest):
    """Writes the score as a sum of terms, and gives those terms random signs."""

    scorer: Scorer
    resamples = True
    needs_modes = False

    def _test_slices(
        self, fit: Fit, hypothesis: Hypothesis, outputs: Outputs, request: Request
    ) -> Variables:
        study = fit.study
        inputs = fit.inputs
        if study.generalized:  # to fit again under the null hypothesis
            inputs.update(observed=study.response, prior=study.inputs["weights"], **study.exposure)
        return map_resampled(
            _flips,
            inputs,
            outputs,
            self._plan(fit, request),
            request.replicates(),
            space=fit.space,
            modes=fit.modes(self.needs_modes),
            hypothesis=hypothesis,
            family=study.family,
            scorer=self.scorer,
            blocks=self._blocks(request),
        )

    def _plan(self, fit: Fit, request: Request) -> Plan:
        values_held = request.n_resamples * _VALUES_PER_REPLICATE * len(fit.study.coding.columns)
        return fit.plan(1, values_held, request.progress)

    def _blocks(self, request: Request) -> BlockSignFlip | None:
        """None gives each term a sign of its own."""
        return None


class EigenTest(FlipTest):
    """The terms are in the smoother's eigenbasis, where they are uncorrelated."""

    needs_modes = True

    def check(self, study: Study, request: Request) -> None:
        super().check(study, request)
        check_eigen_size(study)

    def _plan(self, fit: Fit, request: Request) -> Plan:
        plan = super()._plan(fit, request)
        has_gaps = not fit.lazy and int(fit["n_obs"].min()) < int(fit["n_obs"].max())
        if not has_gaps:
            return plan
        # Each slice then needs a decomposition of its own.
        return replace(plan, seconds=decomposition_seconds(fit.study.n_sites, fit.study.n_nodes))


class BlockTest(FlipTest):
    """Neighbouring observations share a sign."""

    def check(self, study: Study, request: Request) -> None:
        super().check(study, request)
        if study.n_sites < (self._blocks(request).n_blocks or MIN_BLOCKS):
            raise ValueError(
                f"{study.n_sites} observations are too few for the blocks. "
                f"Use fewer blocks, or {EIGEN!r}."
            )

    def run(self, study: Study, fitted: Fitted, request: Request) -> xr.Dataset:
        result = super().run(study, fitted, request)
        n_blocks = result["n_blocks"]
        if n_blocks.chunks is None and (n_blocks < MIN_BLOCKS).any():
            warn(
                f"The observations lie near too few nodes to make {MIN_BLOCKS} blocks, "
                "so the test cannot reject. Refine the mesh."
            )
        return result

    def _test_slices(
        self, fit: Fit, hypothesis: Hypothesis, outputs: Outputs, request: Request
    ) -> Variables:
        return super()._test_slices(fit, hypothesis, {**outputs, "n_blocks": Output()}, request)

    def _blocks(self, request: Request) -> BlockSignFlip:
        return request.method if isinstance(request.method, BlockSignFlip) else BlockSignFlip()


def _flips(
    space: FieldSpace,
    modes: Modes | None,
    hypothesis: Hypothesis,
    family: Family,
    scorer: Scorer,
    blocks: BlockSignFlip | None,
    **arrays: Array,
) -> list[SignFlips | None]:
    slices = Refitted(space, arrays, modes)
    tests: list[Any] = [None] * len(slices)
    for index, fitted in slices:
        scores = scorer(fitted)
        at_null = None
        if family.reweights:  # the working weights depend on the coefficients
            counts = _counts(slices, index, fitted, family)
            at_null = partial(_scores_at_null, scorer, counts, fitted.smoothing, hypothesis.null)
        terms = scores.all_terms(hypothesis, at_null)
        if blocks is None:
            tests[index] = SignFlips(terms, scores.estimate, hypothesis)
        else:
            tests[index] = BlockSignFlips(
                terms, scores.estimate, hypothesis, fitted, blocks.n_blocks
            )
    return tests


def _counts(
    slices: Refitted, index: int, fitted: FittedSlice, family: Family
) -> reweighting.Counts:
    """The slice as it was observed, and not as its last least-squares step saw it."""
    arrays = slices.arrays
    problem = fitted.problem
    batch = replace(slices.batch, response=arrays["observed"], weights=arrays["prior"])
    return reweighting.counts_of(
        family, problem.placement, problem.rows, index, batch, arrays["offset"], arrays["trials"]
    )


def _scores_at_null(
    scorer: Scorer, counts: reweighting.Counts, smoothing: float, null: Array, columns: list[int]
) -> Scores:
    return scorer(reweighting.at_null(counts, smoothing, columns, null))


COEFFICIENT_TESTS: tuple[Method, ...] = (
    EigenTest(EIGEN, eigen_scores),
    FlipTest("sign-flip", plain_scores),
    BlockTest(BLOCK, plain_scores),
    NormalTest(WALD, wald.wald),
    NormalTest("sandwich", wald.sandwich),
    NormalTest("speckman", wald.speckman),
)
