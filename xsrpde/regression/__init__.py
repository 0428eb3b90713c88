"""The numerics that the models share, on arrays."""
