"""The lasting part at many sites, by conjugate gradients. lasting.py has the symbols.

Each step is a pass over the slices. Few are needed, because the preconditioner M solves a like
problem exactly: that of the slices' mean, whose anomaly is fainter and whose weights add up.

The same steps turn draws for M into draws for the true system, as in Chow and Saad,
"Preconditioned Krylov subspace methods for sampling multivariate Gaussian distributions".
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from xsrpde.arrays import Array
from xsrpde.models.anomalies.core.lasting import Solved, Sums
from xsrpde.models.anomalies.core.priors import Field
from xsrpde.models.anomalies.core.smoothers import Levelled, SparseSmoother
from xsrpde.solvers.factor import Analysis, Factorisation

N_DRAWS = 64

# Of the residual, beside the right-hand side.
_TOLERANCE = 1e-5
_DRAW_TOLERANCE = 3e-2
_MOST_STEPS = 200
_TINY = 1e-300


class MeanProblem:
    """`M = Λ + K_g⁻¹`, where Λ is that of the mean of the slices."""

    def __init__(
        self, anomaly: Field, lasting: Field, offsets: float, site_weights: Array, n_slices: int
    ) -> None:
        sites = np.arange(len(site_weights))
        self._n_slices = n_slices
        self._prior = SparseSmoother(lasting, sites, np.full(len(sites), 1 / offsets))
        self._mean = Levelled(SparseSmoother(anomaly, sites, site_weights / n_slices), len(sites))

        # The offsets are eliminated, which leaves the two fields, with their nodes in turn.
        self._weights = site_weights[:, None]
        self._offset_variances = offsets / (1 + offsets * self._weights)
        self._to_lasting = sp.kron(lasting.to_sites, [[1, 0]], format="csr")
        self._to_both = self._to_lasting + sp.kron(anomaly.to_sites, [[0, 1]], format="csr")
        weights = sp.diags_array(site_weights / (1 + offsets * site_weights))
        penalties = [(lasting, lasting.smoothing), (anomaly, n_slices * anomaly.smoothing)]
        self._factor = _factor_of_both(penalties, self._to_both.T @ weights @ self._to_both)

        # Sherman and Morrison's formula then frees the level.
        of_level = self._mean.shares[:, None]
        self._level = self._solve_without_level(of_level)
        variance = self._mean.level_variance / n_slices
        self._level /= np.sqrt(variance - (of_level * self._level).sum())

    def _solve_without_level(self, right: Array) -> Array:
        through_offsets = self._weights * self._offset_variances * right
        loads = self._to_lasting.T @ right - self._to_both.T @ through_offsets
        sides = np.zeros((2 * len(loads), right.shape[1]))
        sides[1::2] = loads
        fields = self._factor.solve(sides)[1::2]
        offsets = self._offset_variances * (right - self._weights * (self._to_both @ fields))
        return self._to_lasting @ fields + offsets

    def solve(self, right: Array) -> Array:
        return self._solve_without_level(right) + self._level @ (self._level.T @ right)

    def pull(self, values: Array) -> Array:
        """`Λ values`."""
        return self._n_slices * self._mean.pull(values)

    def random_side(self, rng: np.random.Generator) -> Array:
        """A column whose covariance is M."""
        assert isinstance(self._mean.smoother, SparseSmoother)
        of_data = self._mean.smoother.random_pull(rng)
        of_data -= self._mean.shares[:, None] * of_data.sum()
        return np.sqrt(self._n_slices) * of_data + self._prior.random_pull(rng)


def _factor_of_both(penalties: list[tuple[Field, float]], gram: sp.sparray) -> Factorisation:
    """The saddle point of two fields on one mesh, each with its own λ."""
    pattern = penalties[0][0].space.blocks.analysis.pattern
    analysis = Analysis(sp.kron(pattern, np.ones((2, 2)), format="csr"), unknowns_per_node=2)
    rows, columns = pattern.tocoo().coords
    values = np.zeros((analysis.pattern.nnz, 2, 2))
    for number, (field, smoothing) in enumerate(penalties):
        places = analysis.places(2 * rows + number, 2 * columns + number)
        values[places] = smoothing * field.space.blocks.values
    values[:, 1, 1] += analysis.values(gram)
    return analysis.factorise(values)


class _Lanczos:
    """The steps of one column, from which the inverse root of the system follows."""

    def __init__(self) -> None:
        self.vectors: list[Array] = []
        self.lengths: list[float] = []
        self.energies: list[float] = []

    def draw(self) -> Array:
        lengths = np.array(self.lengths)
        energies = np.array(self.energies)
        ratios = energies[1:] / energies[:-1]
        diagonal = 1 / lengths + np.r_[0, ratios / lengths[:-1]]
        values, vectors = scipy.linalg.eigh_tridiagonal(diagonal, -np.sqrt(ratios) / lengths[:-1])
        shares = vectors @ (vectors[0] / np.sqrt(values))
        return (shares * np.sqrt(energies[0] / energies)) @ np.array(self.vectors)


def solve_by_iteration(
    sums: Sums, pulled: Callable[[Array], Array], mean: MeanProblem, draws: int, seed: int
) -> tuple[Solved, bool]:
    """`pulled` multiplies by G. The root is of so many draws. It gives whether it converged."""
    rng = np.random.default_rng(seed)
    n_columns = sums.cross.shape[1]
    residual = np.hstack([sums.cross, *(mean.random_side(rng) for _ in range(draws))])
    tolerances = np.repeat([_TOLERANCE, _DRAW_TOLERANCE], [n_columns, draws])
    records = {n_columns + number: _Lanczos() for number in range(draws)}

    solution = np.zeros(residual.shape)
    direction = np.zeros(residual.shape)
    times_mean = np.zeros(residual.shape)  # M times the direction, so that K_g⁻¹ is never applied
    energy = np.ones(len(tolerances))
    enough = None
    active = np.arange(len(tolerances))
    for _ in range(_MOST_STEPS):
        step = mean.solve(residual[:, active])
        new_energy = (step * residual[:, active]).sum(axis=0)
        enough = tolerances**2 * new_energy if enough is None else enough
        goes_on = new_energy > enough[active] + _TINY
        active = active[goes_on]
        if not len(active):
            break
        step = step[:, goes_on]
        ratio = new_energy[goes_on] / energy[active]
        energy[active] = new_energy[goes_on]
        along = direction[:, active] = step + ratio * direction[:, active]
        times_mean[:, active] = residual[:, active] + ratio * times_mean[:, active]

        applied = times_mean[:, active] + pulled(along) - mean.pull(along)
        length = energy[active] / (along * applied).sum(axis=0)
        solution[:, active] += length * along
        residual[:, active] -= length * applied
        for position, column in enumerate(active):
            if column in records:
                records[column].vectors.append(step[:, position].astype(np.float32))
                records[column].lengths.append(length[position])
                records[column].energies.append(energy[column])

    fits = solution[:, :n_columns]
    # With the residual's term, the error is of the second order.
    gram = sums.gram - sums.cross.T @ fits - fits.T @ residual[:, :n_columns]
    root = np.zeros((len(fits), draws))
    for number, record in enumerate(records.values()):
        root[:, number] = record.draw() / np.sqrt(draws)
    return Solved(fits, (gram + gram.T) / 2, root), not len(active)
