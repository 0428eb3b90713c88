"""Mapping an array function over batches of slices and blocks of points.

A task gets each input as `(slice, point, *own dimensions)`, however many dimensions the slices and
the points really have: they are folded into one axis each. The slice axis has length 1 if the input
is the same for all slices, and there is a point axis only if the input has one of the point
dimensions. The task's outputs are laid out in the same way, and are unfolded again.
"""

import math
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from xsrpde.arrays import Array
from xsrpde.parallel.blas import one_blas_thread
from xsrpde.parallel.chunks import Chunks, task_chunks
from xsrpde.parallel.tasks import as_node, as_value, fresh_name, is_lazy
from xsrpde.progress import counting_steps

if TYPE_CHECKING:
    import dask.array

Sizes: TypeAlias = Mapping[Any, int]
Variables: TypeAlias = dict[str, xr.Variable]

#: What a task returned, and the sizes of the slices and points that it was given.
_Result: TypeAlias = tuple[Any, Sizes]

_TASK_VALUES = 4_000_000  # in the largest array of a task
_TASK_SECONDS = 1.0  # short enough for the progress bar and for Ctrl-C
_INSTANT = 1e-9  # seconds for a slice whose time is not given
_WHOLE = -1  # Dask's chunk size for an axis that is not divided


@dataclass(frozen=True)
class Output:
    """One of the arrays that a task returns for each slice."""

    sizes: Sizes = field(default_factory=dict)  # its own dimensions
    per_point: bool = False
    dtype: DTypeLike = float


@dataclass(frozen=True)
class Plan:
    """The extent and the cost of a job, from which the size of its tasks follows."""

    slices: Sizes
    points: Sizes = field(default_factory=dict)
    seconds: float = 0.0  # roughly, for each slice
    values: int = 1  # held in memory for each slice, beside one for each point
    block: int | None = None  # points for each task; None keeps them together
    progress: bool | None = False

    @property
    def batch(self) -> int:
        """Slices for each task: as many as both memory and time allow."""
        n_points = math.prod(self.points.values())
        if self.block:
            n_points = min(n_points, self.block)
        by_memory = _TASK_VALUES / (self.values + n_points)
        by_time = _TASK_SECONDS / max(self.seconds, _INSTANT)
        return max(1, int(min(by_memory, by_time)))

    @property
    def split(self) -> tuple[Hashable, ...]:
        """The dimensions along which tasks divide the work."""
        if self.block:
            return (*self.slices, *self.points)
        return tuple(self.slices)

    def chunks(self, inputs: Collection[xr.Variable]) -> Chunks:
        """The tasks' share of each dimension in `split`."""
        chunks = task_chunks(inputs, self.slices, self.batch)
        if self.block:
            chunks.update(task_chunks(inputs, self.points, self.block))
        return chunks

    def fits_one_task(self) -> bool:
        few_points = self.block is None or math.prod(self.points.values()) <= self.block
        return few_points and math.prod(self.slices.values()) <= self.batch


