"""The interface between the models and the engines that apply `Λ = I - Ψ(A + λP)⁻¹Ψᵀ`.

Ψ takes a field's values at the N nodes to the observations, and `A = ΨᵀΨ`. P is the penalty on
roughness, λ is its weight, and d counts the fields that it does not penalise. `I - Λ` is then the
smoother, and Λ turns data into what the smoother leaves of them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np

from xsrpde.arrays import Array, held, transposed


@dataclass(frozen=True)
class Forms:
    """All that a criterion needs to know of some columns V.

    The leading axes are slices and values of λ.
    """

    gram: Array  # VᵀΛV
    log_det: Array  # log|A + λP| - (N - d) log λ, up to a constant
    squared: Array | None = None  # VᵀΛ²V
    trace: Array | None = None  # tr(I - Λ)

    def coefficients(self, count: int) -> Array:
        """The regression of the other columns on the first `count`."""
        return np.linalg.solve(held(self.gram[..., :count, :count]), self.gram[..., :count, count:])

    def absorb(self, count: int) -> "Forms":
        """The forms of the other columns Z, once the first `count`, W, are unpenalised covariates.

        With slopes `B = (WᵀΛW)⁻¹WᵀΛZ`, they are the forms of `Z - WB`. The determinant gains
        `log|WᵀΛW|`, and the trace gains the degrees of freedom that W uses, `tr((WᵀΛW)⁻¹WᵀΛ²W)`.
        """
        if count == 0:
            return self
        covariate_gram = held(self.gram[..., :count, :count])
        slopes = self.coefficients(count)
        gram = self.gram[..., count:, count:] - self.gram[..., count:, :count] @ slopes
        log_det = self.log_det + np.linalg.slogdet(covariate_gram)[1]
        if self.squared is None:
            return Forms(gram, log_det)

        one_sided = self.squared[..., count:] - self.squared[..., :count] @ slopes  # VᵀΛ²(Z - WB)
        squared = one_sided[..., count:, :] - transposed(slopes) @ one_sided[..., :count, :]
        if self.trace is None:
            return Forms(gram, log_det, squared)

        freedom = np.linalg.solve(covariate_gram, self.squared[..., :count, :count])
        trace = self.trace + np.trace(freedom, axis1=-2, axis2=-1)
        return Forms(gram, log_det, squared, trace)


#: Takes λ of shape (slices or 1, candidates), and whether `squared` and `trace` are needed.
#: An engine gives `squared` in any case if it comes free.
Curve: TypeAlias = Callable[[Array, bool], Forms]


class Engine(Protocol):
    """The smoother for one set of weighted observations."""

    #: Whether a further λ costs next to nothing, so that a search may try many, for all slices at
    #: once.
    sweeps: bool

    def curve(self, columns: Array) -> Curve:
        """The forms of `columns`, of shape (slice, observation, column), as a function of λ."""

    def field(self, values: Array, smoothing: Array) -> Array:
        """`(A + λP)⁻¹Ψᵀv` at the free nodes, for each row v of `values` and its own λ."""
