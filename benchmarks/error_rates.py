"""False positives, coverage and power of the tests on coefficients.

python benchmarks/error_rates.py [section ...]

The twelve designs are those of section 5 of Ferraccioli, Sangalli and Finos, "Some first
inferential tools for spatial regression with differential regularization": four covariate fields,
at 100, 300 and 500 stations. As there, stations and covariates stay fixed and the noise is drawn
again. `power` writes power.png.
"""

import itertools
import warnings

import numpy as np
import shapely
import xarray as xr

import xsrpde

from common import fan_out, matern, random_field, run, span, table

METHODS = ("eigen-sign-flip", "block-sign-flip", "sign-flip", "wald", "sandwich", "speckman")
DESIGNS = list(itertools.product("abcd", (100, 300, 500)))
EFFECTS = (0.025, 0.05, 0.1)
NOISE = 0.25

COVARIANCES = {
    "a": lambda distance: np.exp(-((distance / 0.3) ** 2)),
    "b": matern(0.5, 1, 8),
    "c": lambda distance: np.exp(-distance / 2),
    "d": matern(1, 5, 2),
}


def simulate(case, n, setting, effect, replicates):
    rng = np.random.default_rng([ord(case), n])
    xy = rng.uniform(0, 10, (n, 2))
    x, y = xy.T
    w = random_field(xy, COVARIANCES[case], rng)
    other = random_field(xy, matern(2, 2.5, 1), rng)
    if setting == "heavy tails":
        noise = rng.standard_t(3, (replicates, n)) / np.sqrt(3)
    else:
        noise = rng.normal(size=(replicates, n))
    if setting == "unequal variances":  # five times the spread where the covariate is extreme
        spread = 1 + 4 * np.abs(w - w.mean()) / np.abs(w - w.mean()).max()
        noise *= spread / np.sqrt(np.mean(spread**2))
    ds = xr.Dataset({"w": ("station", w)}, {"x": ("station", x), "y": ("station", y)})
    mean = np.cos((2 * x + y) / 4) + ((x + y) / 15) ** 2 + effect * w
    if isinstance(setting, float):
        # A second, smooth covariate with a real effect, and exactly this correlation.
        other -= np.polyval(np.polyfit(w, other, 1), w)
        ds["v"] = ("station", setting * w / w.std() + np.sqrt(1 - setting**2) * other / other.std())
        mean += 0.5 * ds.v.values
    return ds.assign(z=(("replicate", "station"), mean + NOISE * noise))


def rates(case, n, setting, effect, replicates):
    """For each method: how often it rejects 0, and how often its interval holds the true effect."""
    warnings.simplefilter("ignore", UserWarning)  # about confounding
    ds = simulate(case, n, setting, effect, replicates)
    mesh = xsrpde.Mesh.from_boundary(shapely.box(0, 0, 10, 10), 0.68)
    fit = ds.srpde.fit("z", [name for name in "wv" if name in ds], domain=mesh)
    found = [rejections(fit, method, effect) for method in METHODS]
    if setting == "normal" and not effect:
        found.append(rejections(fit.assign(smoothing=fit.smoothing / 4), METHODS[0], effect))
    return np.array(found, float)


def rejections(fit, method, effect):
    # One call gives all its slices the same flips, whose error then does not average out.
    # So the eigen test has its default number of them, and each tenth of the replicates has
    # its own.
    count = 9999 if method == METHODS[0] and fit.sizes["replicate"] > 1000 else 499
    parts = np.array_split(np.arange(fit.sizes["replicate"]), 10 if "flip" in method else 1)
    tests = [
        fit.isel(replicate=part).srpde.test(terms="w", method=method, n_resamples=count, rng=seed)
        for seed, part in enumerate(parts)
    ]
    result = xr.concat([test[["pvalue", "ci_low", "ci_high"]] for test in tests], "replicate")
    rejected = result.pvalue <= 0.05
    covered = (result.ci_low <= effect) & (effect <= result.ci_high)
    return rejected.mean(), covered.mean()


def false_positives():
    found = np.array(fan_out(rates, [(*design, "normal", 0.0, 2000) for design in DESIGNS]))
    rows = [
        [f"{case}, {n}", *(f"{rate:.4f}" for rate in row[:, 0])]
        for (case, n), row in zip(DESIGNS, found, strict=True)
    ]
    table(["design", *METHODS, "eigen, λ/4"], rows)


