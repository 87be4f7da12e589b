"""Steppers, the run loop, progress, stopping and resuming, for any equation. No physics."""
