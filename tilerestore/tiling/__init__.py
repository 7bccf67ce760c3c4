"""Grids, plans and tasks. Nothing here knows a method or an image format by name."""
