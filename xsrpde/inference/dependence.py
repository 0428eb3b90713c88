"""Distance covariance and Kendall's τ in O(n log n). Importing this module loads numba.

Both are sums over all pairs of points (a, b), with a from `first` and b from `second`. `first` is
sorted, so each point needs only a total over the earlier points whose b is lower.

A Fenwick tree over the ranks of b gives such totals. Its entry k holds a run of ranks that ends at
k, and is as long as k's lowest set bit. `k &= k - 1` steps down through the runs that make up the
first k ranks, and `k += k & -k` steps up through the runs that hold rank k.
"""

import numpy as np

from xsrpde.arrays import Array
from xsrpde.caching import compiled

# What the tree of `distance_covariance` adds up.
_COUNT = 0
_SUM_A = 1
_SUM_B = 2
_SUM_AB = 3


@compiled()
def _distance_sums(ordered: Array) -> Array:
    """`Σⱼ |aᵢ - aⱼ|` for sorted values."""
    n = len(ordered)
    rank = np.arange(1, n + 1)
    return (2 * rank - n) * ordered + ordered.sum() - 2 * np.cumsum(ordered)


@compiled()
def distance_covariance(first: Array, second: Array, order: Array) -> float:
    """`n V² / (mean|aᵢ - aⱼ| mean|bᵢ - bⱼ|)`. `order` sorts `second`.

    With `Aᵢⱼ = |aᵢ - aⱼ|` and B alike, `V² = mean(AᵢⱼBᵢⱼ) - 2 mean(AᵢⱼBᵢₖ) + mean(A) mean(B)`.
    """
    n = len(first)
    rank = np.empty(n, np.int32)
    rank[order] = np.arange(n)
    first_sums = _distance_sums(first)
    second_sums = np.empty(n)
    second_sums[order] = _distance_sums(second[order])

    tree = np.zeros((n + 1, 4))
    concordant = 0.0  # Σ (aᵢ - aⱼ)(bᵢ - bⱼ), over the pairs in which one point is lower in both
    for i in range(n):
        a = first[i]
        b = second[i]
        at = rank[i]
        while at > 0:
            concordant += (
                tree[at, _COUNT] * a * b
                - tree[at, _SUM_A] * b
                - tree[at, _SUM_B] * a
                + tree[at, _SUM_AB]
            )
            at &= at - 1
        at = rank[i] + 1
        while at <= n:
            tree[at, _COUNT] += 1.0
            tree[at, _SUM_A] += a
            tree[at, _SUM_B] += b
            tree[at, _SUM_AB] += a * b
            at += at & -at

    # The same sum over all pairs has a closed form, in which the discordant ones are negative.
    signed = n * (first * second).sum() - first.sum() * second.sum()
    absolute = 2 * concordant - signed
    paired = 2 * absolute / float(n) ** 2  # each pair counts in both orders
    crossed = (first_sums * second_sums).sum() / float(n) ** 3
    scale = first_sums.sum() * second_sums.sum() / float(n) ** 4
    if scale > 0:
        return n * (paired - 2 * crossed + scale) / scale
    return 0.0


@compiled()
def kendall(first: Array, second: Array, order: Array) -> float:
    """τ-b, `(concordant - discordant) / √(pairs untied in a · pairs untied in b)`.

    `order` sorts `second`.
    """
    n = len(first)
    # For each point, how many have a lower b, and how many have a lower or an equal one.
    n_lower = np.empty(n, np.int32)
    n_not_higher = np.empty(n, np.int32)
    start = 0
    for stop in range(1, n + 1):
        ties_end = stop == n or second[order[stop]] != second[order[start]]
        if ties_end:
            for tied in order[start:stop]:
                n_lower[tied] = start
                n_not_higher[tied] = stop
            start = stop

    tree = np.zeros(n + 1, np.int32)
    n_in_tree = 0
    score = 0.0
    untied_first = 0.0
    for i in range(n):
        # Only points with a strictly lower a enter the tree, so ties in a count for nothing.
        while first[n_in_tree] < first[i]:
            at = n_lower[n_in_tree] + 1
            while at <= n:
                tree[at] += 1
                at += at & -at
            n_in_tree += 1
        # Among them, lower - higher = lower + not higher - all.
        for at in (n_lower[i], n_not_higher[i]):
            while at > 0:
                score += tree[at]
                at &= at - 1
        score -= n_in_tree
        untied_first += n_in_tree

    untied_second = n_lower.astype(np.float64).sum()
    scale = untied_first * untied_second
    return score / np.sqrt(scale) if scale > 0 else 0.0
