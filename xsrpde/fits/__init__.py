"""Writing, reopening and evaluating a fit, whatever its model."""
