"""Fitting the noise and the scene's spectrum from a blurred sample."""
