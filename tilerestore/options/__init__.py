"""The options behind flags, keywords and pipeline keys. Importing them loads no NumPy."""
