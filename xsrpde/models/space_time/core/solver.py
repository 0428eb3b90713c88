"""Solving a space-time system at one pair of λ, by conjugate gradients.

Each step takes an approximate solution, and corrects it exactly in the smooth patterns (deflation).
system.py has the symbols.
"""

from collections.abc import Callable

import numpy as np

from xsrpde.arrays import Array
from xsrpde.models.space_time.core.axes import Linear, dot, in_space
from xsrpde.models.space_time.core.banded import BandedFactor
from xsrpde.models.space_time.core.preconditioners import by_mode, by_wave
from xsrpde.models.space_time.core.system import SpaceTimeSystem
from xsrpde.progress import tick
from xsrpde.solvers.factor import SingularError

#: Of a solve whose result is reported.
TOLERANCE = 3e-6

_MAX_ITERATIONS = 1_000
_SMALLEST_MINIMUM = 1e-12  # of the functional at zero, so that an exact fit can converge too
_FIRMLY_HELD = 0.03  # a pattern's penalty over the data's weight, above which gaps matter little
_TINY = 1e-300


class Solver:
    def __init__(self, system: SpaceTimeSystem, smoothing: float, time_smoothing: float) -> None:
        self.system = system
        self.smoothing = smoothing
        self.time_smoothing = time_smoothing
        #: Of `ZᵀKZ`, for the patterns Z. None if rounding spoilt it, as a huge λ_t can.
        self.factor = self._factor_among_patterns()
        #: Whether that factor is the whole system's.
        self.is_direct = self.factor is not None and system.patterns.complete
        self._approximate = [] if self.is_direct else self._preconditioners()

    def _factor_among_patterns(self) -> BandedFactor | None:
        system = self.system
        overlap = self.smoothing * system.overlap
        curvature = self.time_smoothing * system.curvature
        try:
            return system.among_patterns.factor(overlap, curvature)
        except SingularError:
            return None

    def _preconditioners(self) -> list[Linear]:
        """The costly one, with the true gaps, is needed only if the patterns leave some loose."""
        system = self.system
        duration = np.ptp(system.splines.breaks)
        density = system.weights.sum() / (system.space.penalty.mass.sum() * duration)
        roughest = self.smoothing * system.patterns.penalty[-1, -1]
        gaps_matter = self.factor is None or roughest < _FIRMLY_HELD * density
        kinds = [by_wave, by_mode] if gaps_matter else [by_wave]
        return [kind(system, self.smoothing, self.time_smoothing) for kind in kinds]

    def in_patterns(self, loads: Array) -> Array:
        """`Z(ZᵀKZ)⁻¹Zᵀ loads`: the best solution that is made of the patterns alone."""
        if self.factor is None:
            return np.zeros(loads.shape)
        maps = self.system.patterns.maps
        return in_space(maps.dot, self.factor.solve(in_space(maps.T.dot, loads)))

    def _approximated(self, residual: Array) -> Array:
        first, *others = (apply(residual) for apply in self._approximate)
        return sum(others, first)

    def _preconditioned(self, residual: Array) -> Array:
        if self.factor is None:
            return self._approximated(residual)
        if self.is_direct:
            return self.in_patterns(residual)
        guess = self._approximated(residual)
        return guess + self.in_patterns(residual - self._apply(guess))

    def _apply(self, coef: Array) -> Array:
        return self.system.apply(coef, self.smoothing, self.time_smoothing)

    def smooth(
        self, values: Array, tolerance: float, start: Array | None = None
    ) -> tuple[Array, bool]:
        """The coefficients that smooth each column of `values`, and whether they converged.

        It stops when the error's energy is below `tolerance²` times the minimum of the functional,
        which is the weighted sum of squares with both penalties.
        """
        loads = self.system.loads(values)
        at_zero = np.einsum("ts,tsc,tsc->c", self.system.weights, values, values)

        def allowed(coef: Array, residual: Array) -> Array:
            functional = at_zero - dot(coef, loads + residual)
            return tolerance**2 * np.maximum(functional, _SMALLEST_MINIMUM * at_zero)

        return self.solve(loads, allowed, start)

    def solve(
        self,
        loads: Array,
        allowed: Callable[[Array, Array], Array | float],
        start: Array | None = None,
    ) -> tuple[Array, bool]:
        """`K⁻¹ loads`, and whether it converged.

        `allowed` gives the energy that the error may have, from a solution and its residual.
        """
        # The steps are symmetric only for a residual that has nothing left on the patterns.
        if start is None:
            coef = self.in_patterns(loads)
        else:
            coef = start + self.in_patterns(loads - self._apply(start))
        residual = loads - self._apply(coef)
        direction = np.zeros(loads.shape)
        previous_energy = np.ones(loads.shape[2])
        for _ in range(_MAX_ITERATIONS):
            # The preconditioned residual is about the error, so this is about the error's energy.
            step = self._preconditioned(residual)
            energy = dot(residual, step)
            done = energy <= allowed(coef, residual)
            if done.all():
                return coef, True

            direction *= np.where(done, 0.0, energy) / np.maximum(previous_energy, _TINY)
            direction += step
            applied = self._apply(direction)
            # A side that is done rests, so its result does not depend on the others.
            length = np.where(done, 0.0, energy) / np.maximum(dot(direction, applied), _TINY)
            coef += length * direction
            residual -= length * applied
            previous_energy = energy
            tick()
        return coef, False
