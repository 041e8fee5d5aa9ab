"""The parts of the grid filter."""
