"""Chances that are too small to count: a weighted ensemble, with importance sampling where that cannot split."""
