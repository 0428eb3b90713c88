"""Time and memory of one fit, as ratios within one run: python benchmarks/speed.py [section ...]"""

import subprocess
import sys
from functools import partial

import numpy as np
import scipy.sparse as sp
import xarray as xr
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits

from xsrpde.fem.assembly import Assembler, Coefficients
from xsrpde.geometry.locate import basis_matrix, locate

from common import alone, run, square_mesh, stations, table, timed, warm_up


def fit_seconds(n_nodes, n_obs, repeats):
    """Each repeat has a new mesh, so that none reuses the order or the tables of the last."""
    ds = stations(n_obs)
    seconds = np.inf
    for _ in range(repeats):
        warm_up()
        own_seconds, fit = timed(partial(ds.srpde.fit, "z", "w", domain=square_mesh(n_nodes)))
        seconds = min(seconds, own_seconds)
    return seconds, fit.smoothing.item()


def splu_seconds(n_nodes, smoothing, repeats):
    """One default SuperLU factorisation of the fit's saddle-point matrix."""
    core = square_mesh(n_nodes)._core
    ds = stations(n_nodes)
    basis = basis_matrix(core, locate(core, np.column_stack([ds.x, ds.y])))
    assembler = Assembler(core)
    coupling = np.sqrt(smoothing) * assembler.operator(Coefficients())
    blocks = [[basis.T @ basis, coupling.T], [coupling, -assembler.mass()]]
    matrix = sp.block_array(blocks, format="csc")
    return timed(lambda: splu(matrix), repeats)[0]


def nodes():
    rows = []
    for size, repeats in ((10_000, 3), (100_000, 2)):
        (seconds, smoothing), peak = alone(fit_seconds, size, size, repeats)
        yardstick = alone(splu_seconds, size, smoothing, repeats)[0]
        timings = [f"{seconds:.2f}", f"{yardstick:.2f}", f"{seconds / yardstick:.2f}"]
        rows.append([f"{size:,}", *timings, f"{peak:.2f}"])
    table(["nodes = observations", "REML fit, s", "one splu, s", "ratio", "peak GB"], rows)


def million():
    (base, _), _ = alone(fit_seconds, 100_000, 100_000, 2)
    (seconds, _), peak = alone(fit_seconds, 1_000_000, 1_000_000, 1)
    table(
        ["100,000 nodes, s", "1,000,000 nodes, s", "ratio", "peak GB"],
        [[f"{base:.2f}", f"{seconds:.1f}", f"{seconds / base:.1f}", f"{peak:.2f}"]],
    )


def threads():
    with threadpool_limits(1):
        one, _ = fit_seconds(100_000, 100_000, 2)
    every, _ = fit_seconds(100_000, 100_000, 2)
    table(
        ["100,000 nodes on one core, s", "on every core, s", "speed-up"],
        [[f"{one:.2f}", f"{every:.2f}", f"{one / every:.2f}"]],
    )


def observations():
    results = {n: alone(fit_seconds, 10_000, n, 2) for n in (10_000, 1_000_000)}
    base = results[10_000][0][0]
    rows = [
        [f"{n:,}", f"{seconds:.2f}", f"{seconds / base:.1f}", f"{peak:.2f}"]
        for n, ((seconds, _), peak) in results.items()
    ]
    table(["observations on 10,000 nodes", "fit, s", "ratio", "peak GB"], rows)


def standard_errors():
    warm_up()
    mesh = square_mesh(100_000)
    ds = stations(100_000)
    seconds, fit = timed(lambda: ds.srpde.fit("z", "w", domain=mesh))
    axis = np.linspace(0, 1, 500)
    target = xr.DataArray(np.zeros((500, 500)), {"y": axis, "x": axis}, name="w")
    mapping = timed(lambda: fit.srpde.predict(target, se=True))[0]
    table(
        ["fit on 100,000 nodes, s", "500 x 500 map with standard errors, s", "ratio"],
        [[f"{seconds:.2f}", f"{mapping:.2f}", f"{mapping / seconds:.2f}"]],
    )


def eigen_test():
    fit = stations(2600).srpde.fit("z", "w", domain=square_mesh(2600))
    matrix = np.random.default_rng(0).normal(size=(2600, 2600))
    ours = timed(lambda: fit.srpde.test(method="eigen-sign-flip", rng=0), 2)[0]
    base = timed(lambda: np.linalg.eigh(matrix + matrix.T), 2)[0]
    table(
        ["eigen sign-flip test at 2,600, s", "one eigh, s", "ratio"],
        [[f"{ours:.2f}", f"{base:.2f}", f"{ours / base:.1f}"]],
    )


def block_seconds():
    fit = stations(100_000).srpde.fit("z", "w", domain=square_mesh(100_000), smoothing=1e-4)
    seconds, result = timed(lambda: fit.srpde.test(method="block-sign-flip", null=1, rng=0))
    return seconds, result.n_blocks.item()


def block_test():
    (seconds, n_blocks), peak = alone(block_seconds)
    table(
        ["block sign-flip test at 100,000, s", "blocks", "peak GB"],
        [[f"{seconds:.1f}", f"{n_blocks:.0f}", f"{peak:.2f}"]],
    )


def importing():
    def seconds(modules):
        command = [sys.executable, "-c", f"import {modules}"]
        return timed(lambda: subprocess.run(command, check=True), 5)[0]

    ours = seconds("xsrpde")
    base = seconds("xarray, geopandas, rioxarray")
    table(
        ["import xsrpde, s", "xarray, geopandas and rioxarray, s", "ratio"],
        [[f"{ours:.2f}", f"{base:.2f}", f"{ours / base:.2f}"]],
    )


if __name__ == "__main__":
    large = [nodes, million, threads, observations, standard_errors]
    run([*large, eigen_test, block_test, importing])
