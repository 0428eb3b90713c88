"""The sign-flip tests of an ordinary slice, by name, and the choice of one that is valid for it."""

from dataclasses import dataclass

import numpy as np

from xsrpde.arrays import Array
from xsrpde.inference.hypothesis import Hypothesis
from xsrpde.inference.multiscale import Multiscale, Robust, multiscale_modes, robust_modes
from xsrpde.inference.repeats import Visits, site_numbers, site_scores, sites_repeat
from xsrpde.inference.sign_flip import Rotation, Scores, plain_scores
from xsrpde.inference.variances import noise_varies
from xsrpde.regression.families import Family
from xsrpde.regression.fitted_slice import FittedSlice, sites_key

EIGEN = "eigen-sign-flip"
MULTISCALE = "multiscale-sign-flip"
ROBUST = "robust-sign-flip"
SITE = "site-sign-flip"
#: What the flag `method_used` means, from 0. Results store these numbers, so the order is fixed.
USED = ("none", EIGEN, MULTISCALE, ROBUST, SITE, "freedman-lane")

_SMALLEST_REMAINDER = 1e-8  # of 1 - leverage


def used_flags(methods: list[str]) -> Array:
    """These tests, as `method_used` stores them."""
    return np.array([USED.index(name) for name in methods])


@dataclass(frozen=True)
class Slice:
    """A fitted slice, with what only the stored fit knows of it."""

    fit: FittedSlice
    edf: float
    #: When each of the study's observations was made, as a number. All 0 if that is not known.
    occasion: Array | None = None

    def visits(self) -> Visits:
        problem = self.fit.problem
        rows = problem.rows
        site = site_numbers(*(key[rows] for key in problem.placement.sort_keys))
        occasion = np.zeros(len(rows)) if self.occasion is None else self.occasion[rows]
        return Visits(problem.placement, rows, site, occasion, problem.weights)


class Bases:
    """Gives each slice its terms in a method's basis. Slices with the same sites share the work."""

    def __init__(self) -> None:
        self._key: object = None
        self._rotations: dict[tuple[str, int], Rotation] = {}

    def scores(self, method: str, one: Slice) -> Scores:
        rotate = self.rotation(method, one)  # first: `rough` then comes from the same modes
        scores = plain_scores(one.fit)
        if method == SITE:
            return site_scores(scores, one.visits(), rotate)
        return scores.rotated(rotate)

    def rotation(self, method: str, one: Slice) -> Rotation:
        if method == EIGEN:
            return one.fit.modes.eigenbasis.rotate
        if method not in (MULTISCALE, ROBUST, SITE):  # each observation is a term
            return np.asarray
        problem = one.fit.problem
        key = (problem.space, sites_key(problem.placement, problem.rows, problem.weights))
        if key != self._key:
            self._key = key
            self._rotations = {}
        counts = {MULTISCALE: multiscale_modes(one.edf), ROBUST: robust_modes(one.edf), SITE: 0}
        which = (method, counts[method])
        if which not in self._rotations:
            self._rotations[which] = _new_rotation(one, *which)
        return self._rotations[which]


def _new_rotation(one: Slice, method: str, count: int) -> Rotation:
    if method == SITE:
        return one.visits().rotation()
    problem = one.fit.problem
    basis = Robust if method == ROBUST else Multiscale
    return basis(problem.placement, problem.rows, problem.weights, count).rotate


def valid_methods(
    one: Slice, hypothesis: Hypothesis, family: Family, largest_eigen: int
) -> list[str]:
    """For each term, the eigen sign-flip if it holds and is not too large, or what replaces it."""
    if sites_repeat(one.visits().site):
        return [SITE] * len(hypothesis.terms)
    if family.is_heavy_tailed:
        return [ROBUST] * len(hypothesis.terms)
    is_gaussian = not family.reweights
    fit = one.fit
    problem = fit.problem
    is_small = min(problem.n_obs, len(problem.space.mesh.nodes)) <= largest_eigen
    has_all_modes = is_small and fit.modes.engine.complete
    residuals = fit.model_residuals
    if has_all_modes:  # with more observations than nodes, leverages are small and are left out
        residuals = residuals / np.sqrt(np.maximum(1 - fit.leverage(), _SMALLEST_REMAINDER))
    covariates = fit.design / problem.root[:, None]
    usual = EIGEN if is_small else MULTISCALE
    return [
        ROBUST if noise_varies(residuals, covariates[:, list(term)], is_gaussian) else usual
        for term in hypothesis.terms
    ]
