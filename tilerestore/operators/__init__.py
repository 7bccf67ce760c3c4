"""Blur and Fourier transforms, on arrays."""
