"""Levels by LAPACK, on the blocks into which its symmetry splits H."""
