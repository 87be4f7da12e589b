"""The Dirac equation: its operators, initial data and observables. No files."""
