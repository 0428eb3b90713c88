"""The only layer that builds Dask graphs."""
