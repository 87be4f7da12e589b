"""The Dirac equation: its geometry, operators, initial data, observables and eigenmodes. No files."""
