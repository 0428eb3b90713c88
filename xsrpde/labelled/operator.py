"""A user's `PDE` as one value for each triangle, or for each node of the mesh's edge."""

import os
from typing import Any

import numpy as np
import xarray as xr

from xsrpde.arrays import Array, transposed
from xsrpde.fem.assembly import Coefficients, peclet_numbers
from xsrpde.geometry.surface import wrap
from xsrpde.labelled.crs import differ, surface_of, transform
from xsrpde.labelled.mesh import Mesh, triangulation_of
from xsrpde.labelled.rasters import read_raster
from xsrpde.messages import listing, warn
from xsrpde.options import PDE

_SHAPES = {"diffusion": ((), (2, 2)), "advection": ((2,),)}


def estimated(operator: Any) -> list[str]:
    """The coefficients that are to be learnt."""
    if operator is not None and not isinstance(operator, PDE):
        raise TypeError(f"operator must be an xsrpde.PDE, not a {type(operator).__name__}.")
    return [
        name for name in ("diffusion", "reaction") if isinstance(getattr(operator, name, None), str)
    ]


def read_operator(operator: PDE | None, mesh: Mesh) -> Coefficients:
    learnt, core = estimated(operator), triangulation_of(mesh)
    if operator is None:
        return Coefficients()
    centres = core.surface.coordinates(core.centroids)
    if core.surface.curved:  # functions see the longitudes that the mesh has
        centres[:, 0] = wrap(centres[:, 0], core.nodes[core.triangles[:, 0], 0] - 180)
    found: dict[str, Array] = {}
    for name in ("diffusion", "advection", "reaction", "forcing"):
        if name not in learnt and getattr(operator, name) is not None:
            values = _evaluate(getattr(operator, name), name, mesh, centres)
            _check_finite(values, name, centres)
            if name == "diffusion":
                found[name] = _tensor(values, centres)
            elif values.any():
                found[name] = values
    if "reaction" in found:
        _refuse(
            found["reaction"] < 0, "reaction is negative", "It must be zero or positive.", centres
        )
    if operator.dirichlet is not None:
        found["dirichlet"] = _dirichlet(operator.dirichlet, mesh)
    coefficients = Coefficients(**found)
    if (peclet := peclet_numbers(core, coefficients).max()) > 1:
        warn(
            f"The advection is too strong for this mesh (Péclet number up to {peclet:.3g}), so diffusion was added "
            "along the flow to keep the field stable. To avoid that, use a finer resolution or more diffusion."
        )
    return coefficients


def _is_raster(value: Any) -> bool:
    return isinstance(value, xr.Dataset | str | os.PathLike) or (
        isinstance(value, xr.DataArray) and value.ndim > 1 and value.size > 4
    )


def _evaluate(value: Any, name: str, mesh: Mesh, xy: Array) -> Array:
    """The coefficient at the points, along the first axis."""
    values, source = _components(value, name, mesh, xy)
    shapes = _SHAPES.get(name, ((),))
    if values.shape[1:] not in shapes:
        wanted = " or ".join(
            {(): "one number", (2,): "two components", (2, 2): "a 2 x 2 tensor"}[s] for s in shapes
        )
        raise ValueError(
            f"{name} must have {wanted} at each place, but has the shape {values.shape[1:]}."
        )
    if values.ndim == 1 or not differ(source, mesh.crs):
        return values
    turn = _rotation(xy, source, mesh)
    return (
        (turn @ values[..., None])[..., 0] if values.ndim == 2 else turn @ values @ transposed(turn)
    )


