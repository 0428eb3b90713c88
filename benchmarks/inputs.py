"""Large and oversized input: python benchmarks/inputs.py [section ...]"""

import resource
import tempfile

import numpy as np
import pandas as pd
import shapely
import xarray as xr

import xsrpde

from common import SQUARE, alone, run, square_mesh, stations, table, timed


def coast():
    rng = np.random.default_rng(0)
    count = 100_000
    n_waves = count // 2
    amplitudes = rng.normal(size=n_waves) + 1j * rng.normal(size=n_waves)
    spectrum = amplitudes / (10 + np.arange(n_waves)) ** 1.3
    radius = 1 + 0.3 * count * np.fft.irfft(spectrum, count)
    angle = np.linspace(0, 2 * np.pi, count, endpoint=False)
    ring = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])

    def meshing_seconds(step):
        return timed(lambda: xsrpde.Mesh.from_boundary(shapely.Polygon(ring[::step]), 0.02), 3)[0]

    small = meshing_seconds(10)
    large = meshing_seconds(1)
    table(
        ["10,000 vertices, s", "100,000 vertices, s", "ratio"],
        [[f"{small:.2f}", f"{large:.2f}", f"{large / small:.1f}"]],
    )


def huge_grid(side):
    axis = np.linspace(0, 1, side)
    zeros = np.broadcast_to(np.float32(0), (side, side))
    return xr.DataArray(zeros, {"y": axis, "x": axis}, name="z")


def huge_file():
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        file.truncate(10**9)
        xsrpde.open_stations(file.name)


def oversized(name):
    """Each job is set up first, and returns the call that must be refused."""
    few = stations(50)
    fit = few.srpde.fit("z", "w", domain=square_mesh(100))
    many = stations(12_000, time=600)
    index = np.arange(20_000)
    angle = np.linspace(0, 6.28, 6_000_000 if name == "vertices" else 9)
    ring = shapely.Polygon(np.column_stack([np.cos(angle), np.sin(angle)]))
    return {
        "nodes": lambda: few.srpde.fit("z", domain=SQUARE, resolution=1e-5),
        "locations": lambda: huge_grid(100_000).srpde.fit(),
        "vertices": lambda: xsrpde.Mesh.from_boundary(ring),
        "cells of a new grid": lambda: fit.srpde.predict(resolution=1e-5),
        "values of a map in memory": lambda: fit.srpde.predict(huge_grid(50_000).rename("w")),
        "eigen test": lambda: many.srpde.test(
            "z", "w", domain=SQUARE, resolution=0.01, method="eigen-sign-flip"
        ),
        "resamples": lambda: fit.srpde.test(n_resamples=10**9),
        "categories": lambda: many.assign(name=many.w.astype(str)).srpde.fit(
            "z", "name", domain=square_mesh(100)
        ),
        "knots": lambda: many.srpde.fit("z", model=xsrpde.SpaceTime("time", knots=5000)),
        "space-time unknowns": lambda: many.srpde.fit(
            "z", domain=SQUARE, resolution=0.01, model=xsrpde.SpaceTime("time")
        ),
        "bytes of a table": huge_file,
        "cells of a table": lambda: xsrpde.open_stations(
            pd.DataFrame({"x": index, "y": index, "time": index}), time="time"
        ),
    }[name]


def refusal(name):
    resource.setrlimit(resource.RLIMIT_DATA, (2 * 10**9, 2 * 10**9))
    call = oversized(name)

    def refused():
        try:
            call()
        except ValueError as error:
            return "limit" in str(error) or "at most" in str(error)
        return False

    return timed(refused)


def limits():
    names = [
        "nodes",
        "locations",
        "vertices",
        "cells of a new grid",
        "values of a map in memory",
        "eigen test",
        "resamples",
        "categories",
        "knots",
        "space-time unknowns",
        "bytes of a table",
        "cells of a table",
    ]
    rows = []
    for name in names:
        seconds, refused = alone(refusal, name)[0]
        rows.append([name, "yes" if refused else "NO", f"{seconds:.2f}"])
    table(["too many", "refused under a 2 GB cap", "s"], rows)


if __name__ == "__main__":
    run([coast, limits])
