"""What a prescribed field does over a run: its extremes, its spectrum and its features in time."""
