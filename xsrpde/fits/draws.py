"""Draws of a fit's field and coefficients, as one more dimension of its slices."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xsrpde.aliases import Seed
from xsrpde.arrays import Array, blocks, row
from xsrpde.fits.reopened import Fit, Refitted
from xsrpde.labelled.design import COVARIATE
from xsrpde.labelled.names import NODE, working_name
from xsrpde.limits import MAX_DRAWS
from xsrpde.messages import check_count
from xsrpde.parallel.replicates import seed_from
from xsrpde.parallel.slices import Output, Sizes, Variables, map_slices
from xsrpde.regression.draws import SOLVED_TOGETHER, Streams, departures
from xsrpde.regression.space import FieldSpace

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


def drawn_estimates(fit: Fit, sampling: Sampling, lazy: bool, progress: bool | None) -> Variables:
    """`field` and `coef`, along the slices and then the draws. Many draws make a graph."""
    study = fit.study
    n_columns = len(study.coding.columns)
    inputs = {
        **fit.inputs,
        **{name: fit[name] for name in ("field", "coef", "coef_covariance")},
        "own": own_stream(fit),
        "shared": own_stream(fit),
        "is_shared": xr.Variable(COVARIATE, np.zeros(n_columns, bool)),
    }
    if IS_SHARED in fit.data:
        inputs.update(shared=fit[SHARED_STREAM], is_shared=fit[IS_SHARED])

    n_solves = max(_GROUP_VALUES // (study.n_nodes * SOLVED_TOGETHER), 1)
    groups = list(blocks(sampling.count, min(n_solves * SOLVED_TOGETHER, _LARGEST_GROUP)))
    if lazy or len(groups) > 1:
        inputs["own"] = inputs["own"].chunk()

    parts = []
    for group in groups:
        numbers = np.arange(group.start, group.stop)
        outputs = {
            "field": Output({DRAW: len(numbers), NODE: study.n_nodes}),
            "coef": Output({DRAW: len(numbers), COVARIATE: n_columns}),
        }
        cost = 2 + len(numbers) / _DRAWS_PER_FACTORISATION
        plan = fit.plan(cost, len(numbers) * study.n_nodes, progress)
        shared = {"space": fit.space, "seed": sampling.seed, "numbers": numbers}
        parts.append(map_slices(_draw, inputs, outputs, plan, **shared))
    return {name: xr.Variable.concat([part[name] for part in parts], DRAW) for name in parts[0]}


def _draw(
    space: FieldSpace,
    seed: int,
    numbers: Array,
    own: Array,
    shared: Array,
    is_shared: Array,
    field: Array,
    coef: Array,
    coef_covariance: Array,
    **arrays: Array,
) -> dict[str, Array]:
    slices = Refitted(space, arrays)
    fields = np.repeat(field[:, None], len(numbers), axis=1).astype(float, copy=False)
    coefs = np.repeat(coef[:, None], len(numbers), axis=1).astype(float, copy=False)
    for index, fitted in slices:
        streams = Streams(seed, int(own[index]), int(row(shared, index)))
        deviation = np.sqrt(slices.variance(index)) * slices.shrinking(index, fitted)
        of_field, of_coef = departures(
            fitted, deviation, coef_covariance[index], is_shared[0], streams, numbers
        )
        # A piece that was left out of the fit stays as it is: unknown, or at the end of its range.
        of_field[:, fitted.problem.placement.unobserved_nodes(fitted.problem.rows)] = 0.0
        fields[index] += of_field
        coefs[index] += of_coef
    return {"field": fields, "coef": coefs}
