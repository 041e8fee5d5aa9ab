"""The ways to a density that the `mixture` method tries."""
