"""The parts of `eigenmodes`."""
