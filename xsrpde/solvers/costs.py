"""Which engine is cheaper, from the sizes alone.

Costs are rough seconds on one core. Only their ratios matter.
"""

from xsrpde.solvers.spectral import decomposed_size

_MAX_DECOMPOSED = 4_000  # rows of the dense matrix that is decomposed
_MAX_ENTRIES = 40_000_000  # of the dense matrix that every task is sent
_MAX_GAPS = 150  # their pairwise products are held in memory

_SETUP_SECONDS = 3e-4  # of a factorisation, however small
_NODE_SECONDS = 2.8e-7
_FILL_EXPONENT = 1.2  # the factor fills in, so its cost grows faster than the mesh

# What one slice costs the sparse engine, in factorisations, with its solves and its trace.
_FACTORISATIONS_TO_SEARCH = 13
_FACTORISATIONS_TO_FIT = 3

SOLVES_PER_FACTORISATION = 30  # this many take as long as the factorisation itself

# Times the cube of the size. In node space the eigenproblem is a generalised one, and slower.
_OBSERVATION_SPACE_SECONDS = 2e-10
_NODE_SPACE_SECONDS = 3e-10

_GAP_PAIR_SECONDS = 4e-9  # for each pair of gaps and each mode

# Up to these sizes, SuperLU has done a whole fit before numba has loaded, let alone compiled.
_LIGHT_OBSERVATIONS = 600
_LIGHT_NODES = 8_000
_LIGHT_SLOWDOWN = 6  # of a factorisation


def prefers_light(n_obs: int, n_nodes: int) -> bool:
    """Whether a job with `n_obs` observations in all should compile nothing."""
    return n_obs <= _LIGHT_OBSERVATIONS and n_nodes <= _LIGHT_NODES


def factorisation_seconds(n_nodes: int) -> float:
    return _SETUP_SECONDS + _NODE_SECONDS * n_nodes**_FILL_EXPONENT


def sparse_seconds(n_nodes: int, searches: bool) -> float:
    """For one slice, whose λ is searched for or is given."""
    factorisations = _FACTORISATIONS_TO_SEARCH if searches else _FACTORISATIONS_TO_FIT
    return factorisation_seconds(n_nodes) * factorisations


def decomposition_seconds(n_obs: int, n_nodes: int) -> float:
    """To build the dense matrix, with one solve for each column, and to find its eigenvectors."""
    size = decomposed_size(n_obs, n_nodes)
    building = factorisation_seconds(n_nodes) * (1 + size / SOLVES_PER_FACTORISATION)
    rate = _OBSERVATION_SPACE_SECONDS if size == n_obs else _NODE_SPACE_SECONDS
    return building + rate * size**3


def prefers_spectral(n_obs: int, n_nodes: int, n_slices: int, searches: bool) -> bool:
    """For `n_slices` slices with the same sites, whose λ is searched for or is given."""
    size = decomposed_size(n_obs, n_nodes)
    if size > _MAX_DECOMPOSED or size * n_nodes > _MAX_ENTRIES:
        return False
    return decomposition_seconds(n_obs, n_nodes) < n_slices * sparse_seconds(n_nodes, searches)


def prefers_spectral_alone(n_obs: int, n_nodes: int, light: bool) -> bool:
    """For one slice whose λ is searched for."""
    if not light:
        return prefers_spectral(n_obs, n_nodes, 1, True)
    # A light trace takes as many solves as the dense matrix does, so only the rest counts.
    eigenvectors = _OBSERVATION_SPACE_SECONDS * decomposed_size(n_obs, n_nodes) ** 3
    return eigenvectors < _LIGHT_SLOWDOWN * sparse_seconds(n_nodes, True)


def prefers_gaps(n_gaps: int, n_obs: int, n_nodes: int, searches: bool) -> bool:
    """Whether a slice should borrow the decomposition of all `n_obs` sites."""
    if n_gaps > min(_MAX_GAPS, n_obs / 2):
        return False
    borrowing = _GAP_PAIR_SECONDS * n_gaps**2 * decomposed_size(n_obs, n_nodes)
    return borrowing < sparse_seconds(n_nodes, searches)
