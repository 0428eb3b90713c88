"""Distributions of the response, each with its link. The functions take NumPy or labelled arrays alike."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

NEVER = 750.0  # a linear predictor this large stands for a mean at the very end of its range
WIDEST_OFFSET = 35.0  # its range in one slice: means that differ by more cannot be weighed together


@dataclass(frozen=True)
class Family:
    """Means are for one trial, or for the offset's exposure. "poisson" and "gamma" have the log link."""

    name: str

    @property
    def has_dispersion(self) -> bool:
        return self.name in ("gaussian", "gamma")

    def mean(self, linear: Any) -> Any:
        if self.name == "gaussian":
            return linear
        return special.expit(linear) if self.name == "binomial" else np.exp(np.minimum(linear, 700))

    def link(self, mean: Any) -> Any:
        return np.log(mean) - np.log1p(-mean) if self.name == "binomial" else np.log(mean)

    def slope(self, mean: Any) -> Any:
        """How fast the mean rises with the linear predictor."""
        if self.name == "gaussian":
            return mean * 0 + 1
        return mean * (1 - mean) if self.name == "binomial" else mean

    def inside(self, mean: Any) -> Any:
        """Kept off the ends of its range, where the link is infinite."""
        return np.minimum(np.maximum(mean, 1e-100), 1 - 1e-13) if self.name == "binomial" else np.maximum(mean, 1e-100)

    def working(self, share: Any, mean: Any) -> tuple[Any, Any]:
        """The response and the weights of the next least-squares step. `share` is the response for each trial."""
        mean = self.inside(mean)
        slope = self.slope(mean)
        return self.link(mean) + (share - mean) / slope, mean * 0 + 1 if self.name == "gamma" else slope

    def deviance(self, share: Any, mean: Any) -> Any:
        mean = self.inside(mean)
        if self.name == "gamma":
            return 2 * (share / mean - 1 - np.log(share / mean))
        if self.name == "poisson":
            return 2 * special.kl_div(share, mean)
        return 2 * (special.rel_entr(share, mean) + special.rel_entr(1 - share, 1 - mean))

    def faults(self, response: Any, trials: Any) -> dict[str, Any]:
        """Where the response is impossible, by the reason."""
        if self.name == "gamma":
            return {"are 0 or negative, and a gamma response must be positive": response <= 0}
        if self.name == "gaussian":
            return {}
        with np.errstate(invalid="ignore"):
            faults = {
                "are negative, and a count cannot be below 0": (response < 0) | (trials < 0),
                "are fractional, and a count is a whole number": np.abs(response - np.rint(response))
                + np.abs(trials - np.rint(trials))
                > 1e-6,
            }
        return (
            {**faults, "exceed their number of trials (1 unless trials= is given)": response > trials}
            if self.name == "binomial"
            else faults
        )
