"""Thin, bent clouds: the law at the start, taken along the drift as a function and in pieces."""
