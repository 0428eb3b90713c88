"""The multifrontal `Factorisation`: it holds the arrays, and runs the compiled loops on them."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from xsrpde.arrays import Array, Sparse, blocks
from xsrpde.solvers.multifrontal.elimination import eliminate
from xsrpde.solvers.multifrontal.fronts import analysed
from xsrpde.solvers.multifrontal.inversion import invert
from xsrpde.solvers.multifrontal.schedule import Schedule
from xsrpde.solvers.multifrontal.substitution import substitute, substitute_few
from xsrpde.threads import spare_threads

_SOLVE_BLOCK = 32  # right-hand sides at a time; more fall out of the cache
_FEW_SIDES = 4  # up to this many, plain loops are quicker than BLAS


class Tree:
    """All that follows from the pattern alone."""

    def __init__(self, pattern: Sparse, per_node: int) -> None:
        self.fronts, self.original = analysed(pattern, per_node)
        self.renumbered = np.argsort(self.original)
        self.longest_border = int(np.diff(self.fronts.border_start).max())
        self._schedules: dict[int, Schedule] = {}

        # Each nonzero is one of the fronts' entries, or the mirror image of one.
        numbered = pattern.astype(np.int32)
        numbered.data[:] = -1
        numbered.data[self.fronts.entry] = np.arange(len(self.fronts.entry))
        self.entry_of_nonzero = np.maximum(numbered.data, numbered.T.tocsr().data)

    def schedule(self) -> Schedule:
        """For as many threads as may be used now."""
        n_threads = spare_threads()
        if n_threads not in self._schedules:
            self._schedules[n_threads] = Schedule(self.fronts, n_threads)
        return self._schedules[n_threads]


class Multifrontal:
    """It holds plain arrays, so any thread may use it or free it, and it can be pickled."""

    def __init__(self, tree: Tree, values: Array) -> None:
        self._tree = tree
        self._panels = np.empty(tree.fronts.panel_start[-1])
        pivots = np.empty(len(tree.original))
        schedule = tree.schedule()
        updates = np.empty(schedule.size)
        schedule.upwards(
            partial(eliminate, tree.fronts, values, self._panels, pivots, updates, schedule.slots)
        )
        self.pivots = pivots[tree.renumbered]

    def solve(self, right: Array) -> Array:
        tree = self._tree
        columns = right.reshape(len(right), -1)
        if columns.shape[1] <= _FEW_SIDES:
            sides = np.ascontiguousarray(columns.T.take(tree.original, axis=1), float)
            substitute_few(tree.fronts, self._panels, sides, np.empty(len(right)))
            return sides.T.take(tree.renumbered, axis=0).reshape(right.shape)

        solution = np.empty(columns.shape)

        def solve_block(block: slice) -> None:
            sides = np.ascontiguousarray(columns[tree.original, block], float)
            scratch = np.empty((tree.longest_border, sides.shape[1]))
            substitute(tree.fronts, self._panels, sides, scratch)
            solution[tree.original, block] = sides

        parts = list(blocks(columns.shape[1], _SOLVE_BLOCK))
        n_threads = min(tree.schedule().n_threads, len(parts))
        if n_threads > 1:
            with ThreadPoolExecutor(n_threads) as pool:
                list(pool.map(solve_block, parts))
        else:
            for part in parts:
                solve_block(part)
        return solution.reshape(right.shape)

    def inverse(self) -> Array:
        fronts = self._tree.fronts
        schedule = self._tree.schedule()
        found = np.empty(len(fronts.entry))
        borders = np.empty(schedule.size)

        def work(start: int, stop: int) -> None:
            scratch = np.empty((2, np.diff(fronts.panel_start[start : stop + 1]).max()))
            invert(fronts, self._panels, found, borders, schedule.slots, scratch, start, stop)

        schedule.downwards(work)
        return found[self._tree.entry_of_nonzero]
