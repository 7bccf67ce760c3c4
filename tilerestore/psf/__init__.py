"""Point spread functions: models, and estimates from beads and edges. Arrays in, arrays out."""
