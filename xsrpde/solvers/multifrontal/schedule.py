"""Sharing the fronts among threads, and giving each update its place in one workspace.

A job is a whole subtree, or one of the few large fronts above the subtrees. Every front does the
same arithmetic in the same order on any number of threads, so the results are the same to the bit.
"""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeAlias

import numpy as np

from xsrpde.arrays import Array
from xsrpde.caching import compiled
from xsrpde.solvers.multifrontal.fronts import Fronts

#: Does the fronts from the first number up to, but not including, the second.
Work: TypeAlias = Callable[[int, int], None]

_JOBS_PER_THREAD = 3  # subtrees, at least, so that the threads end at about the same time
_SMALLEST_JOB = 2e7  # multiplications; less is not worth a thread's start
_FRONT_COST = 5e4  # in multiplications, beside its own


class Schedule:
    def __init__(self, fronts: Fronts, n_threads: int) -> None:
        parent = fronts.parent
        width = np.diff(fronts.pivot_start)
        n_border = np.diff(fronts.border_start)
        own_cost = _FRONT_COST + width * (n_border**2 + n_border * width + width**2 / 3)
        first_under = _first_under(parent)
        running = np.r_[0, np.cumsum(own_cost)]
        cost = running[1:] - running[first_under]  # of each subtree

        largest_job = max(running[-1] / (_JOBS_PER_THREAD * n_threads), _SMALLEST_JOB)
        #: Threads that have something to do.
        self.n_threads = n_threads if running[-1] > largest_job else 1
        alone = (cost > largest_job) & (self.n_threads > 1)
        ends_job = (parent < 0) | alone[parent]
        # The dearest subtrees go first. The fronts above follow, the lowest of them first.
        last = np.flatnonzero(ends_job)
        last = last[np.argsort(np.where(alone[last], cost[last], -cost[last]), kind="stable")]
        first = np.where(alone[last], last, first_under[last])
        self._jobs = list(zip(first.tolist(), last.tolist(), parent[last].tolist(), strict=True))

        #: Where each front's update starts in a workspace of `size` values.
        self.slots, self.size = _slots(parent, n_border**2, ends_job, first_under, alone)
        self._n_fronts = len(parent)

    def upwards(self, work: Work) -> None:
        """Children before their parents."""
        if self.n_threads == 1:
            return work(0, self._n_fronts)
        of_children: dict[int, list[Future[None]]] = {}
        with ThreadPoolExecutor(self.n_threads) as pool:
            for first, last, parent in self._jobs:
                job = pool.submit(_after, of_children.pop(last, []), work, first, last + 1)
                of_children.setdefault(parent, []).append(job)
        for root in of_children[-1]:
            root.result()

    def downwards(self, work: Work) -> None:
        """Parents before their children. `work` must go through its own fronts backwards."""
        if self.n_threads == 1:
            return work(0, self._n_fronts)
        parents = {parent for _, _, parent in self._jobs}
        upper = [job for job in reversed(self._jobs) if job[1] in parents]
        lower = [job for job in self._jobs if job[1] not in parents]
        started: dict[int, Future[None]] = {}
        with ThreadPoolExecutor(self.n_threads) as pool:
            for first, last, parent in upper + lower:
                earlier = [started[parent]] if parent >= 0 else []
                started[last] = pool.submit(_after, earlier, work, first, last + 1)
        for job in started.values():
            job.result()


def _after(earlier: list[Future[None]], work: Work, start: int, stop: int) -> None:
    """The pool starts its jobs in order, so those that are waited for are already running."""
    for job in earlier:
        job.result()
    work(start, stop)


@compiled()
def _first_under(parent: Array) -> Array:
    """The first front of each one's subtree."""
    first = np.full(len(parent), len(parent), np.int64)
    for front in range(len(parent)):
        first[front] = min(first[front], front)
        if parent[front] >= 0:
            first[parent[front]] = min(first[parent[front]], first[front])
    return first


@compiled()
def _slots(
    parent: Array, sizes: Array, ends_job: Array, first_under: Array, alone: Array
) -> tuple[Array, int]:
    """Each job keeps its updates on two stacks, which grow from the two ends of its own space.

    A front's update goes on one stack while its children's are read from the other, so none is ever
    copied. The update that a job leaves behind has a place of its own.
    """
    n_fronts = len(parent)
    stack = np.full(n_fronts, 0, np.int64)
    for front in range(n_fronts - 1, -1, -1):
        if not ends_job[front]:
            stack[front] = 1 - stack[parent[front]]

    slots = np.full(n_fronts, 0, np.int64)
    of_children = np.full(n_fronts, 0, np.int64)
    heights = np.full(2, 0, np.int64)
    taken = 0
    most = 0
    for front in range(n_fronts):
        own = stack[front]
        if not ends_job[front]:
            slots[front] = heights[own]
            heights[own] += sizes[front]
            of_children[parent[front]] += sizes[front]
            most = max(most, heights[0] + heights[1])
        heights[1 - own] -= of_children[front]
        if ends_job[front]:
            for inner in range(front if alone[front] else first_under[front], front):
                from_far_end = most - slots[inner] - sizes[inner]
                slots[inner] = taken + (from_far_end if stack[inner] else slots[inner])
            slots[front] = taken + most
            taken += most + sizes[front]
            most = 0
    return slots, taken
