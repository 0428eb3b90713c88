"""Results that earlier releases saved still open, whole, and give the same answers."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from examples_of_results import MAKERS, OTHER_LAYOUTS, make
from helpers import assert_close, smooth_covariate

DATA = Path(__file__).parent / "data"
FILES = sorted(DATA.glob("format_*/*.nc"))


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
@pytest.mark.filterwarnings("ignore:The same sites are observed again")  # by a stored Wald test
@smooth_covariate
def test_a_stored_result_gives_its_stored_answers(path):
    result, answers = (xr.load_dataset(path, group=group) for group in ("result", "answers"))
    assert (
        result.attrs["xsrpde_format"] == int(path.parent.name.split("_")[1])
        and result.srpde.summary()
    )
    maps = result.srpde.predict(
        **({} if path.stem == "functional" else {"resolution": 0.3}), se="se" in answers
    )
    stored_maps = answers.data_vars.keys() - {"statistic"}
    assert "prediction" in stored_maps
    for name in stored_maps:
        assert_close(maps[name], answers[name], 1e-7)
    if "statistic" in answers:
        assert_close(
            result.srpde.test(method=answers.attrs["method"], n_resamples=19).statistic,
            answers.statistic,
            1e-7,
        )


def test_every_format_so_far_has_files():
    from xsrpde.fits.storage import FORMAT

    assert {path.parent.name for path in FILES} == {
        f"format_{number}" for number in range(1, FORMAT + 1)
    }


def plain_attrs(attrs):
    """As JSON holds them. A CRS's own attributes are pyproj's to word, so only ours are kept."""
    if "crs_wkt" in attrs:
        return sorted(attrs.keys() & {"crs_wkt", "spatial_ref"})
    if "xsrpde_model" in attrs and "long_name" in attrs:  # a copy of the Dataset's, with the CRS
        return sorted(attrs)
    return {key: np.asarray(value).tolist() for key, value in attrs.items()}


def layout(result):
    """All that a reader relies on, except the values."""
    variables = {
        name: {
            "is_coordinate": name in result.coords,
            "dims": list(variable.dims),
            "dtype": "text" if variable.dtype.kind in "OUT" else str(variable.dtype),
            "attrs": plain_attrs(variable.attrs),
        }
        for name, variable in result.variables.items()
    }
    attrs = plain_attrs(result.attrs)
    attrs["xsrpde_model"] = json.loads(attrs["xsrpde_model"])
    return {"attrs": attrs, "variables": variables}


@pytest.mark.parametrize("name", [*MAKERS, *OTHER_LAYOUTS])
@smooth_covariate
def test_a_result_is_written_as_the_listing_has_it(name):
    listing = json.loads((DATA / "layouts" / f"{name}.json").read_text())
    assert layout(make(name)) == listing
