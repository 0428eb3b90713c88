import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import xsrpde
from xsrpde.caching import cached_property


def test_two_instances_work_out_a_property_side_by_side_and_once_each():
    both_inside = threading.Barrier(2, timeout=10)

    class Slow:
        @cached_property
        def value(self):
            return both_inside.wait()

    items = [Slow(), Slow()]
    with ThreadPoolExecutor(2) as pool:
        values = list(pool.map(lambda item: item.value, items))
    assert sorted(values) == [0, 1]
    assert [item.value for item in items] == values


COMPILED_LOOPS = """
import xsrpde
ds, shore = xsrpde.datasets.horseshoe(1500, rng=0)
fit = ds.srpde.fit("z", domain=shore, resolution=0.4, smoothing=1.0, progress=True)
fit.srpde.predict(resolution=0.5, se=True)
import xsrpde.inference.dependence
print(xsrpde.__file__)
"""


@pytest.mark.slow
def test_it_runs_where_nothing_can_be_written(tmp_path):
    package = tmp_path / "xsrpde"
    source = Path(xsrpde.__file__).parent
    shutil.copytree(source, package, ignore=shutil.ignore_patterns("__pycache__"))
    # A file in the place of a folder stops even a user who may write everywhere.
    for folder in {path.parent for path in package.rglob("*.py")}:
        (folder / "__pycache__").touch()
    (tmp_path / "home").touch()
    kept = [name for name in os.environ if not name.startswith(("NUMBA_", "XDG_"))]
    environment = {name: os.environ[name] for name in kept}
    environment.update(HOME=str(tmp_path / "home"), PYTHONPATH=str(tmp_path))
    command = [sys.executable, "-c", COMPILED_LOOPS]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.stdout.startswith(str(package)), done.stderr[-400:]
    assert "compiling the fast loops, once" in done.stderr


FIRST_FITS = """
import sys
import numpy as np
import xarray as xr
import xsrpde
ds, shore = xsrpde.datasets.horseshoe(400, rng=0)
ds.srpde.fit("z", domain=shore).srpde.predict()
ds.srpde.fit("z", domain=shore, smoothing=1.0).srpde.summary()
ds.srpde.fit("z", domain=shore, smoothing="gcv").srpde.leave_one_out()
ds["count"] = "station", np.random.default_rng(0).poisson(np.exp(ds.truth / 3))
ds.srpde.fit("count", domain=shore, family="poisson")
xr.concat([ds.z, 2 * ds.z], "day").srpde.fit(domain=shore)
print("numba" in sys.modules)
"""


def test_a_first_fit_of_a_few_hundred_stations_compiles_nothing():
    done = subprocess.run([sys.executable, "-c", FIRST_FITS], capture_output=True, text=True)
    assert done.stdout == "False\n", done.stderr[-400:]
