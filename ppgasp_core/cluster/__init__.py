"""Dask: starts or joins a cluster, shares a matrix, maps over tiles."""
