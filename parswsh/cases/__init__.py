"""Case files and presets, and the ways to run them: `solve`, `evolve` and `eigenmodes`."""
