"""Sign-flips of whole blocks, which keep the correlation of neighbouring scores.

A block is the part of the mesh that is nearest, along its edges, to one of some random nodes. The
replicates are pooled over many such partitions, so that no single one decides the result.
"""

import numpy as np

from xsrpde.arrays import Array, blocks, summed_by
from xsrpde.geometry.locate import graph_voronoi
from xsrpde.inference.hypothesis import Hypothesis
from xsrpde.inference.sign_flip import SignFlips, flipped_sums
from xsrpde.regression.fitted_slice import FittedSlice

_FLIPS_PER_PARTITION = 125
_PROBES = 16  # rows of the smoother that are looked at
_BAND = 0.05  # an entry of the smoother counts if it is this share of its row's largest

# The range of the automatic number of blocks.
_FEWEST_BLOCKS = 20
_MOST_BLOCKS = 2_000


def automatic_blocks(fit: FittedSlice) -> int:
    """The observations over the smoother's mean bandwidth, which a few of its rows show."""
    n_obs = fit.problem.n_obs
    n_probes = min(_PROBES, n_obs)
    probed = np.linspace(0, n_obs - 1, n_probes).astype(int)
    impulses = np.zeros((n_obs, n_probes))
    impulses[probed, np.arange(n_probes)] = 1
    # The smoother is symmetric, so its fit to an impulse is that observation's row.
    influence = np.abs(impulses - fit.residuals(impulses))
    in_band = influence >= _BAND * influence.max(axis=0)
    bandwidth = in_band.sum(axis=0).mean()
    return int(np.clip(n_obs / bandwidth, _FEWEST_BLOCKS, _MOST_BLOCKS))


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
        self._graph = fit.space.mesh.graph
        self._pieces = fit.space.mesh.pieces
        nearest_node = fit.problem.placement.nearest_node[fit.problem.rows]
        self._nodes, node_of = np.unique(nearest_node, return_inverse=True)
        if not n_blocks:
            n_blocks = automatic_blocks(fit)
        self.n_blocks = min(n_blocks, len(self._nodes))
        self.facts["n_blocks"] = np.array(self.n_blocks)
        self.terms = summed_by(node_of, terms)  # observations at one node are always in one block

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        draws = []
        for part in blocks(size, _FLIPS_PER_PARTITION):
            centres = rng.choice(self._nodes, self.n_blocks, replace=False)
            block_of = graph_voronoi(self._graph, self._pieces, centres)[self._nodes]
            block_terms = summed_by(block_of, self.terms)
            draws.append(flipped_sums(block_terms, rng, part.stop - part.start))
        return np.concatenate(draws)
