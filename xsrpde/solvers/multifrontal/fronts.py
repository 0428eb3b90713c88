"""The analysis: from a pattern to the tree of fronts. It is done on nodes, and not on unknowns."""

from typing import NamedTuple

import numpy as np

from xsrpde.arrays import Array, Sparse
from xsrpde.caching import compiled

# What a front of its own costs, in units of one multiplication of two nodes' blocks.
_FRONT_COST = 3_000  # of the calls, however small it is
_UPDATE_COST = 4  # of passing on each pair of its border's nodes


class Fronts(NamedTuple):
    """Children come before their parents, and the fronts of a subtree are consecutive.

    The unknowns are renumbered front by front. In a front, the first unknowns of all its nodes come
    before the second ones. Front f has the part `x_start[f]` to `x_start[f + 1]` of each list x.
    """

    parent: Array  # or -1
    first_child: Array  # or -1
    next_sibling: Array  # or -1
    pivot_start: Array
    n_negative: Array  # of the pivots; they come first
    border_start: Array
    border: Array  # unknowns
    in_parent: Array  # the row of the parent's front that each of those is
    panel_start: Array
    entry_start: Array
    entry: Array  # nonzeros of the pattern, with one of each symmetric pair
    in_panel: Array  # (entry, unknown, unknown): where each value of that block goes


def analysed(pattern: Sparse, per_node: int) -> tuple[Fronts, Array]:
    """The fronts of a symmetric pattern, and the caller's number for each renumbered unknown."""
    starts = pattern.indptr.astype(np.int64)
    neighbours = pattern.indices.astype(np.int32)
    node_parent, n_below = _elimination_tree(starts, neighbours)
    front, top_nodes = _merged(node_parent, n_below)

    order = np.argsort(front, kind="stable")
    n_pivots = np.bincount(front)
    n_border = n_below[top_nodes]
    node_start = _starts(n_pivots)
    above = node_parent[top_nodes]
    parent = np.where(above >= 0, front[above], -1)
    first_child, next_sibling = _children(parent)

    in_front = np.arange(len(order)) - node_start[front[order]]
    first_unknown = per_node * node_start[front[order]] + in_front
    unknowns = np.empty((len(order), per_node), np.int32)
    unknowns[order] = first_unknown[:, None] + np.outer(n_pivots[front[order]], range(per_node))

    border_start = _starts(n_border)
    border_nodes = _borders(starts, neighbours, order, front, parent, border_start)
    entry, entry_start = _owned_entries(pattern, order, front)
    fronts = Fronts(
        parent=parent,
        first_child=first_child,
        next_sibling=next_sibling,
        pivot_start=per_node * node_start,
        n_negative=(per_node - 1) * n_pivots,
        border_start=per_node * border_start,
        border=unknowns[border_nodes].ravel(),
        in_parent=np.empty(per_node * len(border_nodes), np.int32),
        panel_start=_starts(per_node**2 * n_pivots * (n_pivots + n_border)),
        entry_start=entry_start,
        entry=entry,
        in_panel=np.empty((len(entry), per_node, per_node), np.int32),
    )
    row_of_entry = np.repeat(np.arange(len(order), dtype=np.int32), np.diff(starts))[entry]
    _find_places(fronts, unknowns, row_of_entry, neighbours[entry])

    original = np.empty(unknowns.size, np.int64)
    original[unknowns.ravel()] = np.arange(unknowns.size)
    return fronts, original


def _starts(sizes: Array) -> Array:
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])


def _children(parent: Array) -> tuple[Array, Array]:
    """Each front's first child, and the next child of its own parent."""
    children = np.flatnonzero(parent >= 0)
    children = children[np.argsort(parent[children], kind="stable")]
    is_first = np.diff(parent[children], prepend=-1) != 0
    first_child = np.full(len(parent), -1)
    first_child[parent[children[is_first]]] = children[is_first]
    next_sibling = np.full(len(parent), -1)
    next_sibling[children[:-1]] = np.where(is_first[1:], -1, children[1:])
    return first_child, next_sibling


def _owned_entries(pattern: Sparse, order: Array, front: Array) -> tuple[Array, Array]:
    """The nonzeros whose row is eliminated no later than their column, grouped by its front."""
    rank = np.empty(len(order), np.int32)
    rank[order] = np.arange(len(order))
    row_lengths = np.diff(pattern.indptr)
    owned = np.flatnonzero(np.repeat(rank, row_lengths) <= rank[pattern.indices])
    owner = np.repeat(front.astype(np.int32), row_lengths)[owned]
    return owned[np.argsort(owner, kind="stable")], _starts(np.bincount(owner))


