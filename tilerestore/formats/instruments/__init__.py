"""Files from microscopes and other programs, each read through its own library."""
