"""Predicting the pixels that were not measured, past a plane's border or in its holes."""
