"""The keys of a case, its files and its presets."""
