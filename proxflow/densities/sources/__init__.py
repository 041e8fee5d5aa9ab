"""The ways to a density that the `mixture` method tries, one to a file."""