@compiled()
def _elimination_tree(starts: Array, neighbours: Array) -> tuple[Array, Array]:
    """Each node's parent, and how many entries its column of the factor has below the diagonal.

    The parent is the first of those. A row of the factor has entries all along the paths up the
    tree from its entries in the matrix.
    """
    size = len(starts) - 1
    parent = np.full(size, -1, np.int64)
    last_visitor = np.full(size, -1, np.int64)
    n_below = np.full(size, 0, np.int64)
    for row in range(size):
        last_visitor[row] = row
        for at in range(starts[row], starts[row + 1]):
            column = np.int64(neighbours[at])
            while column < row and last_visitor[column] != row:
                if parent[column] < 0:
                    parent[column] = row
                last_visitor[column] = row
                n_below[column] += 1
                column = parent[column]
    return parent, n_below


@compiled()
def _merged(parent: Array, n_below: Array) -> tuple[Array, Array]:
    """Each node's front, and each front's last node.

    A front joins its parent if the zeros that this brings in cost less than a front of its own.
    """
    size = len(parent)
    n_pivots = np.full(size, 1, np.int64)
    joins = np.full(size, 0, np.int64)
    n_fronts_under = np.full(size, 0, np.int64)
    n_fronts = 0
    for node in range(size):
        above = parent[node]
        if above >= 0:
            height_apart = n_pivots[node] + n_below[node]
            height_joined = n_pivots[node] + n_pivots[above] + n_below[above]
            wasted = n_pivots[node] * (height_joined**2 - height_apart**2)
            joins[node] = wasted <= _FRONT_COST + _UPDATE_COST * n_below[node] ** 2
        if joins[node]:
            n_pivots[above] += n_pivots[node]
        else:
            n_fronts_under[node] += 1
            n_fronts += 1
        if above >= 0:
            n_fronts_under[above] += n_fronts_under[node]

    # From the roots down, each subtree takes the highest numbers that its parent has left.
    front = np.full(size, -1, np.int64)
    top_nodes = np.full(n_fronts, -1, np.int64)
    highest_left = np.full(size + 1, n_fronts - 1, np.int64)  # the roots use the last place
    for node in range(size - 1, -1, -1):
        above = parent[node]
        highest_left[node] = highest_left[above]
        highest_left[above] -= n_fronts_under[node]
        if joins[node]:
            front[node] = front[above]
        else:
            front[node] = highest_left[node]
            top_nodes[front[node]] = node
            highest_left[node] -= 1
    return front, top_nodes


@compiled()
def _borders(
    starts: Array, neighbours: Array, order: Array, front: Array, parent: Array, border_start: Array
) -> Array:
    """The nodes of each front's border, in the order of their elimination."""
    border = np.full(border_start[-1], -1, np.int64)
    n_found = np.full(len(parent), 0, np.int64)
    last_visitor = np.full(len(parent), -1, np.int64)
    for node in order:
        for at in range(starts[node], starts[node + 1]):
            below = front[neighbours[at]]
            while below < front[node] and last_visitor[below] != node:
                last_visitor[below] = node
                border[border_start[below] + n_found[below]] = node
                n_found[below] += 1
                below = parent[below]
    return border


@compiled()
def _find_places(fronts: Fronts, unknowns: Array, rows: Array, columns: Array) -> None:
    """Fill in `in_parent` and `in_panel`. `rows` and `columns` are the nodes of each entry."""
    per_node = unknowns.shape[1]
    place = np.full(unknowns.size, -1, np.int64)  # each unknown's row in the present front
    for front in range(len(fronts.parent)):
        width, n_border = sizes(fronts, front)
        for index in range(width):
            place[fronts.pivot_start[front] + index] = index
        for index in range(n_border):
            place[fronts.border[fronts.border_start[front] + index]] = width + index

        child = fronts.first_child[front]
        while child >= 0:
            for at in range(fronts.border_start[child], fronts.border_start[child + 1]):
                fronts.in_parent[at] = place[fronts.border[at]]
            child = fronts.next_sibling[child]

        for at in range(fronts.entry_start[front], fronts.entry_start[front + 1]):
            for first in range(per_node):
                for second in range(per_node):
                    row = place[unknowns[rows[at], first]]
                    column = place[unknowns[columns[at], second]]
                    fronts.in_panel[at, first, second] = lower_index(row, column, width + n_border)


@compiled(inline="always")
def sizes(fronts: Fronts, front: int) -> tuple[int, int]:
    """How many unknowns a front has as pivots, and on its border."""
    width = fronts.pivot_start[front + 1] - fronts.pivot_start[front]
    n_border = fronts.border_start[front + 1] - fronts.border_start[front]
    return width, n_border


@compiled()
def lower_index(row: int, column: int, height: int) -> int:
    """Where an entry of a symmetric matrix is, if only its lower triangle is filled."""
    return max(row, column) + min(row, column) * height
