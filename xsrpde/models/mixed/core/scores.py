"""Tests in a mixed model: of a shared or mean slope, and of whether a slope differs between units."""

from collections.abc import Iterator

import numpy as np

from xsrpde.arrays import Array, summed_by, transposed
from xsrpde.inference.hypothesis import Hypothesis, resampled_pvalue
from xsrpde.inference.sign_flip import MAX_TERMS, Scores, SignFlips, flipped_sums
from xsrpde.models.mixed.core.problem import Solution
from xsrpde.models.mixed.core.units import Scaled, Units
from xsrpde.regression.fitted_slice import fitted_slices

_FEWEST_TERMS = 32  # that a unit's scores are pooled into


def _rotated(units: Units, at: Scaled, combinations: Array) -> Iterator[tuple[int, Array, Array]]:
    """For each usable unit, combinations of its scaled `[V, W, z]`, and Λ times them, in Λ's eigenbasis."""
    chosen = np.flatnonzero(np.isfinite(combinations[:, 0, 0]))
    for index, fit in fitted_slices(units.space, units.batch, np.array([at.smoothing]), chosen):
        design, eigenbasis = (
            fit.design * np.where(fit.problem.flat_columns[0], 0.0, fit.scales),
            fit.modes.eigenbasis,
        )
        columns = np.column_stack([design, fit.response]) / at.scale @ combinations[index]
        plain, rough = np.split(
            eigenbasis.rotate(np.column_stack([columns, fit.residuals(columns)])), 2, axis=1
        )
        yield index, plain, rough


def _pooled(terms: Array, count: int) -> Array:
    pooled = np.zeros((count, terms.shape[1]))
    pooled[: min(count, len(terms))] = summed_by(np.arange(len(terms)) % count, terms)
    return pooled


