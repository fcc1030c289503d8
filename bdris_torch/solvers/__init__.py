"""The algorithms, as a start, a step and a finish over explicit state."""
