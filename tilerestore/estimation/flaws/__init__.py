"""Pixels that no blur explains: hot or dead ones, empty areas, saturation and stripes."""
