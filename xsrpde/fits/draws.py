"""Draws of a fit's field and coefficients, as one more dimension of its slices."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xsrpde.aliases import Seed
from xsrpde.arrays import Array, blocks, row
from xsrpde.fits.reopened import Fit
from xsrpde.labelled.design import COVARIATE
from xsrpde.labelled.names import KNOWN_SITE, NODE, working_name
from xsrpde.limits import MAX_DRAWS
from xsrpde.messages import check_count
from xsrpde.parallel.replicates import seed_from
from xsrpde.parallel.slices import Output, Sizes, Variables, map_slices
from xsrpde.regression.draws import SOLVED_TOGETHER, Streams
from xsrpde.regression.errors import ErrorsOf

DRAW = working_name("draw")
#: What a model may put in a stack whose slices are not independent, as `Streams` takes them.
OWN_STREAM = working_name("own_stream")
SHARED_STREAM = working_name("shared_stream")
IS_SHARED = working_name("is_shared")

_GROUP_VALUES = 13_000_000  # of the draws that one factorisation serves
_LARGEST_GROUP = 256
_DRAWS_PER_FACTORISATION = 15  # take as long as it does


@dataclass(frozen=True)
class Sampling:
    count: int
    seed: int

    @classmethod
    def read(cls, n_draws: int, rng: Seed | None, least: int = 1) -> "Sampling":
        check_count("n_draws", n_draws, least)
        if n_draws > MAX_DRAWS:
            raise ValueError(f"n_draws={n_draws:,} is over the limit of {MAX_DRAWS:,}. Use fewer.")
        return cls(int(n_draws), seed_from(rng))


def numbered(sizes: Sizes) -> xr.Variable:
    """The flat position along these dimensions."""
    shape = tuple(sizes.values())
    return xr.Variable(tuple(sizes), np.arange(np.prod(shape, dtype=int)).reshape(shape))


def own_stream(fit: Fit) -> xr.Variable:
    return fit[OWN_STREAM] if OWN_STREAM in fit.data else numbered(fit.study.slices)


def drawn_estimates(
    fit: Fit, sampling: Sampling, lazy: bool, progress: bool | None, skewed: bool = False
) -> Variables:
    """`field`, `coef` and any `site_offset`, along the slices and then the draws.

    Many draws make a graph. `skewed` centres a family's on their mean, and not on the fit.
    """
    study = fit.study
    n_columns = len(study.coding.columns)
    sizes = {"field": {NODE: study.n_nodes}, "coef": {COVARIATE: n_columns}}
    if fit.known_sites is not None:
        sizes["site_offset"] = {KNOWN_SITE: len(fit.known_sites)}
    inputs = {
        **fit.error_inputs,
        **{name: fit[name] for name in sizes},
        "own": own_stream(fit),
        "shared": own_stream(fit),
        "is_shared": xr.Variable(COVARIATE, np.zeros(n_columns, bool)),
    }
    if IS_SHARED in fit.data:
        inputs.update(shared=fit[SHARED_STREAM], is_shared=fit[IS_SHARED])
    if skewed and study.generalized:
        inputs["skew"] = fit.skew

    n_solves = max(_GROUP_VALUES // (study.n_nodes * SOLVED_TOGETHER), 1)
    groups = list(blocks(sampling.count, min(n_solves * SOLVED_TOGETHER, _LARGEST_GROUP)))
    if lazy or len(groups) > 1:
        inputs["own"] = inputs["own"].chunk()

    parts = []
    for group in groups:
        numbers = np.arange(group.start, group.stop)
        outputs = {name: Output({DRAW: len(numbers), **own}) for name, own in sizes.items()}
        cost = 2 + len(numbers) / _DRAWS_PER_FACTORISATION
        plan = fit.plan(cost, len(numbers) * study.n_nodes, progress)
        shared = {"errors": fit.errors, "seed": sampling.seed, "numbers": numbers}
        parts.append(map_slices(_draw, inputs, outputs, plan, names=list(sizes), **shared))
    return {name: xr.Variable.concat([part[name] for part in parts], DRAW) for name in parts[0]}


def _draw(
    errors: ErrorsOf,
    seed: int,
    numbers: Array,
    names: list[str],
    own: Array,
    shared: Array,
    is_shared: Array,
    skew: Array | None = None,
    **arrays: Array,
) -> dict[str, Array]:
    drawn = {}
    for name in names:
        estimates = arrays.pop(name)
        shape = (len(own), len(numbers), estimates.shape[1])
        drawn[name] = np.broadcast_to(estimates[:, None], shape).astype(float)
    for index, of_slice in errors(arrays):
        streams = Streams(seed, int(own[index]), int(row(shared, index)))
        found = of_slice.departures(streams, numbers, is_shared[0])
        for name, values in drawn.items():
            values[index] += found[name]
        if skew is not None:
            for name, shift in of_slice.shift(row(skew, index)).items():
                drawn[name][index] += shift
    return drawn
