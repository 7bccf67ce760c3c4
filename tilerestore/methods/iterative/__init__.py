"""What the iterative methods share: trial runs, halos, the blur and ranges."""