@dataclass(frozen=True)
class Call:
    """A task, and how to fold its inputs."""

    task: Callable[..., Any]
    plan: Plan
    dims: dict[str, tuple[Hashable, ...]]  # of each input
    shared: tuple[str, ...]  # the names of the arguments that are passed on as they are
    whole_job: bool = True  # whether no other task of the job runs beside this one

    def __call__(self, *items: Any) -> tuple[Any, dict[Hashable, int]]:
        """Takes a block of each input, and then the shared values.

        Gives the task's result, and the sizes that are needed to unfold it.
        """
        n_inputs = len(self.dims)
        inputs = {}
        for name, values in zip(self.dims, items[:n_inputs], strict=True):
            inputs[name] = xr.Variable(self.dims[name], values)
        shared = dict(zip(self.shared, items[n_inputs:], strict=True))

        sizes = self._block_sizes(inputs)
        folded = {name: self._fold(variable, sizes) for name, variable in inputs.items()}
        with one_blas_thread(whole_job=self.whole_job):
            return self.task(**folded, **shared), sizes

    def _block_sizes(self, inputs: Variables) -> dict[Hashable, int]:
        """Of the slices and points in this block. A dimension that no input has is whole."""
        sizes = {**self.plan.slices, **self.plan.points}
        for variable in inputs.values():
            for dim, size in variable.sizes.items():
                if dim in sizes:
                    sizes[dim] = size
        return sizes

    def _fold(self, variable: xr.Variable, sizes: Sizes) -> Array:
        slices = _spanned(variable, self.plan.slices, sizes)
        points = _spanned(variable, self.plan.points, sizes)
        own = {dim: size for dim, size in variable.sizes.items() if dim not in sizes}
        shape = [math.prod(slices.values())]
        if points:
            shape.append(math.prod(points.values()))
        shape.extend(own.values())
        broadcast = variable.set_dims({**slices, **points, **own})
        return broadcast.values.reshape(shape)


def _spanned(variable: xr.Variable, group: Sizes, sizes: Sizes) -> Sizes:
    """The sizes of all a group's dimensions if the variable has any of them, and otherwise none."""
    if set(group).isdisjoint(variable.dims):
        return {}
    return {dim: sizes[dim] for dim in group}


def _folded_dims(output: Output, plan: Plan) -> tuple[Hashable, ...]:
    if output.per_point:
        return (*plan.slices, *plan.points)
    return tuple(plan.slices)


def output_dims(output: Output, plan: Plan) -> tuple[Hashable, ...]:
    return (*_folded_dims(output, plan), *output.sizes)


def unfold(result: _Result, name: str, output: Output, plan: Plan) -> Array:
    """One of a task's arrays, with an axis for each of `output_dims`."""
    arrays, sizes = result
    values = np.asarray(arrays[name], output.dtype)
    n_slices = math.prod(sizes[dim] for dim in plan.slices)
    if len(values) != n_slices:  # one row stands for every slice
        values = np.repeat(values, n_slices, axis=0)
    leading = [sizes[dim] for dim in _folded_dims(output, plan)]
    return values.reshape([*leading, *output.sizes.values()])


def make_call(
    task: Callable[..., Any], inputs: Variables, plan: Plan, shared: Mapping[str, Any]
) -> Call:
    dims = {name: variable.dims for name, variable in inputs.items()}
    return Call(task, plan, dims, tuple(shared))


def runs_here(inputs: Variables, plan: Plan, shared: Mapping[str, Any]) -> bool:
    """Whether the job is small and in memory, and so needs no graph."""
    arguments = [*inputs.values(), *shared.values()]
    return plan.fits_one_task() and not any(is_lazy(argument) for argument in arguments)


def run_here(call: Call, inputs: Variables, shared: Mapping[str, Any]) -> _Result:
    arguments = [*inputs.values(), *shared.values()]
    with counting_steps(call.plan.progress):
        values = [as_value(argument) for argument in arguments]
        return call(*values)


def map_slices(
    task: Callable[..., Mapping[str, Array]],
    inputs: Variables,
    outputs: Mapping[str, Output],
    plan: Plan,
    /,
    **shared: Any,
) -> Variables:
    """Run `task(**inputs, **shared)`.

    Small in-memory work is done at once. The rest becomes a graph.
    """
    call = make_call(task, inputs, plan, shared)
    if runs_here(inputs, plan, shared):
        return unfolded(run_here(call, inputs, shared), outputs, plan)
    return lazy_outputs(graph_of(call, inputs, shared), outputs, plan)


def unfolded(result: _Result, outputs: Mapping[str, Output], plan: Plan) -> Variables:
    variables = {}
    for name, output in outputs.items():
        values = unfold(result, name, output, plan)
        variables[name] = xr.Variable(output_dims(output, plan), values)
    return variables


