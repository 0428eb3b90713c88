"""The tests on the coefficients of an ordinary fit. inference/ has their mathematics."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import xarray as xr

from xsrpde.arrays import Array, row
from xsrpde.fits.dispersion import warn_of_dispersion, with_dispersion
from xsrpde.fits.hypotheses import (
    BLOCK,
    TERM,
    USED_NAME,
    WALD,
    Fitted,
    Method,
    Request,
    check_eigen_size,
    column_names,
    labelled_test,
    largest_eigen,
)
from xsrpde.fits.reopened import Fit, Refitted
from xsrpde.fits.visits import occasions, stations_repeat, warn_if_sites_repeat
from xsrpde.inference import wald
from xsrpde.inference.block_sign_flip import BlockSignFlips
from xsrpde.inference.choice import (
    EIGEN,
    MULTISCALE,
    ROBUST,
    SITE,
    Bases,
    Slice,
    used_flags,
    valid_methods,
)
from xsrpde.inference.hypothesis import Hypothesis
from xsrpde.inference.multiscale import widened
from xsrpde.inference.sign_flip import Scores, SignFlips, chosen_terms
from xsrpde.labelled.design import COVARIATE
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
        if study.lacking is not None:
            results.update(_unless_absent(results, study.lacking.absent, hypothesis))
        terms = request.tested(study.coding)
        method = self._method(study)
        result = labelled_test(results, study.slice_coords(), request, method, terms, columns)
        return fit.settled(result, request.progress)

    def _method(self, study: Study) -> str:
        return self.name

    def _test_slices(
        self, fit: Fit, hypothesis: Hypothesis, outputs: Outputs, request: Request
    ) -> Variables:
        raise NotImplementedError


def _unless_absent(results: Variables, absent: xr.Variable, hypothesis: Hypothesis) -> Variables:
    """With NaN for a column that a slice left out, and for a term that has no other."""
    of_terms = [absent.isel({COVARIATE: list(term)}).all(COVARIATE) for term in hypothesis.terms]
    masks = {
        TERM: xr.Variable.concat(of_terms, TERM),
        COVARIATE: absent.isel({COVARIATE: hypothesis.columns}),
    }
    return {
        name: values.where(~mask)
        for name, values in results.items()
        for dim, mask in masks.items()
        if dim in values.dims
    }


@dataclass(frozen=True)
class NormalTest(_CoefficientTest):
    """Compares an estimate with its standard error."""

    estimator: Estimator

    def run(self, study: Study, fitted: Fitted, request: Request) -> xr.Dataset:
        fit = fitted()
        result = super().run(study, lambda: fit, request)
        warn_if_sites_repeat(study, self.name)
        warn_of_dispersion(fit, study, self.name)
        return with_dispersion(result, fit, study) if self.name == WALD else result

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


class FlipTest(_CoefficientTest):
    """Writes the score as a sum of terms, in the basis that it names, and flips their signs."""

    resamples = True

    def _test_slices(
        self, fit: Fit, hypothesis: Hypothesis, outputs: Outputs, request: Request
    ) -> Variables:
        study = fit.study
        inputs = {**fit.inputs, "edf": fit["edf"]}
        if study.generalized:  # to fit again under the null hypothesis
            inputs.update(observed=study.response, prior=study.inputs["weights"], **study.exposure)
            inputs.update(fit.family_shape)
        method = self._method(study)
        return map_resampled(
            _flips,
            inputs,
            outputs,
            self._plan(fit, method, request),
            request.replicates(),
            space=fit.space,
            modes=fit.modes(needed=method == EIGEN),
            hypothesis=hypothesis,
            family=study.family,
            method=None if request.method is None else method,
            largest=largest_eigen(),
            occasion=occasions(study),
            blocks=self._blocks(request),
        )

    def _plan(self, fit: Fit, method: str, request: Request) -> Plan:
        values_held = request.n_resamples * _VALUES_PER_REPLICATE * len(fit.study.coding.columns)
        plan = fit.plan(1, values_held, request.progress)
        has_gaps = not fit.lazy and int(fit["n_obs"].min()) < int(fit["n_obs"].max())
        if not has_gaps or method not in (EIGEN, SITE, MULTISCALE, ROBUST):
            return plan
        # Each slice then needs modes of its own.
        return replace(plan, seconds=decomposition_seconds(fit.study.n_sites, fit.study.n_nodes))

    def _blocks(self, request: Request) -> BlockSignFlip | None:
        """None gives each term a sign of its own."""
        return None


class EigenTest(FlipTest):
    """The terms are in the smoother's eigenbasis, where they are uncorrelated."""

    def check(self, study: Study, request: Request) -> None:
        super().check(study, request)
        check_eigen_size(study)


