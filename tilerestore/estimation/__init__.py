"""What a sample of an image shows: its noise and its scene's spectrum."""
