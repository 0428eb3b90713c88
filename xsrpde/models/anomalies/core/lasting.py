"""The lasting part, from what the slices add up to. priors.py has the symbols.

Λₜ is what slice t's own level and anomaly leave of a column. Summed over the slices at the sites,
it is G. With `K_g` for the prior covariance of g, the system for g is `G + K_g⁻¹`.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import scipy.linalg
from scipy.linalg.blas import dtrmm

from xsrpde.arrays import Array
from xsrpde.models.anomalies.core.slices import Slice, add_pairs, add_rows
from xsrpde.models.anomalies.core.smoothers import Levelled, cholesky


@dataclass
class Sums:
    """Over the slices, for their columns `X = [W, z]`."""

    gram: Array  # XᵀΛₜX
    cross: Array  # ΛₜX, at the sites
    precision: Array  # G; it is left empty if there are many sites

    @classmethod
    def zeros(cls, n_sites: int, n_columns: int, dense: bool) -> Self:
        side = n_sites if dense else 0
        return cls(
            np.zeros((n_columns,) * 2), np.zeros((n_sites, n_columns)), np.zeros((side, side))
        )

    def add(self, one: Slice, anomaly: Levelled) -> None:
        columns = one.centred_columns()
        pull = anomaly.pull(columns)
        self.gram += columns.T @ pull
        add_rows(self.cross, one.site, pull)
        if self.precision.size:
            add_pairs(self.precision, one.site, anomaly.precision())

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(
            self.gram + other.gram, self.cross + other.cross, self.precision + other.precision
        )


class Lasting(NamedTuple):
    """The estimates."""

    coef: Array
    values: Array  # g

    def left_of(self, one: Slice) -> Array:
        """What is left for a slice's own parts."""
        return one.response - one.design @ self.coef - self.values[one.site]


@dataclass(frozen=True)
class Solved:
    """The system for g, solved for each of the columns `[W, z]`."""

    fits: Array  # (site, column)
    gram: Array  # the columns' products, once g has taken up what it can
    root: Array  # times its transpose, the covariance of g if β were known

    @property
    def coef_covariance(self) -> Array:
        lengths = np.sqrt(np.diag(self.gram)[:-1])
        scales = np.outer(lengths, lengths)
        return np.linalg.inv(self.gram[:-1, :-1] / scales) / scales

    @property
    def estimates(self) -> Lasting:
        coef = self.coef_covariance @ self.gram[:-1, -1]
        return Lasting(coef, self.fits @ np.r_[-coef, 1.0])

    @property
    def misfit(self) -> float:
        """The penalised sum of squares."""
        return float(self.gram[-1, -1] - self.gram[-1, :-1] @ self.estimates.coef)


def solve_exactly(sums: Sums, covariance: Array) -> tuple[Solved, float]:
    """With `log|I + K_g G|`. K_g may be nearly singular, so only its root is used."""
    prior_root = cholesky(covariance)
    system = dtrmm(1.0, prior_root, sums.precision, side=True, lower=True)
    system = dtrmm(1.0, prior_root, system, lower=True, trans_a=True, overwrite_b=True)
    system[np.diag_indices(len(system))] += 1
    system_root = cholesky(system)
    root = scipy.linalg.solve_triangular(system_root, prior_root.T, lower=True).T

    whitened = root.T @ sums.cross
    solved = Solved(root @ whitened, sums.gram - whitened.T @ whitened, root)
    return solved, 2 * np.log(np.diag(system_root)).sum()
