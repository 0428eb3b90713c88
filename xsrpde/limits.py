"""The stated size limits, checked before anything large is allocated."""

MAX_NODES = 2_000_000
MAX_OBSERVATIONS = 25_000_000  # locations in one slice
MAX_GRID_CELLS = 200_000_000  # of a grid that `predict` makes
MAX_EIGEN_SIZE = 8_000  # the smaller of observations and nodes, in the eigen sign-flip test
MAX_LEVELS = 500  # of one categorical covariate
MAX_SPLINE_DF = 100  # coefficients of one curved effect
MAX_RESAMPLES = 10_000_000
MAX_DRAWS = 1_000_000
MAX_SPACE_TIME_UNKNOWNS = 2_000_000  # nodes times splines
MAX_KNOTS = 2_000
MAX_TABLE_BYTES = 500_000_000
MAX_TABLE_CELLS = 200_000_000  # stations times times
MAX_VERTICES = 5_000_000  # of a boundary
POINT_BLOCK = 300_000  # points in one task
MAX_MAP_VALUES = 1_000_000_000  # slices times points, of a prediction in memory
