"""The parts of the particle filter."""
