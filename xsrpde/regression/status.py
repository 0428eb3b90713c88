"""What became of each slice. The numbers are stored in results, so they never change."""

from enum import IntEnum


class Status(IntEnum):
    OK = 0
    EMPTY = 1
    TOO_FEW_OBSERVATIONS = 2
    CONSTANT = 3
    COLLINEAR_COVARIATES = 4
    SMOOTHING_AT_LOWER_BOUND = 5
    SMOOTHING_AT_UPPER_BOUND = 6
    INVALID_VALUES = 7
    NOT_CONVERGED = 8
    SEPARATION = 9


#: Slices that have estimates, standard errors and tests.
FITTED = (
    Status.OK,
    Status.SMOOTHING_AT_LOWER_BOUND,
    Status.SMOOTHING_AT_UPPER_BOUND,
    Status.NOT_CONVERGED,
)
