"""Chooses the integrator and the steps, and owns every second attempt."""
