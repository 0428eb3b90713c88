"""Distance covariance and Kendall's τ in O(n log n). Importing this module loads numba.

In both, `first` is sorted, and a Fenwick tree over the ranks of `second` holds the pairs seen so far.
"""

import numba
import numpy as np

from xsrpde.arrays import Array


@numba.njit(cache=True, nogil=True)
def _distance_sums(ordered: Array) -> Array:
    """`Σⱼ |aᵢ - aⱼ|` for sorted values."""
    return (
        (2 * np.arange(1, len(ordered) + 1) - len(ordered)) * ordered
        + ordered.sum()
        - 2 * np.cumsum(ordered)
    )


@numba.njit(cache=True, nogil=True)
def distance_covariance(first: Array, second: Array, order: Array) -> float:
    """`n V² / (mean|aᵢ - aⱼ| mean|bᵢ - bⱼ|)`. `order` sorts `second`."""
    n = len(first)
    rank, sums = np.empty(n, np.int32), np.empty(n)
    rank[order], sums[order] = np.arange(n), _distance_sums(second[order])
    tree, concordant = np.zeros((n + 1, 4)), 0.0
    for i in range(n):
        a, b = first[i], second[i]
        at = rank[i]
        while at > 0:  # earlier points that are lower in both
            concordant += tree[at, 0] * a * b - tree[at, 1] * b - tree[at, 2] * a + tree[at, 3]
            at &= at - 1
        at = rank[i] + 1
        while at <= n:
            tree[at, 0] += 1.0
            tree[at, 1] += a
            tree[at, 2] += b
            tree[at, 3] += a * b
            at += at & -at
    pairs = 2 * (2 * concordant - (n * (first * second).sum() - first.sum() * second.sum()))
    own = _distance_sums(first)
    scale = own.sum() * sums.sum() / float(n) ** 4
    return (
        n * (pairs / float(n) ** 2 - 2 * (own * sums).sum() / float(n) ** 3 + scale) / scale
        if scale > 0
        else 0.0
    )


@numba.njit(cache=True, nogil=True)
def kendall(first: Array, second: Array, order: Array) -> float:
    """τ-b. `order` sorts `second`."""
    n = len(first)
    low, high, start = np.empty(n, np.int32), np.empty(n, np.int32), 0
    for at in range(1, n + 1):  # each value's run of ties is at ranks low + 1 to high
        if at == n or second[order[at]] != second[order[start]]:
            for tied in order[start:at]:
                low[tied], high[tied] = start, at
            start = at
    tree, score, untied, seen = np.zeros(n + 1, np.int32), 0.0, 0.0, 0
    for i in range(n):
        while first[seen] < first[i]:
            at = low[seen] + 1
            while at <= n:
                tree[at] += 1
                at += at & -at
            seen += 1
        for at in (low[i], high[i]):
            while at > 0:
                score += tree[at]
                at &= at - 1
        score, untied = score - seen, untied + seen
    scale = untied * low.astype(np.float64).sum()
    return score / np.sqrt(scale) if scale > 0 else 0.0
