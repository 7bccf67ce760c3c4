"""Models of point spread functions. Arrays in, arrays out."""
