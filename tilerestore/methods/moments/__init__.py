"""Restoration under constraints on the noise's moments."""
