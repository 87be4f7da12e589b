"""The Dirac equation: geometry, initial data, operators, diagnostics and RK4. No files, and no MPI calls."""
