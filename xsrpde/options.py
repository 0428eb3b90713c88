"""Operators, models and methods: the small frozen objects that the verbs take as arguments."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import cast

from xsrpde.aliases import OperatorPart, Terms, Times
from xsrpde.limits import MAX_SPLINE_DF
from xsrpde.messages import check_choice, check_count, check_positive

MIN_BLOCKS = 10

_SOLVERS = ("direct", "iterative")
_STATISTICS = ("covariance", "distance-covariance", "kendall")
_CORRECTIONS = ("variance", "torus")
_NUISANCE_MODELS = ("linear", "additive", "kernel")


@dataclass(frozen=True)
class PDE:
    """The penalty `∫ (Lf - u)²`, with `Lf = -div(K∇f) + b·∇f + cf`. The default is the Laplacian.

    Each coefficient is a constant, a function of the arrays `(x, y)`, or a raster in any CRS. For
    longitude and latitude, functions get degrees, lengths are metres and components are east and
    north. So K in m²/s goes with b in m/s, c in 1/s, and u in the response's unit per second.

    Parameters
    ----------
    diffusion : optional
        K: a positive number or a symmetric positive definite 2 x 2 tensor. "estimate" learns the
        direction and the strength of the anisotropy, by REML.
    advection : optional
        b: a pair of components, or one function or raster that gives both.
    reaction
        c, zero or positive. "estimate" makes the field a Matérn process, learns its range by REML,
        and adds an intercept.
    forcing
        u.
    dirichlet : optional
        The field's value on the mesh's edge. Where it is NaN, and by default, nothing flows across
        the edge.

    Examples
    --------
    >>> import numpy as np, xsrpde
    >>> ds, shore = xsrpde.datasets.horseshoe(effect=0, rng=0)
    >>> pinned = xsrpde.PDE(dirichlet=lambda x, y: np.where((x > 3.3) & (y > 0), 4.2, np.nan))
    >>> round(ds.srpde.fit("z", domain=shore, operator=pinned).field.max().item(), 1)
    4.2
    """

    diffusion: OperatorPart | Sequence[Sequence[OperatorPart]] | None = None
    advection: OperatorPart | Sequence[OperatorPart] | None = None
    reaction: OperatorPart = 0
    forcing: OperatorPart = 0
    dirichlet: OperatorPart | None = None

    def __post_init__(self) -> None:
        if isinstance(self.diffusion, str):
            check_choice("diffusion", self.diffusion, ["estimate"])
        if isinstance(self.reaction, str):
            check_choice("reaction", self.reaction, ["estimate"])


@dataclass(frozen=True)
class Spline:
    """A covariate whose effect is a curve: a natural cubic spline, straight beyond the data.

    The knots are at the covariate's quantiles, from its least value to its greatest. Each
    coefficient is the effect at one knot, less that at the first. Tests take them as one term.

    Parameters
    ----------
    name : str
        A numeric variable, coordinate or raster.
    df : int
        The number of coefficients, which is one less than the knots. At 1 the effect is straight.

    Examples
    --------
    >>> import xsrpde
    >>> ds, shore = xsrpde.datasets.horseshoe(effect=0, rng=0)
    >>> ds["z"] = ds.z + ds.w**2
    >>> fit = ds.srpde.fit("z", [xsrpde.Spline("w", df=3)], domain=shore)
    >>> fit.coef.size, fit.srpde.test(rng=0).pvalue.item()
    (3, 0.0001)
    """

    name: str
    df: int = 4

    def __post_init__(self) -> None:
        if not isinstance(self.name, str):
            raise TypeError("Spline takes the name of one covariate, as in Spline('depth').")
        check_count("df", self.df)
        if self.df > MAX_SPLINE_DF:
            raise ValueError(f"df={self.df:,} is over the limit of {MAX_SPLINE_DF}. Use fewer.")


@dataclass(frozen=True)
class BlockSignFlip:
    """The sign-flip test with one sign for each block of neighbouring observations.

    Parameters
    ----------
    n_blocks : int, optional
        At least 10. The default is the number of observations over the smoother's mean bandwidth.

    Examples
    --------
    >>> import xsrpde
    >>> ds, shore = xsrpde.datasets.horseshoe(rng=0)
    >>> result = ds.srpde.test("z", ["w"], domain=shore, method=xsrpde.BlockSignFlip(30), rng=0)
    >>> result.pvalue.item() < 0.01
    True
    """

    n_blocks: int | None = None

    def __post_init__(self) -> None:
        if self.n_blocks is None:
            return
        check_count("n_blocks", self.n_blocks)
        if self.n_blocks < MIN_BLOCKS:
            raise ValueError(
                f"n_blocks={self.n_blocks} is too few blocks to reject: they have only "
                f"{2**self.n_blocks} sets of signs. Use at least {MIN_BLOCKS}, or leave it out."
            )


@dataclass(frozen=True)
class Mixed:
    """Many units, each with its own field. They share one λ and the slopes that are not `random`.

    A random covariate has a slope in each unit. `coef` is their mean, and `unit_coef` the
    deviations from it. These are fixed deviations that sum to zero, not draws from a distribution.

    Parameters
    ----------
    unit : str
        A dimension, or a variable that labels the rows of a long table.
    random : sequence of str
        The covariates whose slope differs between units.
    solver : {"direct", "iterative"}
        The exact solution, or Richardson's iteration with a block-diagonal preconditioner.
    tolerance, max_iterations
        The iteration stops when the functional and the residual both settle to `tolerance`.

    Examples
    --------
    >>> import xarray as xr, xsrpde
    >>> years = [xsrpde.datasets.horseshoe(effect=slope, rng=slope) for slope in (1, 2, 3)]
    >>> ds = xr.concat([year for year, _ in years], "year", coords="all")
    >>> fit = ds.srpde.fit("z", ["w"], domain=years[0][1], model=xsrpde.Mixed("year", random=["w"]))
    >>> (fit.coef.item() + fit.unit_coef).round().values.ravel().tolist()
    [1.0, 2.0, 3.0]
    """

    unit: Hashable
    random: Terms = ()
    solver: str = "direct"
    _: KW_ONLY
    tolerance: float = 1e-8
    max_iterations: int = 20_000

    def __post_init__(self) -> None:
        check_choice("solver", self.solver, _SOLVERS)
        check_positive("tolerance", self.tolerance)
        check_count("max_iterations", self.max_iterations)
        random = self.random
        is_several = isinstance(random, Iterable) and not isinstance(random, str)
        terms = tuple(cast(Iterable, random)) if is_several else (random,)
        object.__setattr__(self, "random", terms)  # a frozen dataclass refuses plain assignment


@dataclass(frozen=True)
class Anomalies:
    """A pattern that lasts through a stack, and each slice's own level and field beside it.

    It fills gaps and clouds from what the other slices have shown of the same place. The ranges and
    variances of both fields are estimated, as is an offset for each site that is seen again.

    Parameters
    ----------
    dim : str
        A dimension, or a variable that labels the rows of a long table, such as a survey's year.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xsrpde
    >>> ds, shore = xsrpde.datasets.horseshoe(60, effect=0, rng=0)
    >>> weather = np.random.default_rng(0).normal(0, 0.1, (20, 60))
    >>> days = (ds.z + xr.DataArray(weather, dims=("day", "station"))).rename("z")
    >>> days[{"day": 3, "station": 7}] = np.nan
    >>> fit = days.srpde.fit(domain=shore, resolution=0.2, model=xsrpde.Anomalies("day"))
    >>> abs(fit.fitted.isel(day=3, station=7) - ds.z[7]).item() < 0.1
    True
    """

    dim: Hashable


@dataclass(frozen=True)
class RandomShift:
    """Test a covariate by shifting its map against the residuals of the others.

    It needs no model of the spatial correlation, but the covariate's statistics should be alike
    across the domain.

    Parameters
    ----------
    statistic : {"covariance", "distance-covariance", "kendall"}
        Distance covariance also finds effects that are not monotone.
    correction : {"variance", "torus"}
        Keep the points that a shift leaves inside the domain or, on a rectangle, wrap them round.
    nuisance : {"linear", "additive", "kernel"}
        How the other covariates' effects are removed: by linear terms or by splines, beside a
        spatial field, or by kernel regression.
    theta : float
        From 0 to 1: how much of the other covariates' dependence on the tested one they keep.
        Below 1 the test gains power, and false positives too.
    radius : float, optional
        The longest shift. The default is half the shorter side of the domain's bounding box.

    Examples
    --------
    >>> import xsrpde
    >>> ds, shore = xsrpde.datasets.horseshoe(effect=3, rng=0)
    >>> shifts = xsrpde.RandomShift()
    >>> result = ds.srpde.test("z", ["w"], domain=shore, method=shifts, n_resamples=199, rng=0)
    >>> result.pvalue.item() < 0.05
    True
    """

    statistic: str = "covariance"
    correction: str = "variance"
    nuisance: str = "linear"
    theta: float = 1.0
    radius: float | None = None

    def __post_init__(self) -> None:
        check_choice("statistic", self.statistic, _STATISTICS)
        check_choice("correction", self.correction, _CORRECTIONS)
        check_choice("nuisance", self.nuisance, _NUISANCE_MODELS)
        check_positive("theta", self.theta, zero=True)
        if self.theta > 1:
            raise ValueError(f"theta must be from 0 to 1, not {self.theta!r}.")
        if self.radius is not None:
            check_positive("radius", self.radius)
            if self.correction == "torus":
                raise ValueError(
                    "radius does not apply to the torus correction, "
                    "which shifts over the whole rectangle."
                )


@dataclass(frozen=True)
class Functional:
    """Each station's series is one curve, and each coefficient is a curve. No mesh is built.

    Parameters
    ----------
    dim : str
        The dimension that the curves run along: numbers, or dates, which count in days.
    groups : str, optional
        A label for each station. Each group gets its own variance, and the fit is weighted by
        them.
    periodic : bool or float
        Whether the curves' ends join. True takes the span of `dim` and one step more as the
        period.
    knots : int or sequence, optional
        How many knots, or where. The default is one at every time, up to 60.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xsrpde
    >>> day = xr.DataArray(np.arange(50), dims="day")
    >>> height = xr.DataArray(np.arange(20), dims="station")
    >>> noise = np.random.default_rng(0).normal(size=(50, 20))
    >>> ds = xr.Dataset({"z": np.sin(day / 8) * height + noise, "height": height}, {"day": day})
    >>> fit = ds.srpde.fit("z", ["height"], model=xsrpde.Functional("day"))
    >>> round(fit.coef.sel(covariate="height").max().item(), 1)
    1.0
    """

    dim: Hashable
    groups: Hashable | None = None
    _: KW_ONLY
    periodic: bool | float = False
    knots: int | Times | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.periodic, bool):
            check_positive("periodic", self.periodic)


@dataclass(frozen=True)
class SpaceTime:
    """One field that is smooth in space and in time, so it fills a gap from its neighbours in both.

    Parameters
    ----------
    dim : str
        The time dimension: numbers, or dates, which count in days.
    time_smoothing : float, optional
        The weight of the penalty on curvature in time. By default it is chosen, as `smoothing`
        is, by the error on held-out points and patches, which the `rng` of `fit` seeds.
    knots : int or sequence, optional
        How many knots, or where. The default is one at every time, up to 400.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xsrpde
    >>> ds, shore = xsrpde.datasets.horseshoe(effect=0, rng=0)
    >>> series = (ds.z + xr.DataArray([0.0, 1, np.nan, 3, 4], {"time": range(5)})).rename("z")
    >>> fit = series.srpde.fit(domain=shore, resolution=0.3, model=xsrpde.SpaceTime("time"))
    >>> round((fit.field[2] - fit.field[0]).mean().item(), 1)
    2.0
    """

    dim: Hashable
    time_smoothing: float | None = None
    knots: int | Times | None = None

    def __post_init__(self) -> None:
        if self.time_smoothing is not None:
            check_positive("time_smoothing", self.time_smoothing)
