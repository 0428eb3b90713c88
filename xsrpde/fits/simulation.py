"""`simulate`: whole maps, each as likely to be the true one as the others."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr
from scipy import special

from xsrpde.arrays import Array
from xsrpde.fits.draws import DRAW, SHARED_STREAM, Sampling, drawn_estimates, numbered, own_stream
from xsrpde.fits.maps import Evaluated, MapJob, PredictOptions, mapped
from xsrpde.fits.points import on_mesh
from xsrpde.fits.reopened import Fit
from xsrpde.fits.results import quantity_attrs
from xsrpde.fits.site_offsets import SiteOffsets
from xsrpde.labelled.mesh import Mesh
from xsrpde.labelled.targets import Target
from xsrpde.limits import POINT_BLOCK
from xsrpde.parallel.slices import Output, Plan, Variables, map_slices
from xsrpde.regression.draws import uniforms
from xsrpde.regression.families import Family
from xsrpde.regression.outcomes import outcome_of

_OF_OFFSETS = np.zeros(1)  # a further counter, which keeps their numbers apart from the noise's


@dataclass(frozen=True)
class SimulateOptions:
    """As the accessor's `simulate` describes them."""

    where: PredictOptions
    sampling: Sampling


def simulate(
    fit: Fit,
    target: Target,
    options: SimulateOptions,
    drawn: Callable[[bool], Variables] | None = None,
) -> xr.Dataset:
    """`drawn(lazy)` stands in for `drawn_estimates`, for a model whose slices share a field."""
    drawn = drawn or partial(
        drawn_estimates, fit, options.sampling, progress=options.where.progress
    )
    evaluate = partial(_simulated, fit, options, drawn)
    return mapped(fit, target, options.where, evaluate, options.sampling.count)


def _simulated(
    fit: Fit, options: SimulateOptions, drawn: Callable[[bool], Variables], job: MapJob
) -> Evaluated:
    study = fit.study
    sampling = options.sampling
    points = job.target.sites.sizes
    draws = xr.Variable(DRAW, np.arange(sampling.count), {"long_name": "number of the draw"})
    estimates = drawn(job.lazy)
    inputs = {**job.inputs, **estimates, **fit.noise}
    if options.where.noise:
        inputs["stream"] = own_stream(fit)
    if fit.known_sites is not None:
        inputs["shared_stream"] = fit[SHARED_STREAM]
    if options.where.noise or fit.known_sites is not None:
        inputs.update(draw=draws, place=_place_numbers(fit, job))

    slices = {**job.slices, DRAW: sampling.count}
    plan = Plan(slices, points, values=study.n_nodes, block=POINT_BLOCK)
    outputs = {"prediction": Output(per_point=True)}
    shared = {"mesh": study.mesh, "family": study.family, "seed": sampling.seed}
    n_points = math.prod(points.values())
    results = map_slices(_evaluate_draws, inputs, outputs, plan, n_points=n_points, **shared)
    role = "new_draw" if options.where.noise else "draw"
    results["prediction"].attrs = quantity_attrs(study, role)
    return results, {DRAW: draws}


def _place_numbers(fit: Fit, job: MapJob) -> xr.Variable:
    """A number for each point of each scenario. It is spelt out only a block at a time."""
    added = {dim: size for dim, size in job.slices.items() if dim not in fit.study.slices}
    chunks = job.target.chunks
    number = xr.Variable((), 0)
    for dim, size in {**added, **job.target.sites.sizes}.items():
        along = numbered({dim: size})
        number = number * size + (along.chunk({dim: chunks.get(dim, -1)}) if chunks else along)
    return number


def _evaluate_draws(
    mesh: Mesh,
    family: Family,
    seed: int,
    n_points: int,
    triangle: Array,
    barycentric: Array,
    design: Array,
    field: Array,
    coef: Array,
    offset: Array | None = None,
    stream: Array | None = None,
    draw: Array | None = None,
    place: Array | None = None,
    shared_stream: Array | None = None,
    **others: Array,
) -> dict[str, Array]:
    points = on_mesh(mesh, triangle, barycentric)
    _, linear = points.predictor(field, design, coef, offset)
    sites, noise = SiteOffsets.among(others, points.inside)
    if sites is not None:
        assert shared_stream is not None and draw is not None and place is not None
        # A place keeps its offset through all the slices and scenarios.
        counters = (shared_stream[:, None], draw[:, None], place[:, points.inside] % n_points)
        linear = linear + sites.values(special.ndtri(uniforms(seed, _OF_OFFSETS, *counters)))
    outcome = outcome_of(family, **noise)
    if stream is None or draw is None or place is None:
        return {"prediction": points.spread_out(outcome.surface(linear))}
    chances = uniforms(seed, stream[:, None], draw[:, None], place[:, points.inside])
    return {"prediction": points.spread_out(outcome.observed(linear, chances))}
