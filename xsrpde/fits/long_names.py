"""What each variable of a result is, for those who are handed the file."""

import xarray as xr

CONVENTIONS = "CF-1.9"

_LONG_NAMES = {
    # Fits
    "coef": "coefficient",
    "coef_se": "standard error of the coefficient",
    "coef_covariance": "covariance of the coefficients",
    "confounding": "share of the covariate's variation that the field could take up",
    "smoothing": "smoothing parameter",
    "edf": "effective degrees of freedom",
    "gcv": "generalized cross-validation score",
    "n_obs": "observations used",
    "deviance": "deviance",
    "tweedie_power": "power of the mean in the variance",
    "nb_size": "size of the negative binomial: the smaller, the more clumped",
    "anisotropy_angle": "direction of the strongest smoothing, in degrees anticlockwise from east",
    "anisotropy_ratio": "ratio of the diffusion tensor's eigenvalues",
    "correlation_range": "distance at which the field's correlation falls to 0.14",
    "roughness": "ratio of the field's two scales; at 1 it is smoothest",
    "observation_linear": "fitted value on the transformed scale",
    "observation_polygon": "number of the observed polygon, or -1 for a point",
    "site_x": "x of the site",
    "site_y": "y of the site",
    "mesh": "topology of the mesh",
    # Mixed fits
    "unit_coef": "deviation of the unit's slope from the mean slope",
    "unit_coef_se": "standard error of the unit's deviation",
    "unit_covariance": "covariance of the unit's slopes",
    "unit_n_obs": "observations used in the unit",
    "functional": "penalised sum of squares",
    "relative_residual": "relative residual of the linear system",
    "n_iterations": "sweeps of the iterative solver",
    "converged": "whether the iterative solver converged",
    # Fits with anomalies
    "lasting_field": "field that lasts through all the slices",
    "lasting_std": "standard deviation of the lasting field",
    "lasting_range": "distance at which the lasting field's correlation falls to 0.14",
    "lasting_roughness": "ratio of the lasting field's two scales; at 1 it is smoothest",
    "anomaly_std": "standard deviation of a slice's own field",
    "site_offset": "offset that the site keeps through all the slices",
    "site_std": "standard deviation of the sites' offsets",
    "slice_level": "level of the slice",
    "slice_level_std": "standard deviation of a level that was taken from other slices",
    "slice_n_obs": "observations used in the slice",
    "lasting_site_x": "x of the distinct site",
    "lasting_site_y": "y of the distinct site",
    "lasting_offset": "offset of the distinct site",
    "lasting_weight": "total weight of the observations at the distinct site",
    "lasting_root": "root of the covariance of the lasting values, over the noise's variance",
    "lasting_absorbed": "what the lasting value takes up of the covariate",
    "lasting_design": "mean of the covariate",
    # Fits over time
    "spline_coef": "coefficient of the spline in time",
    "spline_covariance": "covariance of the splines' coefficients",
    "time_smoothing": "smoothing parameter in time",
    "wald_covariance": "covariance of the coefficients, from the noise alone",
    "curve_coef": "coefficient of the spline, in the station's own curve",
    "coef_low": "lower end of the coefficient's 95 % band",
    "coef_high": "upper end of the coefficient's 95 % band",
    "group_variance": "variance of the station's group",
    "r_squared": "share of the variation that is explained",
    "rmse": "root mean square error",
    "nrmse": "normalised root mean square error",
    # Densities
    "cv_smoothing": "smoothing parameter that was tried",
    "cv_loss": "cross-validated loss",
    # Tests
    "pvalue": "p-value",
    "pvalue_adjusted": "p-value, adjusted for the other tests",
    "pointwise_pvalue": "p-value at each time",
    "statistic": "test statistic",
    "null_distribution": "test statistic of a replicate",
    "estimate": "coefficient",
    "ci_low": "lower end of the confidence interval",
    "ci_high": "upper end of the confidence interval",
    "method_used": "test that was chosen",
    "n_blocks": "blocks that were flipped",
    "selected": "whether the covariate was kept",
    # Variograms
    "semivariance": "semivariance of the residuals",
    "envelope_low": "lower end of the envelope",
    "envelope_high": "upper end of the envelope",
    "n_pairs": "pairs of sites",
}


def described(result: xr.Dataset) -> xr.Dataset:
    """The result with its conventions, and a long name on each of our variables that has none."""
    result = result.copy()
    for name in _LONG_NAMES.keys() & result.data_vars.keys():
        variable = result.variables[name]
        variable.attrs = {"long_name": _LONG_NAMES[name], **variable.attrs}
    result.attrs.setdefault("Conventions", CONVENTIONS)
    return result
