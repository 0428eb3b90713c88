"""From xarray, geopandas and files to arrays, and back."""
