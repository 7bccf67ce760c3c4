"""Restoration inside a range of values."""
