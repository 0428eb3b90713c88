"""Stacks of fits and Dask, as ratios within one run: python benchmarks/stacks.py [section ...]

`days` uses the Swiss stations if the environment variable SWISS names their folder, and otherwise
as many simulated ones.
"""

import os
import tempfile
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from distributed import Client

import xsrpde

from common import (
    SQUARE,
    local_cluster,
    peak_gigabytes,
    run,
    square_mesh,
    stations,
    table,
    timed,
    truth,
)

DAYS = 3650


def gauges():
    if "SWISS" not in os.environ:
        return stations(467, time=DAYS), SQUARE
    folder = Path(os.environ["SWISS"])
    rng = np.random.default_rng(0)
    ds = pd.read_csv(folder / "stations.csv", index_col="station").to_xarray()
    z = rng.gamma(2, 0.5, (DAYS, 1)) * ds.rainfall.values + rng.normal(0, 20, (DAYS, 467))
    return ds.assign(z=(("time", "station"), z), w=ds.elevation), folder / "boundary.gpkg"


def days():
    ds, border = gauges()
    # Shared, so that the single fits do not pay for meshing.
    mesh = xsrpde.Mesh.from_boundary(border)
    holed = ds.assign(z=ds.z.where(np.random.default_rng(1).uniform(size=ds.z.shape) > 0.05))

    def fit_thirty_days(data):
        return [data.isel(time=day).srpde.fit("z", "w", domain=mesh) for day in range(30)]

    rows = []
    for name, data in (("no gaps", ds), ("5 % missing", holed)):
        loop = timed(partial(fit_thirty_days, data))[0] / 30
        stack = timed(lambda data=data: data.srpde.fit("z", "w", domain=mesh), 2)[0]
        ratios = [f"{stack / loop:.1f}", f"{loop * DAYS / stack:.0f}"]
        rows.append([name, f"{loop:.3f}", f"{stack:.2f}", *ratios])
    header = [
        f"{DAYS:,} days",
        "one fit, s (mean of 30)",
        "stack, s",
        "stack / one fit",
        "loop / stack",
    ]
    table(header, rows)


def workers():
    ds = stations(5000, time=180)
    mesh = square_mesh(5000)
    ds["z"] = ds.z.where(np.random.default_rng(1).uniform(size=ds.z.shape) > 0.3)
    seconds = []
    for count in (1, 2):
        with local_cluster(count) as cluster, Client(cluster):
            # The workers import the package.
            ds.isel(time=slice(8)).srpde.fit("z", "w", domain=mesh)
            seconds.append(timed(lambda: ds.srpde.fit("z", "w", domain=mesh))[0])
    one, two = seconds
    row = [f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}"]
    table(["one worker, s", "two workers, s", "speed-up"], [row])


def write_stack(path, n_slices, side=250):
    axis = (np.arange(side) + 0.5) / side
    noise = da.random.default_rng(0).standard_normal((n_slices, side, side), chunks=(20, -1, -1))
    values = truth(*np.meshgrid(axis, axis)) + 0.3 * noise
    ds = xr.Dataset({"z": (("time", "y", "x"), values)}, {"y": axis, "x": axis})
    ds.to_zarr(path, consolidated=False, encoding={"z": {"compressors": None}})
    return ds.nbytes / 1e9


def memory():
    limit = 0.8
    rows = []
    for n_slices in (600, 6000):
        with tempfile.TemporaryDirectory() as folder:
            size = write_stack(f"{folder}/in.zarr", n_slices)
            with local_cluster(2, memory_limit=f"{limit}GB") as cluster, Client(cluster) as client:
                before = set(client.run(os.getpid).values())
                stack = xr.open_zarr(f"{folder}/in.zarr", consolidated=False)
                fit = stack.z.srpde.fit(domain=square_mesh(600))
                maps = fit.srpde.predict()[["prediction"]]
                plain = {"prediction": {"compressors": None}}
                target = f"{folder}/out.zarr"
                write = partial(maps.to_zarr, target, consolidated=False, encoding=plain)
                seconds = timed(write)[0]
                peak = max(client.run(peak_gigabytes).values())
                restarts = len(before - set(client.run(os.getpid).values()))
        row = [f"{n_slices:,}", f"{size:.1f}", limit, f"{peak:.2f}", restarts, f"{seconds:.0f}"]
        rows.append(row)
    table(["slices", "stack, GB", "worker's limit, GB", "worker's peak, GB", "restarts", "s"], rows)


if __name__ == "__main__":
    run([days, workers, memory])
