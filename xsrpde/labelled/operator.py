"""A user's `PDE` as one value for each triangle, or for each node of the mesh's edge.

The penalty is `∫ (Lf - u)²`, with `Lf = -div(K∇f) + b·∇f + cf`. K is the diffusion, a 2 x 2 tensor;
b is the advection, a vector; c is the reaction; and u is the forcing. Each may be given as a
constant, a function of (x, y) or a raster, and is read at the centres of the triangles.
"""

import os
from collections.abc import Sequence
from typing import Any, TypeGuard

import numpy as np
import pyproj
import xarray as xr

from xsrpde.aliases import OperatorPart, RasterLike
from xsrpde.arrays import Array, finite_rows, transposed
from xsrpde.fem.assembly import Coefficients, peclet_numbers
from xsrpde.geometry.surface import wrap
from xsrpde.geometry.triangulation import Triangulation
from xsrpde.labelled.crs import differ, surface_of, transform
from xsrpde.labelled.mesh import Mesh, triangulation_of
from xsrpde.labelled.rasters import read_raster
from xsrpde.messages import listing, warn
from xsrpde.options import PDE
from xsrpde.regression.shapes import AUTO

_ON_TRIANGLES = ("diffusion", "advection", "reaction", "forcing")
_ESTIMABLE = ("diffusion", "reaction")

# The shapes that a coefficient may have at one place. Those that are not listed are scalars.
_SCALAR = ()
_VECTOR = (2,)
_TENSOR = (2, 2)
_SHAPES = {"diffusion": (_SCALAR, _TENSOR), "advection": (_VECTOR,)}
_SHAPE_NAMES = {_SCALAR: "one number", _VECTOR: "two components", _TENSOR: "a 2 x 2 tensor"}

_ASYMMETRY = 1e-8  # of a tensor's largest entry; less than this is rounding
_STEP_IN_DEGREES = 1e-5  # about a metre


def estimated(operator: PDE | str | None) -> list[str]:
    """The coefficients that are to be learnt."""
    if operator is None:
        return []
    if isinstance(operator, str) and operator == "auto":
        return list(AUTO)
    if not isinstance(operator, PDE):
        given = repr(operator) if isinstance(operator, str) else f"a {type(operator).__name__}"
        raise TypeError(f"operator must be an xsrpde.PDE or 'auto', not {given}.")
    # `PDE` allows no text for these but "estimate".
    return [name for name in _ESTIMABLE if isinstance(getattr(operator, name), str)]


def read_operator(operator: PDE | str | None, mesh: Mesh) -> Coefficients:
    """The coefficients that are given. One that is zero everywhere is left at its default."""
    if not isinstance(operator, PDE):
        return Coefficients()
    learnt = estimated(operator)
    triangulation = triangulation_of(mesh)
    centres = _centres(triangulation)

    found: dict[str, Any] = {}
    for name in _ON_TRIANGLES:
        given = getattr(operator, name)
        if given is None or name in learnt:
            continue
        values = _evaluate(given, name, mesh, centres)
        _check_finite(values, name, centres)
        if name == "diffusion":
            found[name] = _diffusion_tensor(values, centres)
        elif values.any():
            found[name] = values
    if "reaction" in found:
        negative = found["reaction"] < 0
        _refuse(negative, "reaction is negative", "It must be zero or positive.", centres)
    if operator.dirichlet is not None:
        found["dirichlet"] = _dirichlet(operator.dirichlet, mesh)

    coefficients = Coefficients(**found)
    _warn_of_strong_advection(triangulation, coefficients)
    return coefficients


def _centres(triangulation: Triangulation) -> Array:
    """The centre of each triangle, in the mesh's own coordinates."""
    centres = triangulation.surface.coordinates(triangulation.centroids)
    if triangulation.surface.curved:
        # A user's function must see the longitudes that the mesh has, such as 190 and not -170.
        corner_longitude = triangulation.nodes[triangulation.triangles[:, 0], 0]
        centres[:, 0] = wrap(centres[:, 0], corner_longitude - 180)
    return centres


