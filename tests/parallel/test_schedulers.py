import os
import subprocess
import sys

import dask
import numpy as np
import pytest
import xarray as xr
from dask.system import CPU_COUNT
from distributed import Client

from xsrpde.parallel.compute import map_tasks

from helpers import square_mesh, stations, stop_a_worker_during


@pytest.fixture(scope="module")
def ds():
    data = stations(60, time=12)
    return data.assign(z=data.z.where(np.random.default_rng(0).uniform(size=(12, 60)) > 0.02))


def job(ds, **options):
    fit = ds.srpde.fit("z", ["a", "b"], domain=square_mesh(), **options)
    test = fit.srpde.test(null=[1, -0.5], n_resamples=2500, rng=7, adjust="max", **options)
    return xr.merge([fit[["field", "smoothing"]], test], compat="override", combine_attrs="drop")


@pytest.fixture(scope="module")
def expected(ds):
    with dask.config.set(scheduler="synchronous"):
        return job(ds)


def check(result, expected):
    xr.testing.assert_allclose(result, expected, rtol=1e-7, atol=1e-7)
    for name in ("pvalue", "pvalue_adjusted"):
        np.testing.assert_array_equal(result[name], expected[name])


@pytest.mark.parametrize(
    ("scheduler", "chunk"), [("synchronous", 1), ("threads", 5), ("processes", 6)]
)
def test_local_schedulers_agree(ds, expected, scheduler, chunk):
    with dask.config.set(scheduler=scheduler):
        check(job(ds.chunk(time=chunk)).compute(), expected)


def test_a_cluster_agrees_and_shows_progress(ds, expected, cluster, capsys):
    with Client(cluster):
        check(job(ds.chunk(time=3)).compute(), expected)
        check(job(ds, progress=True), expected)
    assert "100%" in capsys.readouterr().err


def test_losing_a_worker_changes_nothing(ds, expected, cluster):
    check(stop_a_worker_during(cluster, job(ds.chunk(time=1)).compute), expected)


def test_progress_is_silent_unless_watched_or_asked_for(ds, capsys, monkeypatch):
    monkeypatch.setattr("xsrpde.progress._DELAY", 0)
    job(ds)
    assert capsys.readouterr() == ("", "")
    for stream in ("stdout", "stderr"):
        monkeypatch.setattr(f"sys.{stream}.isatty", lambda: True)
    job(ds, progress=False)
    assert capsys.readouterr() == ("", "")
    job(ds)
    assert "100%" in capsys.readouterr().err


def test_an_interrupt_leaves_the_remaining_tasks_unstarted():
    started = []

    def task(number):
        started.append(number)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        map_tasks(task, range(500))
    assert len(started) < 50


BLAS_SCRIPT = """
import time
from threadpoolctl import threadpool_info
from xsrpde.parallel.compute import map_tasks

def blas_threads(number=0):
    time.sleep(0.003 * (number % 4))  # so that tasks end in another order than they began
    return {info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"}

for _ in range(3):
    before = blas_threads()
    in_tasks = set().union(*map_tasks(blas_threads, range(12)))
    print(before, in_tasks, blas_threads())
"""


@pytest.mark.skipif(CPU_COUNT < 2, reason="BLAS has one thread in any case")
def test_blas_has_one_thread_in_tasks_and_its_own_number_afterwards():
    # A new process, because BLAS reads its number of threads when it is loaded.
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "2", "MKL_NUM_THREADS": "2"}
    command = [sys.executable, "-c", BLAS_SCRIPT]
    run = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert run.stdout.splitlines() == ["{2} {1} {2}"] * 3
