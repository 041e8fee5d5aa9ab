"""Predicts and conditions Gaussians, in square-root form."""
