"""Tuned Numba loops. The mathematics is stated elsewhere, and each loop has a NumPy twin in the tests."""
