"""Whether a target's places reach the domain of a fit, found without visiting every cell."""

from collections.abc import Iterator

import numpy as np

from xsrpde.arrays import Array, blocks
from xsrpde.geometry.surface import wrap
from xsrpde.labelled.coordinates import Sites
from xsrpde.labelled.crs import check_adoption, extent, surface_of, transform
from xsrpde.labelled.mesh import Mesh, region_of, triangulation_of
from xsrpde.messages import warn

_FAR = 3.0  # sizes of the domain; a target with no CRS that is further off is in another one
_LINES = (30, 1000)  # of a grid, along each axis: in a first look, and in a closer one
_FIRST_LOOK = 1000  # points
_BLOCK = 250_000  # points


def check_reach(sites: Sites, mesh: Mesh) -> None:
    """If only one side has a CRS, the other's numbers must look as if they were in it."""
    domain = region_of(mesh).polygon.bounds
    if sites.crs is None:
        check_adoption(sites.bounds, "target", domain, mesh.crs, "fit")
    elif mesh.crs is None:
        check_adoption(domain, "fit", sites.bounds, sites.crs, "target")

    only_one_has_crs = (sites.crs is None) != (mesh.crs is None)
    if not only_one_has_crs or triangulation_of(mesh).surface.curved:
        return
    # Each corner is an (x, y): south-west for low, and north-east for high.
    target_low, target_high = np.reshape(sites.adopting(mesh.crs).bounds, (2, 2))
    domain_low, domain_high = np.reshape(domain, (2, 2))
    gap = np.maximum(target_low - domain_high, domain_low - target_high).max()
    domain_size = (domain_high - domain_low).max()
    if gap > _FAR * domain_size:
        raise ValueError(
            "The target is far from the domain, and only one of them has a CRS. "
            f"The target spans {extent(sites.bounds, sites.crs)}; "
            f"the domain spans {extent(domain, mesh.crs)}. Give both a CRS."
        )


def warn_if_all_outside(sites: Sites, mesh: Mesh) -> None:
    """Not an error, because one tile of a large map may well miss the domain."""
    region = region_of(mesh)
    for xy in _samples(sites, mesh):
        if region.covers(transform(xy, sites.crs, mesh.crs)).any():
            return
    warn(
        "No point of the target is inside the domain, so every value is NaN. "
        f"The target spans {extent(sites.bounds, sites.crs)}; "
        f"the domain spans {extent(region.polygon.bounds, mesh.crs)}. "
        "Check the CRS, the units and the order of x and y."
    )


def _samples(sites: Sites, mesh: Mesh) -> Iterator[Array]:
    """Ever more of the places. Only a large grid of two axes is not gone through whole."""
    if not sites.is_rectilinear:
        xy = sites.xy()
        yield xy[:: max(1, len(xy) // _FIRST_LOOK)]
        for rows in blocks(len(xy), _BLOCK):
            yield xy[rows]
        return

    x, y = (np.sort(axis[np.isfinite(axis)]) for axis in (sites.x.values, sites.y.values))
    for count in _LINES:
        columns, rows_of_grid = np.meshgrid(_spread(x, count), _spread(y, count))
        yield np.column_stack([columns.ravel(), rows_of_grid.ravel()])

    # A small domain may lie between those lines, so try the cells at its nodes.
    node_x, node_y = transform(mesh.nodes, mesh.crs, sites.crs).T
    if surface_of(sites.crs).curved:
        node_x = wrap(node_x, x[0])
    yield np.column_stack([_next_above(x, node_x), _next_above(y, node_y)])


def _spread(axis: Array, count: int) -> Array:
    return axis[np.linspace(0, len(axis) - 1, min(count, len(axis))).round().astype(int)]


def _next_above(axis: Array, positions: Array) -> Array:
    return axis[np.minimum(np.searchsorted(axis, positions), len(axis) - 1)]
