"""The mathematics alone: modes, grids, Wigner functions and couplings. No MPI."""
