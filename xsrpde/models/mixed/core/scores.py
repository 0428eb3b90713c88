"""Tests in a mixed model: of a shared or mean slope, and of whether a slope differs between units.

V are the covariates with a slope in each unit, W those that share one, and z is the response. Λ
takes values to what a smooth field leaves of them. A sign-flip test writes a slope's score as a sum
of terms, one for each eigenvector of Λ, and gives the terms random signs. Λ is block diagonal, so
its eigenvectors are those of each unit in turn.

The data stay with the units. So a column that a test needs is described to each unit as a
"combination": the weights that make it from the unit's scaled `[V, W, z]`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from xsrpde.arrays import Array, summed_by, transposed
from xsrpde.inference.choice import ROBUST, Bases, Slice
from xsrpde.inference.hypothesis import Hypothesis, resampled_pvalue
from xsrpde.inference.multiscale import widened
from xsrpde.inference.sign_flip import MAX_TERMS, Scores, SignFlips, chosen_terms, flipped_sums
from xsrpde.models.mixed.core.problem import Solution
from xsrpde.models.mixed.core.units import Scaled, Units
from xsrpde.regression.fitted_slice import FittedSlice, fitted_slices

_FEWEST_TERMS = 32  # that a unit's scores are pooled into
_SEEDS = 2**63


def _combined(
    units: Units, at: Scaled, combinations: Array
) -> Iterator[tuple[int, FittedSlice, Array]]:
    """Each usable unit's index, its fit, and its combined columns."""
    usable = np.flatnonzero(np.isfinite(combinations[:, 0, 0]))
    for index, fit in fitted_slices(units.space, units.batch, np.array([at.smoothing]), usable):
        # Undo the unit's own scaling, for that of all the units.
        design = fit.design * np.where(fit.problem.flat_columns[0], 0.0, fit.scales)
        yield index, fit, (np.column_stack([design, fit.response]) / at.scale) @ combinations[index]


class Basis(NamedTuple):
    """In which each unit's terms are flipped."""

    method: str
    edf: float  # of a unit, on average

    @classmethod
    def of(cls, solution: Solution, method: str) -> "Basis":
        assert solution.forms.trace is not None
        return cls(method, float(solution.forms.trace.mean()))


def _rotated(
    units: Units, at: Scaled, basis: Basis, combinations: Array
) -> Iterator[tuple[int, Array, Array]]:
    """Each usable unit's index, combined columns, and Λ times them, in the basis."""
    bases = Bases()
    for index, fit, columns in _combined(units, at, combinations):
        # First, so that `residuals` uses the same decomposition.
        rotate = bases.rotation(basis.method, Slice(fit, basis.edf))
        rotated = rotate(np.column_stack([columns, fit.residuals(columns)]))
        plain, rough = np.split(rotated, 2, axis=1)
        yield index, plain, rough


def _pooled(terms: Array, count: int) -> Array:
    """The terms dealt into exactly `count` sums, so that every unit has as many."""
    pooled = np.zeros((count, terms.shape[1]))
    n_filled = min(count, len(terms))
    pooled[:n_filled] = summed_by(np.arange(len(terms)) % count, terms)
    return pooled


