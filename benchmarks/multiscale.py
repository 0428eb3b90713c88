"""The multiscale sign-flip: its level, power and cost.

python benchmarks/multiscale.py [section ...]

The stations and the field stay fixed. Each replicate has new noise and a new covariate: in turn a
white one, a rough one, and a smooth one with a little detail.
"""

import warnings

import numpy as np

from common import alone, fan_out, run, square_mesh, stations, table, timed

MULTISCALE = "multiscale-sign-flip"
NOISE = 0.3
WAVES = 100
KINDS = ("white", "rough", "smooth")


def covariate(kind, x, y, rng):
    """A sum of random waves. The spectra are Matérn's, of smoothness 1/2 and 1, and range 0.3."""
    if kind == "white":
        return rng.normal(size=len(x))
    smoothness = {"rough": 0.5, "smooth": 1.0}[kind]
    # Wavenumbers even in their logarithm, so that the short waves are there in every draw.
    wavenumber = np.exp(rng.uniform(np.log(2), np.log(2000), WAVES))
    decay = 8 * smoothness / 0.3**2
    power = wavenumber**2 / (decay + wavenumber**2) ** (smoothness + 1)
    amplitude = np.sqrt(2 * power / power.sum()) * rng.normal(size=WAVES)
    angle, phase = rng.uniform(0, 2 * np.pi, (2, WAVES))
    along = np.outer(wavenumber * np.cos(angle), x) + np.outer(wavenumber * np.sin(angle), y)
    return amplitude @ np.cos((along + phase[:, None]).astype(np.float32))


def outcomes(n, n_nodes, replicates, methods, seed):
    """(kind, method, false positives and power). The effect is 2.5 standard errors."""
    warnings.simplefilter("ignore", UserWarning)  # about smooth covariates
    rng = np.random.default_rng([n, seed])
    ds = stations(n, seed, noise=NOISE, effect=0, kind=len(KINDS), replicate=replicates)
    x, y = ds.x.values, ds.y.values
    values = [[covariate(kind, x, y, rng) for _ in range(replicates)] for kind in KINDS]
    ds["w"] = (ds.z.dims, values)
    fit = ds.srpde.fit("z", "w", domain=square_mesh(n_nodes))
    effect = 2.5 * fit.coef_se
    found = []
    for method in methods:
        result = fit.srpde.test(method=method, n_resamples=199, rng=seed)
        # Adding an effect to the response is the same as testing minus that effect.
        is_found = (result.ci_low > -effect) | (result.ci_high < -effect)
        rates = [(result.pvalue <= 0.05).squeeze("term"), is_found.squeeze("covariate")]
        found.append([rate.mean("replicate").values for rate in rates])
    return np.transpose(found, (2, 0, 1))


def rates():
    studies = [
        (300, 900, 500, (MULTISCALE, "eigen-sign-flip")),
        (3_000, 1_500, 250, (MULTISCALE, "eigen-sign-flip")),
        (30_000, 2_000, 100, (MULTISCALE, "block-sign-flip")),
    ]
    rows = []
    for n, n_nodes, replicates, methods in studies:
        jobs = [(n, n_nodes, replicates, methods, seed) for seed in range(2)]
        found = np.mean(fan_out(outcomes, jobs), axis=0)
        for method, own in zip(methods, found.transpose(1, 2, 0), strict=True):
            cells = [
                f"{rate.mean():.3f} ({', '.join(f'{one:.2f}' for one in rate)})" for rate in own
            ]
            rows.append([f"{n:,}", 2 * replicates * len(KINDS), method, *cells])
    kinds = ", ".join(KINDS)
    table(["observations", "replicates", "method", f"false positives ({kinds})", "power"], rows)


def fit_and_test():
    ds = stations(100_000)
    mesh = square_mesh(100_000)
    fitting, fit = timed(lambda: ds.srpde.fit("z", "w", domain=mesh))
    testing, result = timed(lambda: fit.srpde.test(null=1, rng=0))
    return fitting, testing, result.attrs["method"]


def cost():
    (fitting, testing, method), peak = alone(fit_and_test)
    table(
        ["fit at 100,000, s", f"{method}, s", "ratio", "peak GB"],
        [[f"{fitting:.1f}", f"{testing:.1f}", f"{testing / fitting:.2f}", f"{peak:.2f}"]],
    )


if __name__ == "__main__":
    run([rates, cost])
