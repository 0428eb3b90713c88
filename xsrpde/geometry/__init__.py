"""Boundaries, triangulation, point location and partitions."""