def _terms_per_unit(solution: Solution) -> int:
    n_units = len(solution.slopes)
    allowance = max(MAX_TERMS // n_units, _FEWEST_TERMS)
    largest_unit = int(solution.problem.survey["n_obs"].max())
    return min(allowance, largest_unit)


def _with_residual(solution: Solution, design: Array, slopes: Array) -> Array:
    """The combinations `design`, and then one for `z - [V, W] estimates + design @ slopes`."""
    put_back = (design @ slopes[..., None])[..., 0]
    response = np.column_stack([put_back - solution.slopes, np.ones(len(design))])
    design_without_z = np.pad(design, ((0, 0), (0, 1), (0, 0)))
    return np.concatenate([design_without_z, response[..., None]], axis=2)


def _mean_design(solution: Solution) -> tuple[Array, Array]:
    """The design X of the mean slopes, as combinations, and its `XᵀΛX`.

    The units' deviations from those slopes are projected out of it.
    """
    gram = np.linalg.inv(solution.mean_covariance)
    return solution.cross_covariance @ gram, gram


def mean_wald(solution: Solution, variance: float) -> tuple[Array, Array]:
    """The mean slopes Gz and their covariance `σ²GGᵀ`, in the user's units."""
    squared = solution.forms.squared
    assert squared is not None
    # Each unit's part of G is `crossᵀ [V, W]ᵀΛ`.
    cross = solution.cross_covariance
    covariance = (transposed(cross) @ squared[:, :-1, :-1] @ cross).sum(axis=0)
    response_scale = solution.problem.scale[-1]
    design_scales = solution.problem.scale[:-1]
    slopes = solution.slopes.mean(axis=0) * response_scale / design_scales
    return slopes, variance * covariance / np.outer(design_scales, design_scales)


def _mean_scores(solution: Solution) -> tuple[Scores, Array]:
    """What all the units' scores have in common, and the combinations that give each its rows."""
    problem = solution.problem
    design, gram = _mean_design(solution)
    mean_slopes = solution.slopes.mean(axis=0)
    no_rows = np.empty((0, len(mean_slopes) + 1))
    gram_with_response = np.column_stack([gram, gram @ mean_slopes])
    common = Scores(no_rows, no_rows, gram_with_response, problem.scale[:-1] / problem.scale[-1])
    return common, problem.padded(_with_residual(solution, design, mean_slopes))


def mean_flips(
    solution: Solution, smoothing: float, hypothesis: Hypothesis, methods: list[str]
) -> SignFlips:
    """The test of the mean slopes, with signs of its own for each unit. Each term has a method."""
    problem = solution.problem
    common, combinations = _mean_scores(solution)
    terms = {}
    for method in dict.fromkeys(methods):
        found = problem.each(
            _mean_terms,
            Scaled(smoothing, problem.scale),
            Basis.of(solution, method),
            common,
            hypothesis,
            _terms_per_unit(solution),
            combinations=combinations,
        )
        terms[method] = np.concatenate(found["terms"])
    if ROBUST in terms:
        unit_size = problem.n_obs / len(solution.slopes)
        terms[ROBUST] = widened(terms[ROBUST], Basis.of(solution, ROBUST).edf, unit_size)
    return SignFlips(chosen_terms(terms, methods, hypothesis), common.estimate, hypothesis)


def observation_scores(solution: Solution, smoothing: float) -> tuple[Scores, Array]:
    """The mean slopes' scores with a row for each observation, and which (unit, site) those are."""
    problem = solution.problem
    common, combinations = _mean_scores(solution)
    at = Scaled(smoothing, problem.scale)
    found = problem.each(_at_sites, at, combinations=combinations)["columns"]
    present = ~np.isnan(found[..., 0])
    plain, rough = np.split(found[present], 2, axis=1)
    return Scores(plain, rough, common.gram, common.scales), present


def _at_sites(units: Units, at: Scaled, combinations: Array) -> dict[str, Array]:
    n_sites = units.batch.response.shape[1]
    found = np.full((len(units), n_sites, 2 * combinations.shape[2]), np.nan)
    for members, problem, engine, columns in units.groups():
        factor = engine.factor(at.smoothing)
        for index, own in zip(members, columns, strict=True):
            plain = (own / at.scale) @ combinations[index]
            rough = plain - problem.basis @ factor.solve(problem.basis.T @ plain)
            found[index, problem.rows] = np.column_stack([plain, rough])
    return {"columns": found}


def _mean_terms(
    units: Units,
    at: Scaled,
    basis: Basis,
    common: Scores,
    hypothesis: Hypothesis,
    count: int,
    combinations: Array,
) -> dict[str, Array]:
    n_sums = common.all_terms(hypothesis).shape[1]
    terms = units.zeros(count, n_sums)
    for index, plain, rough in _rotated(units, at, basis, combinations):
        scores = Scores(plain, rough, common.gram, common.scales)
        terms[index] = _pooled(scores.all_terms(hypothesis), count)
    return {"terms": terms}


def varying_wald(solution: Solution, columns: list[int], variance: float) -> float:
    """Wald's χ² for equal slopes in all units.

    It is the least of `(b - c)ᵀΣ⁻¹(b - c)` over a common slope c, where b are the units' slopes and
    Σ is their covariance. That is `D + U core Uᵀ`, so Woodbury's identity inverts it unit by unit.
    """
    diagonal, low_rank, core = _slope_covariance(solution, columns)
    slopes = solution.slopes[:, columns]
    deviations = slopes - slopes.mean(axis=0)
    common_design = np.tile(np.eye(len(columns)), (len(slopes), 1, 1))

    # Products of U, the design of c, and b, under D⁻¹.
    vectors = np.concatenate([low_rank, common_design, deviations[..., None]], axis=2)
    products = (transposed(vectors) @ np.linalg.solve(diagonal, vectors)).sum(axis=0)

    # Those of the last two under Σ⁻¹.
    low = slice(len(core))
    rest = slice(len(core), None)
    capacitance = np.eye(len(core)) + core @ products[low, low]
    correction = np.linalg.solve(capacitance, core @ products[low, rest])
    gram = products[rest, rest] - products[rest, low] @ correction

    common_slope = np.linalg.solve(gram[:-1, :-1], gram[:-1, -1])
    unexplained = gram[-1, -1] - gram[-1, :-1] @ common_slope
    return float(unexplained * solution.problem.scale[-1] ** 2 / variance)


def _slope_covariance(solution: Solution, columns: list[int]) -> tuple[Array, Array, Array]:
    """The blocks of D, each unit's rows of U, and the core, of the covariance `D + U core Uᵀ`.

    A unit's slopes are its regression of z on V, less its regression of W on V times the shared
    slopes β. The first part gives D. The second ties the units together, but only through β.
    """
    squared = solution.forms.squared
    reduced_squared = solution.reduced.squared
    assert squared is not None and reduced_squared is not None
    problem = solution.problem
    random = slice(problem.n_random)
    shared = slice(problem.n_random, -1)
    own_inverse = solution.own_inverse[:, columns]
    shared_inverse = solution.shared_inverse
    moved_by_shared = solution.regressions[..., :-1]

    diagonal = own_inverse @ squared[:, random, random] @ transposed(own_inverse)

    overlap = squared[:, random, shared] - squared[:, random, random] @ moved_by_shared
    covariance_with_shared = own_inverse @ overlap @ shared_inverse
    low_rank = np.concatenate([covariance_with_shared, moved_by_shared[:, columns]], axis=2)

    shared_covariance = shared_inverse @ reduced_squared.sum(axis=0)[:-1, :-1] @ shared_inverse
    identity = np.eye(problem.n_shared)
    core = np.block([[np.zeros_like(identity), -identity], [-identity, shared_covariance]])
    return diagonal, low_rank, core


class Heterogeneity:
    """Cochran's Q of the units' slopes, with each unit's scores flipped under one common slope.

    Q is the sum of the units' squared standardised scores, less what a common slope explains.
    """

    def __init__(
        self, solution: Solution, smoothing: float, columns: list[int], variance: float, method: str
    ) -> None:
        problem = solution.problem
        squared = solution.forms.squared
        assert squared is not None

        # In each unit, the tested columns with the rest of V projected out. They use none of W.
        own_inverse = solution.own_inverse[:, columns]
        information = np.linalg.inv(own_inverse[..., columns])
        design = transposed(own_inverse) @ information
        design = np.pad(design, ((0, 0), (0, problem.n_shared), (0, 0)))

        # The common slope is the mean of the units' slopes, weighted by their information.
        slopes = solution.slopes[:, columns]
        weighted_sum = (information @ slopes[..., None]).sum(axis=0)
        common_slope = np.linalg.solve(information.sum(axis=0), weighted_sum)[:, 0]

        found = problem.each(
            _varying_terms,
            Scaled(smoothing, problem.scale),
            Basis.of(solution, method),
            _terms_per_unit(solution),
            combinations=problem.padded(_with_residual(solution, design, slopes - common_slope)),
        )

        spread = transposed(design) @ squared[:, :-1, :-1] @ design
        score_covariance = spread * variance / problem.scale[-1] ** 2
        whitening = np.linalg.inv(np.linalg.cholesky(score_covariance))
        self._terms = found["terms"][problem.usable] @ transposed(whitening)
        # An orthonormal basis of the ways in which a common slope can move all the scores.
        common_effect = (whitening @ information).reshape(-1, len(columns))
        self._common_basis, _ = np.linalg.qr(common_effect)

        self.df = (len(slopes) - 1) * len(columns)
        self.observed = self._statistic(self._terms.sum(axis=1).ravel())

    def _statistic(self, scores: Array) -> Array:
        total = (scores**2).sum(axis=-1)
        explained = ((scores @ self._common_basis) ** 2).sum(axis=-1)
        return total - explained

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        scores = np.hstack([flipped_sums(terms, rng, size) for terms in self._terms])
        return self._statistic(scores)


def _varying_terms(
    units: Units, at: Scaled, basis: Basis, count: int, combinations: Array
) -> dict[str, Array]:
    n_tested = combinations.shape[2] - 1
    terms = units.zeros(count, n_tested)
    for index, plain, rough in _rotated(units, at, basis, combinations):
        terms[index] = _pooled(plain[:, :-1] * rough[:, -1:], count)
    return {"terms": terms}


class VaryingFlips:
    """Several tests of heterogeneity, on the same flips."""

    def __init__(self, tests: list[Heterogeneity]) -> None:
        self._tests = tests
        #: What the result says of the test, beside what the flips give.
        self.facts: dict[str, Array] = {}

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        seed = rng.integers(_SEEDS)  # the same signs for every term, which the max-statistic needs
        draws = [test.draw(np.random.default_rng(seed), size) for test in self._tests]
        return np.column_stack(draws)

    def finish(self, draws: Array) -> dict[str, Array]:
        observed = np.array([test.observed for test in self._tests])
        df = np.array([test.df for test in self._tests])

        def comparable(statistics: Array) -> Array:
            """On one scale for all the tests: a χ² has the mean df, and a spread like √df."""
            return (statistics - df) / np.sqrt(df)

        return {
            "statistic": observed,
            "pvalue": resampled_pvalue(observed, draws),
            "null_distribution": draws.T,
            "extremity": comparable(observed),
            "null_maximum": comparable(draws).max(axis=1),
            **self.facts,
        }
