"""The dispersion of counts: the factor φ such that a fit with weights of 1/φ has a dispersion of 1.

Pearson's statistic of the fit itself is not that factor, for two reasons. One count where next to
none is expected can make up most of it. And λ is chosen as if φ were 1, so the field takes up the
surplus noise and leaves too little in the residuals.

Dividing the weights by φ gives the fit that multiplying λ by φ does. So a ladder of ever smoother
fits shows, for every φ at once, which one REML would choose and what dispersion that one has.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from xsrpde.arrays import Array
from xsrpde.regression.smoothing import Smoothing, searches

_FULL_SAY = 1.0  # the variance from which a count has its full say
_NO_SCATTER = 1e-10
_AGREEMENT = 1.2  # within this ratio of φ, Pearson's statistic serves as well
_CHANCE = 1e-3  # below which a dispersion is taken to be above 1
_EVIDENCE = 14.0  # the fall in -2 log likelihood that says the same
_ROOMY = 0.3  # a field with this much edf for each observation could hide the noise
_CLEAR_RISE = 10.0  # of -2 log likelihood; the ladder ends after it
_STEP = 1.0  # between rungs, in log λ
_FINE = 50  # interpolated points for each rung
_ITERATIONS = 100
_FEWEST_DEGREES = 1e-9
_TINY = 1e-300


class Rung(NamedTuple):
    """A fit at one λ. With weights of 1/φ, its REML score is `misfit / φ + log_det`."""

    log_smoothing: float
    misfit: float
    log_det: float
    #: As `scatter` gives them.
    dispersion: float
    degrees: float


def say(variance: Any) -> Any:
    """How much a count with this variance tells of the dispersion, from 0 to 1.

    The squared Pearson residual of a rare event is nearly always tiny, and now and then huge.
    """
    return np.minimum(variance / _FULL_SAY, 1)


def scatter(squares: Array, variance: Array, leverage: Array) -> tuple[float, float]:
    """The mean of the squared Pearson residuals, each by its `say`, and its degrees of freedom."""
    weights = say(variance)
    degrees = max(float(weights @ (1 - leverage)), _FEWEST_DEGREES)
    return float(weights @ squares) / degrees, degrees


def chance(dispersion: Any, degrees: Any) -> Any:
    """Of so large a dispersion, if the true one is 1."""
    degrees = np.maximum(degrees, 1)
    return special.chdtrc(degrees, dispersion * degrees)


class Ladder:
    """The fit itself, and as many smoother ones as it takes to find φ."""

    def __init__(
        self,
        rung_at: Callable[[float], Rung],
        log_smoothing: float,
        log_heaviest: float,
        free_observations: int,
        smoothing: Smoothing,
    ) -> None:
        """`smoothing` says how a second fit would choose its λ."""
        self._rung_at = rung_at
        self._log_heaviest = log_heaviest
        self._free_observations = free_observations
        self._is_fixed = not searches(smoothing)
        self._by_gcv = searches(smoothing) and smoothing != "reml"
        self._rungs = [rung_at(log_smoothing)]

    def dispersion(self, pearson: float, edf: float) -> float:
        """φ, or the fit's own Pearson statistic where that is nearly the same."""
        factor = self._factor(edf)
        if factor < _NO_SCATTER:
            return 1.0  # there is nothing to measure, and 1/φ must still be a weight
        agrees = factor / _AGREEMENT < pearson < factor * _AGREEMENT
        return pearson if agrees else factor

    def _factor(self, edf: float) -> float:
        own = self._rungs[0]
        if self._by_gcv:  # which assumes no dispersion, and would choose the same fit again
            return own.dispersion
        is_plain = chance(own.dispersion, own.degrees) < _CHANCE
        could_hide = edf > _ROOMY * self._free_observations
        if not (is_plain or could_hide):
            return own.dispersion
        self._climb()
        if len(self._rungs) == 1:
            return own.dispersion
        if (likeliest := self._likeliest_if_overdispersed()) is not None:
            return self._settled(likeliest.dispersion)
        return self._settled(own.dispersion) if is_plain else own.dispersion

    def _climb(self) -> None:
        while self._rungs[-1].log_smoothing < self._log_heaviest and not self._is_past():
            self._rungs.append(self._rung_at(self._rungs[-1].log_smoothing + _STEP))

    def _is_past(self) -> bool:
        """Whether the top rung is clearly too smooth, even for its own dispersion."""
        top = self._rungs[-1]
        factor = max(top.dispersion, _NO_SCATTER)
        climbed = top.log_smoothing - self._rungs[0].log_smoothing
        if self._is_fixed and climbed < np.log(factor):
            return False
        scores = [rung.misfit / factor + rung.log_det for rung in self._rungs]
        return scores[-1] > min(scores) + _CLEAR_RISE

    def _likeliest_if_overdispersed(self) -> Rung | None:
        """The rung that REML takes when φ is free, if that is clearly better than a φ of 1."""
        _, misfit, log_det, _, _ = np.transpose(self._rungs)
        count = self._free_observations
        factors = np.maximum(misfit / count, 1)
        scores = misfit / factors + count * np.log(factors) + log_det
        gain = (misfit + log_det).min() - scores.min()
        return self._rungs[scores.argmin()] if gain > _EVIDENCE else None

    def _settled(self, factor: float) -> float:
        """From a first φ: choose λ for φ, take φ from that fit, and so on."""
        log_smoothing, misfit, log_det, dispersion, _ = np.transpose(self._rungs)
        fine = np.linspace(log_smoothing[0], log_smoothing[-1], _FINE * len(log_smoothing))
        misfit = CubicSpline(log_smoothing, misfit)(fine)
        log_det = CubicSpline(log_smoothing, log_det)(fine)
        log_dispersion = np.log(np.maximum(dispersion, _TINY))
        log_factor = np.log(max(factor, _NO_SCATTER))
        for _ in range(_ITERATIONS):
            chosen = fine[np.argmin(misfit / np.exp(log_factor) + log_det)]
            if self._is_fixed:
                chosen = max(chosen, fine[0] + log_factor)
            # Half steps cannot swing for ever between two values.
            log_factor = (log_factor + np.interp(chosen, log_smoothing, log_dispersion)) / 2
        return float(np.exp(log_factor))
