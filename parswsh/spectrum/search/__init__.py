"""Levels with H known only by its action, for what is too large for LAPACK."""