def graph_of(call: Call, inputs: Variables, shared: Mapping[str, Any]) -> "dask.array.Array":
    """A Dask array over `plan.split`, whose every block is the result of one call."""
    plan = call.plan
    chunks = plan.chunks(inputs.values())
    call = replace(call, whole_job=math.prod(plan.slices.values()) == 1 and plan.fits_one_task())

    # The split dimensions are the result's axes. Any other gets a later number, and is sent whole.
    axis_of = {dim: axis for axis, dim in enumerate(plan.split)}
    arguments: list[Any] = []
    for variable in inputs.values():
        for dim in variable.dims:
            if dim not in axis_of:
                axis_of[dim] = len(axis_of)
        axes = tuple(axis_of[dim] for dim in variable.dims)
        arguments += [_chunked(variable, chunks), axes]
    for item in shared.values():
        arguments += [as_node(item), None]
    return blockwise(call, call.task.__name__, len(plan.split), *arguments, concatenate=True)


def _chunked(variable: xr.Variable, chunks: Chunks) -> "dask.array.Array":
    import dask.array as da

    wanted = tuple(chunks.get(dim, _WHOLE) for dim in variable.dims)
    if is_lazy(variable):
        return variable.data.rechunk(wanted)
    return da.from_array(variable.data, wanted, name=False)  # a random name, with no hashing


def blockwise(
    function: Callable[..., Any], label: str, ndim: int, *arguments: Any, **options: Any
) -> "dask.array.Array":
    """Dask's `blockwise`, for a result whose axes are numbered from 0 to `ndim - 1`.

    `arguments` alternate between an array and the numbers of its axes, or a value and None. Unless
    `meta` says otherwise, a block of the result may be any object.
    """
    import dask.array as da

    options.setdefault("meta", np.empty((0,) * ndim, object))
    axes = tuple(range(ndim))
    name = fresh_name(label)
    return da.blockwise(function, axes, *arguments, name=name, align_arrays=False, **options)


def lazy_outputs(
    results: "dask.array.Array", outputs: Mapping[str, Output], plan: Plan
) -> Variables:
    """Each output as an ordinary Dask array, from one whose blocks are whole results."""
    split_axes = tuple(range(results.ndim))
    variables = {}
    for name, output in outputs.items():
        dims = output_dims(output, plan)
        sizes = {**plan.points, **output.sizes}
        new_axes = {axis: sizes[dims[axis]] for axis in range(results.ndim, len(dims))}
        pick = _Pick(name, output, plan)
        meta = np.empty((0,) * len(dims), output.dtype)
        array = blockwise(pick, name, len(dims), results, split_axes, new_axes=new_axes, meta=meta)
        variables[name] = xr.Variable(dims, array)
    return variables


@dataclass(frozen=True)
class _Pick:
    """The task that takes one output from a block's result."""

    name: str
    output: Output
    plan: Plan

    def __call__(self, result: _Result) -> Array:
        return unfold(result, self.name, self.output, self.plan)


def stacked_outputs(
    found: Sequence[Mapping[str, Array]], outputs: Mapping[str, Output], slices: Sizes
) -> Variables:
    """Results that were found one slice at a time, with NaN for any that a slice lacks."""
    result = (stacked(found, outputs), slices)
    return unfolded(result, outputs, Plan(slices))


def stacked(
    found: Sequence[Mapping[str, Array]], outputs: Mapping[str, Output], n_points: int = 0
) -> dict[str, Array]:
    """What a task returns, from the results of each of its slices."""
    results = {}
    for name, output in outputs.items():
        shape = tuple(output.sizes.values())
        if output.per_point:
            shape = (n_points, *shape)
        # A shorter output keeps the first replicates, which are a random sample of them.
        kept = tuple(slice(length) for length in shape)
        values = np.full((len(found), *shape), np.nan)
        for index, of_slice in enumerate(found):
            if name in of_slice:
                values[index] = np.asarray(of_slice[name])[kept]
        results[name] = values
    return results
