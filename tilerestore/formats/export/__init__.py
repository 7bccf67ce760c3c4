"""Outputs that are one file, written from a finished zarr pyramid."""
