"""What the verbs ask of a fitted slice: how far its estimates may be from the truth."""

from collections.abc import Callable, Iterator
from typing import Protocol, TypeAlias

import numpy as np

from xsrpde.arrays import Array, Sparse
from xsrpde.regression.draws import Streams
from xsrpde.regression.status import Status


class Errors(Protocol):
    def on_mesh(self) -> dict[str, Array]:
        """What the variance at any point needs.

        `inverse` is the field's covariance on nodes and edges, given the coefficients. `absorbed`
        is H: what the field takes up of each covariate. Where sites keep offsets, `site_variance`
        and `site_absorbed` are the same at each of them.
        """

    def variances(self, functionals: Sparse, means: Array) -> Array:
        """Of `ψᵀf + wᵀβ`, for each row ψ of `functionals` and w of `means`."""

    def departures(self, streams: Streams, numbers: Array, is_shared: Array) -> dict[str, Array]:
        """How far the draws with these numbers are from `field`, `coef` and any `site_offset`."""

    def shift(self, skew: Array) -> dict[str, Array]:
        """How far a family's draws lie from the estimates on average; see skew.py."""


#: From a task's arrays, each slice that has errors, with its position.
ErrorsOf: TypeAlias = Callable[[dict[str, Array]], Iterator[tuple[int, Errors]]]


def blank_errors(status: Array, *shape: int) -> Array:
    """For each slice, NaN; or 0 if it is constant, and so is certain."""
    errors = np.full((len(status), *shape), np.nan)
    errors[status == Status.CONSTANT] = 0.0
    return errors
