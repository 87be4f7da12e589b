"""Modes, grids, Δ, the kernels, `Transform` and `Field`. No physics."""
