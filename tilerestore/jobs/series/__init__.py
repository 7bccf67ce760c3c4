"""`--series all`: every image of a plate or a file, with one model for those that are alike."""
