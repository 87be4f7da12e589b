"""The ways to move a state on in time, each with the estimate of its error."""
