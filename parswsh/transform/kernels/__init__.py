"""The stages of a transform, in NumPy and in C. None of them communicates."""
