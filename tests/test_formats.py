"""Results that earlier releases saved still open, whole, and give the same answers."""

from pathlib import Path

import pytest
import xarray as xr

from helpers import assert_close

FILES = sorted(Path(__file__).parent.glob("data/format_*/*.nc"))


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_stored_result_gives_its_stored_answers(path):
    result, answers = (xr.load_dataset(path, group=group) for group in ("result", "answers"))
    assert result.attrs["xsrpde_format"] == int(path.parent.name.split("_")[1]) and result.srpde.summary()
    maps = result.srpde.predict(**({} if path.stem == "functional" else {"resolution": 0.3}), se="se" in answers)
    for name in answers.data_vars.keys() & maps.data_vars.keys():
        assert_close(maps[name], answers[name], 1e-7)
    if "statistic" in answers:
        assert_close(
            result.srpde.test(method=answers.attrs["method"], n_resamples=19).statistic, answers.statistic, 1e-7
        )


def test_every_format_so_far_has_files():
    from xsrpde.labelled.storage import FORMAT

    assert {path.parent.name for path in FILES} == {f"format_{number}" for number in range(1, FORMAT + 1)}