def _warn_of_strong_advection(triangulation: Triangulation, coefficients: Coefficients) -> None:
    peclet = peclet_numbers(triangulation, coefficients).max()
    if peclet > 1:
        warn(
            f"The advection is too strong for this mesh (Péclet number up to {peclet:.3g}), so "
            "diffusion was added along the flow to keep the field stable. "
            "To avoid that, use a finer resolution or more diffusion."
        )


def _evaluate(value: OperatorPart, name: str, mesh: Mesh, xy: Array) -> Array:
    """The coefficient at the points, which are its first axis, in the mesh's own directions."""
    values, source = _components(value, name, mesh, xy)
    shape = values.shape[1:]
    if shape not in _SHAPES.get(name, (_SCALAR,)):
        raise ValueError(
            f"{name} must have {_wanted(name)} at each place, but has the shape {shape}."
        )
    if shape == _SCALAR or not differ(source, mesh.crs):
        return values

    # Under a rotation R, a vector b becomes Rb, and a tensor K becomes RKRᵀ.
    rotation = _rotation(xy, source, mesh)
    if shape == _VECTOR:
        return (rotation @ values[..., None])[..., 0]
    return rotation @ values @ transposed(rotation)


def _wanted(name: str) -> str:
    return " or ".join(_SHAPE_NAMES[shape] for shape in _SHAPES.get(name, (_SCALAR,)))


def _components(value: object, name: str, mesh: Mesh, xy: Array) -> tuple[Array, pyproj.CRS | None]:
    """The values, and the CRS along whose axes their components lie, if they are a raster's."""
    if _is_raster(value):
        return _sampled(value, name, mesh, xy)
    if callable(value):
        value = value(xy[:, 0].copy(), xy[:, 1].copy())  # copies, in case it writes to them
    if isinstance(value, tuple | list) and len(value) in (1, 2):
        return _stacked(value, name, mesh, xy)
    try:
        values = np.asarray(value, float)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must be a constant, a function of (x, y) or a raster, not {value!r}."
        ) from None
    if values.size == 0:
        raise ValueError(f"{name} is empty. Give it {_wanted(name)}, or leave it out.")
    return _at_each_point(values, len(xy)), None


def _is_raster(value: object) -> TypeGuard[RasterLike]:
    if isinstance(value, xr.DataArray):
        # A smaller one is a constant: a number, a vector or a 2 x 2 tensor.
        return value.ndim > 1 and value.size > 4
    return isinstance(value, xr.Dataset | str | os.PathLike)


def _sampled(
    source: RasterLike, name: str, mesh: Mesh, xy: Array
) -> tuple[Array, pyproj.CRS | None]:
    """A raster at the points. Its other dimensions of length 2 are the components."""
    raster = read_raster(source, name, mesh, categorical=False)
    if any(size not in (1, 2) for size in raster.slices.values()):
        raise ValueError(
            f"The raster of {name} varies along {listing(raster.slices)}. "
            "Select from it or average it."
        )
    values = raster.grid.sample(raster.column.values.values, xy, mesh.crs)
    component_shape = [size for size in values.shape[:-1] if size > 1]
    values = values.reshape(*component_shape, -1)
    return np.moveaxis(values, -1, 0), raster.grid.crs


def _stacked(
    parts: Sequence[object], name: str, mesh: Mesh, xy: Array
) -> tuple[Array, pyproj.CRS | None]:
    """The components of a vector or the rows of a tensor, each of which may be of any kind."""
    evaluated = [_components(part, name, mesh, xy) for part in parts]
    components, sources = zip(*evaluated, strict=True)
    if len({component.shape for component in components}) > 1:
        raise ValueError(f"The components of {name} have different shapes.")
    first_source = next((source for source in sources if source is not None), None)
    return np.stack(components, axis=1), first_source


