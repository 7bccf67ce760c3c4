"""A PSF from pixels: from beads or from an edge. Arrays in, arrays out."""
