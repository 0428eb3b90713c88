"""What noisy values at some sites tell of a field. priors.py has the symbols.

The values have the covariance `V = K + W⁻¹`, for the field's K and the weights W. `V⁻¹` takes them
to their "pull": what the field leaves of them, times the weights. With few sites V is factorised,
and with many the field's sparse precision is.
"""

from typing import Protocol

import numpy as np
import scipy.linalg

from xsrpde.arrays import Array
from xsrpde.caching import cached_property
from xsrpde.geometry.locate import Located
from xsrpde.models.anomalies.core.priors import Field
from xsrpde.regression.draws import Perturbed
from xsrpde.solvers.factor import SingularError
from xsrpde.solvers.selected import quadratic_form


class Smoother(Protocol):
    """Each method takes columns with a row for each observation."""

    def pull(self, columns: Array) -> Array:
        """`V⁻¹ columns`."""

    def at_sites(self, columns: Array, sites: Array) -> Array:
        """The field that fits each column, at these sites."""

    def variances(self, sites: Array) -> Array:
        """Of the field at these sites, once the values are known."""


def cholesky(matrix: Array) -> Array:
    """The lower factor."""
    try:
        return scipy.linalg.cholesky(matrix, lower=True, check_finite=False)
    except np.linalg.LinAlgError:
        raise SingularError from None


class DenseSmoother:
    def __init__(self, covariance: Array, site: Array, weights: Array) -> None:
        self._covariance = covariance
        self._site = site
        of_values = covariance[site][:, site]
        of_values[np.diag_indices(len(site))] += 1 / weights
        root = cholesky(of_values)
        self.log_det = 2 * np.log(np.diag(root)).sum()
        inverse_root, _ = scipy.linalg.lapack.dtrtri(root, lower=True)
        #: `V⁻¹`.
        self.precision = inverse_root.T @ inverse_root

    def pull(self, columns: Array) -> Array:
        return self.precision @ columns

    def at_sites(self, columns: Array, sites: Array) -> Array:
        return self._covariance[sites][:, self._site] @ self.pull(columns)

    def variances(self, sites: Array) -> Array:
        across = self._covariance[self._site][:, sites]
        return self._covariance[sites, sites] - (across * self.pull(across)).sum(axis=0)


class SparseSmoother:
    def __init__(self, field: Field, site: Array, weights: Array) -> None:
        self.field = field
        self._root = np.sqrt(weights)[:, None]
        self._basis = field.to_sites[site]
        self._basis.data *= np.repeat(self._root[:, 0], np.diff(self._basis.indptr))
        self.factor = field.factor_with(self._basis)

    def _unknowns(self, columns: Array) -> Array:
        return self.factor.solve(self._basis.T @ (self._root * columns))

    def pull(self, columns: Array) -> Array:
        return self._root * (self._root * columns - self._basis @ self._unknowns(columns))

    def at_sites(self, columns: Array, sites: Array) -> Array:
        return self.field.to_sites[sites] @ self._unknowns(columns)

    def at_nodes(self, columns: Array) -> Array:
        return self.field.to_nodes @ self._unknowns(columns)

    @cached_property
    def inverse(self) -> Array:
        """The field's covariance on nodes and edges."""
        return self.field.inverse(self.factor)

    def variances(self, sites: Array) -> Array:
        triangle, barycentric = self.field.sites.located
        located = Located(triangle[sites], barycentric[sites])
        return quadratic_form(self.field.space.mesh, located, self.inverse)

    @cached_property
    def perturbed(self) -> Perturbed:
        return Perturbed(self.field.space, self._basis, self.factor)

    def random_pull(self, rng: np.random.Generator) -> Array:
        """A column whose covariance is `V⁻¹`."""
        noise = rng.standard_normal((self.perturbed.size, 1))
        return self._root * (noise[: len(self._root)] - self._basis @ self.perturbed.solve(noise))


def smoother_for(field: Field, site: Array, weights: Array) -> Smoother:
    if field.covariance is None:
        return SparseSmoother(field, site, weights)
    return DenseSmoother(field.covariance, site, weights)


class Levelled:
    """A smoother with a free level beside its field. Its `pull` is Λₜ, for slice t."""

    def __init__(self, smoother: Smoother, n_obs: int) -> None:
        self.smoother = smoother
        self._ones = np.ones((n_obs, 1))
        pull = smoother.pull(self._ones)[:, 0]
        self.level_variance = 1 / pull.sum()
        #: Each observation's share in the level.
        self.shares = pull * self.level_variance

    def pull(self, columns: Array) -> Array:
        return self.smoother.pull(columns - self.shares @ columns)

    def at_sites(self, columns: Array, sites: Array) -> Array:
        level = self.shares @ columns
        return level + self.smoother.at_sites(columns - level, sites)

    def variances(self, sites: Array) -> Array:
        left_to_level = 1 - self.smoother.at_sites(self._ones, sites)[:, 0]
        return self.smoother.variances(sites) + self.level_variance * left_to_level**2

    def precision(self) -> Array:
        """Λₜ itself."""
        assert isinstance(self.smoother, DenseSmoother)
        return self.smoother.precision - np.outer(self.shares, self.shares / self.level_variance)