def longer_run(case, n):
    warnings.simplefilter("ignore", UserWarning)  # about confounding
    ds = simulate(case, n, "normal", 0.0, 10_000)
    fit = ds.srpde.fit("z", "w", domain=xsrpde.Mesh.from_boundary(shapely.box(0, 0, 10, 10), 0.68))
    tests = [
        fit.isel(replicate=slice(start, start + 100)).srpde.test(
            method=METHODS[0], n_resamples=499, rng=start
        )
        for start in range(0, 10_000, 100)
    ]
    return np.mean([test.pvalue <= 0.05 for test in tests])


def longer():
    """The designs whose rate is above 0.06 at 2,000 replicates, with a standard error of 0.005."""
    designs = [("a", 300), ("b", 300), ("c", 300), ("d", 100)]
    table(
        ["10,000 replicates", *(f"{case}, {n}" for case, n in designs)],
        [[METHODS[0], *(f"{rate:.3f}" for rate in fan_out(longer_run, designs))]],
    )


def harder():
    rows = []
    for setting in ("heavy tails", "unequal variances", 0.5, 0.9):
        null, real = (
            np.array(fan_out(rates, [(*design, setting, *job) for design in DESIGNS]))
            for job in ((0.0, 500), (0.1, 150))
        )
        name = setting if isinstance(setting, str) else f"second covariate, r = {setting}"
        rows.append([name, "false positives", *(span(column) for column in null[..., 0].T)])
        rows.append(["", "mean power", *(f"{rate:.2f}" for rate in real[..., 0].mean(axis=0))])
        rows.append(["", "mean coverage", *(f"{rate:.3f}" for rate in real[..., 1].mean(axis=0))])
    table(["setting", "rate", *METHODS], rows)


def default_rates(case, n):
    """The default's false positives, and how often it turned to the robust test or warned."""
    warnings.simplefilter("ignore", UserWarning)  # about confounding, which is counted here
    mesh = xsrpde.Mesh.from_boundary(shapely.box(0, 0, 10, 10), 0.68)
    cells = []
    settings = {"normal": 2000, "unequal variances": 2000, 0.5: 300, 0.9: 300}
    for setting, replicates in settings.items():
        ds = simulate(case, n, setting, 0.0, replicates)
        fit = ds.srpde.fit("z", [name for name in "wv" if name in ds], domain=mesh)
        parts = np.array_split(np.arange(replicates), 20)
        tests = [
            fit.isel(replicate=part).srpde.test(terms="w", n_resamples=199, rng=seed)
            for seed, part in enumerate(parts)
        ]
        result = xr.concat([test[["pvalue", "method_used"]] for test in tests], "replicate")
        if isinstance(setting, str):
            robust = result.method_used.flag_meanings.split().index("robust-sign-flip")
            beside = f"{(result.method_used == robust).mean():.1%}"
        else:
            beside = f"{fit.confounding.sel(covariate='w').median():.2f}"
        cells.append(f"{(result.pvalue <= 0.05).mean():.3f} ({beside})")
    return [f"{case}, {n}", *cells]


def default():
    header = [
        "design",
        "equal variances (robust test)",
        "unequal variances (robust test)",
        "r = 0.5 (confounding)",
        "r = 0.9 (confounding)",
    ]
    table(header, fan_out(default_rates, DESIGNS))


def power():
    import matplotlib.pyplot as plt

    jobs = [(*design, "normal", effect, 300) for design in DESIGNS for effect in EFFECTS]
    found = np.reshape(fan_out(rates, jobs), (len(DESIGNS), len(EFFECTS), len(METHODS), 2))
    rows = [
        [f"mean power at {effect}", *(f"{rate:.2f}" for rate in found[:, k, :, 0].mean(axis=0))]
        for k, effect in enumerate(EFFECTS)
    ]
    coverage = found[..., 1].mean(axis=1)
    rows.append(["coverage", *(span(column) for column in coverage.T)])
    table(["", *METHODS], rows)
    lead = found[..., 0, 0].mean(axis=1) - found[..., 2, 0].mean(axis=1)
    print(f"Power of the eigen sign-flip less that of the plain one, by design: {span(lead)}\n")
    figure, axes = plt.subplots(
        3, 4, figsize=(11, 7), sharex=True, sharey=True, layout="constrained"
    )
    for ax, (case, n), curves in zip(axes.T.ravel(), DESIGNS, found[..., 0], strict=True):
        for method, curve in zip(METHODS, curves.T, strict=True):
            width = 2.5 if method == METHODS[0] else 1
            ax.plot(EFFECTS, curve, marker=".", label=method, linewidth=width)
        ax.set_title(f"covariate {case}, n = {n}", fontsize=10)
    figure.supxlabel("true coefficient")
    figure.supylabel("power")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=6)
    figure.savefig("power.png", dpi=80)


if __name__ == "__main__":
    run([default, false_positives, longer, power, harder])