def _at_each_point(values: Array, n_points: int) -> Array:
    """The values with the points along their first axis. A constant is repeated."""
    # With two points or fewer, an axis of that length could as well be the components.
    if n_points > 2 and values.ndim > 0:
        if values.shape[0] == n_points:
            return values
        if values.shape[-1] == n_points:
            return np.moveaxis(values, -1, 0)
    return np.broadcast_to(values, (n_points, *values.shape)).copy()


def _rotation(xy: Array, source: pyproj.CRS | None, mesh: Mesh) -> Array:
    """Matrices that turn components along a raster's axes into those along the mesh's.

    Their columns are the directions of the raster's x and y axes, as seen on the mesh. A short step
    along y gives the second, and the first is a quarter turn clockwise from it.
    """
    on_raster = transform(xy, mesh.crs, source)
    step = _STEP_IN_DEGREES if surface_of(source).curved else 1.0
    start = transform(on_raster, source, mesh.crs)
    end = transform(on_raster + [0, step], source, mesh.crs)
    y_direction = end - start
    if triangulation_of(mesh).surface.curved:
        # A degree of longitude is shorter than one of latitude, by the cosine of the latitude.
        y_direction[:, 0] = wrap(y_direction[:, 0]) * np.cos(np.radians(xy[:, 1]))
    y_direction /= np.linalg.norm(y_direction, axis=1, keepdims=True)
    x_direction = np.column_stack([y_direction[:, 1], -y_direction[:, 0]])
    return np.stack([x_direction, y_direction], axis=2)


def _refuse(bad: Array, fault: str, cure: str, xy: Array) -> None:
    """Raise if any place is `bad`, and say where unless all are."""
    if not bad.any():
        return
    if bad.all():
        raise ValueError(f"The {fault}. {cure}")
    x, y = xy[bad.argmax()]
    raise ValueError(
        f"The {fault} at {bad.sum():,} of {len(bad):,} places inside the domain, "
        f"first near x={x:.6g}, y={y:.6g}. {cure}"
    )


def _check_finite(values: Array, name: str, xy: Array) -> None:
    finite = finite_rows(values.reshape(len(values), -1))
    cure = (
        "Fill the raster's holes (with fillna or interpolate_na), and make it cover the whole mesh."
    )
    _refuse(~finite, f"{name} is missing or infinite", cure, xy)


def _diffusion_tensor(values: Array, xy: Array) -> Array:
    """K at each point. A number stands for that multiple of the identity."""
    tensor = values[:, None, None] * np.eye(2) if values.ndim == 1 else values
    asymmetry = np.abs(tensor[:, 0, 1] - tensor[:, 1, 0])
    largest_entry = np.abs(tensor).max(axis=(1, 2))
    smallest_eigenvalue = np.linalg.eigvalsh(tensor)[:, 0]
    bad = (asymmetry > _ASYMMETRY * largest_entry) | (smallest_eigenvalue <= 0)
    cure = "It needs Kxy = Kyx, Kxx > 0 and Kxx Kyy > Kxy²."
    _refuse(bad, "diffusion is not symmetric positive definite", cure, xy)
    return tensor


def _dirichlet(value: OperatorPart, mesh: Mesh) -> Array:
    """The field's value at each node, or NaN where it is free."""
    shore = np.unique(triangulation_of(mesh).boundary_edges)
    values = np.full(len(mesh.nodes), np.nan)
    if len(shore):  # the whole globe has none
        values[shore] = _evaluate(value, "dirichlet", mesh, mesh.nodes[shore])
    free = np.isnan(values)
    if free.all() or np.isinf(values).any():
        raise ValueError(
            "dirichlet is infinite, or NaN on the whole boundary. "
            "Give a finite value on part of it."
        )
    if not free.any():
        raise ValueError(
            "Every node of this mesh is on its edge, so dirichlet leaves nothing to fit. Refine it."
        )
    return values
