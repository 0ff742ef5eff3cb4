"""Grids of problems, dimensions, variants and seeds: run in process or on Dask, stored, and loaded as a table."""
