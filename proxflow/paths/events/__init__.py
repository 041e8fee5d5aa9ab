"""What walls and events do to a path, written as expressions around an integrator's step."""
