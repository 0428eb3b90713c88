"""The manual's recipe, on a scheduler and two workers that are started from the command line."""

import os
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr
from distributed import Client

import xsrpde

from helpers import square_mesh, stations

LOOPBACK = "127.0.0.1"
PATIENCE = 180  # seconds; only a failure waits so long
STORES = ("fit.zarr", "maps.zarr", "test.zarr")


def write_input(store):
    """Ten years of days. The stations work in July and August only, which keeps the test quick."""
    ds = stations(30, time=3653).assign_coords(time=pd.date_range("2000-01-01", periods=3653))
    gaps = np.random.default_rng(0).uniform(size=ds.z.shape) < 0.01
    in_season = ds.time.dt.month.isin([7, 8])
    ds = ds.assign(z=ds.z.where(~gaps).where(in_season), a=ds.x * ds.y)
    ds.chunk(time=365).to_zarr(store, consolidated=False)


def recipe(source, folder):
    """Each store's writing, to be computed before the next is asked for."""
    lazily = {"consolidated": False, "compute": False}
    stack = xr.open_zarr(source, consolidated=False)
    fit = stack.srpde.fit("z", ["a"], domain=square_mesh(0.3))
    yield fit.to_zarr(folder / "fit.zarr", **lazily)

    fit = xr.open_zarr(folder / "fit.zarr", consolidated=False)
    axis = np.linspace(0.05, 0.95, 10)
    grid = xr.Dataset(coords={"y": axis, "x": axis})
    maps = fit.srpde.predict(grid.assign(a=grid.y * grid.x), se=True)
    yield maps.to_zarr(folder / "maps.zarr", **lazily)
    yield fit.srpde.test(method="wald", adjust="fdr").to_zarr(folder / "test.zarr", **lazily)


def wait_until(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.01)


@contextmanager
def dask_command(folder, *arguments):
    """A running `dask` command. It and its children end with the block."""
    addresses = ["--host", LOOPBACK, "--dashboard-address", f"{LOOPBACK}:0", "--no-dashboard"]
    meeting_place = ["--scheduler-file", str(folder / "scheduler.json")]
    command = [sys.executable, "-m", "dask", *arguments, *addresses, *meeting_place]
    environment = {
        **os.environ,
        "PYTHONPATH": str(Path(xsrpde.__file__).parents[1]),
        "DASK_TEMPORARY_DIRECTORY": str(folder),
        # How long a worker may keep asking its dead peer for a result.
        "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "10s",
    }
    with psutil.Popen(command, cwd=folder, env=environment, stdin=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            with suppress(psutil.NoSuchProcess):
                process.suspend()  # or a nanny would replace its worker
                for member in [*process.children(recursive=True), process]:
                    with suppress(psutil.NoSuchProcess):
                        member.kill()


@pytest.fixture
def commands(tmp_path):
    """The scheduler and the two nannies. If the tests themselves are killed, they time out."""
    scheduler = ["scheduler", "--port", "0", "--idle-timeout", f"{2 * PATIENCE}s"]
    worker = ["worker", "--nthreads", "1", "--death-timeout", str(PATIENCE)]
    with ExitStack() as stack:
        yield [
            stack.enter_context(dask_command(tmp_path, *arguments))
            for arguments in (scheduler, worker, worker)
        ]


def listening_hosts(processes):
    sockets = [item for process in processes for item in process.net_connections()]
    return {item.laddr.ip for item in sockets if item.status == psutil.CONN_LISTEN}


def kill_a_busy_worker(client, workers):
    """`workers` are the processes by their addresses. One dies with results held and tasks due."""

    def killed_one():
        holding = client.has_what()
        for address, process in workers.items():
            if len(holding.get(address, ())) < 2:
                continue
            process.suspend()  # so that it cannot finish between the question and the kill
            if client.processing().get(address):
                process.kill()
                return True
            process.resume()
        return False

    wait_until(killed_one, "a worker to be busy")


@pytest.mark.slow
def test_stores_equal_a_serial_run_though_a_worker_is_killed(tmp_path, commands):
    source = tmp_path / "input.zarr"
    with dask.config.set(scheduler="synchronous"):  # while the cluster starts
        write_input(source)
        for writing in recipe(source, tmp_path / "serial"):
            writing.compute()

    wait_until((tmp_path / "scheduler.json").exists, "the scheduler")
    with Client(scheduler_file=str(tmp_path / "scheduler.json"), timeout=PATIENCE) as client:
        client.wait_for_workers(2, timeout=PATIENCE)
        children = {child.pid: child for nanny in commands for child in nanny.children(True)}
        workers = {address: children[pid] for address, pid in client.run(os.getpid).items()}
        assert listening_hosts([*commands, *workers.values()]) == {LOOPBACK}

        steps = recipe(source, tmp_path / "cluster")
        fitting = client.compute(next(steps))
        wait_until(lambda: any(tmp_path.glob("cluster/fit.zarr/field/c/*")), "the first fields")
        kill_a_busy_worker(client, workers)
        fitting.result(PATIENCE)
        for writing in steps:
            client.compute(writing).result(PATIENCE)

    for name in STORES:
        found = xr.load_dataset(tmp_path / "cluster" / name, engine="zarr", consolidated=False)
        serial = xr.load_dataset(tmp_path / "serial" / name, engine="zarr", consolidated=False)
        xr.testing.assert_identical(found, serial)
        assert found.sizes["time"] == 3653
    assert found.pvalue.count() == 620
