"""The verbs, as `.srpde` on a Dataset or a DataArray."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import rioxarray  # noqa: F401  (registers `.rio`, which writes a prediction as a GeoTIFF)
import xarray as xr

from xsrpde.aliases import (
    Axes,
    CRSLike,
    Labelled,
    PerObservation,
    Places,
    Polygons,
    Rasters,
    Seed,
    SmoothingLike,
    Terms,
    Times,
)
from xsrpde.arrays import Array
from xsrpde.fits.draws import Sampling
from xsrpde.fits.hypotheses import Request
from xsrpde.fits.levels import Levels
from xsrpde.fits.maps import PredictOptions
from xsrpde.fits.regions import AggregateOptions
from xsrpde.fits.simulation import SimulateOptions
from xsrpde.labelled.events import Where
from xsrpde.labelled.mesh import Mesh
from xsrpde.models.density.fitting import density
from xsrpde.options import PDE, Anomalies, BlockSignFlip, Functional, Mixed, RandomShift, SpaceTime
from xsrpde.parallel.chunks import storable
from xsrpde.parallel.replicates import seed_from
from xsrpde.plotting.figures import plot
from xsrpde.plotting.summary import Summary, summarise
from xsrpde.studies.arguments import FitOptions
from xsrpde.verbs import dispatch
from xsrpde.verbs.compare import compare
from xsrpde.verbs.cross_validate import cross_validate
from xsrpde.verbs.select import select
from xsrpde.verbs.test import test
from xsrpde.verbs.variogram import variogram


@xr.register_dataset_accessor("srpde")
@xr.register_dataarray_accessor("srpde")
class SRPDEAccessor:
    """Spatial regression with PDE regularization. `import xsrpde` registers it as `.srpde`."""

    def __init__(self, obj: Labelled) -> None:
        self._obj = obj

    def fit(
        self,
        response: Hashable | Terms | None = None,
        covariates: Terms = (),
        *,
        domain: Polygons | Mesh | None = None,
        resolution: float | None = None,
        buffer: float = 0,
        model: Anomalies | Mixed | SpaceTime | Functional | None = None,
        smoothing: SmoothingLike = "auto",
        pool_smoothing: bool = False,
        operator: PDE | str | None = None,
        transform: str | None = None,
        family: str = "gaussian",
        weights: PerObservation | None = None,
        offset: PerObservation | None = None,
        trials: PerObservation | None = None,
        rasters: Rasters | None = None,
        x: Hashable | None = None,
        y: Hashable | None = None,
        crs: CRSLike | None = None,
        outside: str = "warn",
        rng: Seed | None = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Fit covariates and a smooth field that respects the domain's coasts and islands.

        Observations are stations, a grid or polygons. Every other dimension indexes independent
        fits. Lengths are in the CRS's unit, and in metres for longitude and latitude.

        Parameters
        ----------
        response : str
            The variable to explain. Leave it out on a DataArray.
        covariates : sequence of str, Spline or tuple
            Names of variables, coordinates or `rasters`. Text and categories become indicator
            columns, and a tuple is an interaction. Numbers get one slope, or a curve in a `Spline`,
            so make class codes text first. The field carries the intercept.
        domain : GeoDataFrame, GeoSeries, shapely geometry, path or Mesh, optional
            The default is the footprint of a grid's valid cells, a padded hull of the stations, or
            the union of the polygons.
        resolution : float, optional
            The mesh's edge length. The default follows the data's spacing, up to about 20,000
            nodes.
        buffer : float
            How far the mesh extends beyond a border that is no barrier. Maps stop at the boundary.
        model : Anomalies, Mixed, SpaceTime or Functional, optional
            The default is one field for each slice.
        smoothing : {"auto", "reml", "gcv"}, float or sequence of float
            How λ is chosen, its value, or values to choose from by GCV. "auto" is REML; for
            `SpaceTime` it is the error on held-out points, and for `Functional` each curve's GCV.
        pool_smoothing : bool
            Give all slices one λ, one operator and one transform.
        operator : "auto" or PDE, optional
            "auto" learns the field's range, roughness and anisotropy, and mostly gives the best
            map. A `PDE` is physics that you know. The default is the Laplacian. None of them lets
            anything cross the boundary.
        transform : {"auto", "log", "sqrt"}, optional
            Fit a skewed response on this scale, and bring maps and intervals back to its own. Data
            with no negative value then gives no negative map. "auto" takes the one that predicts
            best, which may be none. `field`, `coef` and an `offset` are on the transformed scale.
        family : {"gaussian", "poisson", "negative-binomial", "binomial", "gamma", "tweedie"}
            The response's distribution: "negative-binomial" is for clumped counts, and "tweedie"
            for amounts that can be 0. The link is the logit for "binomial", and else the log.
        offset : str or DataArray, optional
            Added on the scale of the link: for counts, the log of the exposure.
        trials : str, DataArray or int, optional
            For "binomial", whose response counts the successes. The default is 1.
        weights : str or DataArray, optional
            Inverse variances, up to a factor; `residual_std` and `noise=True` are for a weight of
            1. An observation with weight 0 or NaN is left out.
        rasters : mapping of str to DataArray or path, optional
            A raster, in any CRS, for each covariate that needs one. The fit keeps a cropped copy.
        x, y : str, optional
            The names of the coordinates, where they are not detected. Under `Functional`, one
            alone is the position along a transect.
        crs : optional
            The CRS of the observations, where they declare none or a wrong one.
        outside : {"warn", "drop", "raise"}
            What to do with stations that are more than one mesh edge outside the domain.
        rng : int or numpy.random.Generator, optional
            Seeds the held-out points of `SpaceTime`, and the draws that stand for the errors of a
            large lasting pattern under `Anomalies`. The default is 0.
        progress : bool, optional
            Whether to show a progress bar. The default shows one for long work on a screen.

        Returns
        -------
        xarray.Dataset
            `field`, `coef`, `coef_se`, `confounding`, `fitted`, `residual`, `smoothing`, `edf`,
            `residual_std`, `gcv`, `n_obs` and `status`, with all that the other verbs need. It is
            lazy if the input is.

        Examples
        --------
        >>> import xsrpde
        >>> ds, shore = xsrpde.datasets.horseshoe(rng=0)
        >>> fit = ds.srpde.fit("z", ["w"], domain=shore)
        >>> round(fit.coef.item(), 1)
        1.0
        """
        options = FitOptions(
            domain=domain,
            resolution=resolution,
            buffer=buffer,
            model=model,
            smoothing=smoothing,
            pool_smoothing=pool_smoothing,
            operator=operator,
            transform=transform,
            family=family,
            weights=weights,
            offset=offset,
            trials=trials,
            rasters=rasters,
            x=x,
            y=y,
            crs=crs,
            outside=outside,
            rng=rng,
            progress=progress,
        )
        return storable(dispatch.fit(self._obj, response, covariates, options))

    def test(
        self,
        response: Hashable | Terms | None = None,
        covariates: Terms = (),
        *,
        terms: Terms | None = None,
        varying: Terms | None = None,
        method: str | BlockSignFlip | RandomShift | None = None,
        null: float | Sequence[float] | Mapping[str, float] = 0.0,
        joint: bool = False,
        alternative: str = "two-sided",
        confidence_level: float = 0.95,
        adjust: str | None = None,
        n_resamples: int = 9999,
        rng: Seed | None = None,
        rasters: Rasters | None = None,
        progress: bool | None = None,
        **fit_options: Any,
    ) -> xr.Dataset:
        """Test whether covariates matter, allowing for spatial dependence.

        On a fit it reuses the fit. On observations it fits first.

        Parameters
        ----------
        response, covariates, rasters, progress, **fit_options
            As for `fit`.
        terms : str or sequence, optional
            The terms to test; all of them by default. A categorical covariate is one term.
        varying : str or sequence, optional
            In a mixed model, the random slopes to test for any difference between units.
        method : str, BlockSignFlip or RandomShift, optional
            The default is a test that is valid for the fit: "eigen-sign-flip" where that holds,
            "site-sign-flip" where sites repeat, "robust-sign-flip" where the noise varies with the
            covariate or is a survey's, and "multiscale-sign-flip" for a large fit. Name one to get
            that one. An ordinary fit also has "sign-flip", "block-sign-flip", "random-shift",
            "wald", "sandwich" and "speckman"; the last three reject too often on real data. A mixed
            fit also has "wald". A fit with anomalies has the site and the robust sign-flip, and
            "wald". A space-time fit has "site-sign-flip" and "wald", and a functional fit
            "freedman-lane" (its default) and "equal-variance".
        null : float, sequence or mapping
            The coefficients' values under the null hypothesis.
        joint : bool
            Make one test of all the terms together.
        alternative : {"two-sided", "greater", "less"}
            Intervals are one-sided when the test is.
        confidence_level : float
            Of the intervals, which hold the null values that the test does not reject.
        adjust : {"holm", "fdr", "max"}, optional
            Adjust over all slices and terms: by Holm, by Benjamini and Hochberg, or by the largest
            statistic of each replicate.
        n_resamples : int
            The number of replicates, for a method that resamples.
        rng : int or numpy.random.Generator, optional
            One seed gives the same p-values on every scheduler.

        Returns
        -------
        xarray.Dataset
            `pvalue` and `statistic` for each term; `estimate`, `ci_low`, `ci_high` and
            `confounding` for each coefficient; `method_used`, if no method was named; and
            `pvalue_adjusted` and `null_distribution` where they apply.

        Examples
        --------
        >>> import xsrpde
        >>> ds, shore = xsrpde.datasets.horseshoe(rng=0)
        >>> ds.srpde.test("z", ["w"], domain=shore, rng=1).pvalue.item()
        0.0001
        """
        request = Request(
            method=method,
            terms=terms,
            varying=varying,
            null=null,
            joint=joint,
            alternative=alternative,
            confidence_level=confidence_level,
            adjust=adjust,
            n_resamples=n_resamples,
            rng=rng,
            progress=progress,
        )
        fit_options["rasters"] = rasters
        return storable(test(self._obj, response, covariates, request, fit_options))

    def select(
        self,
        response: Hashable | Terms | None = None,
        covariates: Terms = (),
        *,
        method: str | BlockSignFlip | RandomShift | None = None,
        alpha: float = 0.05,
        n_resamples: int = 9999,
        rng: Seed | None = None,
        progress: bool | None = None,
        **fit_options: Any,
    ) -> xr.Dataset:
        """Backward selection: drop the largest p-value's covariate until none is above `alpha`.

        Each slice selects for itself, at the call. The last step's p-values do not allow for the
        selection.

        Parameters
        ----------
        response, covariates, method, n_resamples, rng, progress, **fit_options
            As for `test`. A main effect stays for as long as an interaction with it does.
        alpha : float

        Returns
        -------
        xarray.Dataset
            `selected` for each covariate, and `pvalue` at each `selection_step`.

        Examples
        --------
        >>> import xsrpde
        >>> ds, shore = xsrpde.datasets.horseshoe(rng=0)
        >>> ds["idle"] = ds.w.roll(station=1)
        >>> ds.srpde.select("z", ["w", "idle"], domain=shore, rng=0).selected.values.tolist()
        [True, False]
        """
        request = Request(method=method, n_resamples=n_resamples, rng=rng, progress=progress)
        return storable(select(self._obj, response, covariates, alpha, request, fit_options))

    def density(
        self,
        *,
        domain: Polygons | Mesh,
        resolution: float | None = None,
        smoothing: SmoothingLike = "auto",
        method: str = "penalized",
        by: Hashable | None = None,
        n_folds: int = 5,
        x: Hashable | None = None,
        y: Hashable | None = None,
        crs: CRSLike | None = None,
        outside: str = "warn",
        rng: Seed | None = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """The density of a pattern of events, which never leaks across a barrier.

        Parameters
        ----------
        domain, resolution, x, y, crs, outside, progress
            As for `fit`. The domain is where events could have been seen.
        smoothing : "auto", float or sequence of float
            Chosen by cross-validation, given, or chosen from a list. For "heat" it is the time of
            diffusion, which is half the square of a Gaussian kernel's bandwidth.
        method : {"penalized", "heat"}
            Penalised likelihood, or diffusion of the events.
        by : str, optional
            A label on the events. Each group gets its own estimate.
        n_folds : int
        rng : int or numpy.random.Generator, optional
            Seeds the folds; the default is 0.

        Returns
        -------
        xarray.Dataset
            `density`, which integrates to 1, and `intensity`, the expected events, on the mesh.
            Both are for each square unit of the CRS, or each km² for longitude and latitude.

        Examples
        --------
        >>> import xsrpde
        >>> events, shore = xsrpde.datasets.horseshoe(200, rng=0)
        >>> result = events.srpde.density(domain=shore, resolution=0.3)
        >>> round(result.srpde.aggregate(shore).prediction.item())
        200
        """
        where = Where(domain, resolution, outside, x, y, crs)
        return density(self._obj, by, where, method, smoothing, n_folds, rng, progress)

    def compare(
        self,
        by: Hashable,
        *,
        domain: Polygons | Mesh,
        resolution: float | None = None,
        statistic: str = "chi2",
        pair: Sequence[Hashable] | None = None,
        area_weighted: bool = False,
        n_resamples: int = 9999,
        x: Hashable | None = None,
        y: Hashable | None = None,
        crs: CRSLike | None = None,
        outside: str = "warn",
        rng: Seed | None = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Test whether groups of events have the same density, and find where they differ.

        Events are counted in a cell round each node of the mesh, and their labels are permuted.

        Parameters
        ----------
        by : str
            A label on the events.
        domain, resolution, x, y, crs, outside, progress
            As for `fit`.
            The default resolution aims at 8 events a cell, with 25 to 400 cells; a coast adds more.
        statistic : {"chi2", "l1", "l2", "max", "log-ratio", "combined"}
            "combined" is the smallest p-value of the other five, calibrated on the same
            permutations.
        pair : tuple or list of tuple, optional
            The two groups to compare. The default is every pair.
        area_weighted : bool
            Weight each cell by its area, which matters on a graded mesh.
        n_resamples, rng
            As for `test`.

        Returns
        -------
        xarray.Dataset
            `pvalue`, `statistic` and Holm's `pvalue_adjusted` for each `pair`; and for each cell
            its standardised `difference` and its `cell_pvalue`, adjusted over the cells and the
            pairs.

        Examples
        --------
        >>> import xsrpde
        >>> events, shore = xsrpde.datasets.horseshoe(400, rng=0)
        >>> events["high"] = events.z > 0
        >>> events.srpde.compare("high", domain=shore, rng=0).pvalue.item()
        0.0001
        """
        where = Where(domain, resolution, outside, x, y, crs)
        request = Request(n_resamples=n_resamples, rng=rng, progress=progress)
        return compare(self._obj, by, where, statistic, pair, area_weighted, request)

    def predict(
        self,
        target: Places | None = None,
        *,
        resolution: float | None = None,
        se: bool = False,
        rasters: Rasters | None = None,
        time: Times | None = None,
        quantiles: float | Sequence[float] | None = None,
        thresholds: float | Sequence[float] | None = None,
        noise: bool = False,
        rng: Seed | None = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Evaluate a fit on a raster, at stations or at points.

        Parameters
        ----------
        target : DataArray, Dataset, (Geo)DataFrame, dict, shapely point or path, optional
            In any CRS. The default is the grid that was fitted or, for stations, a new one. For a
            functional fit: a table or a dict of covariates.
        resolution : float, optional
            Make a new grid with cells of this width.
        se : bool
            Add the standard error of the prediction.
        rasters : mapping, optional
            A covariate comes from the target's variable of that name, else from here, else from the
            fit. A number or a category's label here holds the covariate constant, and comes first.
        time : optional
            For a space-time or a functional fit: one time or several, inside the fitted range. The
            default is the target's own times if it has any, and otherwise the fit's.
        quantiles : float or sequence of float, optional
            Probabilities, such as `[0.025, 0.975]` for a 95 % interval.
        thresholds : float or sequence of float, optional
            Add the probability of being above each of these values.
        noise : bool
            Whether `se`, the quantiles and the probabilities are of a new observation, of weight 1
            and one trial, from the fit's family. By default they are of the true surface.
        rng : int or numpy.random.Generator, optional
            For a model whose distributions need draws. Those of ordinary and mixed fits need none.
            A large space-time fit does. The default is 0.
        progress : bool, optional
            As for `fit`.

        Returns
        -------
        xarray.Dataset
            `prediction`, `field` (without the covariates), `se`, `quantiles` along `quantile` and
            `exceedance` along `threshold`, on the target's coordinates, and NaN outside the
            boundary. It is lazy if the fit or the target is. All but `field` are on the response's
            scale, for one trial. They have the offset if the target has the variable that `offset`
            named. If not, a Gaussian fit adds its own where that is known and warns elsewhere, and
            other families take it as 0.

        Examples
        --------
        >>> import xsrpde
        >>> ds, shore = xsrpde.datasets.horseshoe(effect=0, rng=0)
        >>> maps = ds.srpde.fit("z", domain=shore).srpde.predict(resolution=0.1, se=True)
        >>> maps.prediction.dims
        ('y', 'x')
        """
        options = PredictOptions(
            target=target,
            resolution=resolution,
            se=bool(se),
            rasters=rasters,
            time=time,
            progress=progress,
            levels=Levels.read(quantiles, thresholds),
            noise=bool(noise),
            seed=seed_from(0 if rng is None else rng),
        )
        return storable(dispatch.predict(self._obj, options))

    def simulate(
        self,
        target: Places | None = None,
        *,
        resolution: float | None = None,
        n_draws: int = 100,
        noise: bool = False,
        rasters: Rasters | None = None,
        rng: Seed | None = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Draw whole maps given the data, for a question that involves many places at once.

        The draws have the uncertainty of the field and of the coefficients, at the fit's smoothing.
        They are exact for the Gaussian family, and Laplace's approximation for the others.

        Parameters
        ----------
        target, resolution, rasters, progress
            As for `predict`.
        n_draws : int
        noise : bool
            Draw a new observation at each place, and not the true surface.
        rng : int or numpy.random.Generator, optional
            One seed gives the same draws on every scheduler and with any chunks, and the same
            surfaces on every target.

        Returns
        -------
        xarray.Dataset
            `prediction`, along `draw`. It is lazy if the fit or the target is.

        Examples
        --------
        >>> import xsrpde
        >>> ds, shore = xsrpde.datasets.horseshoe(effect=0, rng=0)
        >>> draws = ds.srpde.fit("z", domain=shore).srpde.simulate(resolution=0.1, rng=0)
        >>> draws.prediction.max(["x", "y"]).shape
        (100,)
        """
        where = PredictOptions(
            target, resolution, rasters=rasters, progress=progress, noise=bool(noise)
        )
        options = SimulateOptions(where, Sampling.read(n_draws, rng))
        return storable(dispatch.simulate(self._obj, options))

    def aggregate(
        self,
        regions: Polygons,
        *,
        how: str | None = None,
        rasters: Rasters | None = None,
        quantiles: float | Sequence[float] | None = None,
        thresholds: float | Sequence[float] | None = None,
        n_draws: int = 1000,
        rng: Seed | None = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """The mean or the integral of the map over each polygon, with its standard error.

        Parameters
        ----------
        regions : GeoDataFrame, GeoSeries, shapely geometry or path
            One region for each row, in any CRS. Only the part inside the boundary counts.
        how : {"mean", "sum"}
            A sum is the mean times `area`, which is in m² for longitude and latitude. The default
            is the mean; for a density it is the sum, which is the expected number of events.
        rasters, progress
            As for `predict`.
        quantiles, thresholds : float or sequence of float, optional
            As for `predict`, of each region's true mean or sum.
        n_draws, rng
            As for `simulate`. They serve where a total is not linear in the field: with a family or
            a transform. They also serve a large space-time fit. The default `rng` is 0.

        Returns
        -------
        xarray.Dataset
            `prediction`, `se` and `area` along `region`; `exceedance`; and `quantiles`, with
            `expected`, which is the mean over the field's uncertainty. These last three allow for
            a family's skew, which the draws of `simulate` do not.

        Examples
        --------
        >>> import shapely, xsrpde
        >>> ds, shore = xsrpde.datasets.horseshoe(effect=0, rng=0)
        >>> north_arm = ds.srpde.fit("z", domain=shore).srpde.aggregate(shapely.box(0, 0, 3, 1))
        >>> round(north_arm.area.item(), 2)
        2.4
        """
        levels = Levels.read(quantiles, thresholds)
        sampling = Sampling.read(n_draws, 0 if rng is None else rng, least=2)
        options = AggregateOptions(regions, how, rasters, progress, levels, sampling)
        return storable(dispatch.aggregate(self._obj, options))

    def leave_one_out(self, *, progress: bool | None = None) -> xr.Dataset:
        """Predict each observation from the others, at the fit's λ and with no refit.

        It is exact for the Gaussian family. For the others it is a one-step approximation: one
        reweighted step from the fit, towards the fit without the observation.

        Returns
        -------
        xarray.Dataset
            `prediction` and `residual`, shaped like the response, and `rmse`.

        Examples
        --------
        >>> import xsrpde
        >>> ds, shore = xsrpde.datasets.horseshoe(rng=0)
        >>> round(ds.srpde.fit("z", ["w"], domain=shore).srpde.leave_one_out().rmse.item(), 1)
        0.5
        """
        return storable(dispatch.leave_one_out(self._obj, progress))

    def cross_validate(
        self,
        folds: int | PerObservation | Sequence[Hashable] | Array = 5,
        *,
        block_size: float | None = None,
        rng: Seed | None = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Score a fit on observations that it has not seen, by fitting again without each fold.

        Each fold keeps the mesh, and chooses its smoothing and any estimated operator as the fit
        did. The scores are of a new observation's distribution, with its own weight and trials.

        Parameters
        ----------
        folds : int, str, DataArray or array
            How many random folds, which keep the rows at one site together. Or a label for each
            site or observation, or the name of a coordinate that has them. An observation whose
            label is missing is never held out.
        block_size : float, optional
            Deal out square blocks of this side, and not single sites. That scores the map far from
            the data. It is in the CRS's unit, and in metres for longitude and latitude.
        rng : int or numpy.random.Generator, optional
            Seeds the folds. Give two fits the same, to compare them.
        progress : bool, optional
            As for `fit`.

        Returns
        -------
        xarray.Dataset
            `prediction`, `residual` and `fold`, shaped like the response. For each slice, `rmse`,
            `mae`, `crps`, the `coverage` of 95 % intervals, and `calibration`: the share of the
            observations below each predicted `quantile`.

        Examples
        --------
        >>> import xsrpde
        >>> ds, shore = xsrpde.datasets.horseshoe(rng=0)
        >>> scores = ds.srpde.fit("z", ["w"], domain=shore).srpde.cross_validate(rng=0)
        >>> round(scores.rmse.item(), 1)
        0.5
        """
        return storable(cross_validate(self._obj, folds, block_size, rng, progress))

    def variogram(
        self,
        *,
        n_bins: int = 12,
        max_distance: float | None = None,
        n_resamples: int = 999,
        confidence_level: float = 0.95,
        rng: Seed | None = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """The variogram of a fit's residuals, or the trace-variogram of its residual curves.

        Distances are straight lines. Values below the envelope point to correlation that the fit
        missed. The envelope comes from residuals that are simulated from the fit, so it allows for
        a field's pushing near residuals apart. A space-time fit's residuals are only permuted, so
        its short lags may lie above the envelope, and its p-value errs on the large side.

        Parameters
        ----------
        n_bins : int
        max_distance : float, optional
            The default is half the largest distance between sites.
        n_resamples, confidence_level, rng, progress
            For the simulations, which give both the envelope and the p-value.

        Returns
        -------
        xarray.Dataset
            `semivariance`, `envelope_low`, `envelope_high` and `n_pairs` along `lag`, and a
            one-sided `pvalue` for positive correlation, at any lag or among the closest pairs.

        Examples
        --------
        >>> import xsrpde
        >>> ds, shore = xsrpde.datasets.horseshoe(rng=0)
        >>> ds.srpde.fit("z", ["w"], domain=shore).srpde.variogram(rng=0).semivariance.shape
        (12,)
        """
        request = Request(
            confidence_level=confidence_level, n_resamples=n_resamples, rng=rng, progress=progress
        )
        return storable(variogram(self._obj, n_bins, max_distance, request))

    def summary(self) -> Summary:
        """A result in a few lines, as text and as a table in a notebook.

        Examples
        --------
        >>> import xsrpde
        >>> ds, shore = xsrpde.datasets.horseshoe(rng=0)
        >>> "Coefficients" in ds.srpde.fit("z", ["w"], domain=shore).srpde.summary()
        True
        """
        return summarise(self._obj)

    def plot(
        self,
        kind: str | None = None,
        *,
        ax: "Axes | Sequence[Axes] | Array | None" = None,
        **style: Any,
    ) -> Any:
        """Draw a result.

        Parameters
        ----------
        kind : str, optional
            Which figure; the first of each list is the default.

            - A fit: "field", "prediction", "se", "effects", "residuals" or "criterion".
              For one slice of polygons, "regions" comes first.
            - A mixed fit: "slopes", or any of the first five.
            - A fit with anomalies: "anomalies", "lasting", or the same.
            - A space-time fit: the same.
            - A functional fit: "coefficients", "curves" or "residuals".
            - A density: "intensity", "density" or "criterion".
            - A comparison: "difference" or "null".
            - A test: "null", "intervals" or "pointwise".
            - The result of `predict`, `simulate` or `leave_one_out`: "prediction", "se",
              "quantiles", "exceedance", "field" or "residual".
            - Any one variable that lies at places, such as `fit.fitted`: its map.
            - The result of `aggregate`: "index".
            - A cross-validation: "validation".
        ax : matplotlib or cartopy axes, optional
            One for each panel. Slices, units, terms and pairs get a panel each, up to 36.
        **style
            Passed to matplotlib. Maps also take `add_colorbar`, `col_wrap` and `robust`. The colour
            scale leaves out wild values by default; `robust=False` spans them all, and
            `robust=True` the 2nd to the 98th percentile. Stations are coloured on the map's scale:
            on a field, that is without the covariates' effects.

        Returns
        -------
        object
            The matplotlib artist, as xarray's plots return; or an array of them for several panels.

        Examples
        --------
        >>> import xsrpde
        >>> ds, shore = xsrpde.datasets.horseshoe(rng=0)
        >>> artist = ds.srpde.fit("z", ["w"], domain=shore).srpde.plot()
        """
        return plot(self._obj, kind, ax, style)

    @property
    def mesh(self) -> Mesh:
        """The mesh of a fit, with its boundary. Pass it as `domain` to fit other data on it."""
        return dispatch.mesh(self._obj)
