"""What the benchmarks share: timing, peak memory, tables and a synthetic problem."""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import dask
import numpy as np
import shapely
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv
from threadpoolctl import threadpool_limits

import xsrpde

SQUARE = shapely.box(0, 0, 1, 1)


def timed(work, repeats=1):
    """The best time of `repeats`, and the last result."""
    best = np.inf
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        best = min(best, time.perf_counter() - start)
    return best, result


def peak_gigabytes():
    if sys.platform == "linux":  # unlike ru_maxrss, this does not inherit the parent's peak
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def _with_peak(function, arguments):
    return function(*arguments), peak_gigabytes()


def alone(function, *arguments):
    """The result of a call in a new process, and that process's peak memory in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, arguments).result()


def table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def local_cluster(n_workers, **options):
    """Single-threaded worker processes, on loopback only."""
    from distributed import LocalCluster

    quiet = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    return LocalCluster(
        n_workers=n_workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs=quiet,
        **options,
    )


def square_resolution(n_nodes):
    return np.sqrt(2 / np.sqrt(3) / n_nodes)


def square_mesh(n_nodes):
    return xsrpde.Mesh.from_boundary(SQUARE, square_resolution(n_nodes))


def truth(x, y):
    return np.sin(6 * x) * np.cos(5 * y) + 0.5 * np.sin(17 * x * y)


def stations(n, seed=0, noise=0.3, effect=1.0, **dims):
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(size=(2, n))
    w = rng.normal(size=n)
    z = truth(x, y) + effect * w + noise * rng.normal(size=(*dims.values(), n))
    return xr.Dataset(
        {"z": ((*dims, "station"), z), "w": ("station", w)},
        {"x": ("station", x), "y": ("station", y)},
    )


def warm_up():
    """Compile, or load, the loops that a large fit uses."""
    fit = stations(4000, effect=0).srpde.fit("z", domain=square_mesh(4000))
    fit.srpde.predict(resolution=0.1, se=True)


def run(sections):
    """Run the sections named on the command line, or all of them."""
    names = [section.__name__ for section in sections]
    if unknown := [name for name in sys.argv[1:] if name not in names]:
        sys.exit(f"There is no section {unknown[0]!r}. Choose from {', '.join(names)}.")
    for section in sections:
        if not sys.argv[1:] or section.__name__ in sys.argv[1:]:
            print(f"## {section.__name__}\n", flush=True)
            section()


def matern(scale, smoothness, variance):
    def covariance(distance):
        r = np.sqrt(2 * smoothness) * distance / scale + 1e-12
        factor = variance * 2 ** (1 - smoothness) / gamma(smoothness)
        return factor * r**smoothness * kv(smoothness, r)

    return covariance


def random_field(xy, covariance, rng, size=None):
    """A Gaussian field at the points, for a covariance as a function of distance."""
    values, vectors = np.linalg.eigh(covariance(cdist(xy, xy)))
    root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    return rng.normal(size=len(xy) if size is None else (size, len(xy))) @ root


def fan_out(function, jobs):
    """`function(*job)` for each job, as Dask tasks on two processes."""
    tasks = [dask.delayed(_serially)(function, job) for job in jobs]
    return dask.compute(tasks, scheduler="processes", num_workers=2, chunksize=1)[0]


def _serially(function, job):
    with dask.config.set(scheduler="synchronous"), threadpool_limits(1):
        return function(*job)


def span(values):
    return f"{np.min(values):.3f} to {np.max(values):.3f}"
