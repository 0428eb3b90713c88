"""Mapping an array function over batches of slices and blocks of points.

A task gets each input as `(slice, point, *own dimensions)`. The slice axis has length 1 if the input is
the same for all slices, and there is a point axis only if the input has one of the point dimensions.
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xsrpde.arrays import Array
from xsrpde.parallel.blas import one_blas_thread
from xsrpde.parallel.tasks import as_node, as_value, fresh_name, is_lazy
from xsrpde.progress import counting_steps

Sizes: TypeAlias = Mapping[Any, int]
Variables: TypeAlias = dict[str, xr.Variable]

_TASK_VALUES = 4_000_000  # in the largest array of a task
_TASK_SECONDS = 1.0  # short enough for the progress bar and for Ctrl-C


@dataclass(frozen=True)
class Output:
    sizes: Sizes = field(default_factory=dict)  # its own dimensions
    per_point: bool = False
    dtype: Any = float


@dataclass(frozen=True)
class Plan:
    slices: Sizes
    points: Sizes = field(default_factory=dict)
    seconds: float = 0.0  # roughly, for each slice
    values: int = 1  # held in memory for each slice, beside one for each point
    block: int | None = None  # points for each task; None keeps them together
    progress: bool | None = False

    @property
    def batch(self) -> int:
        held = self.values + min(math.prod(self.points.values()), self.block or 2**62)
        return max(1, int(min(_TASK_VALUES / held, _TASK_SECONDS / max(self.seconds, 1e-9))))

    @property
    def split(self) -> tuple[Hashable, ...]:
        """The dimensions along which tasks divide the work."""
        return (*self.slices, *(self.points if self.block else ()))

    def fits_one_task(self) -> bool:
        few_points = self.block is None or math.prod(self.points.values()) <= self.block
        return few_points and math.prod(self.slices.values()) <= self.batch


@dataclass(frozen=True)
class Call:
    """A task, and how to fold its inputs and unfold its outputs."""

    task: Callable[..., Any]
    plan: Plan
    dims: dict[str, tuple[Hashable, ...]]
    shared: tuple[str, ...]

    def __call__(self, *items: Any) -> tuple[Any, dict[Hashable, int]]:
        arrays = {
            name: xr.Variable(dims, item) for (name, dims), item in zip(self.dims.items(), items)
        }
        sizes = {**self.plan.slices, **self.plan.points}
        sizes.update(
            {dim: n for array in arrays.values() for dim, n in array.sizes.items() if dim in sizes}
        )
        folded = {name: self._fold(array, sizes) for name, array in arrays.items()}
        with one_blas_thread():
            return self.task(**folded, **dict(zip(self.shared, items[len(arrays) :]))), sizes

    def _fold(self, array: xr.Variable, sizes: Sizes) -> Array:
        slices, points = (
            {dim: sizes[dim] for dim in group} if set(group) & set(array.dims) else {}
            for group in (self.plan.slices, self.plan.points)
        )
        own = {dim: n for dim, n in array.sizes.items() if dim not in sizes}
        folded = [
            math.prod(slices.values()),
            *([math.prod(points.values())] if points else []),
            *own.values(),
        ]
        return array.set_dims({**slices, **points, **own}).values.reshape(folded)


def unfold(result: tuple[Any, Sizes], name: str, output: Output, plan: Plan) -> Array:
    arrays, sizes = result
    dims = (*plan.slices, *(plan.points if output.per_point else ()))
    values = np.asarray(arrays[name], output.dtype)
    count = math.prod(sizes[dim] for dim in plan.slices)
    if len(values) != count:
        values = np.repeat(values, count, axis=0)
    return values.reshape([sizes[dim] for dim in dims] + list(output.sizes.values()))


def output_dims(output: Output, plan: Plan) -> tuple[Hashable, ...]:
    return (*plan.slices, *(plan.points if output.per_point else ()), *output.sizes)


def make_call(
    task: Callable[..., Any], inputs: Variables, plan: Plan, shared: Mapping[str, Any]
) -> Call:
    return Call(
        task, plan, {name: variable.dims for name, variable in inputs.items()}, tuple(shared)
    )


def runs_here(inputs: Variables, plan: Plan, shared: Mapping[str, Any]) -> bool:
    return plan.fits_one_task() and not any(map(is_lazy, (*inputs.values(), *shared.values())))


def run_here(call: Call, inputs: Variables, shared: Mapping[str, Any]) -> tuple[Any, Sizes]:
    with counting_steps(call.plan.progress):
        return call(*map(as_value, (*inputs.values(), *shared.values())))


def map_slices(
    task: Callable[..., Mapping[str, Array]],
    inputs: Variables,
    outputs: Mapping[str, Output],
    plan: Plan,
    /,
    **shared: Any,
) -> Variables:
    """Run `task(**inputs, **shared)`. Small in-memory work is done at once; the rest becomes a graph."""
    call = make_call(task, inputs, plan, shared)
    if runs_here(inputs, plan, shared):
        return unfolded(run_here(call, inputs, shared), outputs, plan)
    return lazy_outputs(graph_of(call, inputs, shared), outputs, plan)


def unfolded(result: tuple[Any, Sizes], outputs: Mapping[str, Output], plan: Plan) -> Variables:
    return {
        name: xr.Variable(output_dims(output, plan), unfold(result, name, output, plan))
        for name, output in outputs.items()
    }


def graph_of(call: Call, inputs: Variables, shared: Mapping[str, Any]) -> Any:
    """A Dask array over `plan.split`, whose every block is the result of one call."""
    import dask.array as da

    plan = call.plan
    chunks = _chunks(inputs, plan.slices, plan.batch)
    if plan.block:
        chunks.update(_chunks(inputs, plan.points, plan.block))
    index = {dim: position for position, dim in enumerate(plan.split)}
    arguments: list[Any] = []
    for variable in inputs.values():
        wanted = tuple(chunks.get(dim, -1) for dim in variable.dims)
        data = variable.data
        array = (
            data.rechunk(wanted) if is_lazy(variable) else da.from_array(data, wanted, name=False)
        )
        arguments += [array, tuple(index.setdefault(dim, len(index)) for dim in variable.dims)]
    for item in shared.values():
        arguments += [as_node(item), None]
    return blockwise(call, call.task.__name__, len(plan.split), *arguments, concatenate=True)


def blockwise(
    function: Callable[..., Any], label: str, ndim: int, *arguments: Any, **options: Any
) -> Any:
    import dask.array as da

    options.setdefault("meta", np.empty((0,) * ndim, object))
    index = options.pop("index", tuple(range(ndim)))
    return da.blockwise(
        function, index, *arguments, name=fresh_name(label), align_arrays=False, **options
    )


def lazy_outputs(results: Any, outputs: Mapping[str, Output], plan: Plan) -> Variables:
    variables = {}
    for name, output in outputs.items():
        dims = output_dims(output, plan)
        sizes = {**plan.points, **output.sizes}
        new_axes = {axis: sizes[dim] for axis, dim in enumerate(dims) if axis >= results.ndim}
        pick = _Pick(name, output, plan)
        meta = np.empty((0,) * len(dims), output.dtype)
        array = blockwise(
            pick, name, len(dims), results, tuple(range(results.ndim)), new_axes=new_axes, meta=meta
        )
        variables[name] = xr.Variable(dims, array)
    return variables


@dataclass(frozen=True)
class _Pick:
    name: str
    output: Output
    plan: Plan

    def __call__(self, result: tuple[Any, Sizes]) -> Array:
        return unfold(result, self.name, self.output, self.plan)


def _chunks(inputs: Variables, sizes: Sizes, most: int) -> dict[Hashable, tuple[int, ...]]:
    """The inputs' own chunks, cut where a block would hold more than `most` elements."""
    chunks = {}
    for dim in reversed(list(sizes)):
        found = [
            variable.chunksizes[dim] for variable in inputs.values() if dim in variable.chunksizes
        ]
        pieces = [_even_parts(length, most) for length in (found[0] if found else [sizes[dim]])]
        chunks[dim] = tuple(length for piece in pieces for length in piece)
        most = max(1, most // max(*chunks[dim], 1))
    return chunks


def _even_parts(length: int, most: int) -> list[int]:
    count = max(1, -(-length // most))
    return [length // count + (part < length % count) for part in range(count)]


def stacked_outputs(
    found: Sequence[Mapping[str, Array]], outputs: Mapping[str, Output], slices: Sizes
) -> Variables:
    """Results that were found one slice at a time, with NaN for any that a slice lacks."""
    return unfolded((stacked(found, outputs), slices), outputs, Plan(slices))


def stacked(
    found: Sequence[Mapping[str, Array]], outputs: Mapping[str, Output], n_points: int = 0
) -> dict[str, Array]:
    """What a task returns, from the results of each of its slices."""
    shapes = {
        name: (*[n_points] * output.per_point, *output.sizes.values())
        for name, output in outputs.items()
    }
    results = {name: np.full((len(found), *shape), np.nan) for name, shape in shapes.items()}
    for index, one in enumerate(found):
        for name in results.keys() & one.keys():
            # A shorter output keeps the first replicates, which are a random sample of them.
            results[name][index] = np.asarray(one[name])[tuple(map(slice, results[name].shape[1:]))]
    return results
