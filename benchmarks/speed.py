"""Time and memory of one fit, as ratios within one run: python benchmarks/speed.py [section ...]"""

import subprocess
import sys

import numpy as np
import scipy.sparse as sp
import xarray as xr
from scipy.sparse.linalg import splu

from xsrpde.fem.assembly import Assembler, Coefficients
from xsrpde.geometry.locate import basis_matrix, locate

from common import alone, run, square_mesh, stations, table, timed


def fit_seconds(n_nodes, n_obs, repeats):
    mesh = square_mesh(n_nodes)
    ds = stations(n_obs)
    seconds, fit = timed(lambda: ds.srpde.fit("z", "w", domain=mesh), repeats)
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
    times = []
    for size, repeats in ((10_000, 3), (100_000, 1)):
        (seconds, smoothing), peak = alone(fit_seconds, size, size, repeats)
        yardstick = alone(splu_seconds, size, smoothing, repeats)[0]
        times.append(seconds)
        growth = f"{seconds / times[0]:.0f}"
        timings = [f"{seconds:.2f}", f"{yardstick:.2f}", f"{seconds / yardstick:.1f}"]
        rows.append([f"{size:,}", *timings, growth, f"{peak:.2f}"])
    header = ["nodes = observations", "REML fit, s", "one splu, s", "ratio", "growth", "peak GB"]
    table(header, rows)


def observations():
    results = {n: alone(fit_seconds, 10_000, n, 2) for n in (10_000, 1_000_000)}
    base = results[10_000][0][0]
    rows = [
        [f"{n:,}", f"{seconds:.2f}", f"{seconds / base:.1f}", f"{peak:.2f}"]
        for n, ((seconds, _), peak) in results.items()
    ]
    table(["observations on 10,000 nodes", "fit, s", "ratio", "peak GB"], rows)


def standard_errors():
    mesh = square_mesh(10_000)
    ds = stations(10_000)
    seconds, fit = timed(lambda: ds.srpde.fit("z", "w", domain=mesh), 2)
    axis = np.linspace(0, 1, 500)
    target = xr.DataArray(np.zeros((500, 500)), {"y": axis, "x": axis}, name="w")
    mapping = timed(lambda: fit.srpde.predict(target, se=True), 2)[0]
    table(
        ["fit, s", "500 x 500 map with standard errors, s", "ratio"],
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
    run([nodes, observations, standard_errors, eigen_test, block_test, importing])
