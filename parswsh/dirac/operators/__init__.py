"""The right-hand side, by each method. `building` makes the one that a setup calls for."""
