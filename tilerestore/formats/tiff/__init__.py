"""TIFF in all its dialects, read by segment and written by tile."""