def _terms_per_unit(solution: Solution) -> int:
    return min(
        max(MAX_TERMS // len(solution.slopes), _FEWEST_TERMS),
        int(solution.problem.survey["n_obs"].max()),
    )


def _with_residual(solution: Solution, design: Array, slopes: Array) -> Array:
    """Combinations of `[V, W, z]` that give `design`, and the residual with `design @ slopes` put back."""
    response = np.column_stack(
        [(design @ slopes[..., None])[..., 0] - solution.slopes, np.ones(len(design))]
    )
    return np.concatenate([np.pad(design, ((0, 0), (0, 1), (0, 0))), response[..., None]], axis=2)


def _mean_design(solution: Solution) -> tuple[Array, Array]:
    """The design with the units' deviations projected out, as combinations of columns, and its `WᵀΛW`."""
    gram = np.linalg.inv(solution.mean_covariance)
    return solution.cross_covariance @ gram, gram


def mean_wald(solution: Solution, variance: float) -> tuple[Array, Array]:
    """The mean slopes and their covariance `σ²GGᵀ`, in the user's units."""
    assert solution.forms.squared is not None
    scale, cross = solution.problem.scale, solution.cross_covariance
    covariance = (transposed(cross) @ solution.forms.squared[:, :-1, :-1] @ cross).sum(axis=0)
    return solution.slopes.mean(axis=0) * scale[-1] / scale[:-1], variance * covariance / np.outer(
        scale[:-1], scale[:-1]
    )


def mean_flips(solution: Solution, smoothing: float, hypothesis: Hypothesis) -> SignFlips:
    """Λ is block diagonal, so its eigenbasis is that of each unit in turn."""
    problem, (design, gram), mean = (
        solution.problem,
        _mean_design(solution),
        solution.slopes.mean(axis=0),
    )
    scores = Scores(
        np.empty((0, len(mean) + 1)),
        np.empty((0, len(mean) + 1)),
        np.column_stack([gram, gram @ mean]),
        problem.scale[:-1] / problem.scale[-1],
    )
    combinations = problem.padded(_with_residual(solution, design, mean))
    found = problem.each(
        _mean_terms,
        Scaled(smoothing, problem.scale),
        scores,
        hypothesis,
        _terms_per_unit(solution),
        combinations=combinations,
    )
    return SignFlips(np.concatenate(found["terms"]), scores.estimate, hypothesis)


def _mean_terms(
    units: Units,
    at: Scaled,
    scores: Scores,
    hypothesis: Hypothesis,
    count: int,
    combinations: Array,
) -> dict[str, Array]:
    terms = units.zeros(count, scores.all_terms(hypothesis).shape[1])
    for index, plain, rough in _rotated(units, at, combinations):
        terms[index] = _pooled(
            Scores(plain, rough, scores.gram, scores.scales).all_terms(hypothesis), count
        )
    return {"terms": terms}


def varying_wald(solution: Solution, columns: list[int], variance: float) -> float:
    """χ² for equal slopes in all units. Their covariance is block diagonal plus a term of low rank from β."""
    problem, squared = solution.problem, solution.forms.squared
    assert squared is not None and solution.reduced.squared is not None
    r, p, inverse = problem.n_random, problem.n_shared, solution.shared_inverse
    own, moved = solution.own_inverse[:, columns], solution.regressions[..., :-1]
    blocks = own @ squared[:, :r, :r] @ transposed(own)
    with_shared = own @ (squared[:, :r, r:-1] - squared[:, :r, :r] @ moved) @ inverse
    shared = inverse @ solution.reduced.squared.sum(axis=0)[:-1, :-1] @ inverse
    core = np.block([[np.zeros((p, p)), -np.eye(p)], [-np.eye(p), shared]])
    same = np.tile(np.eye(len(columns)), (len(own), 1, 1))
    slopes = solution.slopes[:, columns] - solution.slopes[:, columns].mean(axis=0)
    vectors = np.concatenate([with_shared, moved[:, columns], same, slopes[..., None]], axis=2)
    gram = (transposed(vectors) @ np.linalg.solve(blocks, vectors)).sum(axis=0)
    low, rest = slice(2 * p), slice(2 * p, None)
    gram = gram[rest, rest] - gram[rest, low] @ np.linalg.solve(
        np.eye(2 * p) + core @ gram[low, low], core @ gram[low, rest]
    )
    left = gram[-1, -1] - gram[-1, :-1] @ np.linalg.solve(gram[:-1, :-1], gram[:-1, -1])
    return float(left * problem.scale[-1] ** 2 / variance)


class Heterogeneity:
    """Cochran's Q of the units' slopes, with each unit's eigen scores flipped under one common slope."""

    def __init__(
        self, solution: Solution, smoothing: float, columns: list[int], variance: float
    ) -> None:
        problem, squared = solution.problem, solution.forms.squared
        assert squared is not None
        inverse = solution.own_inverse[:, columns]
        information = np.linalg.inv(inverse[..., columns])
        design = np.pad(transposed(inverse) @ information, ((0, 0), (0, problem.n_shared), (0, 0)))
        slopes = solution.slopes[:, columns]
        common = np.linalg.solve(
            information.sum(axis=0), (information @ slopes[..., None]).sum(axis=0)
        )[:, 0]
        combinations = problem.padded(_with_residual(solution, design, slopes - common))
        found = problem.each(
            _varying_terms,
            Scaled(smoothing, problem.scale),
            _terms_per_unit(solution),
            combinations=combinations,
        )
        spread = (
            transposed(design) @ squared[:, :-1, :-1] @ design * variance / problem.scale[-1] ** 2
        )
        whitening = np.linalg.inv(np.linalg.cholesky(spread))
        self._terms = found["terms"][problem.usable] @ transposed(whitening)
        self._common = np.linalg.qr((whitening @ information).reshape(-1, len(columns)))[0]
        self.df = (len(slopes) - 1) * len(columns)
        self.observed = self._statistic(self._terms.sum(axis=1).ravel())

    def _statistic(self, scores: Array) -> Array:
        return (scores**2).sum(axis=-1) - ((scores @ self._common) ** 2).sum(axis=-1)

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        return self._statistic(np.hstack([flipped_sums(terms, rng, size) for terms in self._terms]))


def _varying_terms(units: Units, at: Scaled, count: int, combinations: Array) -> dict[str, Array]:
    terms = units.zeros(count, combinations.shape[2] - 1)
    for index, plain, rough in _rotated(units, at, combinations):
        terms[index] = _pooled(plain[:, :-1] * rough[:, -1:], count)
    return {"terms": terms}


class VaryingFlips:
    def __init__(self, tests: list[Heterogeneity]) -> None:
        self._tests = tests

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        seed = rng.integers(2**63)  # the same signs for every term, which the max-statistic needs
        return np.column_stack(
            [test.draw(np.random.default_rng(seed), size) for test in self._tests]
        )

    def finish(self, draws: Array) -> dict[str, Array]:
        observed, df = np.array([[test.observed, test.df] for test in self._tests]).T
        return {
            "statistic": observed,
            "pvalue": resampled_pvalue(observed, draws),
            "null_distribution": draws.T,
            "extremity": (observed - df) / np.sqrt(df),
            "null_maximum": ((draws - df) / np.sqrt(df)).max(axis=1),
        }
