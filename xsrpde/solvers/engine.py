"""The interface between the models and the engines that apply `Λ = I - Ψ(A + λP)⁻¹Ψᵀ`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from xsrpde.arrays import Array, transposed


@dataclass(frozen=True)
class Forms:
    """All that a criterion needs to know of some columns V. Leading axes are slices and values of λ."""

    gram: Array  # VᵀΛV
    log_det: Array  # log|A + λP| - (N - d) log λ, up to a constant
    squared: Array | None = None  # VᵀΛ²V
    trace: Array | None = None  # tr(I - Λ)

    def coefficients(self, count: int) -> Array:
        """The regression of the other columns on the first `count`."""
        return np.linalg.solve(self.gram[..., :count, :count], self.gram[..., :count, count:])

    def absorb(self, count: int) -> "Forms":
        """The forms of the other columns, once the first `count` are unpenalised covariates."""
        if count == 0:
            return self
        head, slopes = self.gram[..., :count, :count], self.coefficients(count)
        gram = self.gram[..., count:, count:] - self.gram[..., count:, :count] @ slopes
        log_det = self.log_det + np.linalg.slogdet(head)[1]
        if self.squared is None or self.trace is None:
            return Forms(gram, log_det)
        rest = self.squared[..., count:] - self.squared[..., :count] @ slopes
        squared = rest[..., count:, :] - transposed(slopes) @ rest[..., :count, :]
        used = np.trace(
            np.linalg.solve(head, self.squared[..., :count, :count]), axis1=-2, axis2=-1
        )
        return Forms(gram, log_det, squared, self.trace + used)


# Takes λ of shape (slices or 1, candidates), and whether `squared` and `trace` are wanted.
Curve = Callable[[Array, bool], Forms]


class Engine(Protocol):
    """The smoother for one set of weighted observations."""

    #: Whether a further λ costs next to nothing, so that a search may try many, for all slices at once.
    sweeps: bool

    def curve(self, columns: Array) -> Curve:
        """The forms of `columns`, of shape (slice, observation, column), as a function of λ."""

    def field(self, values: Array, smoothing: Array) -> Array:
        """`(A + λP)⁻¹Ψᵀv` at the free nodes, for each row v of `values` and its own λ."""
