"""Who owns what, and every MPI call."""
