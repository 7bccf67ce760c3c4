"""Zarr stores: OME-Zarr in and out, plain arrays and groups in."""
