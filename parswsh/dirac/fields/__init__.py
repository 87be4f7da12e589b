"""The fields of the equation, as values on a mesh or as coefficients."""
