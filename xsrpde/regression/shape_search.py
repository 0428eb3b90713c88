"""The search of `operator="auto"`: λ and the two-scale penalty's shape, together, by REML.

The data tell well how much the field differs between near sites, beside the noise. So the search
moves that ratio and not λ itself, which leaves it nearly independent of the shape. A ladder of
shapes finds the valley, and L-BFGS-B its bottom.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize, minimize_scalar
from scipy.sparse.csgraph import dijkstra

from xsrpde.arrays import Array
from xsrpde.regression.anisotropy import MAX_STRETCH, OUT_OF_TRIALS
from xsrpde.regression.families import Family
from xsrpde.regression.placement import Placement
from xsrpde.regression.problem import Problem
from xsrpde.regression.shape_likelihood import Likelihood
from xsrpde.regression.shapes import Shape, anisotropy, semivariance
from xsrpde.solvers.factor import SingularError

#: λ, the range, the roughness, and the anisotropy's angle and ratio.
N_PARAMETERS = 5

# Ranges are in spans of the sites.
_LADDER_RANGES = (0.05, 0.12, 0.3, 0.8, 2.0)
_LADDER_ROUGHNESS = (1.0, 20.0)
LONGEST_RANGE = 3.0
_SHORTEST_RANGE = 1.0  # in mesh edges
_SHORTEST_SMOOTH = 2.0  # in distances between neighbours, whose correlation is then about a half
_MOST_ROUGHNESS = 50.0
_NOISE_BOUNDS = (-8.0, 10.0)  # the log of the noise's variance over the near semivariance

# Priors, as terms of -2 log likelihood.
_STRETCH_SCALE = 0.4  # without it, anisotropy overfits below about 120 stations
USUAL_RANGE = 1.0  # beyond it the data hardly tell ranges apart, so a shorter one is preferred

_SMALL_SAMPLE = 500  # observations; with more, the tolerances grow in proportion
# The differences take long steps, as a ragged shore leaves the likelihood with few digits.
_SEARCH_OPTIONS = {"eps": 2e-3, "ftol": 1e-3, "gtol": 0.05, "maxfun": 300}
FAILED = 1e12


class Found(NamedTuple):
    shape: Shape
    converged: bool
    #: The fields' degrees of freedom for each node.
    crowding: float


class _Bottom(NamedTuple):
    point: Array
    score: float
    converged: bool


def shape_limits(edge: float, near: float, smooth: bool) -> tuple[float, float]:
    """The shortest range, and the most that half the log roughness squared may be.

    A family that estimates the shape of its noise asks for a `smooth` field. One that differs much
    between neighbours would be a second noise, which biases that shape and inflates every total.
    """
    if smooth:
        return _SHORTEST_SMOOTH * near, 0.0
    return _SHORTEST_RANGE * edge, (np.log(_MOST_ROUGHNESS) / 2) ** 2


class _Search:
    """A point is the log noise ratio, the log range, half the log roughness squared, a and b.

    The likelihood is level in the roughness at 1, and is not in the square of its logarithm.
    """

    def __init__(self, problems: list[Problem], smoothing: float | None, family: Family) -> None:
        self.likelihood = Likelihood(problems, known_scale=not family.has_dispersion)
        self._smoothing = smoothing
        n_obs = np.array([problem.n_obs for problem in problems])
        n_slices = np.array([len(problem.response) for problem in problems])
        self._unit = max(n_obs @ n_slices / _SMALL_SAMPLE, 1.0)
        self._weight = np.median([np.mean(problem.weights) for problem in problems])

        edge = np.median([problem.space.mesh.resolution for problem in problems])
        self.span = max(np.median([span_of(own.placement, own.rows) for own in problems]), edge)
        self._near = max(self.span / np.sqrt(np.median(n_obs)), edge)
        shortest, self._roughest = shape_limits(edge, self._near, bool(family.shape_name))
        self.range_bounds = (np.log(min(shortest, self.span)), np.log(LONGEST_RANGE * self.span))

    def unpacked(self, point: Array) -> tuple[Shape, float]:
        log_noise, log_range, roughness, a, b = point
        shape = {
            **anisotropy(a, b),
            "correlation_range": np.exp(log_range),
            "roughness": np.exp(2 * np.sqrt(roughness)),
        }
        smoothing = np.exp(log_noise) * self._weight * semivariance(shape, self._near)
        return shape, self._smoothing or smoothing

    def score(self, point: Array) -> float:
        _, log_range, _, a, b = point
        too_long = max(log_range - np.log(USUAL_RANGE * self.span), 0)
        prior = (a**2 + b**2) / _STRETCH_SCALE**2 + too_long**2
        try:
            return self.likelihood(*self.unpacked(point)) + prior
        except SingularError:
            return FAILED

    def with_best_noise(self, point: Array) -> Array:
        if self._smoothing:
            return point

        def score(log_noise: float) -> float:
            return self.score(np.r_[log_noise, point[1:]])

        return np.r_[
            minimize_scalar(score, bounds=_NOISE_BOUNDS, options={"xatol": 0.5}).x, point[1:]
        ]

    def start(self, near: Shape | None) -> Array:
        """The best rung of the ladder, unless there is a shape to begin from."""
        if near is not None:
            return self.with_best_noise(
                self._packed(np.log(near["correlation_range"]), near["roughness"])
            )
        rungs = [
            self._packed(np.log(share * self.span), roughness)
            for share, roughness in itertools.product(_LADDER_RANGES, _LADDER_ROUGHNESS)
        ]
        log_noise = self.with_best_noise(rungs[len(rungs) // 2])[0]
        return min((np.r_[log_noise, rung[1:]] for rung in rungs), key=self.score)

    def _packed(self, log_range: float, roughness: float) -> Array:
        log_range = np.clip(log_range, *self.range_bounds)
        squared = min((np.log(roughness) / 2) ** 2, self._roughest)
        return np.array([0.0, log_range, squared, 0.0, 0.0])

    def descend(self, start: Array, most_stretch: float) -> _Bottom:
        bounds = [
            (start[0], start[0]) if self._smoothing else _NOISE_BOUNDS,
            self.range_bounds,
            (0, self._roughest),
            *[(-most_stretch, most_stretch)] * 2,
        ]
        level = self.score(start)  # taken out, so that the tolerance is one of differences
        found = minimize(
            lambda point: (self.score(point) - level) / self._unit,
            start,
            method="L-BFGS-B",
            bounds=bounds,
            options=_SEARCH_OPTIONS,
        )
        return _Bottom(found.x, level + found.fun * self._unit, found.status != OUT_OF_TRIALS)


def span_of(placement: Placement, rows: Array) -> float:
    """The side of a square that the sites would fill, or whose diagonal is their longest path.

    Paths keep to the domain, so a winding one is longer than it looks.
    """
    space = placement.space
    spread = np.sqrt(6 * placement.centres[rows].var(axis=0).sum())
    nodes = np.unique(placement.nearest_node[rows])
    pieces = space.pieces[nodes]
    nodes = nodes[pieces == np.bincount(pieces).argmax()]
    # The site that is furthest from any other is near one end of the longest path.
    far_end = nodes[dijkstra(space.mesh.graph, indices=nodes[0])[nodes].argmax()]
    longest = dijkstra(space.mesh.graph, indices=far_end)[nodes].max()
    return float(max(spread, longest / np.sqrt(2)))


def search(
    problems: list[Problem],
    smoothing: float | None,
    family: Family,
    near: Shape | None = None,
    keep_range: bool = False,
) -> Found:
    """One shape for all the problems. A `smoothing` that is given stays as it is."""
    own = _Search(problems, smoothing, family)
    if keep_range and near is not None:
        own.range_bounds = (np.log(near["correlation_range"]),) * 2
    isotropic = own.descend(own.start(near), 0.0)
    edf = own.likelihood.edf(*own.unpacked(isotropic.point))
    best = isotropic
    if edf > N_PARAMETERS + 1:
        stretched = own.descend(isotropic.point, MAX_STRETCH)
        cost = _small_sample_cost(N_PARAMETERS, edf) - _small_sample_cost(N_PARAMETERS - 2, edf)
        if isotropic.score - stretched.score > cost:
            best = stretched
    shape, _ = own.unpacked(best.point)
    return Found(shape, best.converged, edf / own.likelihood.n_nodes)


def _small_sample_cost(n_parameters: int, edf: float) -> float:
    """Hurvich and Tsai's correction of Akaike's criterion.

    A shape is learnt from the field's degrees of freedom, and a few of them show no direction.
    """
    return 2 * n_parameters * (n_parameters + 1) / (edf - n_parameters - 1)