class ValidTest(FlipTest):
    """`method=None`. Each task chooses for its slices, so that a lazy fit stays lazy."""

    def _method(self, study: Study) -> str:
        """The one that most slices will get, as far as the sites can tell."""
        if stations_repeat(study):
            return SITE
        if study.family.is_heavy_tailed:
            return ROBUST
        is_small = min(study.n_sites, study.n_nodes) <= largest_eigen()
        return EIGEN if is_small else MULTISCALE

    def _test_slices(
        self, fit: Fit, hypothesis: Hypothesis, outputs: Outputs, request: Request
    ) -> Variables:
        outputs = {**outputs, USED_NAME: outputs["pvalue"]}
        return super()._test_slices(fit, hypothesis, outputs, request)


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
    method: str | None,
    largest: int,
    occasion: Array | None,
    blocks: BlockSignFlip | None,
    **arrays: Array,
) -> list[SignFlips | None]:
    slices = Refitted(space, arrays, modes)
    bases = Bases()
    tests: list[SignFlips | None] = [None] * len(slices)
    for index, fitted in slices:
        one = Slice(fitted, float(arrays["edf"][index]), occasion)
        if method is None:
            methods = valid_methods(one, hypothesis, family, largest)
        else:
            methods = [method] * len(hypothesis.terms)
        by_method = {}
        for name in dict.fromkeys(methods):
            scores = bases.scores(name, one)
            at_null = None
            if family.reweights:  # the working weights depend on the coefficients
                counts = _counts(slices, index, fitted, family)
                at_null = partial(_scores_at_null, bases, name, one, counts, hypothesis.null)
            by_method[name] = scores.all_terms(hypothesis, at_null)
        if ROBUST in by_method:
            by_method[ROBUST] = widened(by_method[ROBUST], one.edf, fitted.problem.n_obs)
        terms = chosen_terms(by_method, methods, hypothesis)
        if blocks is None:
            test = SignFlips(terms, scores.estimate, hypothesis)
        else:
            test = BlockSignFlips(terms, scores.estimate, hypothesis, fitted, blocks.n_blocks)
        if method is None:
            test.facts[USED_NAME] = used_flags(methods)
        tests[index] = test
    return tests


def _counts(
    slices: Refitted, index: int, fitted: FittedSlice, family: Family
) -> reweighting.Counts:
    """The slice as it was observed, and not as its last least-squares step saw it."""
    arrays = slices.arrays
    problem = fitted.problem
    if family.shape_name:
        family = family.shaped(float(row(arrays["family_shape"], index)))
    batch = replace(slices.batch, response=arrays["observed"], weights=arrays["prior"])
    return reweighting.counts_of(
        family, problem.placement, problem.rows, index, batch, arrays["offset"], arrays["trials"]
    )


def _scores_at_null(
    bases: Bases,
    method: str,
    one: Slice,
    counts: reweighting.Counts,
    null: Array,
    columns: list[int],
) -> Scores:
    under_null = reweighting.at_null(counts, one.fit.smoothing, columns, null)
    return bases.scores(method, replace(one, fit=under_null))


COEFFICIENT_TESTS: tuple[Method, ...] = (
    EigenTest(EIGEN),
    FlipTest(MULTISCALE),
    FlipTest(ROBUST),
    FlipTest(SITE),
    FlipTest("sign-flip"),
    BlockTest(BLOCK),
    NormalTest(WALD, wald.wald),
    NormalTest("sandwich", wald.sandwich),
    NormalTest("speckman", wald.speckman),
)
