"""How far a map goes beyond its data, judged at the nodes.

The covariates are known at the observations only, so each node takes their effect at the nearest.
"""

import numpy as np

from xsrpde.arrays import Array
from xsrpde.geometry.locate import Located, basis_matrix, graph_voronoi
from xsrpde.geometry.triangulation import Triangulation
from xsrpde.regression.families import Family
from xsrpde.regression.outliers import Sample

_FAR = 0.75  # of the data's range, beyond it
_FAR_FACTOR = 5.0  # times the largest rate, or odds
_FEW = 10  # observations show so little of the true range that they double both
_LARGE_PART = 0.05  # of the area
_DEEP = 0.005  # of the greatest value. A map that dips less below 0 is as good as 0


class NodeEffects:
    """Takes what the covariates add to the field from the sites to some nodes."""

    def __init__(self, mesh: Triangulation, located: Located, nodes: Array) -> None:
        self._basis = basis_matrix(mesh, located)
        sites = np.flatnonzero(located.triangle >= 0)
        corners = mesh.triangles[located.triangle[sites], located.barycentric[sites].argmax(axis=1)]
        site_at = np.full(len(mesh.nodes), -1)
        site_at[corners] = sites
        centres = np.flatnonzero(site_at >= 0)
        self._nearest = np.zeros(len(nodes), int)
        if len(centres):
            cells = graph_voronoi(mesh.graph, mesh.pieces, centres)[nodes]
            # A piece with no site has no field either, so any site will do for it.
            self._nearest = site_at[centres[np.minimum(cells, len(centres) - 1)]]

    def __call__(self, sample: Sample, fitted: Array, field: Array) -> Array:
        family = sample.family
        linear = fitted
        if family.reweights:
            linear = family.link(family.inside(sample.per_trial(fitted))) - sample.offset
        effects = linear - (self._basis @ field.T).T
        # A site that was not observed must not bring a covariate that the fit never saw.
        seen = np.where(np.isnan(sample.observed), np.nan, effects)
        least = np.fmin.reduce(seen, axis=1, keepdims=True)
        greatest = np.fmax.reduce(seen, axis=1, keepdims=True)
        return np.clip(effects, least, greatest).take(self._nearest, axis=1)


def extremes(linear: Array, areas: Array) -> dict[str, Array]:
    """Of maps on the link's scale: their ends, the nodes there, and the share that is below 0."""
    lowest = np.fmin.reduce(linear, axis=1)
    highest = np.fmax.reduce(linear, axis=1)
    negative = np.zeros(len(linear))
    dips = lowest < 0
    negative[dips] = ((linear[dips] < 0) @ areas) / (~np.isnan(linear[dips]) @ areas)
    return {
        "lowest": lowest,
        "highest": highest,
        "lowest_node": (linear == lowest[:, None]).argmax(axis=1),
        "highest_node": (linear == highest[:, None]).argmax(axis=1),
        "negative": negative,
    }


def excesses(
    family: Family, ends: tuple[Array, Array], data_range: tuple[Array, Array], count: Array
) -> tuple[Array, Array]:
    """How far maps go below and above their data. More than 1 is far.

    The maps' ends are on the link's scale, and those of the data on the response's.
    """
    lowest, highest = ends
    least, greatest = data_range
    far = np.log(_FAR_FACTOR) if family.reweights else _FAR * (greatest - least)
    allowed = far * (1 + _FEW / count)
    below = (family.link(least) - lowest) / allowed
    above = (highest - family.link(greatest)) / allowed
    if family.reweights and not family.has_trials:  # a rate near 0 is near any small rate
        below = np.zeros_like(below)
    # Data that are all the same have no range to leave.
    has_range = greatest > least
    return np.where(has_range, np.fmax(below, 0), 0), np.where(has_range, np.fmax(above, 0), 0)


def wrongly_negative(negative: Array, lowest: Array, least: Array, greatest: Array) -> Array:
    """Whether a large part of each map is below 0, although none of its data is."""
    return (least >= 0) & (negative >= _LARGE_PART) & (lowest < -_DEEP * greatest)
