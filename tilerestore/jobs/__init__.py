"""Running a restoration: on a file, which can be resumed, or on an array."""
