"""The shape of an operator that is learnt: its anisotropy, its range and its roughness.

With stiffness matrix G and mass matrix M, the two-scale penalty is `(G + κ₁²M) M⁻¹ (G + κ₂²M)`. In
the open plane its field has the covariance `[K₀(κ₁r) - K₀(κ₂r)] / 2π(κ₂² - κ₁²)`. The roughness is
κ₂/κ₁. At 1 the field is Matérn's of smoothness 1, and above that it is rougher at short distances.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
from scipy import special
from scipy.optimize import brentq

from xsrpde.arrays import Array
from xsrpde.caching import cached_property
from xsrpde.fem.assembly import Assembler, Coefficients
from xsrpde.geometry.triangulation import Triangulation
from xsrpde.regression.space import FieldSpace

#: For each part of the operator that can be estimated, the results that describe it.
OUTPUTS = {
    "diffusion": ("anisotropy_angle", "anisotropy_ratio"),
    "reaction": ("correlation_range",),
    "roughness": ("roughness",),
}
#: The parts that `operator="auto"` estimates.
AUTO = tuple(OUTPUTS)
#: Values for some of those results.
Shape = Mapping[str, float]

FIRST_RANGE = 1 / 3  # in extents of the mesh
_FIRST_ROUGHNESS = 5.0  # about the middle of those that are searched, in its logarithm
_NEARLY_ONE = 1.001  # the roughness that stands for 1, at which the covariance's formula is 0/0
_MATERN_RANGE = np.sqrt(8)  # times 1/κ
_AT_RANGE = _MATERN_RANGE * special.k1(_MATERN_RANGE)  # the correlation there: 0.14


def _correlation(scaled_distance: float, roughness: float) -> float:
    """At the distance `scaled_distance / κ₁`."""
    ratio = max(roughness, _NEARLY_ONE)
    return (special.k0(scaled_distance) - special.k0(ratio * scaled_distance)) / np.log(ratio)


def squared_scales(shape: Shape) -> tuple[float, float]:
    """κ₁² and κ₂², for a diffusion of determinant 1."""
    roughness = shape.get("roughness", 1.0)
    scaled_range = _MATERN_RANGE
    if roughness > 1:
        scaled_range = brentq(lambda at: _correlation(at, roughness) - _AT_RANGE, 0.1, 3.0)
    first = (scaled_range / shape["correlation_range"]) ** 2
    return first, first * roughness**2


def open_variance(shape: Shape) -> float:
    """In the open plane, of the field whose precision is the penalty itself."""
    first, _ = squared_scales(shape)
    # This is `log r / (r² - 1)` for the roughness r, with no 0/0 at 1.
    narrowing = 1 / (2 * special.exprel(2 * np.log(shape["roughness"])))
    return float(narrowing / (2 * np.pi * first))


def semivariance(shape: Shape, distance: float) -> float:
    """Of the field whose precision is the penalty itself."""
    first, _ = squared_scales(shape)
    ratio = max(shape["roughness"], _NEARLY_ONE)
    variance = np.log(ratio) / (2 * np.pi * first * (ratio**2 - 1))
    return variance * (1 - _correlation(np.sqrt(first) * distance, ratio))


def anisotropy(a: float, b: float) -> dict[str, float]:
    """Of `K = expm([[a, b], [b, -a]])`, which is valid and has determinant 1 for any a and b."""
    return {
        "anisotropy_angle": np.degrees(np.arctan2(b, a)) / 2 % 180,
        "anisotropy_ratio": np.exp(2 * np.hypot(a, b)),
    }


def diffusion_tensor(shape: Shape) -> Array:
    """K of determinant 1, which is `ratio` times as large along the angle as across it."""
    angle = np.radians(shape["anisotropy_angle"])
    axes = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    stretch = np.sqrt(shape["anisotropy_ratio"])
    return (axes * [stretch, 1 / stretch]) @ axes.T


def shaped(mesh: Triangulation, pde: Coefficients, shape: Shape) -> Coefficients:
    """The coefficients, with the parts that `shape` describes."""
    n_triangles = len(mesh.triangles)
    if "anisotropy_angle" in shape:
        pde = replace(pde, diffusion=np.broadcast_to(diffusion_tensor(shape), (n_triangles, 2, 2)))
    if "correlation_range" in shape:
        diffusivity = np.ones(n_triangles)
        if pde.diffusion is not None and "anisotropy_angle" not in shape:
            diffusivity = np.sqrt(np.linalg.det(pde.diffusion))
        first, second = squared_scales(shape)
        reaction = first * diffusivity
        pde = replace(pde, reaction=reaction, roughening=second - first, has_intercept=True)
    return pde


def first_shape(mesh: Triangulation, estimate: Collection[str]) -> dict[str, float]:
    """Where the search for the parts in `estimate` begins."""
    shape = {}
    if "reaction" in estimate:
        shape["correlation_range"] = FIRST_RANGE * mesh.extent
    if "roughness" in estimate:
        shape.update(anisotropy(0.0, 0.0), roughness=_FIRST_ROUGHNESS)
    return shape


def starting_space(
    mesh: Triangulation, pde: Coefficients, estimate: Collection[str], n_obs: int
) -> FieldSpace:
    """The space of the `first_shape`, for a job with `n_obs` in all."""
    space = FieldSpace(mesh, shaped(mesh, pde, first_shape(mesh, estimate)))
    return space if "roughness" in estimate else space.for_few(n_obs)


class Shapes:
    """Spaces that differ from `base` in shape alone, and so share its ordering and assembler."""

    def __init__(self, base: FieldSpace) -> None:
        self._base = base

    @cached_property
    def _assembler(self) -> Assembler:
        return Assembler(self._base.mesh)

    def __call__(self, shape: Shape) -> FieldSpace:
        base = self._base
        if not shape:
            return base
        pde = shaped(base.mesh, base.pde, shape)
        return FieldSpace(base.mesh, pde, base.order, self._assembler, base.blocks)


def with_shape(base: FieldSpace, shape: Shape) -> FieldSpace:
    return Shapes(base)(shape)
