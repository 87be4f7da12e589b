"""The density of states, exactly or from Chebyshev moments."""
