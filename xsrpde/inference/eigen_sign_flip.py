"""Scores in the eigenbasis of Λ, where they are uncorrelated and so may be flipped one by one."""

import numpy as np

from xsrpde.inference.sign_flip import Scores
from xsrpde.regression.fitted_slice import FittedSlice


def eigen_scores(fit: FittedSlice) -> Scores:
    eigenbasis = fit.modes.eigenbasis  # first, so that `rough` comes from the same decomposition
    rotated = eigenbasis.rotate(np.column_stack([fit.design, fit.response, fit.rough]))
    plain, rough = np.split(rotated, 2, axis=1)
    return Scores(plain, rough, fit.gram, fit.scales)
