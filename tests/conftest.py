import os
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pytest
import rioxarray
from hypothesis import HealthCheck, settings

from helpers import Case

settings.register_profile(
    "quick",
    max_examples=15,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The real data sets, which their licences keep out of the repository."""
    if not (SHARED / "data").is_dir():
        if os.environ.get("CI") == "true":
            pytest.fail("../shared/data is absent")
        pytest.skip("../shared/data is absent")
    return SHARED


@pytest.fixture(scope="session")
def notch():
    return Case(Path(__file__).parent / "data" / "notch", "z", ["w1", "w2"])


@pytest.fixture(scope="session", params=["notch", "swiss"])
def case(request, notch):
    if request.param == "notch":
        return notch
    return Case(
        request.getfixturevalue("shared") / "reference" / "swiss", "rainfall", ["elevation"]
    )


@pytest.fixture(scope="session")
def swiss(shared):
    folder = shared / "data" / "swiss_rainfall"
    stations = pd.read_csv(folder / "stations.csv", index_col="station").to_xarray()
    with rioxarray.open_rasterio(folder / "elevation.tif") as dem:
        return stations, gpd.read_file(folder / "boundary.gpkg"), dem.load()


@pytest.fixture(scope="module")
def cluster():
    """Two worker processes, on loopback only."""
    from distributed import LocalCluster

    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    scheduler = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with LocalCluster(
        n_workers=2, threads_per_worker=1, scheduler_kwargs=scheduler, **options
    ) as local:
        yield local
