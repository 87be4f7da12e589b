"""Case files, formulas and presets."""
