"""Figures of results that are lazy, or whose slices are stacked."""

import dask
import dask.array as da
import numpy as np
import pytest
from matplotlib.colors import Normalize

from xsrpde import Mixed

from helpers import square_mesh, stations

SMALL = {"domain": square_mesh(0.25), "smoothing": 0.01}


def test_lazy_tests_and_variograms_are_drawn():
    fit = stations(time=2).chunk(time=1).srpde.fit("z", "a", **SMALL)
    test = fit.srpde.test(n_resamples=99, rng=0)
    assert test.srpde.plot().size == 2
    assert test.isel(time=0).srpde.plot("intervals").has_xerr
    variogram = fit.isel(time=0).srpde.variogram(n_resamples=39, rng=0)
    np.testing.assert_allclose(variogram.srpde.plot().get_ydata(), variogram.semivariance)


@pytest.mark.parametrize("kind", ["field", "prediction", "se", "residuals"])
def test_a_lazy_fit_is_computed_once_for_all_its_panels(kind):
    ds = stations(time=4)
    reads = []

    def read():
        reads.append(1)
        return ds.z.values

    lazy = da.from_delayed(dask.delayed(read)(), ds.z.shape, float)
    ds.assign(z=(ds.z.dims, lazy)).srpde.fit("z", **SMALL).srpde.plot(kind)
    assert len(reads) == 1


def test_stacked_slices_are_labelled_by_every_level():
    ds = stations(year=2, month=2).assign_coords(year=[2000, 2001], month=["May", "June"])
    ds = ds.stack(period=("year", "month"))
    expected = ["2000, May", "2000, June", "2001, May", "2001, June"]
    fit = ds.srpde.fit("z", "a", **SMALL)
    assert [artist.axes.get_title() for artist in fit.srpde.plot()] == expected
    test = fit.srpde.test(n_resamples=99, rng=0)
    assert "June" in test.srpde.summary()
    assert test.srpde.plot()[1, 0][0].axes.get_title() == "2000, June, a"
    slopes = ds.srpde.fit("z", "a", model=Mixed("period", "a"), **SMALL).srpde.plot()
    assert [label.get_text() for label in slopes[0].axes.get_xticklabels()] == expected


def test_a_norm_overrules_robust_colours():
    artist = stations().srpde.fit("z", **SMALL).srpde.plot(robust=True, norm=Normalize(-7, 7))
    assert artist.get_clim() == (-7, 7)
