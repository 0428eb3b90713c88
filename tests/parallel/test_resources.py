"""The memory and the threads that a fit may use."""

import dask
import distributed.system
import pytest
from distributed import Client
from threadpoolctl import threadpool_limits

from xsrpde.parallel import memory
from xsrpde.regression import least_squares
from xsrpde.threads import spare_threads

from helpers import SQUARE, square_mesh, stations


@pytest.mark.parametrize("verb", ["fit", "density"])
def test_a_mesh_that_the_memory_cannot_hold_is_refused(monkeypatch, verb):
    monkeypatch.setattr(distributed.system, "memory_limit", lambda: 4e8)
    data = stations().z if verb == "fit" else stations()
    with pytest.raises(ValueError, match=r"needs about 0\.\d+ GB.*has 0.4 GB. Use a resolution"):
        getattr(data.srpde, verb)(domain=SQUARE, resolution=0.004)


def test_the_resolution_that_a_refusal_names_is_accepted(monkeypatch):
    monkeypatch.setattr(distributed.system, "memory_limit", lambda: 2e9)
    with pytest.raises(ValueError, match="times as long") as refusal:
        memory.check_memory(2_000_000)
    coarser = float(str(refusal.value).split("at least ")[1].split()[0])
    memory.check_memory(int(2_000_000 / coarser**2))


def test_a_worker_counts_its_own_share_of_the_memory(cluster):
    with Client(cluster) as client, pytest.raises(ValueError, match="this Dask worker has"):
        client.submit(memory.check_memory, 10**9).result()


@pytest.mark.parametrize(("limit", "days", "expected"), [(2, 1, 2), (1, 1, 1), (2, 4, 1)])
def test_only_a_lone_task_takes_the_threads_of_blas(monkeypatch, limit, days, expected):
    allowed = set()
    fit_batch = least_squares.fit_batch

    def watched(*arguments):
        allowed.add(spare_threads())
        return fit_batch(*arguments)

    monkeypatch.setattr(least_squares, "fit_batch", watched)
    with threadpool_limits(limit), dask.config.set(scheduler="synchronous"):
        stations(day=days).z.chunk(day=1).srpde.fit(domain=square_mesh()).compute()
    assert allowed == {expected}