def _components(value: Any, name: str, mesh: Mesh, xy: Array) -> tuple[Array, Any]:
    """The values, and the CRS along whose axes their components lie."""
    if _is_raster(value):
        raster = read_raster(value, name, mesh, categorical=False)
        if set(raster.slices.values()) - {1, 2}:
            raise ValueError(
                f"The raster of {name} varies along {listing(raster.slices)}. Select from it or average it."
            )
        values = raster.grid.sample(raster.column.values.values, xy, mesh.crs)
        return np.moveaxis(
            values.reshape(*(n for n in values.shape[:-1] if n > 1), -1), -1, 0
        ), raster.grid.crs
    if callable(value):
        value = value(xy[:, 0].copy(), xy[:, 1].copy())
    if isinstance(value, tuple | list) and len(value) <= 2:
        parts, sources = zip(*(_components(part, name, mesh, xy) for part in value))
        if len({part.shape for part in parts}) > 1:
            raise ValueError(f"The components of {name} have different shapes.")
        return np.stack(parts, axis=1), next(
            (source for source in sources if source is not None), None
        )
    try:
        values = np.asarray(value, float)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must be a constant, a function of (x, y) or a raster, not {value!r}."
        ) from None
    if values.ndim and len(values) == len(xy) and len(xy) > 2:
        return values, None
    if values.ndim > 1 and values.shape[-1] == len(xy) and len(xy) > 2:
        return np.moveaxis(values, -1, 0), None
    return np.broadcast_to(values, (len(xy), *values.shape)).copy(), None


def _rotation(xy: Array, source: Any, mesh: Mesh) -> Array:
    """Matrices that turn components along a raster's axes into those along the mesh's."""
    there = transform(xy, mesh.crs, source)
    step = 1e-5 if surface_of(source).curved else 1.0
    up = transform(there + [0, step], source, mesh.crs) - transform(there, source, mesh.crs)
    if triangulation_of(mesh).surface.curved:
        up[:, 0] = wrap(up[:, 0]) * np.cos(np.radians(xy[:, 1]))
    up /= np.linalg.norm(up, axis=1, keepdims=True)
    return np.stack([up[:, ::-1] * [1, -1], up], axis=2)


def _refuse(bad: Array, fault: str, cure: str, xy: Array) -> None:
    if bad.any():
        x, y = xy[bad.argmax()]
        where = (
            ""
            if bad.all()
            else f" at {bad.sum():,} of {len(bad):,} places inside the domain, first near x={x:.6g}, y={y:.6g}"
        )
        raise ValueError(f"The {fault}{where}. {cure}")


def _check_finite(values: Array, name: str, xy: Array) -> None:
    cure = (
        "Fill the raster's holes (with fillna or interpolate_na), and make it cover the whole mesh."
    )
    _refuse(
        ~np.isfinite(values).reshape(len(values), -1).min(axis=1),
        f"{name} is missing or infinite",
        cure,
        xy,
    )


def _tensor(values: Array, xy: Array) -> Array:
    tensor = values[:, None, None] * np.eye(2) if values.ndim == 1 else values
    lopsided = np.abs(tensor[:, 0, 1] - tensor[:, 1, 0]) > 1e-8 * np.abs(tensor).max(axis=(1, 2))
    bad = lopsided | (np.linalg.eigvalsh(tensor)[:, 0] <= 0)
    _refuse(
        bad,
        "diffusion is not symmetric positive definite",
        "It needs Kxy = Kyx, Kxx > 0 and Kxx Kyy > Kxy².",
        xy,
    )
    return tensor


def _dirichlet(value: Any, mesh: Mesh) -> Array:
    shore, values = (
        np.unique(triangulation_of(mesh).boundary_edges),
        np.full(len(mesh.nodes), np.nan),
    )
    if len(shore):
        values[shore] = _evaluate(value, "dirichlet", mesh, mesh.nodes[shore])
    if np.isnan(values).all() or np.isinf(values).any():
        raise ValueError(
            "dirichlet is infinite, or NaN on the whole boundary. Give a finite value on part of it."
        )
    if not np.isnan(values).any():
        raise ValueError(
            "Every node of this mesh is on its edge, so dirichlet leaves nothing to fit. Refine it."
        )
    return values
