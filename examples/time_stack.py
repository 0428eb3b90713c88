"""A year of simulated daily gauges with gaps, fitted and tested in one call on a local cluster."""

import numpy as np
import pandas as pd
import xarray as xr
from distributed import Client, LocalCluster

import xsrpde


def main():
    gauges, shore = xsrpde.datasets.horseshoe(150, rng=0)
    rng, days = np.random.default_rng(1), pd.date_range("2025-01-01", periods=365)
    season = xr.DataArray(np.sin(np.arange(365) * 2 * np.pi / 365), {"time": days})
    z = season * gauges.truth + 0.3 * (season > 0.5) * gauges.w
    ds = gauges.assign(z=(z + rng.normal(0, 0.5, z.shape)).where(rng.uniform(size=z.shape) > 0.05))

    with LocalCluster(n_workers=2, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster, Client(cluster):
        fit = ds.chunk(time=50).srpde.fit("z", ["w"], domain=shore).persist()
        result = fit.srpde.test(method="wald", adjust="fdr").compute()
        print(fit.srpde.summary())
    found = (result.pvalue_adjusted < 0.05).sum().item()
    print(f"\nw matters on {found} days; it truly does on {(season > 0.5).sum().item()}.")


if __name__ == "__main__":
    main()
