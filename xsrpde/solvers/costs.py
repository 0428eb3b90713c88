"""Which engine is cheaper, from the sizes alone.

Costs are rough seconds on one core. Only their ratios matter.
"""

from xsrpde.solvers.spectral import decomposed_size

_MAX_DECOMPOSED = 4_000
_MAX_ENTRIES = 40_000_000  # of the dense matrix that every task is sent
_MAX_GAPS = 150  # their pairwise products are held in memory


def factorisation_seconds(n_nodes: int) -> float:
    return 1e-3 + 1.2e-6 * n_nodes**1.25


def sparse_seconds(n_nodes: int, searches: bool) -> float:
    return factorisation_seconds(n_nodes) * (14 if searches else 2)


def decomposition_seconds(n_obs: int, n_nodes: int) -> float:
    size = decomposed_size(n_obs, n_nodes)
    return (
        factorisation_seconds(n_nodes) * (1 + size / 40)
        + (2e-10 if size == n_obs else 4e-10) * size**3
    )


def prefers_spectral(n_obs: int, n_nodes: int, n_slices: int, searches: bool) -> bool:
    """For `n_slices` slices with the same sites, whose λ is searched for or is given."""
    size = decomposed_size(n_obs, n_nodes)
    if size > _MAX_DECOMPOSED or size * n_nodes > _MAX_ENTRIES:
        return False
    return decomposition_seconds(n_obs, n_nodes) < n_slices * sparse_seconds(n_nodes, searches)


def prefers_gaps(n_gaps: int, n_obs: int, n_nodes: int, searches: bool) -> bool:
    """Whether a slice should borrow the decomposition of all `n_obs` sites."""
    cost = 4e-9 * n_gaps**2 * decomposed_size(n_obs, n_nodes)
    return n_gaps <= min(_MAX_GAPS, n_obs / 2) and cost < sparse_seconds(n_nodes, searches)
