"""Sign-flips of whole blocks, which keep the correlation of neighbouring scores, over random partitions."""

import numpy as np

from xsrpde.arrays import Array, blocks, summed_by
from xsrpde.geometry.locate import graph_voronoi
from xsrpde.inference.hypothesis import Hypothesis
from xsrpde.inference.sign_flip import SignFlips, flipped_sums
from xsrpde.regression.fitted_slice import FittedSlice

_FLIPS_PER_PARTITION = 125
_PROBES = 16
_BAND = 0.05  # an entry of the smoother counts if it is this share of its row's largest
_AUTOMATIC = (20, 2_000)


def automatic_blocks(fit: FittedSlice) -> int:
    """The observations over the smoother's mean bandwidth, which a few of its rows show."""
    n_obs = fit.problem.n_obs
    impulses = np.zeros((n_obs, min(_PROBES, n_obs)))
    impulses[
        np.linspace(0, n_obs - 1, impulses.shape[1]).astype(int), np.arange(impulses.shape[1])
    ] = 1
    rows = np.abs(impulses - fit.residuals(impulses))
    return int(np.clip(n_obs / (rows >= _BAND * rows.max(axis=0)).sum(axis=0).mean(), *_AUTOMATIC))


class BlockSignFlips(SignFlips):
    def __init__(
        self,
        terms: Array,
        estimate: Array,
        hypothesis: Hypothesis,
        fit: FittedSlice,
        n_blocks: int | None,
    ) -> None:
        super().__init__(terms, estimate, hypothesis)
        mesh, problem = fit.space.mesh, fit.problem
        corner = problem.placement.nearest_node[problem.rows]
        self._graph, self._pieces = mesh.graph, mesh.pieces
        self._nodes, node_of = np.unique(corner, return_inverse=True)
        self.n_blocks = min(n_blocks or automatic_blocks(fit), len(self._nodes))
        self.terms = summed_by(node_of, terms)  # observations at one node are always in one block

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        draws = []
        for part in blocks(size, _FLIPS_PER_PARTITION):
            centres = rng.choice(self._nodes, self.n_blocks, replace=False)
            cell = graph_voronoi(self._graph, self._pieces, centres)[self._nodes]
            draws.append(flipped_sums(summed_by(cell, self.terms), rng, part.stop - part.start))
        return np.concatenate(draws)

    def finish(self, draws: Array) -> dict[str, Array]:
        return {**super().finish(draws), "n_blocks": np.array(self.n_blocks)}
