"""Refusing a mesh whose factor the memory cannot hold, before any of it is allocated."""

import math
import sys
from contextlib import suppress

# Measured at a million nodes. The factor fills in, so a smaller mesh needs a little less.
_BYTES_PER_NODE = 5_200
_MEASURED_NODES = 1_000_000
_FILL_EXPONENT = 1.03
_ALWAYS_FITS = 2e8  # bytes; the interpreter and its libraries already take this much
_GIGABYTE = 1e9


def needed_bytes(n_nodes: int) -> float:
    """About the peak of one fit."""
    return _BYTES_PER_NODE * _MEASURED_NODES * (n_nodes / _MEASURED_NODES) ** _FILL_EXPONENT


def _limits() -> dict[str, float]:
    """The bytes that this process may use, by who says so."""
    from distributed import get_worker
    from distributed.system import memory_limit  # which also knows a container's

    limits: dict[str, float] = {"this machine": memory_limit()}
    if sys.platform != "win32":
        import resource

        address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
        if address_space > 0:
            limits["this process"] = address_space
    with suppress(ValueError):  # no worker runs this task
        limits["this Dask worker"] = get_worker().memory_manager.memory_limit or math.inf
    return limits


def check_memory(n_nodes: int) -> None:
    """Call it where the factor will be made."""
    needed = needed_bytes(n_nodes)
    if needed < _ALWAYS_FITS:
        return
    limits = _limits()
    holder = min(limits, key=limits.__getitem__)
    room = max(limits[holder] - _ALWAYS_FITS, _ALWAYS_FITS)
    if needed > room:
        coarser = 1.1 * math.sqrt(needed / room)  # a tenth is added, as the need is an estimate
        raise ValueError(
            f"A fit on {n_nodes:,} nodes needs about {(needed + _ALWAYS_FITS) / _GIGABYTE:.2g} GB "
            f"of memory, and {holder} has {limits[holder] / _GIGABYTE:.2g} GB. "
            f"Use a resolution at least {coarser:.1f} times as long, or more memory."
        )
