"""The levels, modes and densities of states of a Hamiltonian. No files."""
