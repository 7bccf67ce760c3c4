"""Every loop that Numba compiles. Importing any of them imports Numba, so do that late."""
